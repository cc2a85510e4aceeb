//! The days that a run covers, and the two ways that records tell the time.
//!
//! Times are seconds from the first day's midnight.

use std::io::Write;

use jiff::civil::Date;
use jiff::tz::{Offset, TimeZone};
use jiff::{Timestamp, ToSpan};

pub(super) const DAY: i64 = 86_400;

/// Ten years, whose seconds fit in 32 bits.
pub(super) const MAX_DAYS: i64 = 3660;

/// A day as it is written, `yyyyMMdd`.
pub(super) type DayDigits = [u8; 8];

/// When an event happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TaxiTime {
    /// What the local clock showed. It is within the period.
    pub(super) clock: u32,
    /// The time that gaps are measured by. For a hit, it runs on evenly when the clocks are changed.
    pub(super) instant: i32,
}

#[derive(Clone, Debug)]
pub(super) struct RunPeriod {
    days: Vec<DayDigits>,
    /// The Unix time of the first day's midnight, were the zone UTC.
    start: i64,
    /// Each offset of the zone in and around the period, and the instant from which it holds.
    offsets: Vec<(i64, i64)>,
}

impl RunPeriod {
    /// None if the period is too near the end of the calendar.
    pub(super) fn new(first: Date, days: i64, zone: &TimeZone) -> Option<Self> {
        let start = Offset::UTC.to_timestamp(first.into()).ok()?.as_second();
        let at = |seconds: i64| Timestamp::from_second(start + seconds).ok();
        // No zone is two days off UTC.
        let before = at(-2 * DAY)?;
        let after = at((days + 2) * DAY)?;
        let changes = zone.following(before).take_while(|change| change.timestamp() < after);
        let changes = changes.map(|change| (change.timestamp().as_second() - start, change.offset().seconds().into()));
        let offsets = [(i64::MIN, zone.to_offset(before).seconds().into())].into_iter().chain(changes).collect();
        let written = |date: Date| {
            let mut day = DayDigits::default();
            let _ = write!(&mut day[..], "{:04}{:02}{:02}", date.year(), date.month(), date.day());
            day
        };
        Some(Self { days: first.series(1.day()).take(days as usize).map(written).collect(), start, offsets })
    }

    pub(super) fn days(&self) -> &[DayDigits] {
        &self.days
    }

    /// The moment of a Unix time, if it is in the period.
    #[inline]
    pub(super) fn of_unix_time(&self, unix: i64) -> Option<TaxiTime> {
        let instant = unix - self.start;
        let clock = instant + self.offsets[self.offsets.partition_point(|(from, _)| *from <= instant) - 1].1;
        (0..self.days.len() as i64 * DAY)
            .contains(&clock)
            .then_some(TaxiTime { clock: clock as u32, instant: instant as i32 })
    }

    /// Reads `yyyyMMddHHmmss`. The inner value is missing if it is a real time outside the period.
    #[inline]
    pub(super) fn of_local_time(&self, text: &[u8]) -> Option<Option<TaxiTime>> {
        let (day, time) = text.split_first_chunk::<8>().filter(|(_, time)| time.len() == 6)?;
        let [hour, minute, second] = [number(&time[..2])?, number(&time[2..4])?, number(&time[4..])?];
        if hour > 23 || minute > 59 || second > 59 {
            return None;
        }
        match self.days.binary_search_by_key(&u64::from_be_bytes(*day), |day| u64::from_be_bytes(*day)) {
            Ok(index) => {
                let clock = index as i64 * DAY + hour * 3600 + minute * 60 + second;
                Some(Some(TaxiTime { clock: clock as u32, instant: clock as i32 }))
            }
            Err(_) => date(day).map(|_| None),
        }
    }
}

impl std::fmt::Display for RunPeriod {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.days.as_slice() {
            [first, .., last] => write!(f, "{} to {}", first.escape_ascii(), last.escape_ascii()),
            one => one.as_flattened().escape_ascii().fmt(f),
        }
    }
}

/// Reads `yyyyMMdd`.
pub(super) fn date(text: &[u8]) -> Option<Date> {
    let digits = number(text).filter(|digits| text.len() == 8 && *digits >= 10_000)?;
    Date::new((digits / 10_000) as i16, (digits / 100 % 100) as i8, (digits % 100) as i8).ok()
}

/// Reads 1 to 10 digits.
#[inline]
pub(super) fn number(text: &[u8]) -> Option<i64> {
    if !(1..=10).contains(&text.len()) {
        return None;
    }
    text.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))
}
