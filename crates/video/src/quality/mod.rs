//! What a dashboard sees of a running stream: figures of viewing quality, and sessions.
//!
//! A job has a [`Monitor`] only if it is given one. Each of its shards then has a [`MonitorProbe`], which
//! the operator tells what it writes. The figures start afresh with each run, and none of this changes the output.

mod contribution;
mod figures;
mod probe;
mod run;
mod sessions;
mod table;
#[cfg(test)]
mod tests;
mod timeline;

use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Weak};

pub(super) use contribution::KeyContributions;
pub use figures::{Filter, Quality};
use parking_lot::{Mutex, RwLock};
pub(super) use probe::{DocumentCounter, DocumentFigures, MonitorProbe};
use run::{MonitoredRun, OpenCheckpoints};
use sessions::SessionCopies;
pub use sessions::SessionId;
use systole_core::{Context, Result};
use table::QualityTable;
pub use timeline::SessionTimeline;

use super::dates::MINUTE;
use super::enrich::Enrichment;
use super::rules::SessionRules;

/// The view of one job, through any number of runs. Clones share it.
#[derive(Clone, Default)]
pub struct Monitor {
    run: Arc<RwLock<Option<Arc<MonitoredRun>>>>,
}

impl Monitor {
    /// Begins to show a new run of the job, and forgets the one before. `checkpoint_interval` is in ms.
    pub(crate) fn begin(
        &self,
        rules: &SessionRules,
        enrichment: Arc<RwLock<Enrichment>>,
        checkpoints: OpenCheckpoints,
        checkpoint_interval: i64,
    ) -> Arc<MonitoredRun> {
        let lengths = rules.lengths.iter().map(|length| length.millis()).enumerate();
        let (sink, length) = lengths.min_by_key(|&(_, length)| length).unwrap_or((0, MINUTE));
        let run = Arc::new(MonitoredRun {
            sink,
            table: Mutex::new(QualityTable::new(length)),
            floor: AtomicI64::new(i64::MIN),
            probes: Mutex::default(),
            copies: SessionCopies::new(checkpoint_interval),
            enrichment,
            checkpoints,
        });
        self.run.write().insert(run).clone()
    }

    /// The sums of the documents that have been written, up to the interval of `now`.
    pub fn quality(&self, filter: &Filter, now: i64) -> Quality {
        let Some(run) = self.run.read().clone() else { return Quality::new(&QualityTable::new(MINUTE), filter, now) };
        let probes: Vec<_> = run.probes.lock().iter().filter_map(Weak::upgrade).collect();
        for pending in &probes {
            pending.lock().flush(&run);
        }
        Quality::new(&run.table.lock(), filter, now)
    }

    /// The sessions with this id, the newest first.
    ///
    /// The first call for an id reads the newest checkpoint in `context`, and blocks meanwhile. The shards
    /// then hand in each change, for as long as the id is asked for.
    pub fn sessions(&self, context: &Context, id: &SessionId, now: i64) -> Result<Vec<SessionTimeline>> {
        let Some(run) = self.run.read().clone() else { return Ok(Vec::new()) };
        let copies = run.copies.find(id, now, || (run.checkpoints)(context))?;
        let enrichment = run.enrichment.read().clone();
        let mut timelines = Vec::new();
        for copy in &copies {
            timelines.extend(SessionTimeline::all(copy, &enrichment)?);
        }
        timelines.sort_by_key(|timeline| std::cmp::Reverse((timeline.start, timeline.vid.clone(), timeline.source)));
        // A view that has closed may also be in an older copy of its key.
        timelines.dedup_by_key(|timeline| (timeline.start, timeline.vid.clone()));
        Ok(timelines)
    }
}
