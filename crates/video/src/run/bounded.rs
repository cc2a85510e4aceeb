//! A run over files: `sort`, `backfill`, and `stats` on a source that ends.

use std::sync::Arc;

use indicatif::DecimalBytes;
use systole_config::endpoint::resolve;
use systole_core::{Context, Error, Metrics, Result, Split};
use systole_runtime::Bounded;

use super::input::{self, ArchiveInput};
use super::sinks::SinkFactory;
use super::{lookups, memory};
use crate::replay;
use crate::settings::{Archive, Computation, VideoJob, VideoSettings};
use crate::wire::Wire;

/// Everything is reached before the first record is read, so that a wrong setting costs seconds.
pub(super) fn run(context: &Context, settings: &VideoSettings, archive: &Archive) -> Result<()> {
    warn_of_running_sessions(context, settings, archive);
    let connectors = memory::connectors(context, settings);
    let ArchiveInput { splits, coverage } = input::whole(&connectors, archive, settings.machine.workers)?;
    tracing::info!("reading {}", describe(&splits, archive));
    let sinks = SinkFactory::new(&connectors, settings, scope(settings.job, archive), false);
    let check = || require_heartbeats(context.metrics(), settings, archive);
    match (&settings.work, &settings.remote) {
        #[cfg(feature = "sql")]
        (_, Some(remote)) => {
            let scope = scope(settings.job, archive);
            super::cluster::run(&connectors, settings, remote.clone(), scope, &splits, coverage, &check)
        }
        (Computation::Sort(sort), _) => {
            let budget = memory::budget(settings, 0)?;
            let target = connectors.bucket_files(&sort.target, sort.files, sort.level)?;
            let run = Bounded::new(context, &budget, &splits).checked_by(&check);
            run.sort(&Wire::new(coverage), sort.files, target, sinks.dead_letters()?)
        }
        (Computation::Stats(stats), _) => {
            let (enrichment, database_bytes) = lookups::load(&connectors, &stats.lookups)?;
            let budget = memory::budget(settings, database_bytes)?;
            let run = Bounded::new(context, &budget, &splits).checked_by(&check);
            replay::replay(&run, coverage, &stats.rules, enrichment, sinks.targets(stats)?)
        }
    }
}

/// How much input there is, and where.
pub(crate) fn describe(splits: &[Arc<dyn Split>], archive: &Archive) -> String {
    let size = DecimalBytes(splits.iter().map(|split| split.size()).sum());
    let files = if splits.len() == 1 { "file" } else { "files" };
    format!("{} {files} ({size}) in {}, for sessions that start {}", splits.len(), archive.root, archive.dates)
}

/// What the run covers. Its hash is in the names of files, so the text
/// must be the same however the source is spelled, and must not change between releases.
pub(crate) fn scope(job: VideoJob, archive: &Archive) -> String {
    let kind = if job == VideoJob::Sort { "sort" } else { "stats" };
    let starts = archive.dates.starts();
    format!("{kind} {} {} {}", resolve(&archive.root), starts.start(), starts.end())
}

pub(crate) fn warn_of_running_sessions(context: &Context, settings: &VideoSettings, archive: &Archive) {
    if archive.dates.reach(context.now()) {
        let who = if settings.job == VideoJob::Sort { "`stats` on these files" } else { "this run" };
        tracing::warn!("the dates reach the present: {who} will mark sessions that are still running as expired");
    }
}

/// Fails if the run accepted no heartbeat. One whose heartbeats all lie outside the dates has failed by now.
fn require_heartbeats(metrics: &Metrics, settings: &VideoSettings, archive: &Archive) -> Result<()> {
    let [accepted, filtered, dead] = ["accepted", "filtered", "dead_letters"].map(|name| metrics.total(name));
    if accepted > 0 {
        return Ok(());
    }
    let cause = match (filtered, dead) {
        (0, 0) => format!("the files in {} hold no records", archive.root),
        (0, _) => format!("every record is a dead letter; the reasons are in {}", settings.dead_letters),
        (_, 0) => format!("{} holds only output that a sink refused, which `systole resend` sends again", archive.root),
        _ => format!("every record is filtered out or a dead letter; the reasons are in {}", settings.dead_letters),
    };
    Err(Error::failed(format!("no heartbeat was usable, so the output is left as it was: {cause}")))
}
