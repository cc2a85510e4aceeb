//! The commands `sort`, `stats`, `backfill` and `check`.

use std::path::Path;

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::summary::{self, Summary, Written};
use super::terminal::Terminal;
use super::{host, progress};
use crate::config::Layers;
use crate::engine::live::{Control, metric};
use crate::engine::{Context, Error, ErrorKind, Result};
use crate::jobs::heartbeats::settings::{Job, Settings, Streams, Work, table};
use crate::jobs::heartbeats::{check, run};
use crate::service::{Jobs, Server};

/// Runs a job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, job: Job, arguments: &RunArguments, dates: &DateArguments) -> Result<()> {
    let settings = prepare(job, arguments, dates)?;
    terminal.print(host::with_context(|context| execute(terminal, context, &settings, arguments.summary.as_deref()))?)
}

/// Runs `stats`: to the end of its files or, on a stream, until it is stopped or has drained it.
pub(super) fn stats(terminal: &Terminal, arguments: &RunArguments, drain: bool) -> Result<()> {
    let settings = prepare(Job::Stats, arguments, &DateArguments::default())?;
    let (file, control) = (arguments.summary.as_deref(), Control::default());
    let Some(streams) = settings.streams() else {
        return terminal.print(host::with_context(|context| execute(terminal, context, &settings, file))?);
    };
    if drain {
        control.drain();
    }
    terminal.print(host::with_control(&control, |context| {
        let mut summary = summarise(context, &settings, || {
            let _server = serve(context, &control, streams)?;
            match progress::during_live(terminal, context.metrics(), &control, || {
                run::run(context, &control, &settings)
            }) {
                // It was stopped while it started, and the checkpoints are as it found them.
                Err(error) if error.kind() == ErrorKind::Cancelled && control.is_stopping() => Ok(()),
                outcome => outcome,
            }
        });
        summary.stopped = control.is_stopping();
        summary.finish(file)
    })?)
}

fn prepare(job: Job, arguments: &RunArguments, dates: &DateArguments) -> Result<Settings> {
    let mut layers = arguments.properties.layers(job.table().default_groups)?;
    dates.apply(&mut layers)?;
    let settings = settings(job, &layers)?;
    arguments.summary.as_deref().map(summary::check_writable).transpose()?;
    Ok(settings)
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
    execute(terminal, context, &settings(Job::Backfill, &layers)?, None)
}

/// Prints a line for each endpoint, and fails if any cannot be used.
pub(super) fn check(
    terminal: &Terminal,
    job: Option<Job>,
    arguments: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    let mut layers = arguments.layers(job.unwrap_or(Job::Backfill).table().default_groups)?;
    dates.apply(&mut layers)?;
    let job = job.unwrap_or_else(|| Job::fitting(&layers));
    let settings = settings(job, &layers)?;
    super::check::report(terminal, job.table().command, |context, report| check::check(context, &settings, report))
}

fn settings(job: Job, layers: &Layers) -> Result<Settings> {
    let settings = Settings::read(job, &host::properties(job.table(), layers), host::cores())?;
    run::vet(&settings).map(|()| settings)
}

/// Runs a job over files.
fn execute(terminal: &Terminal, context: &Context, settings: &Settings, file: Option<&Path>) -> Result<Summary> {
    let run = || run::run(context, &Control::default(), settings);
    summarise(context, settings, || progress::during(terminal, context.metrics(), run)).finish(file)
}

fn summarise(context: &Context, settings: &Settings, work: impl FnOnce() -> Result<()>) -> Summary {
    let summary = Summary::of(settings.job.table().command, context.metrics(), &settings.dead_letters, work);
    let open_sessions = settings.streams().map(|_| context.metrics().gauge(metric::OPEN_KEYS, "").get().max(0) as u64);
    Summary { open_sessions, drops_duplicates: true, outputs: outputs(settings), ..summary }
}

fn outputs(settings: &Settings) -> Vec<Written> {
    match &settings.work {
        Work::Sort(sort) => {
            let files = if sort.files == 1 { "1.gz".to_owned() } else { format!("1.gz to {}.gz", sort.files) };
            vec![Written { what: "sorted heartbeats", counter: "accepted", place: format!("{}, {files}", sort.target) }]
        }
        Work::Stats(stats) => {
            let intervals = ("interval documents", "intervals", Some(&stats.intervals));
            let reports = ("session reports", "reports", stats.reports.as_ref());
            let written = |(what, counter, endpoint): (_, _, Option<_>)| {
                endpoint.map(ToString::to_string).map(|place| Written { what, counter, place })
            };
            [intervals, reports].into_iter().filter_map(written).collect()
        }
    }
}
