//! Catches the panics of a job's own code.

use std::panic::{AssertUnwindSafe, catch_unwind};

use systole_core::Rejection;

/// Runs the job's own code. A panic would come again after each restart, so it is a rejection.
pub(super) fn catch_panic<T>(call: impl FnOnce() -> Result<T, Rejection>) -> Result<T, Rejection> {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Rejection { reason: "job_panicked", detail: message.unwrap_or_default().to_owned() })
    })
}
