//! Keeps a fault that comes with every request from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The least time between two warnings of one kind.
const REPEAT: Duration = Duration::from_secs(30);

/// When the last warning of one kind was given.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// Whether to warn now.
    pub(crate) fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= REPEAT);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
