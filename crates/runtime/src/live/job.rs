//! What all the threads of one run share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;
use systole_core::store::Store;
use systole_core::{Budget, Context, Error, ErrorKind, Result, Share, StreamSource};
use systole_state::checkpoint::{BroadcastSnapshot, CheckpointFolder, SourceSnapshot};
use systole_state::{StateBackend, StateLimits};

use super::control::{Control, Hold, LivePhase};
use super::key_owners::KeyOwners;
use super::metric;
use super::options::{LiveOptions, OpenArchive, OpenSinks, OpenSource};
use super::retry::Retrier;
use super::watermark::NEVER;
use crate::output::Output;
use crate::{Graph, Sinks};

/// The error of a thread whose channel has closed. The thread at the other end reports the real cause.
pub(super) fn thread_gone() -> Error {
    Error::cancelled()
}

/// The partition that a run within a group works on. It is that run's only checkpoint scope.
pub(super) struct Assignment {
    /// The name of its partition.
    pub(super) scope: String,
    /// Where it is read from until it has positions of its own.
    pub(super) origin: SourceSnapshot,
}

/// Tells a source that a checkpoint is valid. See [`systole_core::Mark::commit`].
pub(super) type Commit = Box<dyn FnOnce() -> Result<()> + Send>;

/// What a job consists of, in every run of it.
#[derive(Clone)]
pub(super) struct JobParts<'a> {
    pub(super) graph: &'a Graph<'a>,
    pub(super) store: Arc<dyn Store>,
    pub(super) sources: OpenSource<'a>,
    pub(super) sinks: OpenSinks<'a>,
    pub(super) archive: Option<OpenArchive<'a>>,
}

/// What all the runs of a job in one process share.
pub(crate) struct ProcessShared {
    pub(super) state: Arc<StateBackend>,
    pub(super) key_owners: KeyOwners,
    /// The highest event time of any partition. A silent partition follows it.
    pub(super) fastest_clock: AtomicI64,
    pub(super) broadcast: Mutex<BroadcastProgress>,
}

/// The broadcast input, as far as it has been applied.
#[derive(Default)]
pub(super) struct BroadcastProgress {
    pub(super) snapshot: Option<BroadcastSnapshot>,
    /// They wait for a checkpoint that has the snapshot.
    pub(super) commits: Vec<Commit>,
}

impl ProcessShared {
    pub(super) fn new(budget: &Budget) -> Self {
        Self {
            state: Arc::new(StateBackend::new(&budget.spill_dir, StateLimits::new(budget.memory, budget.workers))),
            key_owners: KeyOwners::default(),
            fastest_clock: NEVER.into(),
            broadcast: Mutex::default(),
        }
    }
}

pub(super) struct LiveJob<'a> {
    pub(super) context: &'a Context,
    pub(super) options: &'a LiveOptions,
    pub(super) control: &'a Control,
    pub(super) parts: JobParts<'a>,
    pub(super) process: Arc<ProcessShared>,
    /// Without one, the run has all the job's scopes.
    pub(super) assignment: Option<Assignment>,
    /// Whether the run is only to replay the archive, for a group that then takes the job over.
    pub(super) only_bootstraps: bool,
    /// Tells this run's files from those of any other.
    pub(super) writer: String,
    /// The clock of the partition that is furthest behind.
    pub(super) slowest_clock: AtomicI64,
    /// When the newest valid checkpoint began.
    pub(super) checkpointed_at: AtomicI64,
    longest_pause: AtomicI64,
    /// Its branches share it.
    serial: Arc<AtomicU64>,
    failure: Mutex<Option<Error>>,
}

