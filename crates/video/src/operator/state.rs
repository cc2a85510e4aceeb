//! All that is remembered of a key, and its stored form.

use std::ops::RangeInclusive;

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};

use super::OpenState;
use super::written::{Written, WrittenView};
use crate::rules::{IDLE_TIMEOUT, SessionRules};
use crate::session::Version1;
use crate::stored::{TimeBase, check_length, damaged};
use crate::view::Extent;

/// The version of the stored form. It also covers the forms of the sessions, of their blocks and of decoded records.
const VERSION: u8 = 3;

/// The most closed views that are remembered for one key.
const MAX_CLOSED: usize = 64;

#[derive(Default)]
pub struct UnpackedState {
    pub open: Option<OpenState>,
    /// Oldest first.
    pub(super) closed: Box<[ClosedView]>,
}

/// A view that has closed.
#[derive(Clone)]
pub(super) struct ClosedView {
    pub(super) extent: Extent,
    /// See [`View::heard`](crate::view::View::heard).
    pub(super) heard: RangeInclusive<i64>,
    /// The clock time at which it is forgotten.
    pub(super) until: i64,
}

impl UnpackedState {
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
            extent.save(TimeBase(0), out);
            for time in [heard.start(), heard.end(), until] {
                out.put_i64(time.wrapping_sub(extent.start));
            }
        }
        if let Some(open) = &self.open {
            open.save(out);
        }
    }

    /// Whether [`UnpackedState::encode`] wrote these bytes of an open key.
    pub(super) fn is_open(encoded: &[u8]) -> bool {
        matches!(encoded, [_version, _closed_count, 1, ..])
    }

    /// Reads what this release or an earlier one has saved.
    pub fn decode(saved: &[u8]) -> Result<Self> {
        let state = Self::decode_unchecked(saved)?;
        if !state.open.as_ref().is_none_or(OpenState::is_valid) {
            return Err(damaged("its times are out of range or out of order"));
        }
        Ok(state)
    }

    /// The same for bytes that have not left the process, whose times need no check.
    pub(super) fn decode_unchecked(saved: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        let closed_count = reader.u8();
        let is_open = reader.u8() != 0;
        if !reader.overran() && version != 1 && version != VERSION {
            let message =
                format!("a session is stored in version {version}, but this release reads versions 1 and {VERSION}");
            return Err(Error::failed(message));
        }
        let read_closed = if version == 1 { closed_of_version_1 } else { load_closed };
        let closed = (0..closed_count).map(|_| read_closed(&mut reader)).collect();
        let open = match version {
            _ if !is_open => None,
            1 => Some(open_of_version_1(&mut reader)?),
            _ => Some(OpenState::load(&mut reader)),
        };
        check_length(&reader)?;
        Ok(Self { open, closed })
    }

    pub(super) fn heap_size(&self) -> usize {
        size_of_val(&*self.closed) + self.open.as_ref().map_or(0, OpenState::heap_size)
    }
}

fn load_closed(reader: &mut Reader<'_>) -> ClosedView {
    let extent = Extent::load(TimeBase(0), reader);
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

fn open_of_version_1(reader: &mut Reader<'_>) -> Result<OpenState> {
    let Version1 { sessions, written } = Version1::load(reader)?;
    let views = written.map(|(extent, end)| WrittenView { extent, end, outcome: None, first_labels: 0 });
    let written = Written { views: views.into_iter().collect(), ..Written::default() };
    Ok(OpenState { heartbeats: sessions, written, ..OpenState::default() })
}
