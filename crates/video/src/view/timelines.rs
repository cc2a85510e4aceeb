//! A view as maps from time to value, with each stretch of time classed.

use systole_core::binary::Put;

use super::ViewSummary;
use super::states::{StateClassifier, Stretch, StretchClass};
use crate::rules::IntervalLength;
use crate::wire::PlayerError;

/// A longer start-up is written as [`STARTUP_TOO_LONG`].
const MAX_STARTUP: i64 = 600_000;
const STARTUP_TOO_LONG: i64 = -3;

/// How a view went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ViewOutcome {
    EndedPlay,
    ExitBeforeStart,
    PlaybackFailure,
    StartFailure,
}

/// A heartbeat or a report.
#[derive(Clone, Copy)]
pub(crate) struct ViewMessage {
    pub time: i64,
    pub(crate) sequence: i32,
    /// The index of its shared part.
    pub(crate) shared: usize,
}

/// What a view's messages say. Values are in the order that they apply in: of two at one ms, the later stands.
#[derive(Default)]
pub(crate) struct TimelineEntries<'a> {
    /// In order of time, and not empty.
    pub messages: Vec<ViewMessage>,
    pub states: Vec<(i64, u8)>,
    pub(crate) bitrates: Vec<(i64, i32)>,
    pub(crate) frame_rates: Vec<(i64, i32)>,
    pub(crate) errors: Vec<(i64, PlayerError<'a>)>,
    /// When the view ended.
    pub end: Option<i64>,
    /// Stands for its earlier messages, and for all the values before its cut.
    pub(crate) summary: Option<&'a ViewSummary>,
}

/// Whether a view is known from the wish to play on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Beginning {
    Known,
    /// The view is partial. `has_played` says that it must have played before, whatever its states.
    Unknown {
        has_played: bool,
    },
}

/// With a summary, it holds what is in force at the summary's cut and all that follows.
pub(crate) struct Timelines<'a> {
    pub(crate) summary: Option<&'a ViewSummary>,
    /// The wish to play or, in a partial view, the first message.
    pub(super) start: i64,
    pub(crate) beginning: Beginning,
    /// In order of time, and not empty.
    pub messages: Vec<ViewMessage>,
    pub(super) stretches: Vec<Stretch>,
    pub(crate) bitrates: Vec<(i64, i32)>,
    pub(super) frame_rates: Vec<(i64, i32)>,
    /// In order of time.
    pub(crate) errors: Vec<(i64, PlayerError<'a>)>,
    /// No time after this is counted.
    pub(crate) horizon: i64,
    /// No time after this is watched: it is the end, the first fatal error or the horizon.
    pub(super) watched_until: i64,
    pub(super) first_fatal: Option<i64>,
    /// As it is after the last state entry.
    pub(super) classifier: StateClassifier,
    /// When the view ended.
    pub end: Option<i64>,
}

impl<'a> Timelines<'a> {
    pub(crate) fn new(start: i64, beginning: Beginning, entries: TimelineEntries<'a>) -> Self {
        let TimelineEntries { messages, mut states, mut bitrates, mut frame_rates, mut errors, mut end, summary } =
            entries;
        keep_last_of_each_ms(&mut states);
        keep_last_of_each_ms(&mut bitrates);
        keep_last_of_each_ms(&mut frame_rates);
        errors.sort_unstable_by_key(|(time, error)| (*time, error.sequence, error.code, !error.fatal));
        errors.dedup_by_key(|(time, error)| (*time, error.sequence, error.code));
        let mut classifier = StateClassifier::new(beginning == Beginning::Unknown { has_played: true });
        let mut played = 0;
        if let Some(summary) = summary {
            let rate_at_cut = |rate: Option<i32>| rate.map(|rate| (summary.cut - 1, rate));
            replace_before(&mut states, summary.cut, summary.state);
            replace_before(&mut bitrates, summary.cut, rate_at_cut(summary.bitrate));
            replace_before(&mut frame_rates, summary.cut, rate_at_cut(summary.frame_rate));
            replace_before(&mut errors, summary.cut, None);
            end = end.max(summary.end);
            classifier = summary.classifier;
            played = summary.played;
        } else if beginning != Beginning::Known {
            // The first message may tell of earlier times. What they left in force counts from the start.
            let before = states.partition_point(|entry| entry.0 <= start);
            states.drain(..before.saturating_sub(1));
            for (time, _) in &mut states {
                *time = start.max(*time);
            }
            for (time, _) in &mut errors {
                *time = start.max(*time);
            }
        }
        // Most heartbeats repeat the rates in force.
        bitrates.dedup_by_key(|(_, rate)| *rate);
        frame_rates.dedup_by_key(|(_, rate)| *rate);
        let newest = messages.last().map_or(start, |message| message.time);
        let horizon = states.last().map_or(newest, |last| last.0.max(newest));
        let first_fatal = errors.iter().find(|(_, error)| error.fatal).map(|(time, _)| *time);
        let first_fatal = summary.and_then(|summary| summary.first_fatal).or(first_fatal);
        let mut stretches: Vec<Stretch> = Vec::with_capacity(states.len());
        for (time, state) in states {
            let played = stretches.last().map_or(played, |last| last.played_before(time));
            stretches.push(classifier.next(time, state, played));
        }
        Self {
            summary,
            start,
            beginning,
            horizon,
            watched_until: [end, first_fatal].into_iter().flatten().fold(horizon, i64::min),
            first_fatal,
            classifier,
            messages,
            stretches,
            bitrates,
            frame_rates,
            errors,
            end,
        }
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.beginning != Beginning::Known
    }

