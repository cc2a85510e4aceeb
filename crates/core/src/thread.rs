//! What a job's threads have in common.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Error, Result};

/// Wraps the body of a new thread, so that what it logs names the same job as this thread's logs do.
pub fn inherit<T>(body: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let span = tracing::Span::current();
    move || span.in_scope(body)
}

/// Runs `work`, and turns a panic into an error, so that it ends one run and not the process.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
        Err(Error::failed(format!("a bug in Systole: {}", message.unwrap_or("a panic"))))
    })
}
