//! How long to wait before a failed call is tried again. It reads no clock, and callers add their own jitter.

use std::time::Duration;

/// Exponential back-off: a delay that doubles with each failure, up to a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    /// The delay after the first failure.
    pub first_delay: Duration,
    /// The delay stops growing here. It never shortens the first delay.
    pub longest_delay: Duration,
}

impl Backoff {
    /// The delay after this many failures in a row.
    pub fn delay(&self, failures: u32) -> Duration {
        let factor = 2u32.saturating_pow(failures.saturating_sub(1));
        self.first_delay.saturating_mul(factor).min(self.longest_delay).max(self.first_delay)
    }
}

/// How a failed request is tried again, as the user has set it. The delay doubles each time, up to half a minute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryPolicy {
    /// The tries after the first, before a bounded run fails. A live job never gives up.
    pub tries: u32,
    /// The delay after the first failure. Less than a millisecond counts as one.
    pub first_delay: Duration,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self { tries: 8, first_delay: Duration::from_secs(1) }
    }
}

impl RetryPolicy {
    /// The delay after this many failures in a row.
    pub fn delay(&self, failures: u32) -> Duration {
        let first_delay = self.first_delay.max(Duration::from_millis(1));
        Backoff { first_delay, longest_delay: Duration::from_secs(30) }.delay(failures)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_the_limit() {
        let backoff = Backoff { first_delay: Duration::from_millis(200), longest_delay: Duration::from_secs(5) };
        let delays = [1, 2, 5, 6, u32::MAX].map(|failures| backoff.delay(failures).as_millis());
        assert_eq!(delays, [200, 400, 3200, 5000, 5000]);
    }

    #[test]
    fn a_policy_keeps_a_long_first_delay_and_raises_one_of_zero() {
        let policy = |first_delay| RetryPolicy { tries: 8, first_delay };
        assert_eq!(policy(Duration::from_secs(60)).delay(3), Duration::from_secs(60));
        assert_eq!(policy(Duration::ZERO).delay(3), Duration::from_millis(4));
    }
}
