//! Runs a listing or a fetch on a thread, so that a slow store does not hold up checkpoints.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use systole_core::{Error, Result, thread};

/// The messages that may wait to be received.
const PREFETCH: usize = 8;

pub(super) fn spawn<T: Send + 'static>(work: impl FnOnce(&Sender<T>) + Send + 'static) -> Result<Receiver<T>> {
    let (sender, receiver) = bounded(PREFETCH);
    thread::spawn("watch", move || work(&sender))?;
    Ok(receiver)
}

pub(super) fn receive<T>(from: &Receiver<T>, wait: Duration) -> Result<Option<T>> {
    match from.recv_timeout(wait) {
        Err(RecvTimeoutError::Disconnected) => Err(Error::failed("the thread that reads the watched files has ended")),
        outcome => Ok(outcome.ok()),
    }
}
