//! Reaches all that a run would use, and writes nothing.

use std::path::Path;

use super::enrich::Enrichment;
use super::run::sinks::Sinks;
use super::run::{bounded, lookups, memory};
use super::settings::{Settings, Work, table};
use crate::config::endpoint::Endpoint;
use crate::engine::{Context, Error, Result};

/// Takes a property's key, and what was found at the place that it names.
pub(crate) type Report<'a> = &'a mut dyn FnMut(&'static str, Result<String>) -> Result<()>;

/// Reports on each place in turn. One that cannot be used does not stop the others from being tried.
pub(crate) fn check(context: &Context, settings: &Settings, report: Report<'_>) -> Result<()> {
    let mut report = |key, outcome| context.check().and_then(|()| report(key, outcome));
    let archive = &settings.source;
    bounded::warn_of_running_sessions(context, settings, archive);
    let connectors = memory::connectors(context, settings);
    let splits = bounded::list(&connectors, archive);
    report(table::SOURCE.name, splits.map(|splits| bounded::describe(&splits, archive)))?;

    let sinks = Sinks::new(&connectors, settings, bounded::scope(settings.job, archive), false);
    let mut held = 0;
    match &settings.work {
        Work::Sort(sort) => report(table::TARGET.name, sinks.check(&Endpoint::Files(sort.target.clone())))?,
        Work::Stats(stats) => {
            report(table::INTERVALS.name, sinks.check_intervals(stats))?;
            if let Some(reports) = &stats.reports {
                report(table::REPORTS.name, sinks.check(reports))?;
            }
            for lookup in lookups::each(&stats.lookups) {
                let loaded = lookup.load_into(&connectors, &mut Enrichment::default()).inspect(|bytes| held += bytes);
                report(lookup.key, loaded.map(|_| format!("{} is valid", lookup.file)))?;
            }
        }
    }
    report(table::DEAD_LETTERS.name, sinks.check(&settings.dead_letters))?;
    report(table::SPILL_DIR.name, spill_folder(&settings.machine.spill_dir))?;
    memory::budget(settings, held).map(drop)
}

/// Makes a file without a name in the folder, or in the nearest one above it that exists.
fn spill_folder(folder: &Path) -> Result<String> {
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    match tempfile::tempfile_in(existing) {
        Ok(_) if existing == folder => Ok(format!("{} is writable", folder.display())),
        Ok(_) => Ok(format!("{} can be created", folder.display())),
        Err(cause) => Err(Error::failed(format!("cannot spill to {}: {}", folder.display(), cause.kind()))),
    }
}
