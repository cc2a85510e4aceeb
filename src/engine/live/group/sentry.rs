//! Looks out for what no partition can see alone: another job on the checkpoints, and split keys.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::engine::Result;
use crate::engine::live::checkpoint::Folder;
use crate::engine::live::job::Job;
use crate::engine::live::{metric, sample, threads};

/// It looks once a checkpoint interval, within these bounds.
const SHORTEST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(5);

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Whether the unit of the whole stream is still this job's.
pub(super) fn is_owner(job: &Job<'_>) -> Result<bool> {
    Ok(job.folder().newest()?.is_some_and(|(_, manifest)| manifest.writer == job.writer))
}

/// Watches until `ended` is closed. It compares the partitions' samples while `audits` is set.
///
/// The store's own failure is for the next checkpoint to deal with.
pub(super) fn watch(job: &Job<'_>, audits: &AtomicBool, ended: &Receiver<()>) -> Result<()> {
    let (interval, metrics) = (job.options.checkpoint_interval, job.context.metrics());
    let (mut next_audit, mut next_warning) = (Instant::now(), Instant::now());
    while ended.recv_timeout(interval.clamp(SHORTEST_REST, LONGEST_REST)) == Err(RecvTimeoutError::Timeout) {
        if matches!(is_owner(job), Ok(false)) {
            return Err(job.fenced());
        }
        if !audits.load(Relaxed) {
            metrics.remove_gauge(metric::SPLIT_KEYS, "");
        } else if Instant::now() >= next_audit
            && let Ok(samples) = samples(job)
        {
            next_audit = Instant::now() + interval;
            let split = sample::split(&samples);
            if let Some(partitions) = split.values().next().filter(|_| Instant::now() >= next_warning) {
                next_warning = Instant::now() + WARNING_INTERVAL;
                tracing::warn!(
                    "the input is not keyed by session, so sessions are split and their figures are wrong: one is \
                     in {}, and {} more of the sampled sessions are split. Mend the producers' keys, or repartition",
                    partitions.join(" and "),
                    split.len() - 1
                );
            }
            metrics.gauge(metric::SPLIT_KEYS, "").set(split.len() as i64);
        }
    }
    Ok(())
}

/// Each partition's name, and the sample in its newest checkpoint if that can be read.
fn samples(job: &Job<'_>) -> Result<Vec<(String, Vec<String>)>> {
    Ok(threads::map(Folder::of_partitions(&job.store)?, |folder| {
        let sample = folder.newest().ok().flatten().map(|(_, manifest)| manifest.sample);
        (folder.unit().to_owned(), sample.unwrap_or_default())
    }))
}
