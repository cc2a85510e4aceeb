//! Sends the reader's batches and barriers to the other threads. It knows each scope's watermark and shards.

use std::time::Instant;

use crossbeam_channel::Sender;
use systole_core::{Mark, Positions, Result};

use super::checkpoint_scope::{BarrierPosition, CheckpointScope};
use super::committer::{CommitterMessage, PendingCheckpoint};
use super::file_clock::FileClock;
use super::job::{LiveJob, thread_gone};
use super::metric;
use super::record_batch::RecordBatch;
use super::shard::Shard;
use super::watermark::Watermark;
use super::worker::{CheckpointReason, WorkerMessage};
use crate::LiveOperator;

/// The records that wait to be sent to one shard.
pub(super) struct ShardQueue {
    worker: usize,
    /// The shard's number among the worker's.
    shard: usize,
    /// Its watermark is the last that was sent.
    pub(super) batch: RecordBatch,
}

/// A scope, as the reader sees it.
pub(super) struct Route {
    /// Its partition, unless it takes all that the run reads.
    pub(super) partition: Option<String>,
    pub(super) watermark: Watermark,
    /// What moves the watermark, if the source delivers files.
    pub(super) file_clock: Option<FileClock>,
    pub(super) queues: Vec<ShardQueue>,
    /// As of its last checkpoint.
    positions: Positions,
}

pub(super) struct Dispatcher<'a, O: LiveOperator> {
    job: &'a LiveJob<'a>,
    workers: Vec<Sender<WorkerMessage<O>>>,
    committer: Sender<CommitterMessage>,
    /// How far watermarks lag.
    lag: i64,
    pub(super) routes: Vec<Route>,
    /// The number of shards so far. They are assigned to the workers round-robin.
    shards: usize,
}

impl<'a, O: LiveOperator> Dispatcher<'a, O> {
    pub(super) fn new(
        job: &'a LiveJob<'a>,
        workers: Vec<Sender<WorkerMessage<O>>>,
        committer: Sender<CommitterMessage>,
        lag: i64,
    ) -> Self {
        Self { job, workers, committer, lag, routes: Vec::new(), shards: 0 }
    }

    /// Hands a scope to the committer, and its shards to the workers. Its number must be the next.
    pub(super) fn add_scope(&mut self, scope: CheckpointScope, shards: Vec<Shard<O>>) -> Result<()> {
        let mut queues = Vec::new();
        for shard in shards {
            let worker = self.shards % self.workers.len();
            let number = self.shards / self.workers.len();
            self.shards += 1;
            self.send_to_worker(worker, WorkerMessage::Add(shard.into()))?;
            queues.push(ShardQueue { worker, shard: number, batch: RecordBatch::new() });
        }
        let last = &scope.manifest;
        let partition = if self.job.is_divided() { scope.chain.folder.partition.clone() } else { None };
        let watermark = Watermark::new(self.lag, last.watermark, last.clocks.clone());
        let file_clock = last.file_clock.clone();
        self.routes.push(Route { partition, watermark, file_clock, queues, positions: last.positions.clone() });
        self.committer.send(CommitterMessage::Add(scope.into())).map_err(|_| thread_gone())
    }

    /// Sends what a queue has gathered. It blocks while the worker is behind.
    pub(super) fn send(&mut self, scope: usize, queue: usize) -> Result<()> {
        let route = &mut self.routes[scope];
        let queue = &mut route.queues[queue];
        let worker = queue.worker;
        let message = WorkerMessage::Records(queue.shard, queue.batch.take(route.watermark.get()));
        self.send_to_worker(worker, message)
    }

    /// Sends every shard its waiting records, or just the watermark if only that has changed.
    pub(super) fn send_all(&mut self) -> Result<()> {
        for scope in 0..self.routes.len() {
            for queue in 0..self.routes[scope].queues.len() {
                let route = &self.routes[scope];
                let batch = &route.queues[queue].batch;
                if !batch.is_empty() || batch.watermark < route.watermark.get() {
                    self.send(scope, queue)?;
                }
            }
        }
        Ok(())
    }

    /// Begins a checkpoint of all that came before `mark`.
    pub(super) fn checkpoint(&mut self, reason: CheckpointReason, mark: Mark) -> Result<()> {
        self.send_all()?;
        let position_of = |route: &mut Route| {
            match &route.partition {
                None => route.positions.clone_from(&mark.positions),
                Some(name) => {
                    if let Some(position) = mark.positions.get(name) {
                        route.positions.insert(name.clone(), position.clone());
                    }
                }
            }
            let (watermark, clocks) = route.watermark.saved();
            let file_clock = route.file_clock.clone();
            (BarrierPosition { positions: route.positions.clone(), watermark, clocks, file_clock }, route.queues.len())
        };
        let positions = self.routes.iter_mut().map(position_of).collect();
        let (sender, snapshots) = crossbeam_channel::unbounded();
        let began = Instant::now();
        let taken_at = self.job.context.now();
        let checkpoint = PendingCheckpoint { began, taken_at, positions, snapshots, commit_source: mark.commit };
        self.committer.send(CommitterMessage::Checkpoint(checkpoint)).map_err(|_| thread_gone())?;
        (0..self.workers.len())
            .try_for_each(|worker| self.send_to_worker(worker, WorkerMessage::Barrier(reason, sender.clone())))
    }

    fn send_to_worker(&self, worker: usize, message: WorkerMessage<O>) -> Result<()> {
        let Err(full) = self.workers[worker].try_send(message) else { return Ok(()) };
        let waiting = self.job.context.metrics().gauge(metric::READER_WAITING, "");
        waiting.during(|| self.workers[worker].send(full.into_inner())).map_err(|_| thread_gone())
    }
}
