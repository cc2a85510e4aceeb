//! The settings that a session's results depend on.

use super::custom_labels::CustomLabels;
use super::dates::MINUTE;
use super::redaction::Redaction;

/// A heartbeat this long after the one before it does not belong to the session, in ms.
pub(crate) const IDLE_TIMEOUT: i64 = 240_000;

/// The length of an interval. Intervals are aligned to the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IntervalLength {
    configured: i64,
    minutes: i64,
}

impl IntervalLength {
    /// The longest length up to `configured` minutes that divides an hour or, from an hour up, a day.
    pub(crate) fn new(configured: i64) -> Self {
        let whole = if configured < 60 { 60 } else { 1440 };
        let minutes = (1..=configured.min(whole)).rev().find(|minutes| whole % minutes == 0);
        Self { configured, minutes: minutes.unwrap_or(1) }
    }

    /// The minutes that the user asked for.
    pub(crate) fn configured(self) -> i64 {
        self.configured
    }

    /// The minutes in use.
    pub(crate) fn minutes(self) -> i64 {
        self.minutes
    }

    pub(crate) fn millis(self) -> i64 {
        self.minutes * MINUTE
    }

    /// The start of the interval that holds `time`.
    #[inline]
    pub(crate) fn start_of(self, time: i64) -> i64 {
        time - time.rem_euclid(self.millis())
    }
}

/// Times are in ms.
#[derive(Clone, Debug)]
pub struct SessionRules {
    /// One or two. Deadlines go by the first.
    pub(crate) lengths: Vec<IntervalLength>,
    /// The longest session.
    pub(crate) lifetime: i64,
    /// A heartbeat older than this by the wall clock is a dead letter.
    pub(crate) time_traveller: Option<i64>,
    /// How far the watermark lags.
    pub lag: i64,
    /// How long a stream remembers a closed session.
    pub(crate) closed_memory: i64,
    pub(crate) custom_labels: CustomLabels,
    pub(crate) redaction: Redaction,
}

impl SessionRules {
    /// The first interval border strictly after the idle timeout that starts at `time`.
    #[inline]
    pub(crate) fn deadline(&self, time: i64) -> i64 {
        let length = self.lengths.first().copied().unwrap_or_else(|| IntervalLength::new(1));
        length.start_of(time + IDLE_TIMEOUT) + length.millis()
    }

    /// Differs between rules under which a session's summaries would.
    pub(crate) fn fingerprint(&self) -> u32 {
        let minutes: Vec<_> = self.lengths.iter().map(|length| length.minutes.to_string()).collect();
        let text = format!("{};{}", minutes.join(","), self.custom_labels.names().join(","));
        xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u32
    }

    /// For how long after its last arrival a key may be open, or remembered as closed.
    pub(crate) fn horizon(&self) -> i64 {
        IDLE_TIMEOUT + self.lengths.first().map_or(0, |length| length.millis()) + self.lag + self.closed_memory
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_adjusted_to_divide_an_hour_or_a_day() {
        let configured = [i64::MIN, 0, 1, 7, 25, 59, 60, 61, 100, 1440, 5000, i64::MAX];
        let adjusted = [1, 1, 1, 6, 20, 30, 60, 60, 96, 1440, 1440, 1440];
        assert_eq!(configured.map(|minutes| IntervalLength::new(minutes).minutes()), adjusted);
    }
}
