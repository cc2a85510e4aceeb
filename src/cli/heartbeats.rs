//! The commands `sort`, `stats`, `backfill` and `check`.

use std::path::Path;
use std::time::Instant;

use console::style;

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::summary::{self, Summary, Written};
use super::terminal::Terminal;
use super::{host, progress};
use crate::config::{Layers, Properties};
use crate::engine::{Context, Error, Result};
use crate::jobs::heartbeats::settings::{Job, Settings, Work};
use crate::jobs::heartbeats::{check, run};

/// Runs a job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, job: Job, arguments: &RunArguments, dates: &DateArguments) -> Result<()> {
    let mut layers = arguments.properties.layers(job.table().default_groups)?;
    dates.apply(&mut layers)?;
    let settings = settings(job, &layers)?;
    let file = arguments.summary.as_deref();
    file.map(summary::check_writable).transpose()?;
    terminal.print(host::with_context(|context| execute(terminal, context, &settings, file))?)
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
    let line = |good: bool, key: &str, text: String| {
        let mark = if good { style("ok    ").green() } else { style("FAILED").red().bold() };
        terminal.print(format_args!("{mark}  {key:21}  {text}"))
    };
    line(true, "settings", format!("valid for `{}`", job.table().command))?;
    let mut failed = Vec::new();
    host::with_context(|context| {
        check::check(context, &settings, &mut |key, outcome| {
            failed.extend(outcome.is_err().then_some(key));
            line(outcome.is_ok(), key, outcome.unwrap_or_else(|error| error.to_string()))
        })
    })?;
    if failed.is_empty() { Ok(()) } else { Err(Error::failed(format!("cannot use {}", failed.join(", ")))) }
}

fn settings(job: Job, layers: &Layers) -> Result<Settings> {
    let properties = Properties::new(layers, &|name| std::env::var(name).ok());
    for warning in properties.warnings(job.table()) {
        tracing::warn!("{warning}");
    }
    let settings = Settings::read(job, &properties, host::cores())?;
    run::vet(&settings).map(|()| settings)
}

fn execute(terminal: &Terminal, context: &Context, settings: &Settings, file: Option<&Path>) -> Result<Summary> {
    let started = Instant::now();
    let outcome = progress::during(terminal, context.metrics(), || run::run(context, settings));
    let (command, dead_letters) = (settings.job.table().command, settings.dead_letters.to_string());
    let summary = Summary::new(command, started.elapsed(), context.metrics(), outputs(settings), dead_letters);
    let saved = file.map_or(Ok(()), |file| summary.save(file, outcome.as_ref().err()));
    outcome.and(saved).map(|()| summary)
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
