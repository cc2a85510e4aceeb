//! The handle by which a live run is ended, and asked how it is.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// What a run is busy with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LivePhase {
    #[default]
    Starting,
    Bootstrapping,
    Running,
    Ended,
}

/// What a run is held up by, while it tries a step again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hold {
    Checkpoint,
    Restore,
    StateDisk,
}

impl Hold {
    fn cause(self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoints are failing",
            Self::Restore => "the checkpoints cannot be read",
            Self::StateDisk => "the disk for state is full",
        }
    }
}

/// Steers one run, from any thread. Clones share everything, and no call blocks.
#[derive(Clone, Debug, Default)]
pub struct Control(Arc<Signals>);

#[derive(Debug, Default)]
struct Signals {
    stop: AtomicBool,
    drain: AtomicBool,
    checkpoint: AtomicBool,
    fenced: AtomicBool,
    has_run: AtomicBool,
    not_restored: AtomicBool,
    phase: Mutex<LivePhase>,
    /// One for each step that is being tried again.
    holds: Arc<Mutex<Vec<Hold>>>,
    /// What a member of a group is waiting for.
    waiting: Mutex<Option<&'static str>>,
    known_writers: Option<KnownWriters>,
    /// Whether there is news for the coordinator, and what it waits on.
    is_woken: Mutex<bool>,
    wake: Condvar,
}

/// The checkpoint writers that a series of automatic restarts knows: its own runs, and those that they resumed from.
#[derive(Clone, Debug, Default)]
pub struct KnownWriters(Arc<Mutex<BTreeSet<String>>>);

impl KnownWriters {
    /// Whether a run may take over from `last`, the writer of the newest checkpoint. If so, it notes `more` too.
    pub(super) fn admit<'a>(&self, last: Option<&'a str>, more: impl Iterator<Item = &'a str>) -> bool {
        let mut known = self.0.lock();
        let admitted = known.is_empty() || last.is_none_or(|last| known.contains(last));
        if admitted {
            known.extend(more.chain(last).map(str::to_owned));
        }
        admitted
    }
}

impl Control {
    /// For a run that must not start if a writer outside `known_writers` has taken the checkpoints over.
    pub fn with_known_writers(known_writers: KnownWriters) -> Self {
        Self(Arc::new(Signals { known_writers: Some(known_writers), ..Signals::default() }))
    }

    pub(super) fn known_writers(&self) -> Option<&KnownWriters> {
        self.0.known_writers.as_ref()
    }

    /// Has the run write what has changed, take a checkpoint and return. Open keys stay open.
    ///
    /// That waits for a sink that is down; cancel the context to give up.
    pub fn stop(&self) {
        self.0.stop.store(true, SeqCst);
        self.wake();
    }

    /// Has the run read to the present end of the stream, close every key, take a checkpoint and
    /// return. It may be called before the run begins. [`Control::stop`] cuts it short.
    pub fn drain(&self) {
        self.0.drain.store(true, SeqCst);
    }

    /// Has the run begin a checkpoint after its present poll, or once the one under way is complete.
    pub fn checkpoint(&self) {
        self.0.checkpoint.store(true, SeqCst);
        self.wake();
    }

    /// Why the run is not ready, or `None` if it is. Sinks report on themselves, as `sink_down`.
    pub fn not_ready(&self) -> Option<&'static str> {
        match self.phase() {
            LivePhase::Starting => Some("starting"),
            LivePhase::Bootstrapping => Some("replaying the archive"),
            LivePhase::Ended => Some("stopped"),
            LivePhase::Running if self.is_stopping() => Some("stopping"),
            LivePhase::Running => self.0.holds.lock().first().map(|hold| hold.cause()).or(*self.0.waiting.lock()),
        }
    }

    /// Marks a job as started that has no state, and so is not run by the engine.
    pub fn mark_running(&self) {
        self.enter(LivePhase::Running);
    }

    /// Whether the run has yet to read a record.
    pub fn is_starting(&self) -> bool {
        self.phase() == LivePhase::Starting
    }

    /// Whether the run is replaying its archive.
    pub fn is_bootstrapping(&self) -> bool {
        self.phase() == LivePhase::Bootstrapping
    }

    pub fn is_stopping(&self) -> bool {
        self.0.stop.load(SeqCst)
    }

    /// Whether a step of a checkpoint is being tried again.
    pub fn checkpoints_fail(&self) -> bool {
        self.0.holds.lock().contains(&Hold::Checkpoint)
    }

    /// Whether another run has taken the checkpoints over. To start again would take them back.
    pub fn is_fenced(&self) -> bool {
        self.0.fenced.load(SeqCst)
    }

    /// The handle of a run that is part of this one. Its checkpoints count as this one's.
    pub(super) fn branch(&self) -> Self {
        Self(Arc::new(Signals { holds: self.0.holds.clone(), ..Signals::default() }))
    }

    /// Whether the run has got past its start, even if it has ended since.
    pub(super) fn has_run(&self) -> bool {
        self.0.has_run.load(SeqCst) && !self.0.not_restored.load(SeqCst)
    }

    /// Says that the run fails on a checkpoint that it had not yet read whole. That counts as a failure to start.
    pub(super) fn mark_not_restored(&self) {
        self.0.not_restored.store(true, SeqCst);
    }

    pub(super) fn wait_for(&self, cause: Option<&'static str>) {
        *self.0.waiting.lock() = cause;
    }

    /// Ends a [`Control::wait`], now or the next.
    pub(super) fn wake(&self) {
        *self.0.is_woken.lock() = true;
        self.0.wake.notify_all();
    }

    pub(super) fn wait(&self, timeout: Duration) {
        let mut is_woken = self.0.is_woken.lock();
        self.0.wake.wait_while_for(&mut is_woken, |is_woken| !*is_woken, timeout);
        *is_woken = false;
    }

    pub(super) fn fence(&self) {
        self.0.fenced.store(true, SeqCst);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.0.drain.load(SeqCst)
    }

    /// Whether a checkpoint has been asked for since the last call.
    pub(super) fn take_request(&self) -> bool {
        self.0.checkpoint.swap(false, SeqCst)
    }

    pub(super) fn phase(&self) -> LivePhase {
        *self.0.phase.lock()
    }

    pub(super) fn enter(&self, phase: LivePhase) {
        self.0.has_run.fetch_or(phase == LivePhase::Running, SeqCst);
        *self.0.phase.lock() = phase;
    }

    /// Runs `retries`, and reports `hold` meanwhile.
    pub(super) fn while_held<T>(&self, hold: Hold, retries: impl FnOnce() -> T) -> T {
        self.0.holds.lock().push(hold);
        let outcome = retries();
        let mut holds = self.0.holds.lock();
        if let Some(index) = holds.iter().position(|other| *other == hold) {
            holds.remove(index);
        }
        outcome
    }
}