    /// A partial view has none if it was seen neither to play nor to fail.
    pub(crate) fn outcome(&self) -> Option<ViewOutcome> {
        let played = self.classifier.first_play.is_some() || self.beginning == Beginning::Unknown { has_played: true };
        match (played, self.first_fatal.is_some()) {
            (true, false) => Some(ViewOutcome::EndedPlay),
            (false, false) => (!self.is_partial()).then_some(ViewOutcome::ExitBeforeStart),
            (true, true) => Some(ViewOutcome::PlaybackFailure),
            (false, true) => Some(ViewOutcome::StartFailure),
        }
    }

    /// Each state entry's time and state, and whether the time in it counts as rebuffering.
    pub(crate) fn states(&self) -> impl Iterator<Item = (i64, u8, bool)> {
        self.stretches.iter().map(|it| (it.time, it.state, matches!(it.class, StretchClass::Rebuffering { .. })))
    }

    /// Appends all that it has up to the time `until`, for comparison.
    pub(crate) fn encode_until(&self, until: i64, out: &mut Vec<u8>) {
        let mut put = |kind: u8, time: i64, value: i64| {
            if time <= until {
                out.push(kind);
                out.put_i64(time.wrapping_sub(self.start));
                out.put_i64(value);
            }
        };
        for message in &self.messages {
            put(0, message.time, i64::from(message.sequence) << 16 | message.shared as i64);
        }
        for stretch in &self.stretches {
            put(1, stretch.time, stretch.state.into());
        }
        for (time, bitrate) in &self.bitrates {
            put(2, *time, (*bitrate).into());
        }
        for (time, error) in self.errors.iter().filter(|(time, _)| *time <= until) {
            out.put_i64(*time);
            out.put_bytes(error.code);
            out.push(error.fatal.into());
        }
        out.push(self.is_partial().into());
        out.push((self.beginning == Beginning::Unknown { has_played: true }).into());
        out.put_optional(self.end.filter(|end| *end < until));
    }

    pub(crate) fn has_played_before(&self, time: i64) -> bool {
        self.classifier.first_play.is_some_and(|first_play| first_play < time)
    }

    /// Whether a state entry lies before `time`.
    pub(crate) fn has_state_before(&self, time: i64) -> bool {
        self.stretches.first().is_some_and(|first| first.time < time)
    }

    /// The play before the interval of `first`, which no document counts.
    pub(crate) fn played_before_documents(&self, length: IntervalLength, first: i64) -> i64 {
        let summarised = self.summary.and_then(|summary| summary.interval(length));
        summarised.map_or_else(|| self.played_before(length.start_of(first)), |it| it.played_before_documents)
    }

    /// All play before `time`.
    pub(crate) fn played_before(&self, time: i64) -> i64 {
        let time = time.min(self.horizon);
        let before = &self.stretches[..self.stretches.partition_point(|stretch| stretch.time < time)];
        before.last().map_or(0, |last| last.played_before(time))
    }

    /// The start-up time, unless it is negative, there was no play or the view is partial.
    ///
    /// `on_demand_platform` is the platform, in lower case, if the stream type is `VOD`.
    pub(crate) fn startup_time(&self, on_demand_platform: &str) -> Option<i64> {
        let first_play = self.classifier.first_play.filter(|_| !self.is_partial())?;
        let start = self.start;
        let startup = match (self.classifier.ads_start, self.classifier.ads_end) {
            (_, Some(ads_end)) if on_demand_platform.contains("roku") => first_play - ads_end,
            (Some(ads_start), Some(ads_end)) if on_demand_platform.contains("osprey") && ads_end > ads_start => {
                first_play - start - (ads_end - ads_start)
            }
            _ => first_play - start,
        };
        (startup >= 0).then_some(if startup > MAX_STARTUP { STARTUP_TOO_LONG } else { startup })
    }
}

/// Puts entries in order of time. Of those at one ms, the one applied last stands.
fn keep_last_of_each_ms<T: Copy>(timeline: &mut Vec<(i64, T)>) {
    if !timeline.is_sorted_by_key(|entry| entry.0) {
        timeline.sort_by_key(|entry| entry.0);
    }
    timeline.dedup_by(|later, kept| {
        let same = later.0 == kept.0;
        if same {
            *kept = *later;
        }
        same
    });
}

/// Replaces the entries before `cut` by the one that is in force there.
fn replace_before<T>(timeline: &mut Vec<(i64, T)>, cut: i64, in_force: Option<(i64, T)>) {
    timeline.drain(..timeline.partition_point(|entry| entry.0 < cut));
    if let Some(entry) = in_force {
        timeline.insert(0, entry);
    }
}
