//! A view as maps from time to value, with each stretch of time classed.

use state::*;
use systole_core::binary::Put;

use crate::wire::PlayerError;

/// The player states that have a meaning, by their numbers in a heartbeat.
pub(crate) mod state {
    pub(crate) const PLAY: u8 = 1;
    pub(crate) const PAUSE: u8 = 2;
    pub(crate) const INTERRUPT: u8 = 3;
    pub(crate) const COMPLETE: u8 = 5;
    pub(crate) const BUFFER_START: u8 = 6;
    pub(crate) const BUFFER_COMPLETE: u8 = 7;
    pub(crate) const SEEK_START: u8 = 8;
    pub(crate) const SEEK_COMPLETE: u8 = 9;
    pub(crate) const AD_START: u8 = 10;
    pub(crate) const AD_END: u8 = 11;
    pub(crate) const INITIALISING: u8 = 12;
    pub(crate) const AD_BREAK_START: u8 = 14;
    pub(crate) const AD_BREAK_END: u8 = 15;
}

/// A longer start-up is written as [`STARTUP_TOO_LONG`].
const MAX_STARTUP: i64 = 600_000;
const STARTUP_TOO_LONG: i64 = -3;

/// What the time from one state entry to the next counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StretchClass {
    Nothing,
    Play,
    Rebuffering { connection_induced: bool },
}

/// The time from one state entry to the next, classified by the states that came before it.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) time: i64,
    state: u8,
    pub(super) class: StretchClass,
    pub(super) playable: bool,
    /// Whether it begins a run of buffering.
    pub(super) interrupts: bool,
    /// Whether it begins a stall: connection-induced rebuffering, for the first time since a playable state.
    pub(super) stalls: bool,
    /// Whether it is start-up, play, an ad, a stall or a seek.
    pub(super) watched: bool,
    /// The length of the restart that it ends.
    pub(super) restart: Option<i64>,
    /// All play before it.
    played: i64,
}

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

pub(crate) struct Timelines<'a> {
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
    pub(super) first_play: Option<i64>,
    /// The time of the first playable state.
    pub(super) first_frame: Option<i64>,
    /// When the view ended.
    pub end: Option<i64>,
}

impl<'a> Timelines<'a> {
    pub(crate) fn new(start: i64, beginning: Beginning, entries: TimelineEntries<'a>) -> Self {
        let TimelineEntries { messages, mut states, mut bitrates, mut frame_rates, mut errors, end } = entries;
        keep_last_of_each_ms(&mut states);
        keep_last_of_each_ms(&mut bitrates);
        keep_last_of_each_ms(&mut frame_rates);
        errors.sort_unstable_by_key(|(time, error)| (*time, error.sequence, error.code, !error.fatal));
        errors.dedup_by_key(|(time, error)| (*time, error.sequence, error.code));
        if beginning != Beginning::Known {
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
        let newest = messages.last().map_or(start, |message| message.time);
        let horizon = states.last().map_or(newest, |last| last.0.max(newest));
        let first_fatal = errors.iter().find(|(_, error)| error.fatal).map(|(time, _)| *time);
        let stretches = classify(&states, beginning == Beginning::Unknown { has_played: true });
        Self {
            start,
            beginning,
            horizon,
            watched_until: [end, first_fatal].into_iter().flatten().fold(horizon, i64::min),
            first_play: states.iter().find(|entry| entry.1 == PLAY).map(|entry| entry.0),
            first_frame: stretches.iter().find(|stretch| stretch.playable).map(|stretch| stretch.time),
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
        let played = self.first_play.is_some() || self.beginning == Beginning::Unknown { has_played: true };
        match (played, self.errors.iter().any(|(_, error)| error.fatal)) {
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

    /// Whether a state entry lies before `time`.
    pub(crate) fn has_state_before(&self, time: i64) -> bool {
        self.stretches.first().is_some_and(|first| first.time < time)
    }

    /// All play before `time`.
    pub(crate) fn played_before(&self, time: i64) -> i64 {
        let time = time.min(self.horizon);
        let before = &self.stretches[..self.stretches.partition_point(|stretch| stretch.time < time)];
        before
            .last()
            .map_or(0, |last| last.played + if last.class == StretchClass::Play { time - last.time } else { 0 })
    }

    /// The start-up time, unless it is negative, there was no play or the view is partial.
    ///
    /// `on_demand_platform` is the platform, in lower case, if the stream type is `VOD`.
    pub(crate) fn startup_time(&self, on_demand_platform: &str) -> Option<i64> {
        let first_play = self.first_play.filter(|_| !self.is_partial())?;
        let start = self.start;
        let before = self.stretches.iter().take_while(|stretch| stretch.time < first_play);
        let entries =
            |state: u8| before.clone().filter(move |stretch| stretch.state == state).map(|stretch| stretch.time);
        let startup = match (entries(AD_START).next(), entries(AD_END).last()) {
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

/// Classifies the stretches in one pass, so that none has to look back. `started` says that there was play before.
fn classify(states: &[(i64, u8)], mut started: bool) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::with_capacity(states.len());
    let mut stalled = false;
    let mut seek_or_ad_induced = false;
    let mut stall_is_counted = false;
    // When the buffering began, while it is unbroken and came directly after a seek.
    let mut restarting = None;
    for &(time, state) in states {
        let last = stretches.last();
        let playable = matches!(state, PLAY | AD_START | AD_END | AD_BREAK_START | AD_BREAK_END);
        let buffering = matches!(state, BUFFER_START | BUFFER_COMPLETE);
        started |= state == PLAY;
        let class = match state {
            _ if !started => StretchClass::Nothing,
            PLAY => StretchClass::Play,
            BUFFER_START | BUFFER_COMPLETE => StretchClass::Rebuffering { connection_induced: !seek_or_ad_induced },
            SEEK_COMPLETE | AD_END | AD_BREAK_END if stalled => StretchClass::Rebuffering { connection_induced: false },
            _ => StretchClass::Nothing,
        };
        let seeking = matches!(state, SEEK_START | SEEK_COMPLETE);
        let is_stall = class == StretchClass::Rebuffering { connection_induced: true };
        let stretch = Stretch {
            time,
            state,
            class,
            playable,
            interrupts: state == BUFFER_START && last.is_none_or(|last| last.state != BUFFER_START),
            stalls: is_stall && !stall_is_counted,
            watched: if started {
                playable || buffering || seeking
            } else {
                !matches!(state, PAUSE | INTERRUPT | COMPLETE)
            },
            restart: restarting.filter(|_| state == PLAY).map(|began: i64| time - began),
            played: last
                .map_or(0, |last| last.played + if last.class == StretchClass::Play { time - last.time } else { 0 }),
        };
        let after_seek = last.is_some_and(|last| matches!(last.state, SEEK_START | SEEK_COMPLETE));
        restarting = restarting.or(after_seek.then_some(time)).filter(|_| buffering);
        if playable || buffering {
            stalled = state == BUFFER_START;
        }
        stall_is_counted = is_stall || (stall_is_counted && !playable);
        if playable || seeking {
            seek_or_ad_induced = matches!(state, SEEK_START | SEEK_COMPLETE | AD_END | AD_BREAK_END);
        }
        stretches.push(stretch);
    }
    stretches
}
