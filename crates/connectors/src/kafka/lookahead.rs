//! Finds the time stamps that a producer's wrong clock has put ahead, before they move a watermark.
//!
//! A record arrived no later than those after it in its partition. So when a stamp leaps ahead, the
//! record waits while more are fetched. If the stamps then fall back, the leap was false.
//! Records keep their order, and one whose stamp does not leap is neither held nor copied.

use std::collections::VecDeque;

use super::monitor::EndOffset;

/// A stamp leaps if it is more than this far ahead of the partition's clock, in ms.
const LEAP: i64 = 10_000;

/// A leap is believed once this many records have followed it without falling back, or they fill their memory.
const MAX_RECORDS: usize = 2_000;

/// A record that waits.
pub(super) struct HeldRecord {
    pub(super) offset: i64,
    pub(super) stamp: i64,
    pub(super) payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TimestampTrust {
    Trusted,
    Doubtful,
}

/// The state of one partition.
pub(super) struct TimestampLookahead {
    /// The latest time that the partition is known to have reached.
    clock: i64,
    held: VecDeque<HeldRecord>,
    held_bytes: usize,
    most_bytes: usize,
}

impl TimestampLookahead {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self { clock: i64::MIN, held: VecDeque::new(), held_bytes: 0, most_bytes }
    }

    /// Whether the next record can be handed over at once, and its stamp trusted. Otherwise it must be held.
    #[inline]
    pub(super) fn admits(&mut self, stamp: i64) -> bool {
        let admitted = self.held.is_empty() && !self.leaps(stamp);
        if admitted {
            self.clock = self.clock.max(stamp);
        }
        admitted
    }

    pub(super) fn hold(&mut self, record: HeldRecord) {
        self.held_bytes += record.payload.len();
        self.held.push_back(record);
    }

    /// The offset of the first record that waits.
    pub(super) fn first_offset(&self) -> Option<i64> {
        self.held.front().map(|record| record.offset)
    }

    /// Releases the first record that waits, if its stamp can be judged by `now`.
    ///
    /// `reached` is an end of the partition that fetching has got to. No record before it waits for more.
    pub(super) fn release(&mut self, now: i64, reached: Option<EndOffset>) -> Option<(HeldRecord, TimestampTrust)> {
        let first = self.held.front()?;
        let reached = reached.filter(|end| first.offset < end.offset);
        let arrived_by = reached.map_or(now, |end| end.asked);
        let verdict = if !self.leaps(first.stamp) {
            TimestampTrust::Trusted
        } else if first.stamp > arrived_by.saturating_add(LEAP) || self.falls_back_from(first.stamp) {
            TimestampTrust::Doubtful
        } else if reached.is_some() || self.held.len() > MAX_RECORDS || self.held_bytes > self.most_bytes {
            TimestampTrust::Trusted
        } else {
            return None;
        };
        let record = self.held.pop_front()?;
        self.held_bytes -= record.payload.len();
        if self.held.is_empty() {
            self.held.shrink_to_fit();
        }
        if verdict == TimestampTrust::Trusted {
            self.clock = self.clock.max(record.stamp);
        }
        Some((record, verdict))
    }

    /// Every record that had arrived by `time` has been handed over.
    pub(super) fn caught_up(&mut self, time: i64) {
        self.clock = self.clock.max(time);
    }

    #[inline]
    fn leaps(&self, stamp: i64) -> bool {
        stamp > self.clock.saturating_add(LEAP)
    }

    /// A stamp far behind the partition's clock is wrong itself, and proves nothing.
    fn falls_back_from(&self, stamp: i64) -> bool {
        let between = self.clock.saturating_sub(LEAP)..stamp.saturating_sub(LEAP);
        self.held.iter().any(|later| between.contains(&later.stamp))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60_000;
    const NOW: i64 = 1000 * MINUTE;

    /// Reads a backlog to its end. Gives the offsets that are doubted, and the most records that waited.
    fn read(stamps: &[i64]) -> (Vec<i64>, usize) {
        let mut lookahead = TimestampLookahead::new(1 << 20);
        let mut verdicts = Vec::new();
        let mut most_held = 0;
        for (offset, &stamp) in (0..).zip(stamps) {
            if lookahead.admits(stamp) {
                verdicts.push((offset, TimestampTrust::Trusted));
                continue;
            }
            lookahead.hold(HeldRecord { offset, stamp, payload: Vec::new() });
            while let Some((record, verdict)) = lookahead.release(NOW, None) {
                verdicts.push((record.offset, verdict));
            }
            most_held = most_held.max(lookahead.held.len());
        }
        let end = EndOffset { offset: stamps.len() as i64, asked: NOW };
        while let Some((record, verdict)) = lookahead.release(NOW, Some(end)) {
            verdicts.push((record.offset, verdict));
        }
        assert!(verdicts.iter().map(|(offset, _)| *offset).eq(0..end.offset), "records are missing or out of order");
        verdicts.retain(|(_, verdict)| *verdict == TimestampTrust::Doubtful);
        (verdicts.into_iter().map(|(offset, _)| offset).collect(), most_held)
    }

    #[test]
    fn a_leap_is_doubted_if_the_stamps_fall_back_or_it_is_in_the_future() {
        let doubted = |minutes: &[i64]| read(&Vec::from_iter(minutes.iter().map(|minute| minute * MINUTE))).0;
        assert_eq!(doubted(&[1, 2, 60, 61, 900]), [0; 0], "silences are no fault");
        assert_eq!(doubted(&[1, 60, 61, 2, 3]), [1, 2]);
        assert_eq!(doubted(&[60, 1, 2]), [0]);
        assert_eq!(doubted(&[1, 2440, 2441]), [1, 2]);
    }

    #[test]
    fn exactly_the_stamps_of_a_clock_that_is_ahead_are_doubted_and_few_records_wait() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut stamps, mut wrong) = (Vec::new(), Vec::new());
        let mut time = 0;
        for offset in 0..12_000 {
            time += if rng.u16(..1500) == 0 { 20 * MINUTE } else { rng.i64(0..50) };
            let is_ahead = offset < 11_000 && rng.u8(..20) == 0;
            wrong.extend(is_ahead.then_some(offset));
            stamps.push(time + if is_ahead { 300 * MINUTE } else { rng.i64(-2000..2000) });
        }
        assert_eq!(read(&stamps), (wrong, MAX_RECORDS));
    }

    #[test]
    fn a_clock_that_is_far_behind_casts_no_doubt_on_a_silence() {
        let mut stamps = vec![500 * MINUTE; MAX_RECORDS + 1];
        stamps.extend([560 * MINUTE, MINUTE, 560 * MINUTE]);
        assert_eq!(read(&stamps).0, [0; 0]);
    }
}
