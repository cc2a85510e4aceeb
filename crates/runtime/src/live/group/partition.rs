//! The task of a partition: a route from a poller to one shard, and the checkpoints of its scope.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use systole_core::{Error, Gauge, Result, StreamCollector, StreamSource};

use super::task::{TaskCheckpoints, TaskHandle, TaskInput, TaskPieces};
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::coordinator::{AddedScopes, Coordinator};
use crate::live::decode_pool::Dispatcher;
use crate::live::job::{LiveJob, thread_gone};
use crate::live::metric;
use crate::live::reader::{BarrierRequest, ReaderMark};
use crate::live::router::{Route, Router};
use crate::live::shard::Shard;
use crate::live::shard_queues::{CheckpointReason, ShardQueues, StageChannels, WorkerMessage, worker_of};
use crate::live::shared::SharedPartCache;
use crate::live::source_clock::SourceClock;
use crate::live::start::{self, Started, StartedStream};
use crate::live::watermark::NEVER;

/// What the partitions of one poller have in common.
pub(super) struct PartitionReader<'a> {
    /// The job of the threads that all tasks share.
    pub(super) job: &'a LiveJob<'a>,
    pub(super) parts: &'a Arc<SharedPartCache>,
    /// Only the poller uses it.
    pub(super) dispatcher: Arc<Mutex<Dispatcher<'a>>>,
    /// They close with the poller. That drops any barrier that waits for a worker which has failed.
    pub(super) channels: Weak<StageChannels>,
}

/// Restores and claims the partition that is `job`'s assignment, and starts `source` where that left off.
pub(super) fn start_partition<'a>(
    job: &LiveJob<'_>,
    handle: &Arc<TaskHandle>,
    reader: &PartitionReader<'a>,
    source: Box<dyn StreamSource>,
) -> Result<TaskPieces<'a>> {
    let Started { whole, mut streams, .. } = start::start(job, vec![source])?;
    let StartedStream { stream, survey, .. } = streams.remove(0);
    let (scope, shards) = whole.into_shards(job, handle.slot);
    let channels = StageChannels::clone(&*reader.channels.upgrade().ok_or_else(thread_gone)?);
    let graph_source = &job.parts.graph.sources[0];
    let route = Route {
        partition: None,
        clock: SourceClock::new(graph_source, &scope.manifest.source(&graph_source.name), None)?,
        queues: ShardQueues::new(channels.clone(), handle.slot, job.shards()),
    };
    let add_route = Box::new(|name: &str| Err(Error::failed(format!("{name} is not the partition that was assigned"))));
    let mut router = Router::new(reader.job, 0, scope.first_version, reader.parts, vec![route], add_route);
    for partition in &survey.partitions {
        router.partition(&partition.name);
    }
    let (barriers, requests) = unbounded();
    let input = PartitionInput {
        handle: handle.clone(),
        shards,
        stream: Some(stream),
        router,
        dispatcher: reader.dispatcher.clone(),
        channels,
        requests,
        drain_until: None,
        watermark: None,
    };
    let checkpoints = PartitionCheckpoints { scopes: [(handle.slot, scope)].into(), barriers };
    Ok(TaskPieces { input: Box::new(input), checkpoints: Box::new(checkpoints) })
}

struct PartitionInput<'a> {
    handle: Arc<TaskHandle>,
    /// They go to the worker at the first poll.
    shards: Vec<Shard>,
    /// It is dropped at the last barrier.
    stream: Option<Box<dyn StreamSource>>,
    /// It has a single route.
    router: Router<'a>,
    dispatcher: Arc<Mutex<Dispatcher<'a>>>,
    channels: StageChannels,
    requests: Receiver<BarrierRequest>,
    /// The time up to which a drain must read.
    drain_until: Option<i64>,
    /// The gauge is made once there is a watermark.
    watermark: Option<Gauge>,
}

impl PartitionInput<'_> {
    fn send(&self, message: WorkerMessage) -> Result<()> {
        self.channels.send(worker_of(self.handle.slot, 0, self.channels.workers.len()), message)
    }

    /// Tells the task's handle and gauges how far it has come.
    fn report(&mut self) {
        let TaskHandle { context, control, slowest_clock, is_drained, .. } = &*self.handle;
        let clock = &mut self.router.routes[0].clock;
        if self.drain_until.is_none() && control.is_draining() {
            // More records may have arrived within the same ms, so the source must report again how far it is read.
            clock.forget_progress();
            self.drain_until = Some(context.now());
        }
        is_drained.store(self.drain_until.is_some_and(|end| clock.read_until() >= end), Relaxed);
        slowest_clock.store(clock.slowest().unwrap_or(NEVER), Relaxed);
        let watermark = clock.watermark.get();
        if watermark != NEVER {
            self.watermark.get_or_insert_with(|| context.metrics().gauge(metric::WATERMARK, "")).set(watermark);
        }
    }
}

impl TaskInput for PartitionInput<'_> {
    fn poll(&mut self) -> Result<()> {
        for shard in std::mem::take(&mut self.shards) {
            let handle = self.handle.clone();
            self.send(WorkerMessage::Add(shard.into(), Some(Box::new(move |failure| handle.fail(failure)))))?;
        }
        let Some(stream) = &mut self.stream else { return Ok(()) };
        let is_held_up = self.channels.take_has_waited();
        self.dispatcher
            .lock()
            .poll(&mut self.router, is_held_up, |collector| stream.poll(Duration::ZERO, collector))?;
        self.router.after_poll()?;
        if let Ok(BarrierRequest { barrier, marks }) = self.requests.try_recv() {
            let mark = stream.mark();
            let scopes = vec![(self.handle.slot, self.router.routes[0].snapshot(&mark.positions))];
            marks.send(ReaderMark { source: 0, scopes, commit: mark.commit }).map_err(|_| thread_gone())?;
            if barrier.reason != CheckpointReason::Interval {
                self.stream = None;
            }
            self.send(WorkerMessage::ScopeBarrier(self.handle.slot, barrier))?;
        }
        self.report();
        Ok(())
    }

    /// A worker that has ended has dropped its shards already.
    fn close(self: Box<Self>) {
        self.send(WorkerMessage::Remove(self.handle.slot)).ok();
    }
}

struct PartitionCheckpoints {
    /// The partition's scope, by its number.
    scopes: BTreeMap<usize, CheckpointScope>,
    barriers: Sender<BarrierRequest>,
}

impl PartitionCheckpoints {
    /// Lends the scope to a coordinator for one step.
    fn coordinate(&mut self, job: &LiveJob<'_>, step: impl FnOnce(&mut Coordinator<'_>) -> Result<()>) -> Result<()> {
        let scopes = std::mem::take(&mut self.scopes);
        let added = &AddedScopes::default();
        let mut coordinator = Coordinator { job, origin: None, scopes, added, readers: vec![self.barriers.clone()] };
        let outcome = step(&mut coordinator);
        self.scopes = coordinator.scopes;
        outcome
    }
}

impl TaskCheckpoints for PartitionCheckpoints {
    fn take(&mut self, job: &LiveJob<'_>, reason: CheckpointReason) -> Result<()> {
        self.coordinate(job, |coordinator| {
            coordinator.checkpoint(reason)?;
            if reason == CheckpointReason::Interval { Ok(()) } else { coordinator.complete_sinks() }
        })
    }

    fn check_fence(&mut self, job: &LiveJob<'_>) -> Result<()> {
        self.coordinate(job, |coordinator| coordinator.check_fence(coordinator.scopes.values().next()))
    }
}
