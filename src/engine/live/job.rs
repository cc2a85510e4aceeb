//! What all the threads of one run share.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::checkpoint::Folder;
use super::control::Phase;
use super::{CheckpointStore, Control, Options, metric};
use crate::engine::output::Output;
use crate::engine::{Context, Error, ErrorKind, Result, Sinks};

const FIRST_RETRY: Duration = Duration::from_millis(5);
const SLOWEST_RETRY: Duration = Duration::from_secs(2);

/// For how long a step of a checkpoint is still tried again once the run has been told to stop.
const PATIENCE_AT_STOP: Duration = Duration::from_secs(20);

/// A time that is not known yet.
pub(super) const NEVER: i64 = i64::MIN;

pub(super) struct Job<'a> {
    pub(super) context: &'a Context,
    pub(super) options: &'a Options,
    pub(super) control: &'a Control,
    pub(super) store: Arc<dyn CheckpointStore>,
    pub(super) sinks: &'a (dyn Fn(&str) -> Result<Sinks> + Sync),
    /// Tells this run's files from those of any other.
    pub(super) writer: String,
    /// The clock of the partition that is furthest behind.
    pub(super) slowest_clock: AtomicI64,
    /// When the newest valid checkpoint began.
    pub(super) checkpointed_at: AtomicI64,
    longest_pause: AtomicI64,
    serial: AtomicU64,
    failure: OnceLock<Error>,
}

impl<'a> Job<'a> {
    pub(super) fn new(live: &super::Live<'a>) -> Self {
        Self {
            context: live.context,
            options: live.options,
            control: live.control,
            store: live.store.clone(),
            sinks: live.sinks,
            writer: format!("{:016x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())),
            slowest_clock: NEVER.into(),
            checkpointed_at: NEVER.into(),
            longest_pause: AtomicI64::new(0),
            serial: AtomicU64::new(0),
            failure: OnceLock::new(),
        }
    }

    pub(super) fn workers(&self) -> usize {
        self.options.budget.workers.max(1)
    }

    /// A number that the run has not used before.
    pub(super) fn serial(&self) -> u64 {
        self.serial.fetch_add(1, Relaxed)
    }

    /// The output of a new task.
    pub(super) fn output(&self, sinks: &Sinks, first_version: u64) -> Output {
        Output::new(self.context, sinks, self.serial() as usize, first_version)
    }

    /// Ends every thread if `outcome` is a failure. The first failure is the run's.
    pub(super) fn end_on(&self, outcome: Result<()>) {
        if let Err(failure) = outcome {
            // A successor sweeps, so the first that this run sees of it may be a sink's failure.
            let is_fenced = || failure.kind() == ErrorKind::Failed && self.has_successor();
            self.failure.get_or_init(|| if is_fenced() { self.fenced() } else { failure.clone() });
            self.context.cancel();
        }
    }

    fn has_successor(&self) -> bool {
        self.control.phase() != Phase::Starting
            && Folder::new(&self.store, None).last_writer().is_some_and(|writer| writer != self.writer)
    }

    pub(super) fn outcome(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// The failure of a thread that finds another gone. That one has said why, unless it panicked.
    pub(super) fn thread_gone(&self) -> Error {
        self.outcome().err().unwrap_or_else(|| Error::failed("a thread of the job has ended unexpectedly"))
    }

    /// The failure of a run that is not the only one on its checkpoints.
    pub(super) fn fenced(&self) -> Error {
        Error::failed(format!(
            "another copy of this job is using the checkpoints in {}, so this one stops and leaves the work to it; \
             a separate job needs a place of its own for them",
            self.store.locate("")
        ))
    }

    /// Tries a step of a checkpoint until it succeeds. A run that is only starting fails at once,
    /// since the cause is then most likely in its settings.
    pub(super) fn persist<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut failure = match step() {
            Err(failure) if self.control.phase() != Phase::Starting => failure,
            outcome => return outcome,
        };
        let (mut delay, mut stopping_since) = (FIRST_RETRY, None);
        self.control.while_failing(|| {
            loop {
                let gives_up = self.control.is_stopping()
                    && stopping_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE_AT_STOP;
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
        let (start, outcome) = (Instant::now(), step());
        self.longest_pause.fetch_max(start.elapsed().as_micros() as i64, Relaxed);
        outcome
    }

    /// Updates the gauges that must move even while every other thread is blocked.
    pub(super) fn update_gauges(&self) {
        let (metrics, now) = (self.context.metrics(), self.context.now());
        for (name, since) in [(metric::LAG, &self.slowest_clock), (metric::CHECKPOINT_AGE, &self.checkpointed_at)] {
            if let Some(since) = Some(since.load(Relaxed)).filter(|&since| since != NEVER) {
                metrics.gauge(name, "").set(now.saturating_sub(since).max(0));
            }
        }
        metrics.gauge(metric::CHECKPOINT_PAUSE, "").set(self.longest_pause.load(Relaxed));
    }
}
