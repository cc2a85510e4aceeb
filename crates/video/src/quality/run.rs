//! What a monitor keeps of one run, and how the shards' updates reach it.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use systole_core::{Context, Result};
use systole_state::checkpoint::CheckpointInspector;

use super::sessions::SessionCopies;
use super::table::{ContributionUpdate, Names, QualityTable};
use crate::enrich::Enrichment;

/// Opens a job's checkpoints, in a context that may outlast the run.
pub(crate) type OpenCheckpoints = Box<dyn Fn(&Context) -> Result<CheckpointInspector> + Send + Sync>;

/// What the shards of one run share. A run counts afresh, since it writes again what the one
/// before it wrote after its last checkpoint.
pub(crate) struct MonitoredRun {
    /// The sink whose documents are counted, which is that of the shortest interval.
    pub(super) sink: usize,
    /// Locked after a probe's own lock, never before.
    pub(super) table: Mutex<QualityTable>,
    /// A copy of the table's floor, for probes to read without a lock.
    pub(super) floor: AtomicI64,
    pub(super) probes: Mutex<Vec<Weak<Mutex<PendingUpdates>>>>,
    pub(super) copies: SessionCopies,
    pub(super) enrichment: Arc<RwLock<Enrichment>>,
    pub(super) checkpoints: OpenCheckpoints,
}

/// What a shard has not yet handed to the table. Whoever reads the table fetches it first.
#[derive(Default)]
pub(super) struct PendingUpdates {
    pub(super) changes: Vec<ContributionUpdate>,
    pub(super) clock: i64,
    /// A copy of the table's names, which may be behind.
    names: [Names; 2],
}

impl PendingUpdates {
    pub(super) fn flush(&mut self, run: &MonitoredRun) {
        let mut table = run.table.lock();
        for change in self.changes.drain(..) {
            table.apply(change);
        }
        table.clock = table.clock.max(self.clock);
        run.floor.fetch_max(table.floor, Relaxed);
    }

    #[inline]
    pub(super) fn number(&mut self, run: &MonitoredRun, kind: usize, name: &str) -> u8 {
        self.names[kind].number(name).unwrap_or_else(|| {
            let names = &mut run.table.lock().names[kind];
            let number = names.add(name);
            self.names[kind].clone_from(names);
            number
        })
    }
}
