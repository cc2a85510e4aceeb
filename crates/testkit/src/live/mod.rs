//! A world in memory for live runs: a log, a store and sinks that outlast each run, and fail on demand.

mod group;
mod source;
mod storage;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub use source::Log;
pub use storage::{Fault, Target};
use storage::{FaultInjector, MemoryStore};
use systole_core::{Budget, Clock, Context, Result, Split, Start};
use systole_runtime::live::*;
use systole_runtime::{LiveOperator, Sinks};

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
    /// [`Bootstrap::delay`] and [`Bootstrap::horizon`].
    pub overlap: (i64, i64),
    pub log: Log,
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
            budget: Budget { workers: 2, memory: 16 << 20, spill_dir: std::env::temp_dir() },
            start: Start::Earliest,
            lag,
            event_time: None,
            keyed: false,
            rewindable: true,
            emit_interval: Duration::from_millis(2),
            flushes_are_staged: false,
            checkpoint_interval: Duration::from_secs(3600),
            fingerprint: BTreeMap::new(),
        };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
        let log = Log::new(partitions);
        let clock = Arc::new(FakeClock(now.into()));
        Self { options, archive: Vec::new(), overlap: (0, 0), log, files: Arc::default(), targets, clock, runtime }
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

    pub fn context(&self) -> Context {
        Context::new(self.runtime.handle().clone(), self.clock.clone())
    }

    pub fn checkpoints(&self) -> CheckpointInspector {
        CheckpointInspector::new(Arc::new(MemoryStore(
            self.files.clone(),
            FaultInjector::new(&self.context(), |_| Fault::None),
        )))
    }

    /// The newest checkpoint of the first unit.
    pub fn newest(&self) -> CheckpointSummary {
        self.checkpoints().list().unwrap().into_iter().find(|summary| summary.newest).unwrap()
    }

    /// Starts a run. `fault` is asked before each call to the store or a sink, and may block.
    pub fn start<O: LiveOperator>(
        &self,
        format: O::Format,
        new_operator: impl Fn() -> O + Send + 'static,
        fault: impl Fn(&str) -> Fault + Send + Sync + 'static,
    ) -> Run {
        let context = self.context();
        let control = Control::default();
        let faults = FaultInjector::new(&context, fault);
        let mut source = self.log.source(&context, &faults);
        let probe = self.log.source(&context, &faults);
        let idle_polls = source.idle_polls.clone();
        let (delay, horizon) = self.overlap;
        let archive = Bootstrap { splits: self.archive.clone(), delay, horizon, probe: Some(Box::new(probe)) };
        let options = self.options.clone();
        let targets = self.targets.clone();
        let store = Arc::new(MemoryStore(self.files.clone(), faults.clone()));
        let run_context = context.clone();
        let run_control = control.clone();
        let thread = std::thread::spawn(move || {
            let sinks = |unit: &str| {
                let mut outputs: Vec<_> = targets.iter().map(|target| target.sink(unit, &faults)).collect();
                Ok(Sinks { dead_letters: outputs.pop().unwrap(), outputs })
            };
            let bootstrap = (!archive.splits.is_empty()).then(|| Box::new(|| Ok(archive)) as OpenArchive<'_>);
            let live = Live {
                context: &run_context,
                options: &options,
                control: &run_control,
                store,
                sinks: &sinks,
                bootstrap,
            };
            live.run(&mut source, &format, new_operator)
        });
        Run { context, control, idle_polls, thread }
    }
}

/// A run under way. Each of its waits returns early if the run ends.
pub struct Run {
    pub context: Context,
    pub control: Control,
    idle_polls: systole_core::Counter,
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

    /// Waits until the reader has passed on all that has arrived, and the time.
    #[track_caller]
    pub fn catch_up(&self) {
        let enough = self.idle_polls.get() + 3;
        wait_until(|| self.idle_polls.get() >= enough || self.has_ended());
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
