//! Compacts a dataset behind a live job, so that no checkpoint waits for it.
//!
//! There is work only in a folder that runs over files write to as well. A backfill of the archive so far has the
//! sessions that are still running, for instance, and the live job later writes them again.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use systole_core::{Result, thread};

use super::dataset::Dataset;
use super::identity::RecordKind;
use super::listing;

const SHORTEST_PAUSE: Duration = Duration::from_secs(30);

/// A pause lasts this many times as long as the work before it.
const PAUSE_FACTOR: u32 = 20;

/// How often the indexes of files that readers have taken are removed.
const ORPHAN_INTERVAL: Duration = Duration::from_secs(3600);

/// Asks the background thread for a round of compaction, and starts that thread if need be.
pub(super) fn request(dataset: &Arc<Dataset>) {
    let state = &dataset.background;
    // A live job's dead letters are never those of a run over files.
    if matches!(dataset.records, RecordKind::DeadLetters) {
        return;
    }
    state.is_requested.store(true, SeqCst);
    if !state.has_thread.swap(true, SeqCst) {
        let dataset = Arc::downgrade(dataset);
        let started = thread::spawn("compaction", move || work(&dataset));
        state.has_thread.store(started.is_ok(), SeqCst);
    }
}

/// Runs the round that has been requested, if any. A job that stops runs the last one itself.
pub(super) fn round(dataset: &Dataset) -> Result<()> {
    let state = &dataset.background;
    let _round = state.round.lock();
    if !state.is_requested.swap(false, SeqCst) {
        return Ok(());
    }
    dataset.compact_live_files().inspect_err(|_| state.is_requested.store(true, SeqCst))
}

fn remove_orphaned_indexes(dataset: &Dataset) -> Result<()> {
    let mut orphans = listing::list(&*dataset.store, &dataset.name)?.orphans;
    orphans.retain(|(key, _)| key.starts_with('.'));
    dataset.remove_orphans(&orphans)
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
            let removed = remove_orphaned_indexes(&dataset);
            outcome = outcome.and(removed);
        }
        if let Err(failure) = outcome {
            tracing::warn!("repeated {} stay for now: {failure}", dataset.name);
        }
        pause = SHORTEST_PAUSE.max(began.elapsed() * PAUSE_FACTOR);
    }
}
