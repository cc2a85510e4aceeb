//! The state that a hosted job shares with the routes that look into it.

use std::sync::Arc;

use parking_lot::Mutex;
use systole_core::Context;
use systole_video::quality::Monitor;
use tokio::sync::Semaphore;

use super::dead_letters::DeadLetters;
use crate::service::JobTask;

/// What the routes can see of one group's job. It outlasts the job's runs.
#[derive(Default)]
pub(crate) struct InsightHandles {
    /// Only `stats` on a stream has one.
    pub(super) monitor: Option<Monitor>,
    pub(super) look_ups: LookUpPermits,
    pub(super) dead_letters: Arc<Mutex<DeadLetters>>,
}

/// Only a few look-ups of sessions have a thread. The others wait without one, for as long as their clients do.
pub(super) struct LookUpPermits(pub(super) Arc<Semaphore>);

impl Default for LookUpPermits {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(4)))
    }
}

impl InsightHandles {
    /// For a group whose runs are like `task`.
    pub(crate) fn new(task: &JobTask) -> Self {
        let has_viewers = matches!(task, JobTask::Heartbeats(settings) if settings.streams().is_some());
        Self { monitor: has_viewers.then(Monitor::default), ..Self::default() }
    }

    /// Called on the run's thread, before each attempt.
    pub(crate) fn attach(&self, task: &mut JobTask, context: &mut Context) {
        if let JobTask::Heartbeats(settings) = task {
            settings.monitor.clone_from(&self.monitor);
        }
        let samples = self.dead_letters.clone();
        let has_phone_numbers = matches!(task.command(), "taxi" | "rcse");
        context.set_dead_letter_listener(Arc::new(move |dead_letter, time| {
            samples.lock().add(dead_letter, time, has_phone_numbers)
        }));
    }
}
