//! The commands that run a [`JobTask`]: to the end of its files or, on a stream, until it is stopped.

use systole_config::Layers;
use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::stream::StreamRunner;
use super::summary::{self, RunSummary};
use super::terminal::Terminal;
use super::{host, progress};
use crate::service::JobTask;
use crate::service::task::JobCommand;

/// The task of `command`, as the command line describes it.
pub(super) fn task(command: JobCommand, properties: &PropertyArguments, dates: &DateArguments) -> Result<JobTask> {
    let layers = match command {
        #[cfg(feature = "sql")]
        JobCommand::Rcse(..) => properties.rcse_layers()?,
        _ => properties.layers(command.table().default_groups)?,
    };
    read(command, &dates.over(layers)?)
}

pub(super) fn read(command: JobCommand, layers: &Layers) -> Result<JobTask> {
    JobTask::read(command, layers, &host::environment, host::cores(), None)
}

/// Runs `command`, and prints its summary. With `drain`, a stream is read to its present end.
pub(super) fn run(
    terminal: &Terminal,
    command: JobCommand,
    arguments: &RunArguments,
    dates: &DateArguments,
    drain: bool,
) -> Result<()> {
    let task = task(command, &arguments.properties, dates)?;
    let file = arguments.summary.as_deref();
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    let Some(stream) = &task.stream else {
        return terminal.print(host::with_context(|context| execute(terminal, context, &task).finish(file))?);
    };
    let runner = StreamRunner {
        command: command.name(),
        group: &stream.group,
        http_address: stream.http_address,
        dead_letters: task.dead_letters.as_ref(),
        drain,
    };
    let (summary, open) = runner.run(terminal, &task.run)?;
    let has_sessions = matches!(command, JobCommand::Heartbeats(_));
    let open_sessions = has_sessions.then_some(open);
    let summary = RunSummary { open_sessions, drops_duplicates: has_sessions, outputs: task.outputs, ..summary };
    terminal.print(summary.finish(file)?)
}

/// Runs a task over files, showing its progress.
pub(super) fn execute(terminal: &Terminal, context: &Context, task: &JobTask) -> RunSummary {
    let work = || progress::during(terminal, context.metrics(), || (task.run)(context, &Control::default()));
    let summary = RunSummary::of(task.command.name(), context.metrics(), task.dead_letters.as_ref(), work);
    let drops_duplicates = matches!(task.command, JobCommand::Heartbeats(_));
    RunSummary { drops_duplicates, outputs: task.outputs.clone(), ..summary }
}
