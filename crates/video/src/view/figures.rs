//! The metrics of one window of a view: an interval, or all of it.

use std::ops::Range;

use super::states::{Stretch, StretchClass};
use super::summary::IntervalSummary;
use super::sums::{ErrorCount, Sums, WeightedSum};
use super::{Timelines, ViewSummary};
use crate::rules::IntervalLength;

#[derive(Debug, Default)]
pub(crate) struct ViewFigures<'a> {
    pub(crate) sums: Sums,
    /// From the wish to play to the first playable state, if that lies in the window.
    pub(crate) first_frame_time: Option<i64>,
    pub(crate) holds_first_play: bool,
    /// By code, and non-fatal first.
    pub(crate) errors: Vec<ErrorCount<'a>>,
    /// The lowest and the highest number of the messages in the window.
    pub(crate) sequences: Option<(i32, i32)>,
}

impl<'a> ViewFigures<'a> {
    /// Of a view from its start to its last message, both included. Its timelines must have no summary.
    pub(crate) fn of_view(timelines: &Timelines<'a>, last: i64) -> Self {
        Self::new(timelines, timelines.start..last, last, None)
    }

    /// Of the interval of this length that begins at `start`. It must end after the cut of the timelines' summary.
    #[inline]
    pub(crate) fn of_interval(timelines: &Timelines<'a>, length: IntervalLength, start: i64) -> Self {
        Self::of_interval_part(timelines, timelines.summary, length, start..start + length.millis())
    }

    /// Of `times`, which an interval begins with. What is before the cut of `summary` is taken from that.
    #[inline]
    pub(super) fn of_interval_part(
        timelines: &Timelines<'a>,
        summary: Option<&'a ViewSummary>,
        length: IntervalLength,
        times: Range<i64>,
    ) -> Self {
        let summary = summary.filter(|summary| times.start < summary.cut);
        let earlier = summary.and_then(|summary| Some((summary.cut, summary.interval(length)?)));
        Self::new(timelines, times.clone(), times.end - 1, earlier)
    }

