//! A run from start to end: it restores the state, replays the archive, and connects and starts the threads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, Scope};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded, unbounded};
use systole_core::thread::{guarded, inherit};
use systole_core::{ErrorKind, Gauge, Result, ResultExt, StreamCollector, StreamSource};

use super::checkpoint_scope::CheckpointScope;
use super::control::LivePhase;
use super::coordinator::{AddedScopes, Coordinator};
use super::decode_pool::{DecodePool, Dispatcher};
use super::input_memory::InputMemory;
use super::job::LiveJob;
use super::reader::Reader;
use super::reader_progress::ReaderProgress;
use super::router::{Route, Router};
use super::shard::Shard;
use super::shard_queues::{ShardQueues, StageChannels, WorkerMessage, worker_of};
use super::shared::SharedPartCache;
use super::source_clock::SourceClock;
use super::start::{Restored, Started, StartedStream, start};
use super::worker::Worker;
use super::{bootstrap, metric};

/// The batches that may wait for a worker, from all readers or from all workers of an earlier stage.
const QUEUE: usize = 8;

const GAUGE_INTERVAL: Duration = Duration::from_millis(100);

/// `streams` has each source of the graph, not yet started.
pub(super) fn run(job: &LiveJob<'_>, streams: Vec<Box<dyn StreamSource>>) -> Result<()> {
    let abandoned = std::thread::scope(|threads| {
        let (running, ended) = bounded::<()>(0);
        let watcher = threads.spawn(move || watch(job, &ended));
        job.end_on(start(job, streams).and_then(|started| run_started(job, started)));
        drop(running);
        watcher.join().unwrap_or(false)
    });
    job.control.enter(LivePhase::Ended);
    job.update_gauges();
    match job.outcome() {
        Err(failure) if failure.kind() == ErrorKind::Cancelled && abandoned => Ok(()),
        outcome => outcome,
    }
}

/// Updates the gauges, and cancels a bootstrap if the run is told to stop. That is safe, since nothing
/// of it is published yet, and the next run repeats it. Returns whether it cancelled one.
fn watch(job: &LiveJob<'_>, ended: &Receiver<()>) -> bool {
    while ended.recv_timeout(GAUGE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        job.update_gauges();
        if job.control.is_stopping() && job.control.phase() == LivePhase::Bootstrapping {
            job.context.cancel();
            return true;
        }
    }
    false
}

fn run_started(job: &LiveJob<'_>, Started { whole, partitions, mut streams, archive }: Started) -> Result<()> {
    let (origin, restored) = if job.is_divided() { (Some(whole.scope), partitions) } else { (None, vec![whole]) };
    let mut scopes = BTreeMap::new();
    let mut shards = Vec::new();
    for (number, restored) in restored.into_iter().enumerate() {
        let (scope, own_shards) = restored.into_shards(job, number);
        scopes.insert(number, scope);
        shards.extend(own_shards);
    }
    let mut first_checkpoint = job.options.checkpoint_interval;
    if let Some((archive, scope)) = archive.zip(scopes.get_mut(&0)) {
        job.control.enter(LivePhase::Bootstrapping);
        bootstrap::replay(job, &archive, scope, &mut shards)?;
        first_checkpoint = Duration::ZERO;
    }
    job.control.enter(LivePhase::Running);
    if job.only_bootstraps {
        job.control.stop();
    }

    let shared = ReaderShared {
        progress: ReaderProgress::new(streams.len()),
        parts: Arc::new(SharedPartCache::new(InputMemory::of(&job.options.budget).unused_parts())),
        pool: DecodePool::new(job.options.decoding.threads),
        added: AddedScopes::default(),
        next_scope: AtomicUsize::new(scopes.len()),
    };
    let mut inputs = WorkerInputs::new(job);
    let reader_count = streams.len();
    let mut readers = Vec::new();
    for (number, stream) in streams.iter_mut().enumerate() {
        let waiting = job.context.metrics().gauge(metric::READER_WAITING, "");
        let channels = inputs.connect(job, job.parts.graph.sources[stream.source].edge.stage, reader_count, waiting);
        readers.push(new_reader(job, &shared, &scopes, number, stream, channels)?);
    }
    let workers = new_workers(job, inputs, shards);
    std::thread::scope(|threads| {
        for (number, worker) in workers.into_iter().enumerate() {
            spawn(job, threads, format!("worker-{number}"), move || worker.run());
        }
        let mut requests = Vec::new();
        for reader in readers {
            let (sender, receiver) = unbounded();
            requests.push(sender);
            spawn(job, threads, format!("reader-{}", reader.number), move || reader.run(&receiver));
        }
        let mut coordinator = Coordinator { job, origin, scopes, added: &shared.added, readers: requests };
        job.end_on(guarded(|| coordinator.run(&shared.progress, Instant::now() + first_checkpoint)));
    });
    job.outcome()
}

