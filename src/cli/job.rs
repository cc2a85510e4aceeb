//! What the commands that run a [`JobTask`] to its end have in common.

use std::path::Path;

use systole_config::Layers;
use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::report::print_check;
use super::summary::{self, RunSummary};
use super::terminal::Terminal;
use super::{host, progress};
use crate::service::JobTask;
use crate::service::task::JobCommand;

pub(super) fn read(command: JobCommand, layers: &Layers) -> Result<JobTask> {
    JobTask::read(command, layers, &host::environment, host::cores())
}

/// Runs a task, prints its summary, and saves that in `file`.
pub(super) fn run(terminal: &Terminal, task: &JobTask, file: Option<&Path>) -> Result<()> {
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    terminal.print(host::with_context(|context| execute(terminal, context, task).finish(file))?)
}

/// Runs a task, showing its progress.
pub(super) fn execute(terminal: &Terminal, context: &Context, task: &JobTask) -> RunSummary {
    let work = || task.run(context, &Control::default());
    let work = || progress::during(terminal, context.metrics(), work);
    let summary = RunSummary::of(task.command(), context.metrics(), task.dead_letters(), work);
    RunSummary { drops_duplicates: matches!(task, JobTask::Heartbeats(_)), outputs: task.outputs(), ..summary }
}

/// Prints a line for each place that a run would use, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, task: &JobTask) -> Result<()> {
    print_check(terminal, task.command(), |context, report| task.check(context, report))
}
