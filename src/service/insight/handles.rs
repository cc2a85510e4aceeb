//! The state that a hosted job shares with the routes that look into it.

use std::sync::Arc;

use parking_lot::Mutex;
use systole_core::Context;
use systole_video::quality::Monitor;
use tokio::sync::Semaphore;

use super::dead_letters::DeadLetters;
use crate::service::task::JobCommand;

/// What the routes can see of one group's job. It outlasts the job's runs.
pub(crate) struct InsightHandles {
    /// Only `stats` on a stream reports to it.
    pub monitor: Monitor,
    /// Only a few look-ups of sessions have a thread. The others wait without one, for as long as their clients do.
    pub(super) look_ups: Arc<Semaphore>,
    pub(super) dead_letters: Arc<Mutex<DeadLetters>>,
}

impl InsightHandles {
    pub(crate) fn new() -> Self {
        Self { monitor: Monitor::default(), look_ups: Arc::new(Semaphore::new(4)), dead_letters: Arc::default() }
    }

    /// Takes samples of the dead letters of an attempt at `command`.
    pub(crate) fn sample_dead_letters(&self, command: JobCommand, context: &mut Context) {
        let samples = self.dead_letters.clone();
        let has_phone_numbers = matches!(command.name(), "taxi" | "rcse");
        context.set_dead_letter_listener(Arc::new(move |dead_letter, time| {
            samples.lock().add(dead_letter, time, has_phone_numbers)
        }));
    }
}
