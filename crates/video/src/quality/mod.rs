//! What a dashboard sees of a running stream: figures of viewing quality, and sessions.
//!
//! A job has a [`Monitor`] only if it is given one. Each of its shards then has a [`Probe`], which
//! the operator tells what it writes. None of this is checkpointed, and none of it changes the output.

mod figures;
mod probe;
mod sessions;
mod story;
mod table;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Weak};

pub use figures::{Filter, Quality};
use parking_lot::{Mutex, RwLock};
use probe::Pending;
pub(super) use probe::{Document, Ledger, Probe, Tap};
use sessions::Copies;
pub use sessions::SessionId;
pub use story::SessionTimeline;
use systole_core::{Context, Result};
use systole_runtime::live::CheckpointInspector;
use table::Table;

use super::enrich::Enrichment;
use super::rules::Rules;
use super::settings::{CheckpointSettings, Stats, VideoSettings};
use super::state;

const MINUTE: i64 = 60_000;

/// Opens a job's checkpoints, in a context that may outlast the run.
type OpenCheckpoints = Box<dyn Fn(&Context) -> Result<CheckpointInspector> + Send + Sync>;

/// The view of one job, through any number of runs. Clones share it.
#[derive(Clone, Default)]
pub struct Monitor {
    run: Arc<RwLock<Option<Arc<Run>>>>,
}

/// What the shards of one run share. A run counts afresh, since it writes again what the one
/// before it wrote after its last checkpoint.
pub(super) struct Run {
    /// The sink whose documents are counted, which is that of the shortest interval.
    sink: usize,
    /// Locked after a probe's own lock, never before.
    table: Mutex<Table>,
    /// The table's, for probes to read without a lock.
    floor: AtomicI64,
    probes: Mutex<Vec<Weak<Mutex<Pending>>>>,
    copies: Copies,
    enrichment: Arc<RwLock<Enrichment>>,
    checkpoints: OpenCheckpoints,
}

impl Monitor {
    /// Begins to show a new run of the job, and forgets the one before.
    pub(super) fn begin_job(
        &self,
        settings: &VideoSettings,
        stats: &Stats,
        enrichment: &Arc<RwLock<Enrichment>>,
    ) -> Arc<Run> {
        let stored = CheckpointSettings {
            checkpoints: stats.streams.checkpoints.clone(),
            region: settings.services.region.clone(),
        };
        let (checkpoints, interval) =
            (move |context: &Context| state::open(context, &stored), stats.streams.checkpoint_interval);
        self.begin(&stats.rules, enrichment.clone(), Box::new(checkpoints), interval.as_millis() as i64)
    }

    /// `checkpoint_interval` is in ms.
    fn begin(
        &self,
        rules: &Rules,
        enrichment: Arc<RwLock<Enrichment>>,
        checkpoints: OpenCheckpoints,
        checkpoint_interval: i64,
    ) -> Arc<Run> {
        let lengths = rules.lengths.iter().map(|length| length.millis()).enumerate();
        let (sink, length) = lengths.min_by_key(|&(_, length)| length).unwrap_or((0, MINUTE));
        let run = Arc::new(Run {
            sink,
            table: Mutex::new(Table::new(length)),
            floor: AtomicI64::new(i64::MIN),
            probes: Mutex::default(),
            copies: Copies::new(checkpoint_interval),
            enrichment,
            checkpoints,
        });
        self.run.write().insert(run).clone()
    }

    /// The sums of the documents that have been written, up to the interval of `now`.
    pub fn quality(&self, filter: &Filter, now: i64) -> Quality {
        let Some(run) = self.run.read().clone() else { return Quality::new(&Table::new(MINUTE), filter, now) };
        let probes: Vec<_> = run.probes.lock().iter().filter_map(Weak::upgrade).collect();
        probes.iter().for_each(|pending| pending.lock().hand_over(&run));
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
        let mut stories: Vec<_> = copies.iter().flat_map(|copy| SessionTimeline::all(copy, &enrichment)).collect();
        stories.sort_by_key(|story| std::cmp::Reverse((story.start, story.vid.clone(), story.source)));
        // A view that has closed may also be in an older copy of its key.
        stories.dedup_by_key(|story| (story.start, story.vid.clone()));
        Ok(stories)
    }
}
