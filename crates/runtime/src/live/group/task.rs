//! A task, as the threads that serve it see it.

use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, OnceLock};

use systole_core::{Context, Error, Reading, Result};

use super::assignment::PartitionTask;
use crate::live::control::LivePhase;
use crate::live::job::{LiveJob, show_time_since};
use crate::live::shard_queues::CheckpointReason;
use crate::live::watermark::NEVER;
use crate::live::{Control, metric};

/// One run of a task. Every thread that has a piece of the task holds this too.
pub(super) struct TaskHandle {
    pub(super) task: PartitionTask,
    /// It chooses the task's poller and worker, and is the number of its scope. No other task of its kind has it.
    pub(super) slot: usize,
    /// Cancelling it has each thread drop its piece.
    pub(super) context: Context,
    pub(super) control: Control,
    /// As in [`LiveJob`].
    pub(super) slowest_clock: AtomicI64,
    pub(super) checkpointed_at: AtomicI64,
    /// Whether it has read all that a drain asks for.
    pub(super) is_drained: AtomicBool,
    /// The first failure on its poller or worker.
    failure: OnceLock<Error>,
    outcome: OnceLock<Result<()>>,
}

impl TaskHandle {
    pub(super) fn new(process: &LiveJob<'_>, task: PartitionTask, slot: usize) -> Self {
        Self {
            task,
            slot,
            context: process.context.branch(),
            control: process.control.branch(),
            slowest_clock: NEVER.into(),
            checkpointed_at: NEVER.into(),
            is_drained: AtomicBool::new(false),
            failure: OnceLock::new(),
            outcome: OnceLock::new(),
        }
    }

    /// Makes the task end. It does no I/O, so a thread that serves other tasks may call it.
    pub(super) fn fail(&self, failure: Error) {
        self.failure.get_or_init(|| failure);
        self.context.cancel();
    }

    /// Ends the task with the outcome of its last step, which `job` has run.
    pub(super) fn end(&self, job: &LiveJob<'_>, outcome: Result<()>) {
        // A step that was cut short by a failure elsewhere does not know the cause.
        if let (Err(_), Some(cause)) = (&outcome, self.failure.get()) {
            job.end_on(Err(cause.clone()));
        }
        job.end_on(outcome);
        self.outcome.get_or_init(|| job.outcome());
        self.control.enter(LivePhase::Ended);
        self.context.cancel();
    }

    pub(super) fn is_running(&self) -> bool {
        self.control.phase() == LivePhase::Running && self.context.check().is_ok()
    }

    /// Whether it has ended, and only the caller still holds it. Its partitions and its slot are then free.
    pub(super) fn is_finished(self: &Arc<Self>) -> bool {
        self.context.check().is_err() && Arc::strong_count(self) == 1
    }

    /// How a finished task has ended. One that was cancelled before its start has run no step.
    pub(super) fn outcome(&self) -> Result<()> {
        self.outcome.get().cloned().unwrap_or_else(|| Err(Error::cancelled()))
    }

    pub(super) fn gauges(&self) -> Vec<Reading<i64>> {
        show_time_since(&self.context, metric::LAG, &self.slowest_clock);
        show_time_since(&self.context, metric::CHECKPOINT_AGE, &self.checkpointed_at);
        self.context.metrics().gauges()
    }
}

/// The piece of a task that its poller has.
pub(super) trait TaskInput: Send {
    /// Passes on what has been fetched for the task, and answers a request of its [`TaskCheckpoints`].
    fn poll(&mut self) -> Result<()>;

    /// Called once the task has ended.
    fn close(self: Box<Self>) {}
}

/// The piece of a task that has its checkpoints. `job` is the task's, and one call runs at a time.
pub(super) trait TaskCheckpoints: Send {
    /// Takes a checkpoint. It is the last, unless its reason is the interval.
    fn take(&mut self, job: &LiveJob<'_>, reason: CheckpointReason) -> Result<()>;

    /// Fails if another process has claimed the task.
    fn check_fence(&mut self, _job: &LiveJob<'_>) -> Result<()> {
        Ok(())
    }
}

/// A task that is restored and claimed.
pub(super) struct TaskPieces<'a> {
    pub(super) input: Box<dyn TaskInput + 'a>,
    pub(super) checkpoints: Box<dyn TaskCheckpoints + 'a>,
}
