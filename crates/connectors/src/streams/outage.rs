//! Tells the operator that a source is failing, without flooding the log.

use std::fmt::Display;
use std::time::Duration;

use systole_core::{Backoff, Context, Counter, Gauge};

use crate::throttle::Throttle;

/// A wait lasts between half of this delay and all of it.
const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(200), longest_delay: Duration::from_secs(5) };

/// The health of one thing that a source keeps asking. While any fails, `source_down` is above zero.
pub(crate) struct SourceOutage {
    source: String,
    down: Gauge,
    retries: Counter,
    failures: u32,
    warnings: Throttle,
}

impl SourceOutage {
    pub(crate) fn new(context: &Context, source: &str) -> Self {
        let metrics = context.metrics();
        let down = metrics.gauge("source_down", source);
        let retries = metrics.counter("source_retries", source);
        Self { source: source.to_owned(), down, retries, failures: 0, warnings: Throttle::default() }
    }

    /// Notes a failure, and gives the time to wait before the next try.
    pub(crate) fn failed(&mut self, cause: impl Display) -> Duration {
        if self.failures == 0 {
            self.down.add(1);
        }
        if self.warnings.allows() {
            tracing::warn!("{cause}; trying again");
        }
        self.retries.add(1);
        self.failures = self.failures.saturating_add(1);
        let longest = BACKOFF.delay(self.failures).as_millis() as u64;
        Duration::from_millis(fastrand::u64(longest / 2..=longest))
    }

    pub(crate) fn recovered(&mut self) {
        if std::mem::take(&mut self.failures) > 0 {
            self.down.add(-1);
            tracing::info!("{} answers again", self.source);
        }
    }
}

impl Drop for SourceOutage {
    fn drop(&mut self) {
        if self.failures > 0 {
            self.down.add(-1);
        }
    }
}
