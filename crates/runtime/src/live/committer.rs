//! The thread that stores what the shards save, and completes each checkpoint.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;
use systole_core::{Result, task_pool};

use super::checkpoint::IO_THREADS;
use super::checkpoint_scope::{BarrierPosition, CheckpointScope, ShardSnapshot};
use super::job::{LiveJob, thread_gone};
use super::metric;
use super::snapshot::{ShardId, SnapshotMessage};

/// How many parts are on their way to the store at a time.
const UPLOADS: usize = 4;

/// How often a run looks for a successor between checkpoints.
const FENCE_INTERVAL: Duration = Duration::from_secs(5);

pub(super) enum CommitterMessage {
    /// Scopes are numbered in the order that they come in.
    Add(Box<CheckpointScope>),
    Checkpoint(PendingCheckpoint),
}

/// A checkpoint of every scope, whose barriers have been sent.
pub(super) struct PendingCheckpoint {
    pub(super) began: Instant,
    pub(super) taken_at: i64,
    /// Each scope's position at the barrier, and its number of shards.
    pub(super) positions: Vec<(BarrierPosition, usize)>,
    pub(super) snapshots: Receiver<SnapshotMessage>,
    pub(super) commit_source: Box<dyn FnOnce() -> Result<()> + Send>,
}

/// Works until the reader closes the channel, and tells `completed` of each checkpoint.
///
/// The scope of the whole stream fences the run. That is `origin` if the input is keyed, and else the first one added.
pub(super) fn work(
    job: &LiveJob<'_>,
    origin: Option<CheckpointScope>,
    requests: &Receiver<CommitterMessage>,
    completed: &Sender<()>,
) -> Result<()> {
    let mut scopes = Vec::new();
    // If the store fails here, the next checkpoint deals with that.
    let check_fence = |whole: Option<&CheckpointScope>| match whole.map(|whole| whole.chain.is_owner()) {
        Some(Ok(false)) => Err(job.fenced()),
        _ => Ok(()),
    };
    loop {
        match requests.recv_timeout(FENCE_INTERVAL) {
            Ok(CommitterMessage::Add(scope)) => scopes.push(*scope),
            Ok(CommitterMessage::Checkpoint(checkpoint)) => {
                check_fence(origin.as_ref())?;
                complete(job, &mut scopes, checkpoint)?;
                completed.send(()).ok();
            }
            Err(RecvTimeoutError::Timeout) => check_fence(origin.as_ref().or(scopes.first()))?,
            Err(RecvTimeoutError::Disconnected) => return complete_sinks(job, &scopes),
        }
    }
}

/// Lets the sinks finish their work once the last checkpoint is complete. A partition of a group that only stops is
/// not held up: its next owner takes that work over.
fn complete_sinks(job: &LiveJob<'_>, scopes: &[CheckpointScope]) -> Result<()> {
    if job.outcome().is_err() || (job.assignment.is_some() && !job.control.is_draining()) {
        return Ok(());
    }
    scopes.iter().flat_map(|scope| scope.sinks.all()).try_for_each(|sink| sink.complete())
}

fn complete(job: &LiveJob<'_>, scopes: &mut [CheckpointScope], checkpoint: PendingCheckpoint) -> Result<()> {
    let mut stored = store(job, scopes, &checkpoint.snapshots)?;
    let mut commits = Vec::new();
    for ((scope, (position, shards)), number) in scopes.iter_mut().zip(checkpoint.positions).zip(0..) {
        let shards: Option<Vec<_>> =
            (0..shards).map(|index| stored.remove(&ShardId { scope: number, index })).collect();
        commits.push((scope, position, shards.ok_or_else(thread_gone)?));
    }
    // The first failure cancels the others, which may be waiting for a sink or the store.
    task_pool::map(IO_THREADS, commits, |(scope, position, shards)| {
        job.end_on(scope.commit(job, checkpoint.taken_at, position, shards))
    });
    job.outcome()?;

    let metrics = job.context.metrics();
    job.checkpointed_at.store(checkpoint.taken_at, Relaxed);
    metrics.gauge(metric::CHECKPOINT_DURATION, "").set(checkpoint.began.elapsed().as_millis() as i64);
    metrics.gauge(metric::CHECKPOINT_SIZE, "").set(scopes.iter().map(|scope| scope.manifest.size() as i64).sum());
    if let Err(failure) = (checkpoint.commit_source)() {
        tracing::warn!("the source has not been told of a checkpoint: {failure}");
    }
    task_pool::map(IO_THREADS, scopes, |scope| scope.clean_up());
    metrics.counter(metric::CHECKPOINTS, "").add(1);
    Ok(())
}

/// Stores parts until every shard has reported. A key is in only one, so their order is free.
fn store(
    job: &LiveJob<'_>,
    scopes: &mut [CheckpointScope],
    snapshots: &Receiver<SnapshotMessage>,
) -> Result<HashMap<ShardId, ShardSnapshot>> {
    let chains: Vec<_> = scopes.iter().map(|scope| &scope.chain).collect();
    let parts = Mutex::new(HashMap::<_, Vec<_>>::new());
    let reports = Mutex::new(Vec::new());
    let take = |message| {
        match message {
            SnapshotMessage::Report(shard, report) => reports.lock().push((shard, report)),
            SnapshotMessage::Part(shard, chunk) => {
                let part = chains[shard.scope].put(job, &chunk.into_bytes()?)?;
                job.context.metrics().counter(metric::CHECKPOINT_WRITTEN, "").add(part.size);
                parts.lock().entry(shard).or_default().push(part);
            }
        }
        job.context.check()
    };
    task_pool::map(UPLOADS, 0..UPLOADS, |_| job.end_on(snapshots.iter().try_for_each(take)));
    job.outcome()?;
    let mut parts = parts.into_inner();
    let stored = |(shard, report)| (shard, ShardSnapshot { parts: parts.remove(&shard).unwrap_or_default(), report });
    Ok(reports.into_inner().into_iter().map(stored).collect())
}
