//! Decides which days get indices. It does no I/O and reads no clock.
//!
//! A document's time comes from its sender's clock, and each wrong clock would make an index, until
//! the cluster could make none for tomorrow. So a day needs a reason: it is recent, it is within the
//! dates of the run, or it is busy. Only a limited number of *stray* days, with none of these, get indices too.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64;

use super::OpenSearchOptions;
use super::index::DAY;

/// The days that are recent, counted from today.
const RECENT: RangeInclusive<i64> = -7..=1;

/// A busy day has documents of this many keys, and at least one part in [`BUSY_SHARE`] of the busiest day's documents.
const BUSY_KEYS: usize = 5;
const BUSY_SHARE: u64 = 100;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum DayStatus {
    /// It has no index.
    #[default]
    Waiting,
    /// It has one, which counts against the limit.
    Stray,
    Open,
}

#[derive(Default)]
struct DayState {
    status: DayStatus,
    documents: u64,
    /// The hashes of its first [`BUSY_KEYS`] keys.
    keys: Vec<u64>,
    has_lost_documents: bool,
}

/// The days that one sink has had documents for, by their number since 1970.
pub(super) struct Days {
    days: BTreeMap<i64, DayState>,
    dates: Option<RangeInclusive<i64>>,
    free_strays: usize,
    most_documents: u64,
    /// Whether a day has turned out to be no stray after some of its documents were refused.
    misjudged: bool,
}

fn day_of(time: i64) -> i64 {
    time.div_euclid(DAY)
}

impl Days {
    pub(super) fn new(options: &OpenSearchOptions) -> Self {
        // Sessions run on past the last date.
        let dates = options.dates.as_ref().map(|dates| day_of(*dates.start())..=day_of(*dates.end()) + 1);
        Self { days: BTreeMap::new(), dates, free_strays: options.stray_days, most_documents: 0, misjudged: false }
    }

    /// Takes note of documents, by time and key. Says whether all of them have an index.
    pub(super) fn admit<'a>(&mut self, documents: impl Iterator<Item = (i64, &'a str)>, now: i64) -> bool {
        let mut undecided = Vec::new();
        for (time, key) in documents {
            let day = self.days.entry(day_of(time)).or_default();
            day.documents += 1;
            self.most_documents = self.most_documents.max(day.documents);
            if day.status == DayStatus::Open {
                continue;
            }
            undecided.push(day_of(time));
            let key = xxh3_64(key.as_bytes());
            if day.keys.len() < BUSY_KEYS && !day.keys.contains(&key) {
                day.keys.push(key);
            }
        }
        // The largest come first, since they are the least likely to come from a wrong clock.
        undecided.sort_unstable_by_key(|number| (Reverse(self.days[number].documents), *number));
        undecided.dedup();
        undecided.retain(|&number| self.decide(number, day_of(now)) == DayStatus::Waiting);
        undecided.is_empty()
    }

    fn decide(&mut self, number: i64, today: i64) -> DayStatus {
        let day = self.days.entry(number).or_default();
        let is_expected =
            RECENT.contains(&(number - today)) || self.dates.as_ref().is_some_and(|dates| dates.contains(&number));
        let is_busy = day.keys.len() == BUSY_KEYS && day.documents * BUSY_SHARE >= self.most_documents;
        if is_expected || is_busy {
            if day.status == DayStatus::Stray {
                self.free_strays += 1;
            }
            self.misjudged |= day.has_lost_documents;
            day.status = DayStatus::Open;
        } else if day.status == DayStatus::Waiting && self.free_strays > 0 && !day.has_lost_documents {
            self.free_strays -= 1;
            day.status = DayStatus::Stray;
        }
        day.status
    }

    /// Whether the day of this time has an index.
    pub(super) fn has_index(&self, time: i64) -> bool {
        self.days.get(&day_of(time)).is_some_and(|day| day.status != DayStatus::Waiting)
    }

    /// Notes that a document of this time has become a dead letter.
    pub(super) fn note_refused(&mut self, time: i64) {
        self.days.entry(day_of(time)).or_default().has_lost_documents = true;
    }

    pub(super) fn has_misjudged(&self) -> bool {
        self.misjudged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TODAY: i64 = 20_000;

    fn days(stray_days: usize, dates: Option<RangeInclusive<i64>>) -> Days {
        Days::new(&OpenSearchOptions { stray_days, dates, ..OpenSearchOptions::default() })
    }

    fn admit(days: &mut Days, documents: &[(i64, &str)]) -> bool {
        days.admit(documents.iter().map(|(day, key)| (day * DAY, *key)), TODAY * DAY)
    }

    #[test]
    fn recent_days_and_those_of_the_run_need_no_other_reason() {
        let days = &mut days(0, Some(100 * DAY..=200 * DAY));
        for (day, expected) in [(99, false), (100, true), (201, true), (202, false)] {
            assert_eq!(admit(days, &[(day, "a")]), expected, "{day}");
        }
        for (offset, expected) in [(-8, false), (-7, true), (1, true), (2, false)] {
            assert_eq!(admit(days, &[(TODAY + offset, "a")]), expected, "{offset}");
        }
    }

    #[test]
    fn the_largest_strays_get_the_indices_and_one_that_turns_busy_frees_its_place() {
        let days = &mut days(1, None);
        assert!(!admit(days, &[(1, "a"), (2, "b"), (2, "b")]));
        assert_eq!([1, 2].map(|day| days.has_index(day * DAY)), [false, true]);
        assert!(admit(days, &["c", "d", "e", "f"].map(|key| (2, key))));
        assert!(admit(days, &[(3, "g")]));
        assert!(!admit(days, &[(4, "h")]));
    }

    #[test]
    fn a_few_wrong_clocks_that_agree_do_not_make_a_day_busy_in_a_large_audience() {
        let days = &mut days(0, None);
        assert!(admit(days, &[(TODAY, "a"); 600]));
        assert!(!admit(days, &["a", "b", "c", "d", "e"].map(|key| (1, key))));
        days.note_refused(DAY);
        assert!(!days.has_misjudged());
        assert!(admit(days, &[(1, "f")]));
        assert!(days.has_misjudged());
    }
}
