//! Holds a live job for as long as its output cannot be stored. The writer waits, and so does the source behind it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use systole_core::{Backoff, Context, Error, ErrorKind, Result};
use systole_runtime::live::Control;

use crate::delivery::SinkHealth;

const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(20), longest_delay: Duration::from_secs(1) };

/// For how long a job that has been told to stop is still held.
const TIMEOUT_AT_STOP: Duration = Duration::from_secs(20);

const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// One for each sink. Clones share it.
#[derive(Clone)]
pub(crate) struct OutputHold(Arc<HoldState>);

struct HoldState {
    context: Context,
    control: Control,
    health: SinkHealth,
    /// Such as `reports`.
    sink: String,
    /// When the last warning was logged, unless a step has succeeded after a failure since.
    warned_at: Mutex<Option<Instant>>,
    stopping_since: OnceLock<Instant>,
}

impl OutputHold {
    pub(crate) fn new(context: &Context, control: &Control, health: SinkHealth, sink: &str) -> Self {
        Self(Arc::new(HoldState {
            context: context.clone(),
            control: control.clone(),
            health,
            sink: sink.to_owned(),
            warned_at: Mutex::default(),
            stopping_since: OnceLock::new(),
        }))
    }

    /// Repeats `step` while it fails for a full disk or a quota.
    pub(crate) fn while_full<T>(&self, step: impl FnMut() -> Result<T>) -> Result<T> {
        self.retry(Error::is_storage_full, step)
    }

    /// Repeats `step` while it fails for any cause that may pass.
    pub(crate) fn while_failing<T>(&self, step: impl FnMut() -> Result<T>) -> Result<T> {
        self.retry(|failure| failure.kind() == ErrorKind::Failed, step)
    }

    fn retry<T>(&self, may_pass: impl Fn(&Error) -> bool, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let HoldState { context, health, sink, warned_at, .. } = &*self.0;
        let mut failures = 0_u32;
        let mut outage = None;
        loop {
            let failure = match step() {
                Err(failure) if may_pass(&failure) => failure,
                outcome => {
                    if failures > 0 && outcome.is_ok() && warned_at.lock().take().is_some() {
                        tracing::info!("the sink {sink} takes records again");
                    }
                    return outcome;
                }
            };
            context.check()?;
            if self.is_stop_overdue() {
                return Err(Error::failed(format!(
                    "stopped while the sink {sink} was held up; nothing is lost, and the next start writes the rest: \
                     {failure}"
                )));
            }
            outage.get_or_insert_with(|| health.outage()).count_retry();
            self.warn(&failure);
            failures = failures.saturating_add(1);
            std::thread::sleep(BACKOFF.delay(failures));
        }
    }

    fn is_stop_overdue(&self) -> bool {
        self.0.control.is_stopping() && self.0.stopping_since.get_or_init(Instant::now).elapsed() > TIMEOUT_AT_STOP
    }

    /// Hundreds of writers may fail together, so most of their failures are not logged.
    fn warn(&self, failure: &Error) {
        let mut warned_at = self.0.warned_at.lock();
        if warned_at.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            let remedy = if failure.is_storage_full() { "there is room" } else { "this passes" };
            tracing::warn!("the sink {} holds the job up until {remedy}: {failure}", self.0.sink);
        }
    }
}
