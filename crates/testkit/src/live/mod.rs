//! A world in memory for live runs: a log, a store and sinks that outlast each run, and fail on demand.

mod group;
mod source;
mod storage;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub use source::{HandOver, Log};
pub use storage::{Fault, Target};
use storage::{FaultInjector, MemoryStore};
use systole_core::store::Store;
use systole_core::{Budget, Clock, Context, Counter, Result, Share, Split, Start, StreamSource};
use systole_runtime::live::*;
use systole_runtime::{Bounded, Graph, LiveOperator, Sinks, SplitSource};
use systole_state::checkpoint::{CheckpointInspector, CheckpointSummary};

use crate::FakeClock;

/// Waits for a condition, for much longer than it takes on a loaded machine.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain");
        std::thread::sleep(Duration::from_micros(200));
    }
}

pub struct World {
    /// For the runs that start from now on.
    pub options: LiveOptions,
    /// Splits, each with the time that it was written at. Without any there is no bootstrap.
    pub archive: Vec<(Arc<dyn Split>, i64)>,
    /// [`Archive::delay`].
    pub archive_delay: i64,
    /// The graph's first source.
    pub log: Log,
    /// Its further sources.
    pub more_logs: Vec<Log>,
    /// For the graph of [`World::start`].
    lag: i64,
    /// The checkpoint store's content.
    pub files: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    /// The last takes dead letters.
    pub targets: Vec<Target>,
    clock: Arc<FakeClock>,
    runtime: tokio::runtime::Runtime,
}

impl World {
    /// Checkpoints are taken only when a test asks for them.
    pub fn new(partitions: usize, targets: Vec<Target>, lag: i64, now: i64) -> Self {
        let options = LiveOptions {
            budget: Budget { workers: 2, memory: 128 << 20, spill_dir: std::env::temp_dir() },
            start: Start::Earliest,
            readers: 2,
            decoding: Decoding::for_workers(2),
            keyed: false,
            key_name: "session",
            deduplication_horizon: Some(60_000),
            rewindable: true,
            emit_interval: Duration::from_millis(2),
            flushes_are_staged: false,
            checkpoint_interval: Duration::from_secs(3600),
            fingerprint: BTreeMap::new(),
        };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
        let log = Log::new(partitions);
        let clock = Arc::new(FakeClock(now.into()));
        Self {
            options,
            archive: Vec::new(),
            archive_delay: 0,
            log,
            more_logs: Vec::new(),
            lag,
            files: Arc::default(),
            targets,
            clock,
            runtime,
        }
    }

    pub fn now(&self) -> i64 {
        self.clock.now()
    }

    pub fn set_clock(&self, now: i64) {
        self.clock.0.store(now, SeqCst);
    }

    /// Adds a record that arrives now.
    pub fn send(&self, partition: usize, text: impl Into<String>) {
        self.log.push(partition, self.now(), text.into());
    }

    /// The log of each source.
    pub fn logs(&self) -> Vec<Log> {
        [vec![self.log.clone()], self.more_logs.clone()].concat()
    }

    /// Runs a graph over all that the logs hold, as a bounded run.
    pub fn replay(&self, graph: &Graph<'_>) -> Result<()> {
        let mut splits = Vec::new();
        let mut sources = Vec::new();
        for (source, log) in self.logs().iter().enumerate() {
            splits.extend(log.splits());
            sources.resize(splits.len(), SplitSource { source, written: self.now() });
        }
        let context = self.context();
        let sinks = sinks_of(&self.targets, "all", &FaultInjector::new(&context, |_| Fault::None));
        Bounded::new(&context, &self.options.budget, &splits).run(graph, &sources, &sinks)
    }

    pub fn context(&self) -> Context {
        Context::new(self.runtime.handle().clone(), self.clock.clone())
    }

    pub fn checkpoints(&self) -> CheckpointInspector {
        CheckpointInspector::new(self.store())
    }

    /// The store of its checkpoints, without faults.
    pub fn store(&self) -> Arc<dyn Store> {
        Arc::new(MemoryStore(self.files.clone(), FaultInjector::new(&self.context(), |_| Fault::None)))
    }

    /// The newest checkpoint of the first unit.
    pub fn newest(&self) -> CheckpointSummary {
        self.checkpoints().list().unwrap().into_iter().find(|summary| summary.newest).unwrap()
    }

    /// Starts a run of one stage. `fault` is asked before each call to the store or a sink, and may block.
    pub fn start<O: LiveOperator>(
        &self,
        format: O::Format,
        new_operator: impl Fn() -> O + Send + Sync + 'static,
        fault: impl Fn(&str) -> Fault + Send + Sync + 'static,
    ) -> Run {
        self.start_graph(self.graph_of(format, new_operator), fault)
    }

