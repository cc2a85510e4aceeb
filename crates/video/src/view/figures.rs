//! The metrics of one window of a view: an interval, or all of it.

use super::Timelines;
use super::timelines::{Stretch, StretchClass};

/// How often one error occurred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ErrorCount<'a> {
    pub(crate) code: &'a [u8],
    pub(crate) fatal: bool,
    pub count: usize,
}

/// Durations are in ms.
#[derive(Debug, Default)]
pub(crate) struct ViewFigures<'a> {
    pub(crate) play: i64,
    pub rebuffering: i64,
    /// The part of `rebuffering` that no seek or ad explains.
    pub(crate) connection_induced: i64,
    pub(crate) interrupts: i64,
    pub(crate) stalls: i64,
    pub(crate) watched: i64,
    /// From the wish to play to the first playable state, if that lies in the window.
    pub(crate) first_frame_time: Option<i64>,
    pub restarts: i64,
    pub(crate) restart_total: i64,
    pub bitrate: Option<i64>,
    pub(crate) frame_rate: Option<i64>,
    pub(crate) holds_first_play: bool,
    /// By code, and non-fatal first.
    pub(crate) errors: Vec<ErrorCount<'a>>,
}

impl<'a> ViewFigures<'a> {
    /// Stretches of time are clipped to `from..to`. Entries count from `from` up to and with `last`.
    pub(crate) fn new(timelines: &Timelines<'a>, from: i64, to: i64, last: i64) -> Self {
        let to = to.min(timelines.horizon);
        let stretches = in_force(&timelines.stretches, from, |stretch| stretch.time);
        let watched = |begin: i64, end: i64| {
            (end.min(to).min(timelines.watched_until) - begin.max(from).max(timelines.start)).max(0)
        };
        let first_state = timelines.stretches.first().map_or(to, |first| first.time);
        let first_frame = timelines.first_frame.filter(|time| (from.max(timelines.start)..=last).contains(time));
        let mut figures = Self {
            // Time before the first state is start-up, if the view began then.
            watched: if timelines.is_partial() { 0 } else { watched(from, first_state) },
            first_frame_time: first_frame.filter(|_| !timelines.is_partial()).map(|time| time - timelines.start),
            bitrate: playable_mean(&timelines.bitrates, stretches, from, to),
            frame_rate: playable_mean(&timelines.frame_rates, stretches, from, to),
            holds_first_play: timelines.first_play.is_some_and(|time| (from..=last).contains(&time)),
            errors: count_errors(timelines, from, last),
            ..Self::default()
        };
        for (index, stretch) in stretches.iter().enumerate().take_while(|(_, stretch)| stretch.time <= last) {
            let end = stretches.get(index + 1).map_or(to, |next| next.time.min(to));
            let length = (end - stretch.time.max(from)).max(0);
            match stretch.class {
                StretchClass::Nothing => {}
                StretchClass::Play => figures.play += length,
                StretchClass::Rebuffering { connection_induced } => {
                    figures.rebuffering += length;
                    if connection_induced {
                        figures.connection_induced += length;
                    }
                }
            }
            if stretch.watched {
                figures.watched += watched(stretch.time, end);
            }
            if stretch.time >= from {
                if stretch.stalls {
                    figures.stalls += 1;
                }
                if stretch.interrupts {
                    figures.interrupts += 1;
                }
                if let Some(length) = stretch.restart {
                    figures.restarts += 1;
                    figures.restart_total += length;
                }
            }
        }
        figures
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

/// The mean of a rate over the time in `from..to` when it is above 0 and the state is playable.
fn playable_mean(rates: &[(i64, i32)], mut stretches: &[Stretch], from: i64, to: i64) -> Option<i64> {
    let mut rates = in_force(rates, from, |rate| rate.0);
    // Time before the first state entry counts as playable.
    let mut time = from;
    let mut rate = 0;
    let mut playable = true;
    let mut sum = 0_i128;
    let mut weight = 0_i64;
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
            sum += i128::from(rate) * i128::from(next - time);
            weight += next - time;
        }
        time = next;
    }
    if weight <= 0 {
        return None;
    }
    // A division of 64 bits is faster, and the sum nearly always fits.
    Some(match i64::try_from(sum) {
        Ok(sum) => sum / weight,
        Err(_) => (sum / i128::from(weight)) as i64,
    })
}

fn count_errors<'a>(timelines: &Timelines<'a>, from: i64, last: i64) -> Vec<ErrorCount<'a>> {
    let later = &timelines.errors[timelines.errors.partition_point(|(time, _)| *time < from)..];
    let within = later.iter().take_while(|(time, _)| *time <= last);
    let mut errors: Vec<_> =
        within.map(|(_, error)| ErrorCount { code: error.code, fatal: error.fatal, count: 1 }).collect();
    errors.sort_unstable_by_key(|error| (error.code, error.fatal));
    errors.dedup_by(|later, kept| {
        let same = (later.code, later.fatal) == (kept.code, kept.fatal);
        if same {
            kept.count += 1;
        }
        same
    });
    errors
}
