//! I/O that goes on in the background while a worker computes.

use systole_core::{Context, Result, ResultExt};
use tokio::task::JoinHandle;

/// A future on the job's runtime. It is given up when this is dropped.
pub(crate) struct IoTask<T>(JoinHandle<T>);

impl<T: Send + 'static> IoTask<T> {
    pub(crate) fn spawn(context: &Context, io: impl Future<Output = T> + Send + 'static) -> Self {
        Self(context.runtime().spawn(io))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl<T> IoTask<Result<T>> {
    /// Waits for the outcome, unless the job is cancelled first.
    pub(crate) fn wait(mut self, context: &Context) -> Result<T> {
        context.wait(async { (&mut self.0).await.context("background I/O ended")? })
    }
}

impl<T> Drop for IoTask<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
