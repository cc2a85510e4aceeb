//! Watermarks that follow the times in the records.
//!
//! A partition's clock is then the highest such time, but never later than that record's arrival.
//! An operator is given, as the clock of a record, the watermark of the record's own partition. So
//! whether a record is late does not depend on how the partitions happen to be interleaved.

use super::watermark::{NEVER, Watermark};

/// For how long a partition must be silent, in ms, before it stops holding the others back.
const QUIET: i64 = 10_000;

/// How event time moves while no record moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventTime {
    /// The most that a partition's clock stays behind the time of arrival, in ms.
    pub most_behind: Option<i64>,
}

/// What arrival times say of one partition.
#[derive(Clone, Copy)]
pub(super) struct Arrivals {
    /// When its last record arrived, or else when this run first found it read to its end.
    last: i64,
}

impl Arrivals {
    pub(super) const NONE: Self = Self { last: NEVER };

    /// A record has arrived at `time`.
    pub(super) fn record(&mut self, rule: EventTime, watermark: &mut Watermark, member: usize, time: i64) {
        self.last = self.last.max(time);
        rule.catch_up(watermark, member, time);
    }

    /// Nothing more had arrived by `time`.
    pub(super) fn silence(&mut self, rule: EventTime, watermark: &mut Watermark, member: usize, time: i64) {
        if self.last == NEVER {
            self.last = time;
        }
        if time.saturating_sub(self.last) >= QUIET {
            watermark.advance(member, watermark.fastest());
        }
        rule.catch_up(watermark, member, time);
    }
}

impl EventTime {
    pub(super) fn catch_up(self, watermark: &mut Watermark, member: usize, time: i64) {
        if let Some(most_behind) = self.most_behind {
            watermark.advance(member, time.saturating_sub(most_behind));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_partition_follows_the_others_and_a_silent_stream_the_clock_if_it_is_told_to() {
        let mut watermark = Watermark::new(10, None, Default::default());
        let [busy, silent] = ["busy", "silent"].map(|name| watermark.declare(name));
        let (mut arrivals, patient) = (Arrivals::NONE, EventTime { most_behind: None });
        watermark.advance(busy, 500);
        let steps = [100_000, 109_999, 110_000, 900_000].map(|time| {
            arrivals.silence(patient, &mut watermark, silent, time);
            watermark.get()
        });
        assert_eq!(steps, [NEVER, NEVER, 490, 490]);

        watermark.advance(busy, 800);
        assert_eq!((watermark.of(busy), watermark.of(silent)), (790, 490));
        for member in [busy, silent] {
            arrivals.silence(EventTime { most_behind: Some(1000) }, &mut watermark, member, 900_000);
        }
        assert_eq!(watermark.get(), 898_990);
    }
}
