//! The commands `sort`, `stats`, `backfill` and `check`.

use systole_config::Layers;
use systole_core::{Context, Result};
use systole_video::settings::VideoJob;

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::job;
use super::stream::StreamRunner;
use super::summary::{self, RunSummary};
use super::terminal::Terminal;
use crate::service::JobTask;
use crate::service::task::JobCommand;

/// Runs a job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, job: VideoJob, arguments: &RunArguments, dates: &DateArguments) -> Result<()> {
    job::run(terminal, &task(Some(job), &arguments.properties, dates)?, arguments.summary.as_deref())
}

/// Runs `stats`: to the end of its files or, on a stream, until it is stopped or has drained it.
pub(super) fn stats(terminal: &Terminal, arguments: &RunArguments, drain: bool) -> Result<()> {
    let task = task(Some(VideoJob::Stats), &arguments.properties, &DateArguments::default())?;
    let file = arguments.summary.as_deref();
    let Some(streams) = task.streams() else { return job::run(terminal, &task, file) };
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    let stream = StreamRunner {
        command: task.command(),
        group: &streams.group,
        http_address: streams.http_address,
        dead_letters: task.dead_letters(),
        drain,
    };
    let (summary, open) = stream.run(terminal, |context, control| task.run(context, control))?;
    let summary = RunSummary { open_sessions: Some(open), drops_duplicates: true, outputs: task.outputs(), ..summary };
    terminal.print(summary.finish(file)?)
}

/// Runs a backfill with these properties, showing its progress. Values are taken as they stand.
pub(super) fn backfill(terminal: &Terminal, context: &Context, properties: &[(&str, &str)]) -> Result<RunSummary> {
    let mut layers = Layers::default();
    for (key, value) in properties {
        layers.set(key, &value.replace("${", "$${"), "backfill");
    }
    job::execute(terminal, context, &job::read(JobCommand::Heartbeats(VideoJob::Backfill), &layers)?).finish(None)
}

/// Prints a line for each endpoint, and fails if any cannot be used.
pub(super) fn check(
    terminal: &Terminal,
    job: Option<VideoJob>,
    arguments: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    job::check(terminal, &task(job, arguments, dates)?)
}

/// The task of `job`, or of the one that the settings fit.
fn task(job: Option<VideoJob>, arguments: &PropertyArguments, dates: &DateArguments) -> Result<JobTask> {
    let mut layers = arguments.layers(job.unwrap_or(VideoJob::Backfill).table().default_groups)?;
    dates.apply(&mut layers)?;
    job::read(JobCommand::Heartbeats(job.unwrap_or_else(|| VideoJob::fitting(&layers))), &layers)
}
