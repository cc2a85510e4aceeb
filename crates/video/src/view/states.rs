//! Classes each stretch of time by the player's state, and by the states that came before it.

use state::*;
use systole_core::binary::{Put, Reader};

use crate::stored::{TimeBase, pack_flags, unpack_flags};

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
    pub(super) state: u8,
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
    pub(super) played: i64,
}

impl Stretch {
    /// All play before `time`, which must not be after the stretch's end.
    #[inline]
    pub(super) fn played_before(&self, time: i64) -> i64 {
        self.played + if self.class == StretchClass::Play { time - self.time } else { 0 }
    }
}

/// What a view's state entries so far mean for later ones. They are classified in one pass, so that none looks back.
#[derive(Clone, Copy, Default)]
pub(super) struct StateClassifier {
    started: bool,
    stalled: bool,
    seek_or_ad_induced: bool,
    stall_is_counted: bool,
    last_state: Option<u8>,
    /// When the buffering began, while it is unbroken and came directly after a seek.
    restarting: Option<i64>,
    pub(super) first_play: Option<i64>,
    /// The time of the first playable state.
    pub(super) first_frame: Option<i64>,
    /// The first start and the last end of an ad before the first play.
    pub(super) ads_start: Option<i64>,
    pub(super) ads_end: Option<i64>,
}

impl StateClassifier {
    /// `has_played` says that there was play before the first entry.
    pub(super) fn new(has_played: bool) -> Self {
        Self { started: has_played, ..Self::default() }
    }

    /// Classifies the next entry. `played` is all play before it.
    #[inline(always)]
    pub(super) fn next(&mut self, time: i64, state: u8, played: i64) -> Stretch {
        let playable = matches!(state, PLAY | AD_START | AD_END | AD_BREAK_START | AD_BREAK_END);
        let buffering = matches!(state, BUFFER_START | BUFFER_COMPLETE);
        let seeking = matches!(state, SEEK_START | SEEK_COMPLETE);
        self.started |= state == PLAY;
        let class = match state {
            _ if !self.started => StretchClass::Nothing,
            PLAY => StretchClass::Play,
            _ if buffering => StretchClass::Rebuffering { connection_induced: !self.seek_or_ad_induced },
            SEEK_COMPLETE | AD_END | AD_BREAK_END if self.stalled => {
                StretchClass::Rebuffering { connection_induced: false }
            }
            _ => StretchClass::Nothing,
        };
        let is_stall = class == StretchClass::Rebuffering { connection_induced: true };
        let stretch = Stretch {
            time,
            state,
            class,
            playable,
            interrupts: state == BUFFER_START && self.last_state != Some(BUFFER_START),
            stalls: is_stall && !self.stall_is_counted,
            watched: if self.started {
                playable || buffering || seeking
            } else {
                !matches!(state, PAUSE | INTERRUPT | COMPLETE)
            },
            restart: self.restarting.filter(|_| state == PLAY).map(|began| time - began),
            played,
        };
        let after_seek = matches!(self.last_state, Some(SEEK_START | SEEK_COMPLETE));
        self.restarting = self.restarting.or(after_seek.then_some(time)).filter(|_| buffering);
        if playable || buffering {
            self.stalled = state == BUFFER_START;
        }
        self.stall_is_counted = is_stall || (self.stall_is_counted && !playable);
        if playable || seeking {
            self.seek_or_ad_induced = matches!(state, SEEK_START | SEEK_COMPLETE | AD_END | AD_BREAK_END);
        }
        self.last_state = Some(state);
        if playable && self.first_play.is_none() {
            self.note_start_up(time, state);
        }
        stretch
    }

    fn note_start_up(&mut self, time: i64, playable_state: u8) {
        self.first_frame.get_or_insert(time);
        match playable_state {
            PLAY => self.first_play = Some(time),
            AD_START => self.ads_start = self.ads_start.or(Some(time)),
            AD_END => self.ads_end = Some(time),
            _ => {}
        }
    }

    pub(super) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        out.push(pack_flags([self.started, self.stalled, self.seek_or_ad_induced, self.stall_is_counted]));
        out.put_optional(self.last_state.map(i64::from));
        for time in [self.restarting, self.first_play, self.first_frame, self.ads_start, self.ads_end] {
            base.put_optional(time, out);
        }
    }

    pub(super) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let [started, stalled, seek_or_ad_induced, stall_is_counted] = unpack_flags(reader.u8());
        Self {
            started,
            stalled,
            seek_or_ad_induced,
            stall_is_counted,
            last_state: reader.optional().map(|state| state as u8),
            restarting: base.read_optional(reader),
            first_play: base.read_optional(reader),
            first_frame: base.read_optional(reader),
            ads_start: base.read_optional(reader),
            ads_end: base.read_optional(reader),
        }
    }
}
