//! What a job's threads have in common.

/// Wraps the body of a new thread, so that what it logs names the same job as this thread's logs do.
pub(crate) fn inherit<T>(body: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let span = tracing::Span::current();
    move || span.in_scope(body)
}
