//! The clock of a source that delivers files. No I/O.
//!
//! A message in a log shows that all before it has arrived. A file shows no such thing: its records were written over
//! some time before it appeared, and another writer's file for the same minutes may come next. So a file never moves
//! the clock. The clock moves when a listing has been read to its end, and trails well behind in a large backlog.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use systole_core::FileArrival;

use super::watermark::NEVER;

/// The longest time that one file is assumed to cover, in ms.
pub(super) const LONGEST_FILE: i64 = 3_600_000;

/// In a backlog the clock trails by this many records and by [`LONGEST_FILE`], so that state stays bounded.
const BACKLOG_RECORDS: u64 = 1_000_000;

/// The most record times that are kept to estimate the time that a file covers.
const SAMPLE_SIZE: usize = 256;

/// Checkpoints store it. Times are in ms since the epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FileClock {
    /// How late a file may appear, in ms.
    #[serde(skip)]
    delay: i64,
    /// Every file that had appeared by this time has been read.
    arrival_time: Option<i64>,
    /// The highest event time in the files that appeared at least `delay` before `arrival_time`.
    event_time: Option<i64>,
    /// The file that is being read, and a sample of its record times.
    current: Option<(ReadFile, TimeSample)>,
    /// The files that have been read, and that `arrival_time` has not passed yet.
    backlog: VecDeque<ReadFile>,
    backlog_records: u64,
    /// The files that `arrival_time` has passed, and that `event_time` does not include yet.
    delayed: VecDeque<ReadFile>,
    holds: Vec<Hold>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct ReadFile {
    modified: i64,
    appeared: i64,
    periodic: bool,
    records: u64,
    highest_event_time: Option<i64>,
}

/// Silence does not move the clock past `at` before the wall clock reaches `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Hold {
    at: i64,
    until: i64,
}

/// The times of evenly spaced records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct TimeSample {
    times: Vec<i64>,
    /// How often the sample has been halved. One record in two to this power is taken.
    halvings: u32,
}

impl TimeSample {
    /// Offers the time of the record with this number.
    #[inline]
    fn offer(&mut self, number: u64, time: i64) {
        if number.trailing_zeros() < self.halvings {
            return;
        }
        self.times.push(time);
        if self.times.len() >= SAMPLE_SIZE {
            self.times = self.times.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
    }

    /// The time that the records cover. It is scaled up from the middle 90%, so a few wrong clocks do not count.
    fn span(mut self) -> i64 {
        self.times.sort_unstable();
        let outliers = self.times.len() / 20;
        let (Some(first), Some(last)) = (self.times.get(outliers), self.times.iter().nth_back(outliers)) else {
            return 0;
        };
        (last.saturating_sub(*first) / 9).saturating_mul(10)
    }
}

impl FileClock {
    pub(super) fn set_delay(&mut self, delay: i64) {
        self.delay = delay;
    }

    pub(super) fn delay(&self) -> i64 {
        self.delay
    }

    /// The clock of a job that goes by arrival.
    pub(super) fn arrival_time(&self) -> i64 {
        self.arrival_time.unwrap_or(NEVER)
    }

    /// The clock of a job that goes by the times in its records.
    pub(super) fn event_time(&self) -> i64 {
        self.event_time.unwrap_or(NEVER)
    }

    /// The records that follow are from this file. Files with one modification time count as one.
    pub(super) fn begin_file(&mut self, FileArrival { modified, appeared, periodic }: FileArrival) {
        if let Some((file, _)) = self.current.as_mut().filter(|(file, _)| file.modified == modified) {
            file.appeared = file.appeared.max(appeared);
            file.periodic |= periodic;
            return;
        }
        self.end_file();
        let file = ReadFile { modified, appeared, periodic, records: 0, highest_event_time: None };
        self.current = Some((file, TimeSample::default()));

        while let Some(&oldest) = self.backlog.front() {
            let records_since = self.backlog_records.saturating_sub(oldest.records);
            if records_since < BACKLOG_RECORDS || modified.saturating_sub(oldest.modified) < LONGEST_FILE {
                break;
            }
            self.pass_oldest();
            self.advance(oldest.modified);
        }
    }

    /// Counts a record of the current file, by the time that its sender gave it.
    #[inline]
    pub(super) fn note_record(&mut self, time: i64) {
        if let Some((file, sample)) = &mut self.current {
            sample.offer(file.records, time);
            file.records += 1;
        }
    }

    /// Notes an event time that the current file is to move the clock to.
    pub(super) fn note_event_time(&mut self, time: i64) {
        if let Some((file, _)) = &mut self.current {
            file.highest_event_time = file.highest_event_time.max(Some(time));
        }
    }

