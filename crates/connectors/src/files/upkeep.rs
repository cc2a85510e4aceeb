//! Compacts a dataset behind a live job, so that no checkpoint waits for it.
//!
//! There is work only in a folder that runs over files write to as well. A backfill of the archive so far has the
//! sessions that are still running, for instance, and the live job later writes them again.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use systole_core::Result;
use systole_core::thread::inherit;

use super::dataset::Dataset;
use super::identity::RecordKind;
use super::listing;

const SHORTEST_PAUSE: Duration = Duration::from_secs(30);

/// A pause lasts this many times as long as the work before it.
const PAUSE_FACTOR: u32 = 20;

/// How often the indexes of files that readers have taken are removed.
const ORPHAN_INTERVAL: Duration = Duration::from_secs(3600);

/// What a dataset knows of its upkeep.
#[derive(Default)]
pub(super) struct State {
    has_thread: AtomicBool,
    /// Whether files may have been published since the last round.
    is_requested: AtomicBool,
    /// Held during a round.
    round: Mutex<()>,
}

pub(super) struct Upkeep(Arc<Dataset>);

impl Upkeep {
    pub(super) fn of(dataset: &Arc<Dataset>) -> Self {
        Self(dataset.clone())
    }

    /// Has a round run soon.
    pub(super) fn request(&self) {
        let state = &self.0.upkeep;
        // A live job's dead letters are never those of a run over files.
        if matches!(self.0.records, RecordKind::DeadLetters) {
            return;
        }
        state.is_requested.store(true, SeqCst);
        if !state.has_thread.swap(true, SeqCst) {
            let dataset = Arc::downgrade(&self.0);
            let thread = std::thread::Builder::new().name("compaction".into()).spawn(inherit(move || work(&dataset)));
            state.has_thread.store(thread.is_ok(), SeqCst);
        }
    }

    /// Runs the last round, when the job stops.
    pub(super) fn finish(&self) -> Result<()> {
        round(&self.0)
    }
}

fn round(dataset: &Dataset) -> Result<()> {
    let state = &dataset.upkeep;
    let _round = state.round.lock();
    if !state.is_requested.swap(false, SeqCst) {
        return Ok(());
    }
    dataset.compact_live_files().inspect_err(|_| state.is_requested.store(true, SeqCst))
}

/// Works until the job has dropped its sinks.
fn work(dataset: &Weak<Dataset>) {
    let mut pause = SHORTEST_PAUSE;
    let mut orphans_due = Instant::now();
    loop {
        std::thread::sleep(pause);
        let Some(dataset) = dataset.upgrade() else { return };
        let began = Instant::now();
        let mut outcome = round(&dataset);
        if matches!(dataset.records, RecordKind::Results { .. }) && began >= orphans_due {
            orphans_due = began + ORPHAN_INTERVAL;
            let listing = listing::list(&*dataset.store, &dataset.name);
            let indexes = listing.map(|it| Vec::from_iter(it.orphans.into_iter().filter(|it| it.0.starts_with('.'))));
            outcome = outcome.and(indexes.and_then(|indexes| dataset.remove_orphans(&indexes)));
        }
        if let Err(failure) = outcome {
            tracing::warn!("repeated {} stay for now: {failure}", dataset.name);
        }
        pause = SHORTEST_PAUSE.max(began.elapsed() * PAUSE_FACTOR);
    }
}
