//! The commands that run a [`JobTask`]: to the end of its files or, on a stream, until it is stopped.

use systole_config::Layers;
use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::summary::{self, RunSummary};
use super::terminal::Terminal;
use super::{host, progress, stream};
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
    run_task(terminal, &task(command, &arguments.properties, dates)?, arguments, drain)
}

/// The same for a task whose settings are read.
pub(super) fn run_task(terminal: &Terminal, task: &JobTask, arguments: &RunArguments, drain: bool) -> Result<()> {
    let file = arguments.summary.as_deref();
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    terminal.print(match &task.stream {
        Some(job) => stream::run(terminal, task, job, drain)?.finish(file)?,
        None => host::with_context(|context| execute(terminal, context, task).finish(file))?,
    })
}

/// Runs a task over files, showing its progress.
pub(super) fn execute(terminal: &Terminal, context: &Context, task: &JobTask) -> RunSummary {
    let work = || progress::during(terminal, context.metrics(), || (task.run)(context, &Control::default()));
    RunSummary::of_task(task, context.metrics(), work)
}
