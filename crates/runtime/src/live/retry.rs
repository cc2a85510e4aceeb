//! Tries a step again for as long as the job can wait for it, and has the job say that it is held up meanwhile.

use std::time::{Duration, Instant};

use systole_core::{Backoff, Context, Error, ErrorKind, Result};

use super::control::{Control, Hold, LivePhase};
use super::metric;

const BACKOFF: Backoff = Backoff { first_delay: Duration::from_millis(5), longest_delay: Duration::from_secs(2) };

/// For how long a step is still tried again once the run has been told to stop.
const RETRY_TIMEOUT_AT_STOP: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Retrier {
    pub(super) context: Context,
    pub(super) control: Control,
}

impl Retrier {
    /// Tries a step until it succeeds. A run that is only starting fails at once, since the cause is then most likely
    /// in its settings.
    pub(super) fn retry<T>(&self, hold: Hold, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut failure = match step() {
            Err(failure) if self.control.phase() != LivePhase::Starting && may_pass(hold, &failure) => failure,
            outcome => return outcome,
        };
        let mut failures = 0;
        let mut stopping_since = None;
        self.control.while_held(hold, || {
            loop {
                let gives_up = self.control.is_stopping()
                    && stopping_since.get_or_insert_with(Instant::now).elapsed() > RETRY_TIMEOUT_AT_STOP;
                if gives_up || !may_pass(hold, &failure) {
                    return Err(failure);
                }
                self.context.check()?;
                failures += 1;
                let delay = BACKOFF.delay(failures);
                tracing::warn!("{} is held up, and goes on in {delay:?}: {failure}", subject(hold));
                if hold == Hold::Checkpoint {
                    self.context.metrics().counter(metric::CHECKPOINT_RETRIES, "").add(1);
                }
                std::thread::sleep(delay);
                match step() {
                    Ok(value) => return Ok(value),
                    Err(again) => failure = again,
                }
            }
        })
    }
}

/// The local state cannot be trusted after any failure but that of a full disk. A restart replaces it.
fn may_pass(hold: Hold, failure: &Error) -> bool {
    if hold == Hold::StateDisk { failure.is_storage_full() } else { failure.kind() == ErrorKind::Failed }
}

fn subject(hold: Hold) -> &'static str {
    match hold {
        Hold::Checkpoint => "a checkpoint",
        Hold::Restore => "restoring the state",
        Hold::StateDisk => "the job",
    }
}
