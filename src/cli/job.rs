//! What the commands that run a [`Task`] to its end have in common.

use std::path::Path;

use systole_config::Layers;
use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::summary::{self, Summary};
use super::terminal::Terminal;
use super::{check, host, progress};
use crate::service::Task;
use crate::service::task::Command;

pub(super) fn read(command: Command, layers: &Layers) -> Result<Task> {
    Task::read(command, layers, &host::environment, host::cores())
}

/// Runs a task, prints its summary, and saves that in `file`.
pub(super) fn run(terminal: &Terminal, task: &Task, file: Option<&Path>) -> Result<()> {
    file.map(summary::check_writable).transpose()?;
    terminal.print(host::with_context(|context| execute(terminal, context, task).finish(file))?)
}

/// Runs a task, showing its progress.
pub(super) fn execute(terminal: &Terminal, context: &Context, task: &Task) -> Summary {
    let work = || task.run(context, &Control::default());
    let work = || progress::during(terminal, context.metrics(), work);
    let summary = Summary::of(task.command(), context.metrics(), task.dead_letters(), work);
    Summary { drops_duplicates: matches!(task, Task::Heartbeats(_)), outputs: task.outputs(), ..summary }
}

/// Prints a line for each place that a run would use, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, task: &Task) -> Result<()> {
    check::report(terminal, task.command(), |context, report| task.check(context, report))
}