    /// Stretches of time are clipped to `times`. Entries count from its start up to and with `last`.
    /// `earlier` is a time within them, and the figures up to there.
    fn new(
        timelines: &Timelines<'a>,
        times: Range<i64>,
        last: i64,
        earlier: Option<(i64, &'a IntervalSummary)>,
    ) -> Self {
        let classifier = &timelines.classifier;
        let first_frame =
            classifier.first_frame.filter(|time| (times.start.max(timelines.start)..=last).contains(time));
        let mut figures = Self {
            first_frame_time: first_frame.filter(|_| !timelines.is_partial()).map(|time| time - timelines.start),
            holds_first_play: classifier.first_play.is_some_and(|time| (times.start..=last).contains(&time)),
            ..Self::default()
        };
        let mut from = times.start;
        if let Some((cut, earlier)) = earlier {
            from = cut;
            figures.sums = earlier.sums;
            figures.sequences = earlier.sequences;
            figures.errors = earlier.errors().collect();
        }
        figures.sums.add(timelines, from, times.end, last);
        figures.add_errors(timelines, from, last);
        let later = &timelines.messages[timelines.messages.partition_point(|message| message.time < from)..];
        for message in later.iter().take_while(|message| message.time <= last) {
            figures.add_sequence(message.sequence);
        }
        figures
    }

    #[inline]
    pub(crate) fn add_sequence(&mut self, sequence: i32) {
        let (lowest, highest) = self.sequences.unwrap_or((sequence, sequence));
        self.sequences = Some((lowest.min(sequence), highest.max(sequence)));
    }

    fn add_errors(&mut self, timelines: &Timelines<'a>, from: i64, last: i64) {
        let later = &timelines.errors[timelines.errors.partition_point(|(time, _)| *time < from)..];
        for (_, error) in later.iter().take_while(|(time, _)| *time <= last) {
            self.errors.push(ErrorCount { code: error.code, fatal: error.fatal, count: 1 });
        }
        self.errors.sort_unstable_by_key(|error| (error.code, error.fatal));
        self.errors.dedup_by(|later, kept| {
            let same = (later.code, later.fatal) == (kept.code, kept.fatal);
            if same {
                kept.count += later.count;
            }
            same
        });
    }
}

impl Sums {
    /// Stretches of time are clipped to `from..to`. Entries count from `from` up to and with `last`.
    fn add(&mut self, timelines: &Timelines<'_>, from: i64, to: i64, last: i64) {
        let to = to.min(timelines.horizon);
        let stretches = in_force(&timelines.stretches, from, |stretch| stretch.time);
        let watched = |begin: i64, end: i64| {
            (end.min(to).min(timelines.watched_until) - begin.max(from).max(timelines.start)).max(0)
        };
        // Time before the first state is start-up, if the view began then.
        if !timelines.is_partial() {
            self.watched += watched(from, timelines.stretches.first().map_or(to, |first| first.time));
        }
        self.bitrate.add(&timelines.bitrates, stretches, from, to);
        self.frame_rate.add(&timelines.frame_rates, stretches, from, to);
        for (index, stretch) in stretches.iter().enumerate().take_while(|(_, stretch)| stretch.time <= last) {
            let end = stretches.get(index + 1).map_or(to, |next| next.time.min(to));
            let length = (end - stretch.time.max(from)).max(0);
            match stretch.class {
                StretchClass::Nothing => {}
                StretchClass::Play => self.play += length,
                StretchClass::Rebuffering { connection_induced } => {
                    self.rebuffering += length;
                    if connection_induced {
                        self.connection_induced += length;
                    }
                }
            }
            if stretch.watched {
                self.watched += watched(stretch.time, end);
            }
            if stretch.time >= from {
                if stretch.stalls {
                    self.stalls += 1;
                }
                if stretch.interrupts {
                    self.interrupts += 1;
                }
                if let Some(length) = stretch.restart {
                    self.restarts += 1;
                    self.restart_total += length;
                }
            }
        }
    }

    /// The share of `part` in play and rebuffering together.
    pub(crate) fn ratio(&self, part: i64) -> f64 {
        if part == 0 { 0.0 } else { part as f64 / (self.play + self.rebuffering) as f64 }
    }

    pub(crate) fn mean_restart(&self) -> Option<i64> {
        self.restart_total.checked_div(self.restarts)
    }
}

/// The entries from the one that is in force at `time`, or all if none is yet.
#[inline]
fn in_force<T>(timeline: &[T], time: i64, time_of: impl Fn(&T) -> i64) -> &[T] {
    &timeline[timeline.partition_point(|entry| time_of(entry) <= time).saturating_sub(1)..]
}

impl WeightedSum {
    fn add(&mut self, rates: &[(i64, i32)], mut stretches: &[Stretch], from: i64, to: i64) {
        let mut rates = in_force(rates, from, |rate| rate.0);
        // Time before the first state entry counts as playable.
        let mut time = from;
        let mut rate = 0;
        let mut playable = true;
        while time < to {
            if let Some(entry) = rates.first().filter(|entry| entry.0 <= time) {
                rate = entry.1;
                rates = &rates[1..];
            }
            if let Some(entry) = stretches.first().filter(|entry| entry.time <= time) {
                playable = entry.playable;
                stretches = &stretches[1..];
            }
            let next_rate = rates.first().map_or(to, |entry| entry.0);
            let next_stretch = stretches.first().map_or(to, |entry| entry.time);
            let next = next_rate.min(next_stretch).min(to);
            if playable && rate > 0 {
                self.sum += i128::from(rate) * i128::from(next - time);
                self.weight += next - time;
            }
            time = next;
        }
    }

    pub(crate) fn mean(self) -> Option<i64> {
        // A division of 64 bits is faster, and the sum nearly always fits.
        (self.weight > 0).then(|| match i64::try_from(self.sum) {
            Ok(sum) => sum / self.weight,
            Err(_) => (self.sum / i128::from(self.weight)) as i64,
        })
    }
}