/// Starts a thread whose failure or panic ends the run.
pub(super) fn spawn<'scope>(
    job: &'scope LiveJob<'_>,
    threads: &'scope Scope<'scope, '_>,
    name: String,
    body: impl FnOnce() -> Result<()> + Send + 'scope,
) {
    let thread = Builder::new().name(name).spawn_scoped(threads, inherit(move || job.end_on(guarded(body))));
    job.end_on(thread.map(drop).context("cannot start a thread"));
}

/// What the readers of a run have in common.
struct ReaderShared {
    progress: ReaderProgress,
    parts: Arc<SharedPartCache>,
    pool: DecodePool,
    added: AddedScopes,
    next_scope: AtomicUsize,
}

/// The channels that lead to one worker.
type Inputs = Vec<Receiver<WorkerMessage>>;

/// The inputs of each worker, by stage.
pub(super) struct WorkerInputs(Vec<Vec<Inputs>>);

impl WorkerInputs {
    pub(super) fn new(job: &LiveJob<'_>) -> Self {
        Self(vec![vec![Vec::new(); job.workers()]; job.parts.graph.stages.len()])
    }

    /// Gives one of this many `senders` a channel to each worker of a stage.
    pub(super) fn connect(&mut self, job: &LiveJob<'_>, stage: usize, senders: usize, waiting: Gauge) -> StageChannels {
        let mut workers = Vec::new();
        for inputs in &mut self.0[stage] {
            let (sender, receiver) = bounded((QUEUE / senders).max(2));
            inputs.push(receiver);
            workers.push(sender);
        }
        StageChannels::new(job, workers, senders, waiting)
    }
}

/// A stage reads only earlier ones, so all its inputs are connected when its turn comes.
pub(super) fn new_workers<'a>(
    job: &'a LiveJob<'a>,
    mut inputs: WorkerInputs,
    mut shards: Vec<Shard>,
) -> Vec<Worker<'a>> {
    let mut workers = Vec::new();
    for (number, stage) in job.parts.graph.stages.iter().enumerate() {
        for (worker, own_inputs) in std::mem::take(&mut inputs.0[number]).into_iter().enumerate() {
            let is_own = |shard: &mut Shard| {
                shard.id.stage == number && worker_of(shard.id.scope, shard.id.index, job.workers()) == worker
            };
            let own_shards = shards.extract_if(.., is_own).collect();
            let channels =
                stage.edges.iter().map(|edge| inputs.connect(job, edge.stage, job.workers(), Gauge::default()));
            let downstream = channels.map(|channels| ShardQueues::new(channels, 0, job.shards())).collect();
            workers.push(Worker::new(job, number, own_shards, own_inputs, downstream));
        }
    }
    workers
}

fn new_reader<'a>(
    job: &'a LiveJob<'a>,
    shared: &'a ReaderShared,
    scopes: &BTreeMap<usize, CheckpointScope>,
    number: usize,
    StartedStream { source, stream, survey }: &'a mut StartedStream,
    channels: StageChannels,
) -> Result<Reader<'a>> {
    let graph_source = &job.parts.graph.sources[*source];
    let file_delay = stream.delivers_files().then(|| stream.delay());
    let route_channels = channels.clone();
    let new_route = move |number: usize, scope: &CheckpointScope| {
        Ok(Route {
            partition: scope.chain.folder.partition.clone().filter(|_| job.is_divided()),
            clock: SourceClock::new(graph_source, &scope.manifest.source(&graph_source.name), file_delay)?,
            queues: ShardQueues::new(route_channels.clone(), number, job.shards()),
        })
    };
    let is_read = |scope: &CheckpointScope| {
        !job.is_divided() || survey.partitions.iter().any(|it| it.name == scope.chain.folder.scope_name())
    };
    let routes = scopes.iter().filter(|(_, scope)| is_read(scope)).map(|(number, scope)| new_route(*number, scope));
    let routes = routes.collect::<Result<_>>()?;
    let add_route = move |name: &str| {
        tracing::warn!("{name} is a new partition; the input is keyed, so a key that moves to it begins anew there");
        let number = shared.next_scope.fetch_add(1, Relaxed);
        let (scope, shards) = Restored::partition(job, name)?.into_shards(job, number);
        let route: Route = new_route(number, &scope)?;
        shared.added.lock().insert(number, scope);
        for shard in shards {
            route.queues.channels.send(worker_of(number, 0, job.workers()), WorkerMessage::Add(shard.into(), None))?;
        }
        Ok(route)
    };
    let sequence = scopes.values().map(|scope| scope.first_version).max().unwrap_or_default();
    let mut router = Router::new(job, *source, sequence, &shared.parts, routes, Box::new(add_route));
    let ids: Vec<_> = survey.partitions.iter().map(|partition| router.partition(&partition.name)).collect();
    for (id, _) in ids.into_iter().zip(&survey.partitions).filter(|(_, partition)| partition.finished) {
        router.finished(id);
    }
    let ReaderShared { progress, parts, pool, .. } = shared;
    let dispatcher = Dispatcher::new(job, pool, *source, progress.readers());
    Ok(Reader {
        job,
        number,
        source: *source,
        stream: &mut **stream,
        router,
        dispatcher,
        channels,
        progress,
        shared: parts,
    })
}
