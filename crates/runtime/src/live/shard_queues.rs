//! The way from a reader or a stage to the shards of the next stage: a bounded channel to each of its workers.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::Sender;
use systole_core::routing::part_of;
use systole_core::{Context, DeadLetter, Error, Gauge, Origin, Result};

use super::in_flight::InFlightLimit;
use super::input_memory::InputMemory;
use super::job::{LiveJob, thread_gone};
use super::record_batch::{MOST_BYTES, RecordBatch, Routing};
use super::shard::Shard;
use super::snapshot::SnapshotMessage;

/// Why a checkpoint is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CheckpointReason {
    Interval,
    Stop,
    Drain,
}

/// Follows the records that a checkpoint covers. It is not sent until the checkpoint before is complete.
#[derive(Clone)]
pub(super) struct Barrier {
    pub(super) reason: CheckpointReason,
    pub(super) snapshots: Sender<SnapshotMessage>,
}

/// Takes the failure of a shard whose scope ends alone, while the worker goes on.
pub(super) type FailureHandler = Box<dyn Fn(Error) + Send>;

pub(super) enum WorkerMessage {
    /// The shard of a partition that has been added to keyed input, or assigned by a group.
    Add(Box<Shard>, Option<FailureHandler>),
    /// The scope with this number has ended, so its shard is dropped.
    Remove(usize),
    /// Records for the worker's shard of the scope with this number.
    Records(usize, RecordBatch),
    Barrier(Barrier),
    /// A barrier for only the scope with this number, which is a partition of a group.
    ScopeBarrier(usize, Barrier),
}

/// One sender's channels to all the workers of a stage.
#[derive(Clone)]
pub(super) struct StageChannels {
    pub(super) workers: Vec<Sender<WorkerMessage>>,
    /// It counts the senders that wait for room.
    waiting: Gauge,
    has_waited: Arc<AtomicBool>,
    in_flight: Arc<InFlightLimit>,
    /// The bytes that make a batch full.
    batch_bytes: usize,
    context: Context,
}

impl StageChannels {
    /// The channels of one of this many `senders`, which are all the readers or the workers at one edge.
    pub(super) fn new(job: &LiveJob<'_>, workers: Vec<Sender<WorkerMessage>>, senders: usize, waiting: Gauge) -> Self {
        let edges: usize = job.parts.graph.stages.iter().map(|stage| stage.edges.len()).sum();
        let memory = InputMemory::of(&job.options.budget).batches(senders * (1 + edges));
        // A quarter is for the batches that are being filled. The last that is sent may pass the limit.
        let batch_bytes = (memory / 4 / workers.len().max(1)).min(MOST_BYTES);
        let in_flight = InFlightLimit::new(memory / 4 * 3 - batch_bytes);
        Self { workers, waiting, has_waited: Arc::default(), in_flight, batch_bytes, context: job.context.clone() }
    }

    /// It blocks while the worker is behind.
    pub(super) fn send(&self, worker: usize, message: WorkerMessage) -> Result<()> {
        let Err(full) = self.workers[worker].try_send(message) else { return Ok(()) };
        self.wait(|| self.workers[worker].send(full.into_inner()).map_err(|_| thread_gone()))
    }

    /// It also blocks while the workers together have too many of this sender's bytes.
    fn send_records(&self, worker: usize, scope: usize, mut batch: RecordBatch) -> Result<()> {
        let size = batch.size();
        batch.in_flight = Some(match self.in_flight.try_add(size) {
            Some(added) => added,
            None => self.wait(|| self.in_flight.add(size, &self.context))?,
        });
        self.send(worker, WorkerMessage::Records(scope, batch))
    }

    fn wait<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.has_waited.store(true, Relaxed);
        self.waiting.during(wait)
    }

    /// Whether the sender has had to wait since this was last asked.
    pub(super) fn take_has_waited(&self) -> bool {
        self.has_waited.swap(false, Relaxed)
    }

    pub(super) fn send_barrier(&self, barrier: &Barrier) -> Result<()> {
        (0..self.workers.len()).try_for_each(|worker| self.send(worker, WorkerMessage::Barrier(barrier.clone())))
    }
}

/// The worker that has a shard. Shards go to the workers in turn, whether they are of one scope or each of its own.
pub(super) fn worker_of(scope: usize, shard: usize, workers: usize) -> usize {
    (scope + shard) % workers
}

/// The records that wait to be sent to the shards that one stage has in one scope.
pub(super) struct ShardQueues {
    pub(super) channels: StageChannels,
    pub(super) scope: usize,
    /// One for each shard. Its watermark is the last that was sent.
    batches: Vec<RecordBatch>,
    /// The sender's watermark. It must not move until all records before it have been pushed.
    pub(super) watermark: i64,
}

impl ShardQueues {
    pub(super) fn new(channels: StageChannels, scope: usize, shards: usize) -> Self {
        Self { channels, scope, batches: (0..shards).map(|_| RecordBatch::new()).collect(), watermark: i64::MIN }
    }

    /// Adds a record, and gives its shard if that one's batch is now full. `shared` comes with whether it is new.
    #[inline]
    pub(super) fn push(
        &mut self,
        hash: u64,
        clock: i64,
        (shared, is_new): (Arc<[u8]>, bool),
        own: &[u8],
        origin: Origin<'_>,
    ) -> Option<usize> {
        let shard = part_of(hash, self.batches.len());
        let batch = &mut self.batches[shard];
        batch.push(Routing { hash, clock, watermark: self.watermark }, shared, is_new, own, origin);
        batch.is_full(self.channels.batch_bytes).then_some(shard)
    }

    /// The same for a dead letter.
    pub(super) fn push_dead_letter(&mut self, dead_letter: DeadLetter) -> Option<usize> {
        self.batches[0].push_dead_letter(dead_letter);
        self.batches[0].is_full(self.channels.batch_bytes).then_some(0)
    }

    /// Sends what has gathered for a shard.
    pub(super) fn send(&mut self, shard: usize) -> Result<()> {
        let worker = worker_of(self.scope, shard, self.channels.workers.len());
        self.channels.send_records(worker, self.scope, self.batches[shard].take(self.watermark))
    }

    /// Sends every shard its waiting records, or just the watermark if only that has changed.
    pub(super) fn send_all(&mut self) -> Result<()> {
        for shard in 0..self.batches.len() {
            let batch = &self.batches[shard];
            if !batch.is_empty() || batch.watermark < self.watermark {
                self.send(shard)?;
            }
        }
        Ok(())
    }
}
