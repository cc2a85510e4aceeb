//! What a job's threads have in common.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{Builder, JoinHandle};

use super::{Error, Result, ResultExt};

/// Wraps the body of a new thread, so that what it logs names the same job as this thread's logs do.
pub fn inherit<T>(body: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let span = tracing::Span::current();
    move || span.in_scope(body)
}

/// Starts a named thread whose logs name the same job as this thread's.
pub fn spawn<T: Send + 'static>(name: &str, body: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    Builder::new().name(name.into()).spawn(inherit(body)).context("cannot start a thread")
}

/// Runs `work`, and turns a panic into an error, so that it ends one run and not the process.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
        Err(Error::failed(format!("a bug in Systole: {}", message.unwrap_or("a panic"))))
    })
}
