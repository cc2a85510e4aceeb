//! How far each reader of a run has come. The gauges, the end of a drain and watermark alignment depend on all of them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::watermark::NEVER;

/// In a backlog, a reader waits while its clock is more than this many ms ahead of another's. What it read would
/// only pile up in the state, since the watermark follows the slowest.
const MOST_AHEAD: i64 = 60_000;

/// A reader whose clock has stood still for this long is not waited for. One of its partitions may be down.
const STALLED_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct ReaderReport {
    /// The clock of its slowest partition, unless it has none left.
    pub(super) clock: Option<i64>,
    /// The same for the gauge of lag. Among files it is the time of the newest that was read, which the clock trails.
    pub(super) lag_clock: Option<i64>,
    pub(super) watermark: i64,
    /// Whether it has read all that a drain asks for.
    pub(super) is_drained: bool,
}

/// Each reader's last report, and when its clock last moved.
pub(super) struct ReaderProgress(Mutex<Vec<(ReaderReport, Option<Instant>)>>);

impl ReaderProgress {
    pub(super) fn new(readers: usize) -> Self {
        let unknown = ReaderReport { clock: Some(NEVER), lag_clock: Some(NEVER), watermark: NEVER, is_drained: false };
        Self(Mutex::new(vec![(unknown, None); readers]))
    }

    /// Takes a reader's report, and gives that of all readers together.
    pub(super) fn update(&self, reader: usize, report: ReaderReport, now: Instant) -> ReaderReport {
        let mut readers = self.0.lock();
        let (last, moved_at) = &mut readers[reader];
        if report.clock > last.clock {
            *moved_at = Some(now);
        }
        *last = report;
        let reports = || readers.iter().map(|(report, _)| report);
        ReaderReport {
            clock: reports().filter_map(|report| report.clock).min(),
            lag_clock: reports().filter_map(|report| report.lag_clock).min(),
            watermark: reports().map(|report| report.watermark).min().unwrap_or(NEVER),
            is_drained: reports().all(|report| report.is_drained),
        }
    }

    pub(super) fn readers(&self) -> usize {
        self.0.lock().len()
    }

    pub(super) fn is_drained(&self) -> bool {
        self.0.lock().iter().all(|(report, _)| report.is_drained)
    }

    /// Whether a reader with this clock should wait for one that is catching up.
    pub(super) fn is_far_ahead(&self, clock: i64, now: Instant) -> bool {
        self.0.lock().iter().any(|(report, moved_at)| {
            let is_moving = moved_at.is_some_and(|moved_at| now.duration_since(moved_at) < STALLED_AFTER);
            is_moving
                && !report.is_drained
                && report.clock.is_some_and(|other| other < clock.saturating_sub(MOST_AHEAD))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_waits_for_one_that_is_far_behind_only_while_that_one_moves() {
        let (progress, start) = (ReaderProgress::new(2), Instant::now());
        let at = |clock| ReaderReport { clock: Some(clock), lag_clock: None, watermark: clock - 1, is_drained: false };
        assert_eq!(progress.update(0, at(100_000), start).watermark, NEVER);
        assert!(!progress.is_far_ahead(100_000, start), "the other has not begun");

        assert_eq!(progress.update(1, at(5), start).watermark, 4);
        assert!(progress.is_far_ahead(100_000, start) && !progress.is_far_ahead(5 + MOST_AHEAD, start));
        progress.update(1, at(5), start + STALLED_AFTER);
        assert!(!progress.is_far_ahead(100_000, start + STALLED_AFTER));
    }
}
