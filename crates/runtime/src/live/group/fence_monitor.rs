//! Looks out for what no partition can see alone: another job on the checkpoints, and split keys.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use systole_core::Result;

use crate::live::job::LiveJob;
use crate::live::{key_check, metric};

/// It looks once a checkpoint interval, within these bounds.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);

/// Whether the scope of the whole stream is still this job's.
pub(super) fn is_owner(job: &LiveJob<'_>) -> Result<bool> {
    Ok(job.folder().newest()?.is_some_and(|(_, manifest)| manifest.writer == job.writer))
}

/// Watches until `ended` is closed. It compares the partitions' samples while `audits` is set.
///
/// If the store fails here, the next checkpoint deals with that.
pub(super) fn watch(job: &LiveJob<'_>, audits: &AtomicBool, ended: &Receiver<()>) -> Result<()> {
    let interval = job.options.checkpoint_interval;
    let metrics = job.context.metrics();
    let mut next_audit = Instant::now();
    while ended.recv_timeout(interval.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)) == Err(RecvTimeoutError::Timeout) {
        if matches!(is_owner(job), Ok(false)) {
            return Err(job.fenced());
        }
        if !audits.load(Relaxed) {
            metrics.remove_gauge(metric::SPLIT_KEYS, "");
        } else if Instant::now() >= next_audit {
            next_audit = Instant::now() + interval;
            key_check::compare_samples(job)?;
        }
    }
    Ok(())
}
