//! The thread that stores what the shards save, and completes each checkpoint.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;
use systole_core::Result;

use super::job::{Job, thread_gone};
use super::snapshot::{Piece, ShardId};
use super::unit::{Cut, Stored, Unit};
use super::{metric, threads};

/// How many parts are on their way to the store at a time.
const UPLOADS: usize = 4;

/// How often a run looks for a successor between checkpoints.
const FENCE_INTERVAL: Duration = Duration::from_secs(5);

pub(super) enum Order {
    /// Units are numbered in the order that they come in.
    Adopt(Box<Unit>),
    Checkpoint(Round),
}

/// A checkpoint of every unit, whose barriers have been sent.
pub(super) struct Round {
    pub(super) began: Instant,
    pub(super) taken_at: i64,
    /// For each unit, with its number of shards.
    pub(super) cuts: Vec<(Cut, usize)>,
    pub(super) pieces: Receiver<Piece>,
    pub(super) commit_source: Box<dyn FnOnce() -> Result<()> + Send>,
}

/// Works until the reader hangs up, and tells `completed` of each round.
///
/// `origin` is the unit of the whole stream if the input is keyed; else that is the first to come.
pub(super) fn work(
    job: &Job<'_>,
    origin: Option<Unit>,
    orders: &Receiver<Order>,
    completed: &Sender<()>,
) -> Result<()> {
    let mut units = Vec::new();
    // The store's own failure is for the next checkpoint to deal with.
    let check_fence = |whole: Option<&Unit>| match whole.map(|whole| whole.chain.is_owner()) {
        Some(Ok(false)) => Err(job.fenced()),
        _ => Ok(()),
    };
    loop {
        match orders.recv_timeout(FENCE_INTERVAL) {
            Ok(Order::Adopt(unit)) => units.push(*unit),
            Ok(Order::Checkpoint(round)) => {
                check_fence(origin.as_ref())?;
                complete(job, &mut units, round)?;
                completed.send(()).ok();
            }
            Err(RecvTimeoutError::Timeout) => check_fence(origin.as_ref().or(units.first()))?,
            Err(RecvTimeoutError::Disconnected) => return complete_sinks(job, &units),
        }
    }
}

/// Lets the sinks finish their work once the last checkpoint is complete. A partition of a group that only stops is
/// not held up: its next owner takes that work over.
fn complete_sinks(job: &Job<'_>, units: &[Unit]) -> Result<()> {
    if job.outcome().is_err() || (job.seat.is_some() && !job.control.is_draining()) {
        return Ok(());
    }
    units.iter().flat_map(|unit| unit.sinks.all()).try_for_each(|sink| sink.complete())
}

fn complete(job: &Job<'_>, units: &mut [Unit], round: Round) -> Result<()> {
    let mut stored = store(job, units, &round.pieces)?;
    let mut commits = Vec::new();
    for ((unit, (cut, shards)), number) in units.iter_mut().zip(round.cuts).zip(0..) {
        let shards: Option<Vec<_>> = (0..shards).map(|index| stored.remove(&ShardId { unit: number, index })).collect();
        commits.push((unit, cut, shards.ok_or_else(thread_gone)?));
    }
    // The first failure cancels the others, which may be waiting for a sink or the store.
    threads::map(commits, |(unit, cut, shards)| job.end_on(unit.commit(job, round.taken_at, cut, shards)));
    job.outcome()?;

    let metrics = job.context.metrics();
    job.checkpointed_at.store(round.taken_at, Relaxed);
    metrics.gauge(metric::CHECKPOINT_DURATION, "").set(round.began.elapsed().as_millis() as i64);
    metrics.gauge(metric::CHECKPOINT_SIZE, "").set(units.iter().map(|unit| unit.manifest.size() as i64).sum());
    if let Err(failure) = (round.commit_source)() {
        tracing::warn!("the source has not been told of a checkpoint: {failure}");
    }
    threads::map(units, |unit| unit.clean_up());
    metrics.counter(metric::CHECKPOINTS, "").add(1);
    Ok(())
}

/// Stores parts until every shard has reported. A key is in only one, so their order is free.
fn store(job: &Job<'_>, units: &mut [Unit], pieces: &Receiver<Piece>) -> Result<HashMap<ShardId, Stored>> {
    let chains: Vec<_> = units.iter().map(|unit| &unit.chain).collect();
    let (parts, reports) = (Mutex::new(HashMap::<_, Vec<_>>::new()), Mutex::new(Vec::new()));
    let take = |piece| {
        match piece {
            Piece::Report(shard, report) => reports.lock().push((shard, report)),
            Piece::Part(shard, chunk) => {
                let part = chains[shard.unit].put(job, &chunk.into_bytes()?)?;
                job.context.metrics().counter(metric::CHECKPOINT_WRITTEN, "").add(part.size);
                parts.lock().entry(shard).or_default().push(part);
            }
        }
        job.context.check()
    };
    threads::map(0..UPLOADS, |_| job.end_on(pieces.iter().try_for_each(take)));
    job.outcome()?;
    let mut parts = parts.into_inner();
    let stored = |(shard, report)| (shard, Stored { parts: parts.remove(&shard).unwrap_or_default(), report });
    Ok(reports.into_inner().into_iter().map(stored).collect())
}
