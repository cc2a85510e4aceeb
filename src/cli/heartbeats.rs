//! The commands `sort`, `stats`, `backfill` and `check`.

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::summary::{self, Summary};
use super::terminal::Terminal;
use super::{host, job, progress};
use crate::config::Layers;
use crate::engine::live::{Control, metric};
use crate::engine::{Context, Error, Result};
use crate::jobs::heartbeats::settings::{Job, Streams, table};
use crate::service::task::Command;
use crate::service::{Jobs, Server, Task};

/// Runs a job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, job: Job, arguments: &RunArguments, dates: &DateArguments) -> Result<()> {
    job::run(terminal, &task(Some(job), &arguments.properties, dates)?, arguments.summary.as_deref())
}

/// Runs `stats`: to the end of its files or, on a stream, until it is stopped or has drained it.
pub(super) fn stats(terminal: &Terminal, arguments: &RunArguments, drain: bool) -> Result<()> {
    let task = task(Some(Job::Stats), &arguments.properties, &DateArguments::default())?;
    let (file, control) = (arguments.summary.as_deref(), Control::default());
    let streams = if let Task::Heartbeats(settings) = &task { settings.streams() } else { None };
    let Some(streams) = streams else { return job::run(terminal, &task, file) };
    file.map(summary::check_writable).transpose()?;
    if drain {
        control.drain();
    }
    terminal.print(host::with_control(&control, |context| {
        let summary = job::summarise(context, &task, || {
            let _server = serve(context, &control, streams)?;
            progress::during_live(terminal, context.metrics(), &control, || task.run(context, &control))
        });
        let open_sessions = Some(context.metrics().gauge(metric::OPEN_KEYS, "").get().max(0) as u64);
        Summary { stopped: control.is_stopping(), open_sessions, ..summary }.finish(file)
    })?)
}

fn serve(context: &Context, control: &Control, streams: &Streams) -> Result<Server> {
    let (jobs, address) = (Jobs::default(), streams.http_address);
    jobs.add(&streams.group, context, control);
    let server = Server::start(context.runtime(), address, &jobs).map_err(|cause| {
        let key = table::HTTP_ADDRESS.name;
        Error::failed(format!("cannot listen on {address}: {cause}; is this job running already? If not, set `{key}`"))
    })?;
    tracing::info!("health and metrics are at http://{}", server.address);
    Ok(server)
}

/// Runs a backfill with these properties, showing its progress. Values are taken as they stand.
pub(super) fn backfill(terminal: &Terminal, context: &Context, properties: &[(&str, &str)]) -> Result<Summary> {
    let mut layers = Layers::default();
    for (key, value) in properties {
        layers.set(key, &value.replace("${", "$${"), "backfill");
    }
    job::execute(terminal, context, &job::read(Command::Heartbeats(Job::Backfill), &layers)?).finish(None)
}

/// Prints a line for each endpoint, and fails if any cannot be used.
pub(super) fn check(
    terminal: &Terminal,
    job: Option<Job>,
    arguments: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    job::check(terminal, &task(job, arguments, dates)?)
}

/// The task of `job`, or of the one that the settings fit.
fn task(job: Option<Job>, arguments: &PropertyArguments, dates: &DateArguments) -> Result<Task> {
    let mut layers = arguments.layers(job.unwrap_or(Job::Backfill).table().default_groups)?;
    dates.apply(&mut layers)?;
    job::read(Command::Heartbeats(job.unwrap_or_else(|| Job::fitting(&layers))), &layers)
}
