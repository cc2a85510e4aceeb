//! All that is remembered of a key, and its stored form.

use std::ops::RangeInclusive;

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};
use systole_state::{Saved, State};

use crate::player::PlayerSession;
use crate::quality::KeyContributions;
use crate::rules::{IDLE_TIMEOUT, SessionRules};
use crate::session::{OpenSessions, Version1};
use crate::view::{Extent, InputKnowledge, View};

/// The version of the stored form. It also covers the forms of the sessions and of decoded records.
const VERSION: u8 = 2;

/// The most closed views that are remembered for one key.
const MAX_CLOSED: usize = 64;

#[derive(Default)]
pub struct KeyState {
    pub open: Option<Box<OpenState>>,
    /// Oldest first.
    pub(super) closed: Box<[ClosedView]>,
    /// Empty unless the job has a monitor. It is not stored.
    pub(super) contributions: KeyContributions,
}

/// The input of a key whose views have not closed. It is heartbeats or reports, but nothing forbids both.
#[derive(Default)]
pub struct OpenState {
    pub heartbeats: OpenSessions,
    pub player: Option<Box<PlayerSession>>,
    /// In order of their starts.
    pub(super) written: Vec<WrittenView>,
}

/// An open view, as its written documents have it.
#[derive(Clone, Copy)]
pub(super) struct WrittenView {
    pub(super) extent: Extent,
    pub(super) end: Option<i64>,
}

impl WrittenView {
    pub(super) fn of(view: &View<'_>) -> Self {
        Self { extent: view.extent, end: view.timelines.end }
    }
}

/// A view that has closed.
#[derive(Clone)]
pub(super) struct ClosedView {
    pub(super) extent: Extent,
    /// See [`View::heard`].
    pub(super) heard: RangeInclusive<i64>,
    /// The clock time at which it is forgotten.
    pub(super) until: i64,
}

impl OpenState {
    /// Its views, even those that a stream still holds back.
    pub fn views(&self) -> impl Iterator<Item = View<'_>> {
        self.heartbeats.views(true).chain(self.player.iter().flat_map(|player| player.views()))
    }

    /// The input of each of its sessions.
    pub(super) fn knowledge(&self) -> impl Iterator<Item = InputKnowledge> {
        let of_heartbeats = self.heartbeats.sessions().iter().map(|session| session.log.knowledge());
        of_heartbeats.chain(self.player.iter().map(|player| player.log.knowledge()))
    }

    /// When a session next closes, or gives up waiting.
    #[inline]
    pub(super) fn timer(&self, rules: &SessionRules, live: bool) -> Option<i64> {
        let of_player = self.player.as_ref().map(|player| player.timer(rules, live));
        [self.heartbeats.timer(rules, live), of_player].into_iter().flatten().min()
    }

    /// Takes out the sessions that close at `clock`.
    pub(super) fn take_due(&mut self, clock: i64, rules: &SessionRules, live: bool) -> Self {
        Self {
            heartbeats: self.heartbeats.take_due(clock, rules),
            player: self.player.take_if(|player| player.timer(rules, live) <= clock),
            written: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.heartbeats.sessions().is_empty() && self.player.is_none()
    }

    /// The engine's clock when its latest record came.
    pub fn clock(&self) -> Option<i64> {
        let of_heartbeats = self.heartbeats.sessions().iter().map(|session| session.clock);
        of_heartbeats.chain(self.player.as_ref().map(|player| player.clock)).max()
    }

    /// Whether what was loaded could have been saved.
    fn is_valid(&self) -> bool {
        self.heartbeats.sessions().iter().all(|session| session.log.is_valid())
            && self.player.as_ref().is_none_or(|player| player.log.is_valid())
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        self.heartbeats.save(out);
        out.put_list(self.player.as_slice(), |out, player| player.save(out));
        out.put_list(&self.written, |out, WrittenView { extent, end }| {
            save_extent(extent, out);
            out.put_optional(*end);
        });
    }

    /// Reads what [`OpenState::save`] wrote. The caller asks whether `reader` overran.
    pub fn load(reader: &mut Reader<'_>) -> Self {
        Self {
            heartbeats: OpenSessions::load(reader),
            player: (reader.u8() != 0).then(|| Box::new(PlayerSession::load(reader))),
            written: reader.list(|reader| WrittenView { extent: load_extent(reader), end: reader.optional() }),
        }
    }
}

