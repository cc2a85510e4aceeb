//! Reaches all that a run would use, and writes nothing.

use systole_config::endpoint::Endpoint;
use systole_connectors::Connectors;
use systole_core::{Context, Result};

use super::enrich::Enrichment;
use super::run::sinks::Sinks;
use super::run::{bounded, input, live, lookups, memory};
use super::settings::{Computation, Source, Stats, VideoSettings, table};

/// Takes a property's key, and what was found at the place that it names.
pub type Report<'a> = &'a mut dyn FnMut(&'static str, Result<String>) -> Result<()>;

/// Reports on each place in turn. One that cannot be used does not stop the others from being tried.
pub fn check(context: &Context, settings: &VideoSettings, report: Report<'_>) -> Result<()> {
    let mut report = |key, outcome| context.check().and_then(|()| report(key, outcome));
    let connectors = memory::connectors(context, settings);
    match (&settings.source, &settings.work) {
        (Source::Archive(archive), _) => {
            bounded::warn_of_running_sessions(context, settings, archive);
            let splits = input::usual(&connectors, archive);
            report(table::SOURCE.name, splits.map(|splits| bounded::describe(&splits, archive)))?;
        }
        (Source::Stream(source), Computation::Stats(stats)) => {
            stream(&connectors, settings, stats, source, &mut report)?
        }
        (Source::Stream(_), Computation::Sort(_)) => {}
    }

    // Nothing is written, so no scope is needed.
    let sinks = Sinks::new(&connectors, settings, String::new(), false);
    let mut held = 0;
    match &settings.work {
        Computation::Sort(sort) => report(table::TARGET.name, sinks.check(&Endpoint::Files(sort.target.clone())))?,
        Computation::Stats(stats) => {
            report(table::INTERVALS.name, sinks.check_intervals(stats))?;
            if let Some(reports) = &stats.reports {
                report(table::REPORTS.name, sinks.check_reports(stats, reports))?;
            }
            for lookup in lookups::each(&stats.lookups) {
                let loaded = lookup.load_into(&connectors, &mut Enrichment::default()).inspect(|bytes| held += bytes);
                report(lookup.key, loaded.map(|_| format!("{} is valid", lookup.file)))?;
            }
        }
    }
    report(table::DEAD_LETTERS.name, sinks.check(&settings.dead_letters))?;
    report(table::SPILL_DIR.name, settings.machine.check_spill_dir())?;
    #[cfg(feature = "sql")]
    systole_sql::cluster::check(context, settings.remote.as_ref(), &mut report)?;
    memory::budget(settings, held).map(drop)
}

/// What only a run on a stream reads: the stream, its checkpoints, history and commands.
fn stream(
    connectors: &Connectors,
    settings: &VideoSettings,
    stats: &Stats,
    source: &Endpoint,
    report: Report<'_>,
) -> Result<()> {
    let reach = |endpoint, options| connectors.check_stream(endpoint, &options).map(|it| format!("{endpoint}: {it}"));
    report(table::SOURCE.name, reach(source, live::stream_options(settings, stats)))?;
    if let Some(topic) = &stats.feeds.repartition {
        report(table::REPARTITION.name, reach(topic, live::stream_options(settings, stats)))?;
    }
    let resumes = live::resumes(connectors, settings, stats, source);
    let (place, fresh) = (&stats.streams.checkpoints, !matches!(resumes, Ok(Some(_))));
    let found = resumes.map(|open| match open {
        Some(open) => format!("{place}: the job resumes, with {open} open sessions"),
        None => format!("{place}: no checkpoint yet, so the job starts afresh"),
    });
    report(table::CHECKPOINTS.name, found)?;
    if let Some(root) = stats.feeds.bootstrap.as_ref().filter(|_| fresh) {
        report(table::BOOTSTRAP.name, live::history(connectors, root).map(|it| format!("{root}: {} files", it.len())))?;
    }
    if let Some(control) = &stats.feeds.control {
        report(table::CONTROL.name, reach(control, live::control_options(settings, stats)))?;
    }
    Ok(())
}
