//! Which records a run over a range of dates takes. Each belongs to exactly one of the runs over neighbouring ranges.
//!
//! A heartbeat goes by its `sst`, and the run of that date reads on for as long as the session does. Three kinds of
//! record cannot:
//!
//! - A report has no `sst`. It goes by the first report that its session has had since it was last silent for
//!   [`SESSION_GAP`]. A run looks back that far. So given reports at 23:50, 00:10 and 01:30, the runs of both days
//!   agree that the first two are the first day's, and the third is the second day's.
//! - A heartbeat that follows such a silence, more than a day after its `sst`, lies where that run no longer reads.
//!   It goes by the same rule.
//! - A heartbeat whose clock is far off lies in a file that the run of its `sst` does not read. It goes by its file.

use std::ops::RangeInclusive;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use systole_core::Rejection;
use systole_runtime::Record;

use super::report::CmcdReport;
use super::{Beat, Skeleton};
use crate::dates::arrival::ArrivalSpan;
use crate::dates::{CLOCK_AHEAD, Dates, HOUR};

/// Records of a key that lie within this many ms of one another belong to one run. It covers delays and repeats.
pub(crate) const SESSION_GAP: i64 = HOUR;

/// Sessions that have fallen silent are forgotten once there are at least this many.
const SWEEP_FROM: usize = 1024;

/// What a run covers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunCoverage {
    starts: RangeInclusive<i64>,
    /// See [`Dates::overrun`] and [`Dates::reads_on`].
    overrun: i64,
    reads_on: bool,
    /// For each split, if the archive's layout tells.
    arrivals: Vec<Option<ArrivalSpan>>,
}

impl RunCoverage {
    pub fn new(dates: &Dates, arrivals: Vec<Option<ArrivalSpan>>) -> Self {
        Self { starts: dates.starts(), overrun: dates.overrun(), reads_on: dates.reads_on(), arrivals }
    }

    /// Whether a heartbeat is so long after its `sst` that the run of that date may no longer read it.
    #[inline]
    pub(crate) fn is_long_after_start(&self, age: i64) -> bool {
        self.reads_on && age > self.overrun
    }

    /// Whether a heartbeat lies in a file that the run of its `sst` need not read.
    #[inline]
    pub(crate) fn is_misplaced(&self, arrival: &ArrivalSpan, start: i64, time: i64) -> bool {
        start > arrival.until + CLOCK_AHEAD || time < arrival.from - self.overrun.max(CLOCK_AHEAD)
    }
}

/// The sessions that start within a range, wherever their records lie.
impl From<RangeInclusive<i64>> for RunCoverage {
    fn from(starts: RangeInclusive<i64>) -> Self {
        Self { starts, overrun: 0, reads_on: false, arrivals: Vec::new() }
    }
}

#[derive(Clone)]
pub(crate) struct SessionFilter {
    coverage: RunCoverage,
    /// The arrival times of the split that is being read.
    arrival: Option<ArrivalSpan>,
    /// The sessions that go by their first record, by the hashes of their keys.
    sessions: HashMap<u64, SessionDecision>,
    sweep_at: usize,
}

#[derive(Clone, Copy)]
struct SessionDecision {
    last_time: i64,
    selected: bool,
}

impl SessionFilter {
    pub(crate) fn new(coverage: impl Into<RunCoverage>) -> Self {
        Self { coverage: coverage.into(), arrival: None, sessions: HashMap::default(), sweep_at: SWEEP_FROM }
    }

    pub(super) fn begin_split(&mut self, split: usize) {
        self.arrival = self.coverage.arrivals.get(split).copied().flatten();
    }

    /// Whether a heartbeat of this `sst` and `T` is to be sorted.
    #[inline]
    pub(super) fn may_keep_heartbeat(&self, start: i64, time: i64) -> Result<bool, Rejection> {
        if let Some(arrival) = &self.arrival
            && self.coverage.is_misplaced(arrival, start, time)
        {
            return self.keeps_misplaced(arrival, start, time);
        }
        if self.coverage.is_long_after_start(time - start + SESSION_GAP) {
            return Ok(self.may_keep(time));
        }
        Ok(self.has_start(start))
    }

    /// Whether a record of this time may be of a session that goes by its first record, or show that one does not.
    #[inline]
    pub(super) fn may_keep(&self, time: i64) -> bool {
        time >= self.coverage.starts.start().saturating_sub(SESSION_GAP)
    }

    /// Whether a sorted record is of a selected session. A session's records must come in order of time.
    #[inline]
    pub(crate) fn keeps(&mut self, record: Record<'_>) -> bool {
        if Skeleton::is_of_report(record.shared) {
            if self.coverage.starts == (i64::MIN..=i64::MAX) {
                return true;
            }
            let report = CmcdReport::of(record);
            let selected = self.as_session(record, report.received);
            // A page that stays open does not keep its next video in the run of its first.
            if !report.facts.is_idle() {
                self.note(record, report.received, selected);
            }
            return selected;
        }
        let age = if self.coverage.reads_on { Beat::time_since_start(record) } else { 0 };
        if !self.coverage.is_long_after_start(age + SESSION_GAP) {
            return true;
        }
        let start = Skeleton::new(record.shared).session_start();
        let goes_by_session = self.coverage.is_long_after_start(age);
        let selected = if goes_by_session { self.as_session(record, start + age) } else { self.has_start(start) };
        self.note(record, start + age, selected);
        selected
    }

    #[inline]
    fn has_start(&self, start: i64) -> bool {
        self.coverage.starts.contains(&start)
    }

    #[cold]
    fn keeps_misplaced(&self, arrival: &ArrivalSpan, start: i64, time: i64) -> Result<bool, Rejection> {
        // With a bound of the user's own, a run takes all that it finds of its sessions within that bound.
        if !self.coverage.reads_on && time < arrival.from && self.has_start(start) {
            return Ok(true);
        }
        if !self.has_start(arrival.opened) || arrival.is_of_other_year(time) {
            return Ok(false);
        }
        if self.has_start(start) {
            return Ok(true);
        }
        let detail = "its `sst` is too far from the date of its file for the backfill of that `sst` to find it";
        Err(Rejection { reason: "wrong_clock", detail: detail.into() })
    }

    /// Decides on a record as on the one before it or, after a silence, by its own time.
    fn as_session(&self, record: Record<'_>, time: i64) -> bool {
        let before = self.sessions.get(&Skeleton::new(record.shared).key_hash());
        match before {
            Some(session) if session.goes_on_at(time) => session.selected,
            _ => self.has_start(time),
        }
    }

    fn note(&mut self, record: Record<'_>, time: i64, selected: bool) {
        if self.sessions.len() >= self.sweep_at {
            self.sessions.retain(|_, session| session.goes_on_at(time));
            self.sweep_at = SWEEP_FROM.max(2 * self.sessions.len());
        }
        self.sessions.insert(Skeleton::new(record.shared).key_hash(), SessionDecision { last_time: time, selected });
    }
}

impl SessionDecision {
    fn goes_on_at(&self, time: i64) -> bool {
        (0..SESSION_GAP).contains(&(time - self.last_time))
    }
}
