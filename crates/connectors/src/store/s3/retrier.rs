//! How long a store waits for S3 once the SDK's few quick tries have failed.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use systole_core::RetryPolicy;

use crate::aws::{AwsError, AwsErrorKind};
use crate::delivery::SinkHealth;

/// A live job waits for ever. A bounded run uses up its retries, but only on a server that has
/// answered: a wrong endpoint fails in seconds, and so does the cleaning up after it has given up.
#[derive(Clone)]
pub(crate) struct S3Retrier {
    health: SinkHealth,
    retry: RetryPolicy,
    pub(super) live: bool,
    answering: Arc<AtomicBool>,
}

impl S3Retrier {
    pub(crate) fn new(health: SinkHealth, retry: RetryPolicy, live: bool) -> Self {
        Self { health, retry, live, answering: Arc::default() }
    }

    /// Repeats `call` while it fails for a transient reason.
    pub(super) async fn retry<T, F: Future<Output = Result<T, AwsError>>>(
        &self,
        place: &str,
        call: impl Fn() -> F,
    ) -> Result<T, AwsError> {
        let mut failures = 0u32;
        let mut outage = None;
        loop {
            let outcome = self.health.watch(place, call()).await;
            let accepted = self.answering.load(Relaxed);
            let fault = match outcome.map_err(|fault| if accepted { fault.after_acceptance() } else { fault }) {
                Err(fault) if fault.kind == AwsErrorKind::Credentials => return Err(fault),
                Err(fault) if fault.kind == AwsErrorKind::Transient => fault,
                outcome => {
                    self.answering.store(true, Relaxed);
                    return outcome;
                }
            };
            failures = failures.saturating_add(1);
            if !self.live && (failures > self.retry.tries || !self.answering.load(Relaxed)) {
                self.answering.store(false, Relaxed);
                return Err(fault);
            }
            outage.get_or_insert_with(|| self.health.outage()).retry(place, &fault, self.retry.delay(failures)).await;
        }
    }
}