impl<'a> LiveJob<'a> {
    pub(super) fn new(
        context: &'a Context,
        options: &'a LiveOptions,
        control: &'a Control,
        parts: JobParts<'a>,
        process: Arc<ProcessShared>,
    ) -> Self {
        Self {
            context,
            options,
            control,
            parts,
            process,
            assignment: None,
            only_bootstraps: false,
            writer: format!("{:016x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())),
            slowest_clock: NEVER.into(),
            checkpointed_at: NEVER.into(),
            longest_pause: AtomicI64::new(0),
            serial: Arc::default(),
            failure: Mutex::default(),
        }
    }

    /// Another run of the same job, with a name of its own.
    pub(super) fn branch<'b>(
        &'b self,
        context: &'b Context,
        control: &'b Control,
        options: &'b LiveOptions,
    ) -> LiveJob<'b> {
        let job = LiveJob::new(context, options, control, self.parts.clone(), self.process.clone());
        LiveJob { serial: self.serial.clone(), ..job }
    }

    /// Each source of the graph, not yet started.
    pub(super) fn open_sources(&self) -> Result<Vec<Box<dyn StreamSource>>> {
        (0..self.parts.graph.sources.len())
            .map(|source| (self.parts.sources)(self.context, source, Share::ALL))
            .collect()
    }

    /// The path or URL of the checkpoints, for people.
    pub(super) fn place(&self) -> String {
        self.parts.store.locate("")
    }

    /// The shards that each stage has in a scope. A partition's scope has one, so that it can move as a whole.
    pub(super) fn shards(&self) -> usize {
        if self.options.keyed { 1 } else { self.workers() }
    }

    pub(super) fn workers(&self) -> usize {
        self.options.budget.workers.max(1)
    }

    /// Whether the run has a scope for each partition, and not a single one for all that it reads.
    pub(super) fn is_divided(&self) -> bool {
        self.options.keyed && self.assignment.is_none()
    }

    /// The folder that fences the run: if another run writes a checkpoint there, this one must stop.
    pub(super) fn folder(&self) -> CheckpointFolder {
        CheckpointFolder::new(&self.parts.store, self.assignment.as_ref().map(|assignment| assignment.scope.as_str()))
    }

    /// A number that the run has not used before.
    pub(super) fn serial(&self) -> u64 {
        self.serial.fetch_add(1, Relaxed)
    }

    /// The output of a new task.
    pub(super) fn output(&self, sinks: &Sinks, first_version: u64) -> Output {
        Output::new(self.context, sinks, self.serial() as usize, first_version)
    }

    /// Ends every thread if `outcome` is a failure. The run reports the first real failure, and not a
    /// cancellation that follows from it.
    pub(super) fn end_on(&self, outcome: Result<()>) {
        let Err(failure) = outcome else { return };
        // A successor removes this run's staged output, so a sink's failure may be the first sign of one.
        let failure = if failure.kind() == ErrorKind::Failed && self.has_successor() { self.fenced() } else { failure };
        let mut first = self.failure.lock();
        if first.as_ref().is_none_or(|first| first.kind() == ErrorKind::Cancelled) {
            *first = Some(failure);
        }
        self.context.cancel();
        self.control.wake();
    }

    fn has_successor(&self) -> bool {
        self.control.phase() != LivePhase::Starting
            && self.folder().last_writer().is_some_and(|writer| writer != self.writer)
    }

    pub(super) fn outcome(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// The failure of a run that is not the only one on its checkpoints.
    pub(super) fn fenced(&self) -> Error {
        self.control.fence();
        Error::failed(format!(
            "another copy of this job is using the checkpoints in {}, so this one stops and leaves the work to it; \
             a separate job needs a place of its own for them",
            self.place()
        ))
    }

    pub(super) fn retrier(&self) -> Retrier {
        Retrier { context: self.context.clone(), control: self.control.clone() }
    }

    /// Tries a step of a checkpoint until it succeeds.
    pub(super) fn retry<T>(&self, step: impl FnMut() -> Result<T>) -> Result<T> {
        self.retrier().retry(Hold::Checkpoint, step)
    }

    /// Runs a worker's `step` of a checkpoint, during which its records wait.
    pub(super) fn pause<T>(&self, step: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let outcome = step();
        self.longest_pause.fetch_max(start.elapsed().as_micros() as i64, Relaxed);
        outcome
    }

    /// Updates the gauges that must move even while every other thread is blocked.
    pub(super) fn update_gauges(&self) {
        show_time_since(self.context, metric::LAG, &self.slowest_clock);
        show_time_since(self.context, metric::CHECKPOINT_AGE, &self.checkpointed_at);
        self.context.metrics().gauge(metric::STATE_DISK, "").set(self.process.state.disk_used() as i64);
        self.context.metrics().gauge(metric::CHECKPOINT_PAUSE, "").set(self.longest_pause.load(Relaxed));
    }
}

/// Sets a gauge to the ms that have passed since a time, once that is known.
pub(super) fn show_time_since(context: &Context, gauge: &'static str, since: &AtomicI64) {
    let since = since.load(Relaxed);
    if since != NEVER {
        context.metrics().gauge(gauge, "").set(context.now().saturating_sub(since).max(0));
    }
}
