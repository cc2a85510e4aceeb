//! Looks out for what no partition can see alone: another job on the checkpoints, and split keys.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use systole_core::Result;

use crate::live::job::Job;
use crate::live::{keyed, metric};

/// It looks once a checkpoint interval, within these bounds.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(5);

/// Whether the unit of the whole stream is still this job's.
pub(super) fn is_owner(job: &Job<'_>) -> Result<bool> {
    Ok(job.folder().newest()?.is_some_and(|(_, manifest)| manifest.writer == job.writer))
}

/// Watches until `ended` is closed. It compares the partitions' samples while `audits` is set.
///
/// The store's own failure is for the next checkpoint to deal with.
pub(super) fn watch(job: &Job<'_>, audits: &AtomicBool, ended: &Receiver<()>) -> Result<()> {
    let (interval, metrics) = (job.options.checkpoint_interval, job.context.metrics());
    let mut next_audit = Instant::now();
    while ended.recv_timeout(interval.clamp(SHORTEST_REST, LONGEST_REST)) == Err(RecvTimeoutError::Timeout) {
        if matches!(is_owner(job), Ok(false)) {
            return Err(job.fenced());
        }
        if !audits.load(Relaxed) {
            metrics.remove_gauge(metric::SPLIT_KEYS, "");
        } else if Instant::now() >= next_audit {
            next_audit = Instant::now() + interval;
            keyed::compare_samples(job)?;
        }
    }
    Ok(())
}
