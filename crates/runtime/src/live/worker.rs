//! A thread that serves some shards. Between batches it does a slice of whatever else is due.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use systole_core::Result;

use super::job::LiveJob;
use super::record_batch::RecordBatch;
use super::shard::Shard;
use super::snapshot::SnapshotMessage;
use crate::LiveOperator;

/// How soon a worker looks again whether the store has made room for its snapshot.
const STORE_WAIT: Duration = Duration::from_millis(2);

/// Why a checkpoint is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CheckpointReason {
    Interval,
    Stop,
    Drain,
}

pub(super) enum WorkerMessage<O: LiveOperator> {
    /// A worker's shards are numbered in the order that it is given them.
    Add(Box<Shard<O>>),
    Records(usize, RecordBatch),
    /// It does not come until the checkpoint before is complete.
    Barrier(CheckpointReason, Sender<SnapshotMessage>),
}

/// Works until the reader closes the channel.
pub(super) fn work<O: LiveOperator>(job: &LiveJob<'_>, messages: &Receiver<WorkerMessage<O>>) -> Result<()> {
    let mut shards: Vec<Shard<O>> = Vec::new();
    let mut next_flush = Instant::now() + job.options.emit_interval;
    let mut gather_until = Instant::now() + job.options.gathering();
    loop {
        let wait = if shards.iter().any(|shard| shard.is_flushing() || shard.snapshotter.can_go_on()) {
            Duration::ZERO
        } else if shards.iter().any(|shard| shard.snapshotter.is_saving()) {
            STORE_WAIT
        } else {
            next_flush.saturating_duration_since(Instant::now())
        };
        match messages.recv_timeout(wait) {
            Ok(WorkerMessage::Add(shard)) => shards.push(*shard),
            Ok(WorkerMessage::Records(shard, batch)) => shards[shard].take(&batch)?,
            Ok(WorkerMessage::Barrier(reason, snapshots)) => {
                gather_until = Instant::now() + job.options.gathering();
                shards.iter_mut().try_for_each(|shard| barrier(job, shard, reason, snapshots.clone()))?;
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
        if Instant::now() >= next_flush {
            next_flush = Instant::now() + job.options.emit_interval;
            let step = if Instant::now() < gather_until { Shard::pass_on } else { Shard::begin_flush };
            shards.iter_mut().try_for_each(step)?;
        }
        shards.iter_mut().filter(|shard| shard.is_flushing()).try_for_each(Shard::flush_slice)?;
        if let Some(shard) = shards.iter_mut().find(|shard| shard.snapshotter.can_go_on()) {
            shard.save_slice(job);
        }
    }
}

fn barrier<O: LiveOperator>(
    job: &LiveJob<'_>,
    shard: &mut Shard<O>,
    reason: CheckpointReason,
    snapshots: Sender<SnapshotMessage>,
) -> Result<()> {
    if reason == CheckpointReason::Drain {
        shard.close_all()?;
    }
    if reason != CheckpointReason::Interval {
        shard.begin_flush()?;
        while shard.is_flushing() {
            shard.flush_slice()?;
        }
    }
    shard.barrier(job, snapshots)
}
