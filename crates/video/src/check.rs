//! Reaches all that a run would use, and writes nothing.

use systole_config::endpoint::Endpoint;
use systole_core::{Context, Result};
use systole_pipeline::CheckReporter;

use super::enrich::Enrichment;
use super::run::sinks::SinkFactory;
use super::run::{bounded, input, live, lookups, memory};
use super::settings::{Computation, VideoSettings, VideoSource, table};

/// Reports on each place in turn. One that cannot be used does not stop the others from being tried.
pub fn check(context: &Context, settings: &VideoSettings, report: CheckReporter<'_>) -> Result<()> {
    let connectors = memory::connectors(context, settings);
    match (&settings.source, &settings.work) {
        (VideoSource::Archive(archive), _) => {
            bounded::warn_of_running_sessions(context, settings, archive);
            let splits = input::usual(&connectors, archive);
            report(table::SOURCE.name, splits.map(|splits| bounded::describe(&splits, archive)))?;
        }
        (VideoSource::Stream(source), Computation::Stats(stats)) => {
            live::stream_job(settings, stats, source).check(&connectors, "sessions", report)?;
            if let Some(control) = &stats.inputs.control {
                let found = connectors.check_stream(control, &live::control_options(settings, stats));
                report(table::CONTROL.name, found.map(|found| format!("{control}: {found}")))?;
            }
        }
        (VideoSource::Stream(_), Computation::Sort(_)) => {}
    }

    // Nothing is written, so no scope is needed.
    let sinks = SinkFactory::new(&connectors, settings, String::new(), false);
    let mut database_bytes = 0;
    match &settings.work {
        Computation::Sort(sort) => report(table::TARGET.name, sinks.check(&Endpoint::Files(sort.target.clone())))?,
        Computation::Stats(stats) => {
            report(table::INTERVALS.name, sinks.check_intervals(stats))?;
            if let Some(reports) = &stats.reports {
                report(table::REPORTS.name, sinks.check_reports(stats, reports))?;
            }
            for lookup in lookups::each(&stats.lookups) {
                let loaded = lookup.load_into(&connectors, &mut Enrichment::default());
                if let Ok(bytes) = &loaded {
                    database_bytes += bytes;
                }
                report(lookup.key, loaded.map(|_| format!("{} is valid", lookup.file)))?;
            }
        }
    }
    report(table::DEAD_LETTERS.name, sinks.check(&settings.dead_letters))?;
    report(table::SPILL_DIR.name, settings.machine.check_spill_dir())?;
    #[cfg(feature = "sql")]
    systole_sql::cluster::check(context, settings.remote.as_ref(), report)?;
    memory::budget(settings, database_bytes).map(drop)
}