    /// The same for any graph.
    pub fn start_graph(&self, graph: Graph<'static>, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> Run {
        let context = self.context();
        let faults = FaultInjector::new(&context, fault);
        self.spawn(context, faults, graph, |live| live.run())
    }

    pub fn graph_of<O: LiveOperator>(
        &self,
        format: O::Format,
        new_operator: impl Fn() -> O + Send + Sync + 'static,
    ) -> Graph<'static> {
        Graph::with_format(format, self.lag, new_operator).0
    }

    fn spawn(
        &self,
        context: Context,
        faults: FaultInjector,
        graph: Graph<'static>,
        run: impl FnOnce(Live<'_>) -> Result<()> + Send + 'static,
    ) -> Run {
        let control = Control::default();
        let idle_polls = Arc::<Mutex<Vec<_>>>::default();
        let logs = self.logs();
        let archive = Archive {
            splits: self.archive.iter().map(|(split, _)| split.clone()).collect(),
            sources: self.archive.iter().map(|&(_, written)| SplitSource { source: 0, written }).collect(),
            delay: self.archive_delay,
        };
        let options = self.options.clone();
        let targets = self.targets.clone();
        let store = Arc::new(MemoryStore(self.files.clone(), faults.clone()));
        let shared = (context.clone(), control.clone(), idle_polls.clone());
        let thread = std::thread::spawn(move || {
            let (context, control, idle_polls) = shared;
            let sources = |context: &Context, source: usize, share: Share| {
                let source = logs[source].source(context, &faults, share);
                idle_polls.lock().push(Arc::downgrade(&source.idle_polls));
                Ok(Box::new(source) as Box<dyn StreamSource>)
            };
            let sinks = |unit: &str| Ok(sinks_of(&targets, unit, &faults));
            let open_archive = || Ok(archive.clone());
            run(Live {
                context: &context,
                options: &options,
                control: &control,
                graph: &graph,
                store,
                sources: &sources,
                sinks: &sinks,
                archive: (!archive.splits.is_empty()).then_some(&open_archive as OpenArchive<'_>),
                broadcast: None,
            })
        });
        Run { context, control, idle_polls, thread }
    }
}

fn sinks_of(targets: &[Target], unit: &str, faults: &FaultInjector) -> Sinks {
    let mut outputs: Vec<_> = targets.iter().map(|target| target.sink(unit, faults)).collect();
    Sinks { dead_letters: outputs.pop().unwrap(), outputs }
}

/// A run under way. Each of its waits returns early if the run ends.
pub struct Run {
    pub context: Context,
    pub control: Control,
    /// For each source that has been opened and is still in use, its polls that found nothing.
    idle_polls: Arc<Mutex<Vec<Weak<Counter>>>>,
    thread: JoinHandle<Result<()>>,
}

impl Run {
    pub fn count(&self, name: &str) -> u64 {
        self.context.metrics().total(name)
    }

    pub fn gauge(&self, name: &'static str) -> i64 {
        self.context.metrics().gauge(name, "").get()
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits until every reader has passed on all that has arrived, and the time.
    #[track_caller]
    pub fn catch_up(&self) {
        wait_until(|| self.has_ended() || !(self.control.is_starting() || self.control.is_bootstrapping()));
        let readers: Vec<_> = self.idle_polls.lock().iter().filter_map(Weak::upgrade).collect();
        for (polls, enough) in readers.iter().map(|polls| (polls, polls.get() + 3)).collect::<Vec<_>>() {
            wait_until(|| polls.get() >= enough || self.has_ended());
        }
    }

    /// Catches up, and then waits for a checkpoint.
    #[track_caller]
    pub fn checkpoint(&self) {
        self.catch_up();
        let before = self.count(metric::CHECKPOINTS);
        self.control.checkpoint();
        wait_until(|| self.count(metric::CHECKPOINTS) > before || self.has_ended());
    }

    #[track_caller]
    pub fn join(self) -> Result<()> {
        wait_until(|| self.has_ended());
        self.thread.join().unwrap()
    }

    /// Catches up, and then stops.
    #[track_caller]
    pub fn stop(self) -> Result<()> {
        self.catch_up();
        self.control.stop();
        self.join()
    }

    #[track_caller]
    pub fn drain(self) -> Result<()> {
        self.control.drain();
        self.join()
    }

    /// Ends it as `kill -9` would: no call of its has any effect from now on.
    #[track_caller]
    pub fn kill(self) {
        self.context.cancel();
        self.join().unwrap_err();
    }
}
