//! Finds out whether any of a run's sessions goes on in a later folder, from the files around a few moments.

use std::ops::Range;

use foldhash::HashSet;
use systole_core::{Collector, Context, Counter, DeadLetter, Origin, Result, task_pool};
use systole_runtime::{Format, Parts, Record};

use super::listing::ArchiveFile;
use crate::dates::Dates;
use crate::dates::arrival::ArrivalSpan;
use crate::wire::report::CmcdReport;
use crate::wire::{RunCoverage, SESSION_GAP, Skeleton, Wire};

pub(super) struct SessionLookahead<'a> {
    context: &'a Context,
    dates: &'a Dates,
    look_back: i64,
    workers: usize,
    /// The keys of the run's sessions that go by their first record and outlast its dates, once they are known.
    outlasting: Option<HashSet<u64>>,
}

/// What the records around one moment show.
#[derive(Default)]
struct SessionActivity {
    /// Whether one is a heartbeat whose `sst` is within the dates.
    has_own_heartbeat: bool,
    /// The keys of the sessions that go by their first record.
    keys: HashSet<u64>,
}

impl<'a> SessionLookahead<'a> {
    pub(super) fn new(context: &'a Context, dates: &'a Dates, look_back: i64, workers: usize) -> Self {
        Self { context, dates, look_back, workers, outlasting: None }
    }

    /// Whether a session continues in `later`, the files from the time `border` on. `earlier` are those that the run
    /// reads.
    pub(super) fn continues_in(&mut self, later: &[ArchiveFile], border: i64, earlier: &[ArchiveFile]) -> Result<bool> {
        // The last file before the border may hold the first minutes after it.
        let activity = self.scan(later, border..border + self.look_back + SESSION_GAP)?;
        if activity.has_own_heartbeat || activity.keys.is_empty() {
            return Ok(activity.has_own_heartbeat);
        }
        if self.outlasting.is_none() {
            let (from, to) = self.dates.starts().into_inner();
            let at_start = self.scan(earlier, from - SESSION_GAP..from)?.keys;
            let at_end = self.scan(earlier, to..to + SESSION_GAP)?.keys;
            self.outlasting = Some(&at_end - &at_start);
        }
        Ok(self.outlasting.as_ref().is_some_and(|outlasting| !outlasting.is_disjoint(&activity.keys)))
    }

    fn scan(&self, files: &[ArchiveFile], times: Range<i64>) -> Result<SessionActivity> {
        let overlaps = |arrival: &ArrivalSpan| arrival.from < times.end && arrival.until >= times.start;
        let files: Vec<_> = files.iter().filter(|file| file.arrival.as_ref().is_some_and(overlaps)).collect();
        let read = |files: &[&ArchiveFile]| -> Result<SessionActivity> {
            let mut collector = ActivityCollector {
                dates: self.dates,
                coverage: RunCoverage::new(self.dates, Vec::new()),
                times: times.clone(),
                arrival: None,
                format: Wire::new(i64::MIN..=i64::MAX),
                parts: Parts::default(),
                activity: SessionActivity::default(),
            };
            for file in files {
                self.context.check()?;
                collector.arrival = file.arrival;
                file.split.read(&mut collector, &Counter::default())?;
            }
            Ok(collector.activity)
        };
        let shares = files.chunks(files.len().div_ceil(self.workers.max(1)).max(1));
        let mut all = SessionActivity::default();
        for activity in task_pool::map_on_new_threads(self.workers, shares, read) {
            let activity = activity?;
            all.has_own_heartbeat |= activity.has_own_heartbeat;
            all.keys.extend(activity.keys);
        }
        Ok(all)
    }
}

/// Notes which sessions have records. It ignores bad records, which the main pass over the file reports.
struct ActivityCollector<'a> {
    dates: &'a Dates,
    coverage: RunCoverage,
    times: Range<i64>,
    arrival: Option<ArrivalSpan>,
    format: Wire,
    parts: Parts,
    activity: SessionActivity,
}

impl Collector for ActivityCollector<'_> {
    fn record(&mut self, bytes: &[u8], _: Origin<'_>) -> Result<()> {
        self.parts.shared.clear();
        self.parts.own.clear();
        let decoded = self.format.decode(bytes, false, &mut self.parts);
        let Some(time) = decoded.ok().and_then(|decoded| decoded.time) else { return Ok(()) };
        let record = Record { shared: &self.parts.shared, own: &self.parts.own };
        let skeleton = Skeleton::new(record.shared);
        let goes_by_first_record = if Skeleton::is_of_report(record.shared) {
            !CmcdReport::of(record).facts.is_idle()
        } else {
            let start = skeleton.session_start();
            let is_misplaced = self.arrival.is_some_and(|arrival| self.coverage.is_misplaced(&arrival, start, time));
            self.activity.has_own_heartbeat |= !is_misplaced && self.dates.starts().contains(&start);
            self.coverage.is_long_after_start(time - start)
        };
        if goes_by_first_record && self.times.contains(&time) {
            self.activity.keys.insert(skeleton.key_hash());
        }
        Ok(())
    }

    fn broken(&mut self, _: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}
