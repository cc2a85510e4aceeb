//! A session's heartbeats as maps from time to value, with each stretch of time classed.

use super::{Entry, Log};
use crate::jobs::heartbeats::wire::{Change, PlayerError};

const PLAY: u8 = 1;
const BUFFER_START: u8 = 6;
const BUFFER_COMPLETE: u8 = 7;
const SEEK_START: u8 = 8;
const SEEK_COMPLETE: u8 = 9;
const AD_START: u8 = 10;
const AD_END: u8 = 11;
const AD_BREAK_START: u8 = 14;
const AD_BREAK_END: u8 = 15;

/// A longer start-up is written as [`STARTUP_TOO_LONG`].
const MAX_STARTUP: i64 = 600_000;
const STARTUP_TOO_LONG: i64 = -3;

/// What the time from one state entry to the next counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Nothing,
    Play,
    Rebuffering { connection_induced: bool },
}

/// A state entry, with all that going back from it would find.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) time: i64,
    state: u8,
    pub(super) class: Class,
    pub(super) playable: bool,
    /// Whether it begins a run of buffering.
    pub(super) interrupts: bool,
    /// The length of the restart that it ends.
    pub(super) restart: Option<i64>,
    /// All play before it.
    played: i64,
}

/// How a session went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    EndedPlay,
    ExitBeforeStart,
    PlaybackFailure,
    StartFailure,
}

pub(crate) struct Timelines<'a> {
    /// In order of `T`, then `hbseq`.
    pub(crate) beats: Vec<Entry<'a>>,
    pub(super) stretches: Vec<Stretch>,
    pub(crate) bitrates: Vec<(i64, i32)>,
    pub(super) frame_rates: Vec<(i64, i32)>,
    /// In order of time.
    pub(crate) errors: Vec<(i64, PlayerError<'a>)>,
    /// No time after this is counted.
    pub(crate) horizon: i64,
    pub(super) first_play: Option<i64>,
    /// The time of the last end event.
    pub(crate) end: Option<i64>,
}

impl<'a> Timelines<'a> {
    pub(crate) fn new(log: &'a Log) -> Self {
        let mut beats: Vec<_> = log.entries().collect();
        let in_sequence = beats.is_sorted_by_key(|beat| beat.sequence);
        if !in_sequence {
            beats.sort_by_key(|beat| beat.sequence);
        }
        let room = 2 * beats.len() + 8;
        let (mut states, mut bitrates) = (Vec::with_capacity(room), Vec::with_capacity(room));
        let (mut frame_rates, mut errors, mut end) = (Vec::with_capacity(beats.len()), Vec::new(), None);
        for beat in &beats {
            for change in Change::all(beat.changes, beat.time) {
                push(&mut states, change.time, change.state);
                push(&mut bitrates, change.time, change.bitrate);
                push(&mut frame_rates, change.time, change.frame_rate);
                push(&mut errors, change.time, change.error);
                end = end.max(change.end.then_some(change.time));
            }
        }
        if !in_sequence {
            beats.sort_by_key(|beat| (beat.time, beat.sequence));
        }
        keep_last_of_each_ms(&mut states);
        keep_last_of_each_ms(&mut bitrates);
        keep_last_of_each_ms(&mut frame_rates);
        errors.sort_unstable_by_key(|(time, error)| (*time, error.sequence, error.code, !error.fatal));
        errors.dedup_by_key(|(time, error)| (*time, error.sequence, error.code));
        let horizon = states.last().map_or(i64::MIN, |last| last.0).max(log.newest_time());
        let first_play = states.iter().find(|entry| entry.1 == PLAY).map(|entry| entry.0);
        Self { beats, stretches: classify(&states), bitrates, frame_rates, errors, horizon, first_play, end }
    }

    pub(crate) fn outcome(&self) -> Outcome {
        match (self.first_play.is_some(), self.errors.iter().any(|(_, error)| error.fatal)) {
            (true, false) => Outcome::EndedPlay,
            (false, false) => Outcome::ExitBeforeStart,
            (true, true) => Outcome::PlaybackFailure,
            (false, true) => Outcome::StartFailure,
        }
    }

    /// Each state entry's time and state, and whether the time in it counts as rebuffering.
    pub(crate) fn states(&self) -> impl Iterator<Item = (i64, u8, bool)> {
        self.stretches.iter().map(|it| (it.time, it.state, matches!(it.class, Class::Rebuffering { .. })))
    }

    /// Whether a state entry lies before `time`.
    pub(crate) fn has_state_before(&self, time: i64) -> bool {
        self.stretches.first().is_some_and(|first| first.time < time)
    }

    /// All play before `time`.
    pub(crate) fn played_before(&self, time: i64) -> i64 {
        let time = time.min(self.horizon);
        let before = &self.stretches[..self.stretches.partition_point(|stretch| stretch.time < time)];
        before.last().map_or(0, |last| last.played + if last.class == Class::Play { time - last.time } else { 0 })
    }

    /// The start-up time of a session that began at `start`, unless it is negative or there was no play.
    ///
    /// `on_demand_platform` is the platform, in lower case, if the stream type is `VOD`.
    pub(crate) fn startup_time(&self, start: i64, on_demand_platform: &str) -> Option<i64> {
        let first_play = self.first_play?;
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

#[inline(always)]
fn push<T>(timeline: &mut Vec<(i64, T)>, time: i64, value: Option<T>) {
    if let Some(value) = value {
        timeline.push((time, value));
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

/// One pass forward, carrying what going back would find.
fn classify(states: &[(i64, u8)]) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::with_capacity(states.len());
    let (mut started, mut stalled, mut seek_or_ad_induced) = (false, false, false);
    // When the buffering began, while it is unbroken and came directly after a seek.
    let mut restarting = None;
    for &(time, state) in states {
        let last = stretches.last();
        let playable = matches!(state, PLAY | AD_START | AD_END | AD_BREAK_START | AD_BREAK_END);
        let buffering = matches!(state, BUFFER_START | BUFFER_COMPLETE);
        started |= state == PLAY;
        let class = match state {
            _ if !started => Class::Nothing,
            PLAY => Class::Play,
            BUFFER_START | BUFFER_COMPLETE => Class::Rebuffering { connection_induced: !seek_or_ad_induced },
            SEEK_COMPLETE | AD_END | AD_BREAK_END if stalled => Class::Rebuffering { connection_induced: false },
            _ => Class::Nothing,
        };
        let stretch = Stretch {
            time,
            state,
            class,
            playable,
            interrupts: state == BUFFER_START && last.is_none_or(|last| last.state != BUFFER_START),
            restart: restarting.filter(|_| state == PLAY).map(|began: i64| time - began),
            played: last.map_or(0, |last| last.played + if last.class == Class::Play { time - last.time } else { 0 }),
        };
        let after_seek = last.is_some_and(|last| matches!(last.state, SEEK_START | SEEK_COMPLETE));
        restarting = restarting.or(after_seek.then_some(time)).filter(|_| buffering);
        if playable || buffering {
            stalled = state == BUFFER_START;
        }
        if playable || matches!(state, SEEK_START | SEEK_COMPLETE) {
            seek_or_ad_induced = matches!(state, SEEK_START | SEEK_COMPLETE | AD_END | AD_BREAK_END);
        }
        stretches.push(stretch);
    }
    stretches
}