    /// Silence counts for nothing before `until`.
    pub(super) fn hold(&mut self, until: i64) {
        self.holds.push(Hold { at: self.arrival_time(), until });
    }

    /// Every file that had appeared by `as_of` has been read.
    pub(super) fn caught_up(&mut self, as_of: i64) {
        self.end_file();
        while !self.backlog.is_empty() {
            self.pass_oldest();
        }
        self.holds.retain(|hold| hold.until > as_of);
        self.advance(self.holds.iter().map(|hold| hold.at).fold(as_of, i64::min));
    }

    fn end_file(&mut self) {
        let Some((file, sample)) = self.current.take() else { return };
        // A writer that delivers an hour at a time is silent for an hour, while its sessions go on.
        let period = sample.span().min(LONGEST_FILE);
        if file.periodic && period > self.delay {
            let next_file_due = file.appeared.saturating_add(period);
            self.holds.push(Hold { at: file.appeared, until: next_file_due.saturating_add(self.delay) });
        }
        self.backlog_records += file.records;
        self.backlog.push_back(file);
    }

    fn pass_oldest(&mut self) {
        let Some(file) = self.backlog.pop_front() else { return };
        self.backlog_records = self.backlog_records.saturating_sub(file.records);
        if file.highest_event_time.is_some() {
            self.delayed.push_back(file);
        }
    }

    fn advance(&mut self, time: i64) {
        self.arrival_time = self.arrival_time.max(Some(time));
        let complete_until = self.arrival_time().saturating_sub(self.delay);
        while let Some(file) = self.delayed.pop_front_if(|file| file.appeared <= complete_until) {
            self.event_time = self.event_time.max(file.highest_event_time);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: i64 = 60_000;
    const DELAY: i64 = 15 * MINUTE;

    fn clock() -> FileClock {
        FileClock { delay: DELAY, ..FileClock::default() }
    }

    /// Reads a file that appeared on time, and whose records have these times.
    fn read(clock: &mut FileClock, modified: i64, times: impl IntoIterator<Item = i64>) {
        clock.begin_file(FileArrival { modified, appeared: modified, periodic: true });
        for time in times {
            clock.note_record(time);
            clock.note_event_time(time);
        }
    }

    fn at(clock: &mut FileClock, minute: i64) -> (i64, i64) {
        clock.caught_up(minute * MINUTE);
        (clock.arrival_time() / MINUTE, clock.event_time())
    }

    #[test]
    fn event_time_waits_for_the_files_of_other_writers() {
        let mut clock = clock();
        read(&mut clock, 100 * MINUTE, [500, 700]);
        assert_eq!(at(&mut clock, 114), (114, NEVER));
        read(&mut clock, 114 * MINUTE, [600, 900]);
        assert_eq!([115, 128, 129].map(|minute| at(&mut clock, minute).1), [700, 700, 900]);
    }

    #[test]
    fn a_small_backlog_moves_no_clock_and_a_large_one_is_trailed() {
        let mut clock = clock();
        (0..100).for_each(|hour| read(&mut clock, hour * 60 * MINUTE, [hour]));
        assert_eq!((clock.arrival_time(), clock.event_time()), (NEVER, NEVER));

        for half_hour in 200..205 {
            read(&mut clock, half_hour * 30 * MINUTE, std::iter::repeat_n(half_hour, BACKLOG_RECORDS as usize / 2));
        }
        assert_eq!((clock.arrival_time(), clock.event_time()), (201 * 30 * MINUTE, 200));
    }

    #[test]
    fn a_file_that_covers_an_hour_holds_the_clock_until_the_next_is_overdue() {
        let mut clock = clock();
        read(&mut clock, 60 * MINUTE, (0..3600).map(|second| second * 1000));
        let stored = serde_json::to_string(&clock).unwrap();
        let mut clock = FileClock { delay: DELAY, ..serde_json::from_str(&stored).unwrap() };
        assert_eq!([61, 130, 136].map(|minute| at(&mut clock, minute).0), [60, 60, 136]);
    }

    #[test]
    fn a_few_wrong_clocks_do_not_make_a_file_look_long() {
        let mut clock = clock();
        read(&mut clock, MINUTE, (0..6000).map(|number| if number % 101 == 0 { i64::MAX } else { number * 10 }));
        assert_eq!(at(&mut clock, 2).0, 2);
    }

    #[test]
    fn a_hold_keeps_the_clock_where_it_was() {
        let mut clock = clock();
        at(&mut clock, 10);
        clock.hold(100 * MINUTE);
        assert_eq!([99, 100].map(|minute| at(&mut clock, minute).0), [10, 100]);
    }
}
