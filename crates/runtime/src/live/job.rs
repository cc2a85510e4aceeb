//! What all the threads of one run share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use systole_core::{Context, Error, ErrorKind, Positions, Result};

use super::checkpoint::CheckpointFolder;
use super::control::LivePhase;
use super::key_owners::KeyOwners;
use super::watermark::NEVER;
use super::{CheckpointStore, Control, LiveOptions, metric};
use crate::Sinks;
use crate::output::Output;

const FIRST_RETRY: Duration = Duration::from_millis(5);
const SLOWEST_RETRY: Duration = Duration::from_secs(2);

/// For how long a step of a checkpoint is still tried again once the run has been told to stop.
const RETRY_TIMEOUT_AT_STOP: Duration = Duration::from_secs(20);

/// The error of a thread whose channel has closed. The thread at the other end reports the real cause.
pub(super) fn thread_gone() -> Error {
    Error::cancelled()
}

/// The partition that a run within a group works on. It is that run's only checkpoint scope.
pub(super) struct Assignment {
    /// The name of its partition.
    pub(super) scope: String,
    /// Where it is read from until it has positions of its own.
    pub(super) origin: Positions,
}

pub(super) struct LiveJob<'a> {
    pub(super) context: &'a Context,
    pub(super) options: &'a LiveOptions,
    pub(super) control: &'a Control,
    pub(super) store: Arc<dyn CheckpointStore>,
    pub(super) sinks: &'a (dyn Fn(&str) -> Result<Sinks> + Sync),
    /// Without one, the run has all the job's scopes.
    pub(super) assignment: Option<Assignment>,
    /// Shared by all the runs of a process.
    pub(super) key_owners: KeyOwners,
    /// Tells this run's files from those of any other.
    pub(super) writer: String,
    /// The clock of the partition that is furthest behind.
    pub(super) slowest_clock: AtomicI64,
    /// When the newest valid checkpoint began.
    pub(super) checkpointed_at: AtomicI64,
    longest_pause: AtomicI64,
    serial: AtomicU64,
    failure: Mutex<Option<Error>>,
}

impl<'a> LiveJob<'a> {
    pub(super) fn new(
        context: &'a Context,
        options: &'a LiveOptions,
        control: &'a Control,
        store: Arc<dyn CheckpointStore>,
        sinks: &'a (dyn Fn(&str) -> Result<Sinks> + Sync),
    ) -> Self {
        Self {
            context,
            options,
            control,
            store,
            sinks,
            assignment: None,
            key_owners: KeyOwners::default(),
            writer: format!("{:016x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())),
            slowest_clock: NEVER.into(),
            checkpointed_at: NEVER.into(),
            longest_pause: AtomicI64::new(0),
            serial: AtomicU64::new(0),
            failure: Mutex::default(),
        }
    }

    /// Another run on the same store and sinks, with a name of its own.
    pub(super) fn branch<'b>(
        &'b self,
        context: &'b Context,
        control: &'b Control,
        options: &'b LiveOptions,
    ) -> LiveJob<'b> {
        let job = LiveJob::new(context, options, control, self.store.clone(), self.sinks);
        LiveJob { key_owners: self.key_owners.clone(), ..job }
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
        CheckpointFolder::new(&self.store, self.assignment.as_ref().map(|assignment| assignment.scope.as_str()))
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
            self.store.locate("")
        ))
    }

    /// Tries a step of a checkpoint until it succeeds. A run that is only starting fails at once,
    /// since the cause is then most likely in its settings.
    pub(super) fn retry<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut failure = match step() {
            Err(failure) if self.control.phase() != LivePhase::Starting => failure,
            outcome => return outcome,
        };
        let mut delay = FIRST_RETRY;
        let mut stopping_since = None;
        self.control.while_failing(|| {
            loop {
                let gives_up = self.control.is_stopping()
                    && stopping_since.get_or_insert_with(Instant::now).elapsed() > RETRY_TIMEOUT_AT_STOP;
                if gives_up || failure.kind() != ErrorKind::Failed {
                    return Err(failure);
                }
                self.context.check()?;
                tracing::warn!("a checkpoint is held up, and goes on in {delay:?}: {failure}");
                self.context.metrics().counter(metric::CHECKPOINT_RETRIES, "").add(1);
                std::thread::sleep(delay);
                delay = (delay * 2).min(SLOWEST_RETRY);
                match step() {
                    Ok(value) => return Ok(value),
                    Err(again) => failure = again,
                }
            }
        })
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
        let metrics = self.context.metrics();
        let now = self.context.now();
        for (name, since) in [(metric::LAG, &self.slowest_clock), (metric::CHECKPOINT_AGE, &self.checkpointed_at)] {
            let since = since.load(Relaxed);
            if since != NEVER {
                metrics.gauge(name, "").set(now.saturating_sub(since).max(0));
            }
        }
        metrics.gauge(metric::CHECKPOINT_PAUSE, "").set(self.longest_pause.load(Relaxed));
    }
}
