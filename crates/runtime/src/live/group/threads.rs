//! Connects and starts the threads that a member's tasks share. Their number follows the parallelism.

use std::sync::Arc;
use std::thread::Scope;
use std::time::{Duration, Instant};

use crossbeam_channel::unbounded;
use parking_lot::Mutex;
use systole_core::{ErrorKind, Result};
use systole_state::checkpoint::Manifest;

use super::partition::PartitionReader;
use super::positions::log_name;
use super::repartition::{self, MessageBuffers, Topology};
use super::scheduler::Scheduler;
use super::tasks::{PartitionTasks, PollerLink};
use super::{SharedConsumer, WorkerGroup, poller};
use crate::live::decode_pool::{DecodePool, Dispatcher};
use crate::live::input_memory::InputMemory;
use crate::live::job::LiveJob;
use crate::live::metric;
use crate::live::reader::SWEEP_INTERVAL;
use crate::live::run::{self, WorkerInputs};
use crate::live::shard_queues::StageChannels;
use crate::live::shared::SharedPartCache;

/// Watermarks, and so a drain, wait for a forwarder to tell its progress.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

type Consumers = Vec<Box<dyn SharedConsumer>>;

/// Runs `body` with threads that have no task yet. There are this many `pollers` for the log, and as many again for
/// forwarding. `origin` is the manifest of the whole stream.
pub(super) fn during(
    job: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    origin: &Manifest,
    pollers: usize,
    body: impl FnOnce(Scheduler<'_, '_>),
) -> Result<()> {
    let topology = topology(job, origin);
    let context = job.context.branch();
    let receiving = repartition::receiving_graph(job.parts.graph);
    let mut shared_job = job.branch(&context, job.control, job.options);
    let mut forwarding: Vec<(Consumers, _)> = Vec::new();
    if let Some((producer, topology)) = group.producer.zip(topology) {
        shared_job.parts.graph = &receiving;
        for _ in 0..pollers {
            let consumers = (0..topology.sources).map(|source| (group.inputs)(&context, source));
            forwarding.push((consumers.collect::<Result<_>>()?, MessageBuffers::new(producer, topology)));
        }
    }
    let shared_job = &shared_job;
    let mut reading: Vec<Consumers> = (0..pollers).map(|_| vec![group.log.consumer(&context)]).collect();
    let memory = InputMemory::of(&job.options.budget);
    let consumers: Vec<_> = reading.iter_mut().chain(forwarding.iter_mut().map(|(it, _)| it)).flatten().collect();
    let prefetch = memory.prefetch(consumers.len());
    for consumer in consumers {
        consumer.limit_prefetch(prefetch);
    }
    let parts = &Arc::new(SharedPartCache::new(memory.unused_parts()));
    let pool = &DecodePool::new(job.options.decoding.threads);

    std::thread::scope(|threads| {
        let mut inputs = WorkerInputs::new(shared_job);
        let mut readers = Vec::new();
        for (number, consumers) in reading.iter().enumerate() {
            let channels = inputs.connect(shared_job, 0, pollers, context.metrics().gauge(metric::READER_WAITING, ""));
            let channels = Arc::new(channels);
            let dispatcher = Arc::new(Mutex::new(Dispatcher::new(shared_job, pool, 0, pollers)));
            let reader = PartitionReader { job: shared_job, parts, dispatcher, channels: Arc::downgrade(&channels) };
            readers.push(start_reader(job, threads, number, consumers, reader, channels));
        }
        for (number, worker) in run::new_workers(shared_job, inputs, Vec::new()).into_iter().enumerate() {
            spawn(job, threads, format!("worker-{number}"), move || worker.run());
        }
        let mut forwarders = Vec::new();
        for (number, (consumers, buffers)) in forwarding.iter().enumerate() {
            forwarders.push(start_forwarder(job, threads, number, consumers, buffers));
        }
        // Dropping this ends the pollers, and so the workers.
        let tasks = PartitionTasks { job, shared_job, group, origin, topology, readers, forwarders };
        std::thread::scope(|pools| body(Scheduler::new(&tasks, pools)));
    });
    Ok(())
}

fn topology(job: &LiveJob<'_>, origin: &Manifest) -> Option<Topology> {
    let repartitioning = origin.repartitioning.as_ref()?;
    let partitions = origin.source(log_name(job)).positions.len();
    Some(Topology { job: repartitioning.job, partitions, sources: repartitioning.sources.len() })
}

fn start_reader<'scope, 'a: 'scope>(
    job: &'a LiveJob<'a>,
    threads: &'scope Scope<'scope, '_>,
    number: usize,
    consumers: &'a Consumers,
    reader: PartitionReader<'a>,
    channels: Arc<StageChannels>,
) -> PollerLink<'a, PartitionReader<'a>> {
    let (added, tasks) = unbounded();
    let parts = reader.parts;
    let mut next_sweep = Instant::now();
    let sweep = move || {
        if Instant::now() >= next_sweep {
            parts.sweep_some();
            next_sweep = Instant::now() + SWEEP_INTERVAL;
        }
        job.context.check()
    };
    spawn(job, threads, format!("reader-{number}"), move || {
        let _channels = channels;
        poller::run(consumers, &tasks, sweep)
    });
    PollerLink { consumers, added, shared: reader }
}

fn start_forwarder<'scope, 'a: 'scope>(
    job: &'a LiveJob<'a>,
    threads: &'scope Scope<'scope, '_>,
    number: usize,
    consumers: &'a Consumers,
    buffers: &'a MessageBuffers<'a>,
) -> PollerLink<'a, &'a MessageBuffers<'a>> {
    let (added, tasks) = unbounded();
    let mut next_progress = Instant::now();
    let send = move || {
        if Instant::now() >= next_progress {
            buffers.request_progress();
            next_progress = Instant::now() + job.options.emit_interval.min(LONGEST_SILENCE);
        }
        buffers.send_all()
    };
    spawn(job, threads, format!("forwarder-{number}"), move || poller::run(consumers, &tasks, send));
    PollerLink { consumers, added, shared: buffers }
}

/// Starts a thread whose failure ends the process. A cancellation is for the member to report, since it may be how the
/// member has ended its abandoned tasks.
fn spawn<'scope>(
    job: &'scope LiveJob<'_>,
    threads: &'scope Scope<'scope, '_>,
    name: String,
    body: impl FnOnce() -> Result<()> + Send + 'scope,
) {
    run::spawn(job, threads, name, move || match body() {
        Err(failure) if failure.kind() == ErrorKind::Cancelled => Ok(()),
        outcome => outcome,
    });
}
