//! How a sink's trouble is shown: in the log, in `sink_retries` and in the gauge `sink_down`.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use systole_core::{Context, Counter, Gauge};

/// A request that has had no answer for this long counts as an outage, long before it times out.
const OVERDUE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct SinkHealth {
    retries: Counter,
    down: Gauge,
    /// The requests that are failing now.
    outages: Arc<Mutex<usize>>,
}

impl SinkHealth {
    pub(crate) fn new(context: &Context, sink: &str) -> Self {
        let metrics = context.metrics();
        let retries = metrics.counter("sink_retries", sink);
        let down = metrics.gauge("sink_down", sink);
        Self { retries, down, outages: Arc::default() }
    }

    /// Awaits a request to `endpoint`. The sink is down for as long as that is overdue.
    pub(crate) async fn watch<T>(&self, endpoint: &str, request: impl Future<Output = T>) -> T {
        let mut request = std::pin::pin!(request);
        if let Ok(answer) = tokio::time::timeout(OVERDUE, &mut request).await {
            return answer;
        }
        if self.down.get() == 0 {
            tracing::warn!("{endpoint} has not answered for {} s; still waiting", OVERDUE.as_secs());
        }
        let _outage = self.outage();
        request.await
    }

    /// Notes that a request is failing. `sink_down` is 1 until every such note is dropped.
    pub(crate) fn outage(&self) -> SinkOutage {
        let mut outages = self.outages.lock();
        *outages += 1;
        self.down.set(1);
        SinkOutage(self.clone())
    }
}

pub(crate) struct SinkOutage(SinkHealth);

impl SinkOutage {
    pub(crate) fn count_retry(&self) {
        self.0.retries.add(1);
    }

    /// Reports a failed try, and waits for the next: `delay`, less up to a quarter, so that
    /// requests that failed together do not return together.
    pub(crate) async fn retry(&self, endpoint: &str, cause: &(impl Display + Sync), delay: Duration) {
        let delay = delay.mul_f64(1.0 - fastrand::f64() / 4.0);
        self.count_retry();
        tracing::warn!("{endpoint}: {cause}; trying again in {:.1} s", delay.as_secs_f64());
        tokio::time::sleep(delay).await;
    }
}

impl Drop for SinkOutage {
    fn drop(&mut self) {
        let mut outages = self.0.outages.lock();
        *outages -= 1;
        self.0.down.set(i64::from(*outages > 0));
    }
}
