//! Limits the bytes that one sender has on their way to workers.
//!
//! Each sender has a limit of its own. With a common one, the batches that wait behind one sender's barrier could keep
//! another from ever reaching its barrier.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use systole_core::{Context, Result};

/// How soon a sender that waits notices that the run has been cancelled.
const CANCELLATION_WAIT: Duration = Duration::from_millis(20);

pub(super) struct InFlightLimit {
    limit: usize,
    bytes: Mutex<usize>,
    released: Condvar,
}

/// Bytes that count against a limit until this is dropped.
pub(super) struct InFlightBytes {
    limit: Arc<InFlightLimit>,
    bytes: usize,
}

impl InFlightLimit {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, bytes: Mutex::new(0), released: Condvar::new() })
    }

    /// Counts `bytes`, unless the limit has been reached. So the last batch may pass it, however large that is.
    pub(super) fn try_add(self: &Arc<Self>, bytes: usize) -> Option<InFlightBytes> {
        let mut in_flight = self.bytes.lock();
        (*in_flight < self.limit).then(|| {
            *in_flight += bytes;
            InFlightBytes { limit: self.clone(), bytes }
        })
    }

    /// The same, but it waits for room.
    pub(super) fn add(self: &Arc<Self>, bytes: usize, context: &Context) -> Result<InFlightBytes> {
        loop {
            self.released.wait_while_for(&mut self.bytes.lock(), |bytes| *bytes >= self.limit, CANCELLATION_WAIT);
            match self.try_add(bytes) {
                Some(added) => return Ok(added),
                None => context.check()?,
            }
        }
    }
}

impl Drop for InFlightBytes {
    fn drop(&mut self) {
        *self.limit.bytes.lock() -= self.bytes;
        self.limit.released.notify_one();
    }
}