impl KeyState {
    /// Whether a record of this time, by the player's clock, is of a view that has closed.
    #[inline]
    pub(super) fn has_closed(&self, time: i64) -> bool {
        self.closed.iter().any(|closed| closed.heard.contains(&time))
    }

    pub(super) fn remember(&mut self, views: impl Iterator<Item = ClosedView>) {
        let mut closed = std::mem::take(&mut self.closed).into_vec();
        closed.extend(views);
        closed.drain(..closed.len().saturating_sub(MAX_CLOSED));
        self.closed = closed.into();
    }

    pub(super) fn forget(&mut self, clock: i64) {
        if self.closed.iter().any(|closed| closed.until <= clock) {
            self.closed = self.closed.iter().filter(|closed| closed.until > clock).cloned().collect();
        }
    }

    /// When a session next needs attention or, without one, when the first closed view is forgotten.
    pub(super) fn timer(&self, rules: &SessionRules, live: bool) -> Option<i64> {
        let of_open = self.open.as_ref().and_then(|open| open.timer(rules, live));
        of_open.or_else(|| self.closed.iter().map(|closed| closed.until).min())
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend([VERSION, self.closed.len() as u8, self.open.is_some().into()]);
        for ClosedView { extent, heard, until } in &self.closed {
            save_extent(extent, out);
            for time in [heard.start(), heard.end(), until] {
                out.put_i64(time.wrapping_sub(extent.start));
            }
        }
        if let Some(open) = &self.open {
            open.save(out);
        }
    }

    pub fn decode(saved: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        let closed_count = reader.u8();
        let is_open = reader.u8() != 0;
        if version > VERSION {
            let message =
                format!("a session is stored in version {version}, but this release reads up to version {VERSION}");
            return Err(Error::failed(message));
        }
        let read_closed = if version < 2 { closed_of_version_1 } else { load_closed };
        let closed = (0..closed_count).map(|_| read_closed(&mut reader)).collect();
        let open =
            is_open.then(|| if version < 2 { open_of_version_1(&mut reader) } else { OpenState::load(&mut reader) });
        if reader.overran() || !reader.is_empty() {
            return Err(Error::failed("a stored session is damaged: its length does not fit its content"));
        }
        if !open.as_ref().is_none_or(OpenState::is_valid) {
            return Err(Error::failed("a stored session is damaged: its times are out of range or out of order"));
        }
        Ok(Self { open: open.map(Box::new), closed, contributions: KeyContributions::default() })
    }
}

impl State for KeyState {
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        self.encode(out);
        Ok(Saved::Whole)
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        *self = Self::decode(saved)?;
        Ok(())
    }
}

fn save_extent(Extent { start, first, last, own_ids }: &Extent, out: &mut Vec<u8>) {
    out.put_i64(*start);
    out.put_i64(first.wrapping_sub(*start));
    out.put_i64(last.wrapping_sub(*start));
    out.push((*own_ids).into());
}

fn load_extent(reader: &mut Reader<'_>) -> Extent {
    let start = reader.i64();
    let first = start.wrapping_add(reader.i64());
    let last = start.wrapping_add(reader.i64());
    Extent { start, first, last, own_ids: reader.u8() != 0 }
}

fn load_closed(reader: &mut Reader<'_>) -> ClosedView {
    let extent = load_extent(reader);
    let heard_from = extent.start.wrapping_add(reader.i64());
    let heard_until = extent.start.wrapping_add(reader.i64());
    let until = extent.start.wrapping_add(reader.i64());
    ClosedView { extent, heard: heard_from..=heard_until, until }
}

/// Version 1 kept only `sst`, and when it would be forgotten. With the default memory, that tells the last arrival.
fn closed_of_version_1(reader: &mut Reader<'_>) -> ClosedView {
    const DEFAULT_MEMORY: i64 = 3_600_000;
    let start = reader.i64();
    let until = reader.i64();
    let last_arrival = until.saturating_sub(DEFAULT_MEMORY + IDLE_TIMEOUT);
    let heard = start..=last_arrival.max(start.saturating_add(IDLE_TIMEOUT));
    ClosedView { extent: Extent { start, first: start, last: start, own_ids: false }, heard, until }
}

fn open_of_version_1(reader: &mut Reader<'_>) -> OpenState {
    let Version1 { sessions, written } = Version1::load(reader);
    let written = written.map(|(extent, end)| WrittenView { extent, end });
    OpenState { heartbeats: sessions, player: None, written: written.into_iter().collect() }
}
