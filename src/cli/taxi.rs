//! The command `taxi`.

use systole_batch::taxi::settings::TABLE;
use systole_core::Result;

use super::arguments::{PropertyArguments, RunArguments};
use super::job;
use super::terminal::Terminal;
use crate::service::JobTask;
use crate::service::task::JobCommand;

/// Runs the job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, arguments: &RunArguments) -> Result<()> {
    job::run(terminal, &task(&arguments.properties)?, arguments.summary.as_deref())
}

/// Prints a line for each folder, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, arguments: &PropertyArguments) -> Result<()> {
    job::check(terminal, &task(arguments)?)
}

fn task(arguments: &PropertyArguments) -> Result<JobTask> {
    job::read(JobCommand::Taxi, &arguments.layers(TABLE.default_groups)?)
}
