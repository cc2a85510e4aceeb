//! All that is remembered of a key, and its stored form.

use serde_json::json;

use crate::engine::codec::{Put, Reader};
use crate::engine::{Error, Result};
use crate::jobs::heartbeats::quality::Ledger;
use crate::jobs::heartbeats::rules::Rules;
use crate::jobs::heartbeats::session::Session;
use crate::jobs::heartbeats::wire::{Change, Label, Skeleton};

/// The version of the stored form, which takes in that of the session and of decoded heartbeats.
const VERSION: u8 = 1;

/// A key that opens one session after another is remembered for no more than these.
const MAX_CLOSED: usize = 64;

#[derive(Default)]
pub(crate) struct KeyState {
    pub(crate) session: Option<Box<Session>>,
    /// Oldest first.
    closed: Box<[Closed]>,
    /// Empty unless the job has a monitor. It is not stored.
    pub(super) ledger: Ledger,
}

#[derive(Clone, Copy)]
struct Closed {
    start: i64,
    /// The clock time at which it is forgotten.
    until: i64,
}

impl KeyState {
    /// Whether a session with this `sst` has closed.
    #[inline]
    pub(super) fn has_closed(&self, start: i64) -> bool {
        self.closed.iter().any(|closed| closed.start == start)
    }

    pub(super) fn remember(&mut self, start: i64, until: i64) {
        let kept = &self.closed[usize::from(self.closed.len() == MAX_CLOSED)..];
        self.closed = [kept, &[Closed { start, until }]].concat().into();
    }

    pub(super) fn forget(&mut self, clock: i64) {
        if self.closed.iter().any(|closed| closed.until <= clock) {
            self.closed = self.closed.iter().copied().filter(|closed| closed.until > clock).collect();
        }
    }

    /// When the session closes or, without one, when the oldest memory ends.
    #[inline]
    pub(super) fn timer(&self, rules: &Rules) -> Option<i64> {
        let closes = self.session.as_ref().map(|session| rules.deadline(session.clock));
        closes.or_else(|| self.closed.first().map(|closed| closed.until))
    }

    pub(super) fn save(&self, out: &mut Vec<u8>) {
        out.extend([VERSION, self.closed.len() as u8, self.session.is_some().into()]);
        for Closed { start, until } in &self.closed {
            out.put_i64(*start);
            out.put_i64(*until);
        }
        if let Some(session) = &self.session {
            session.save(out);
        }
    }

    pub(crate) fn load(saved: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(saved);
        let (version, closed, has_session) = (reader.u8(), reader.u8(), reader.u8() != 0);
        if version > VERSION {
            let message =
                format!("a session is stored in version {version}, but this release reads up to version {VERSION}");
            return Err(Error::failed(message));
        }
        let closed = (0..closed).map(|_| Closed { start: reader.i64(), until: reader.i64() }).collect();
        let session = has_session.then(|| Box::new(Session::load(&mut reader)));
        if reader.overran() || !reader.is_empty() {
            return Err(Error::failed("a stored session is damaged: its length does not fit its content"));
        }
        Ok(Self { session, closed, ledger: Ledger::default() })
    }

    /// The state as JSON, for people to read.
    pub(crate) fn describe(&self) -> serde_json::Value {
        let closed = self.closed.iter().map(|closed| json!({"sst": closed.start, "remembered_until": closed.until}));
        json!({"session": self.session.as_deref().map(describe_session), "closed": closed.collect::<Vec<_>>()})
    }
}

fn describe_session(session: &Session) -> serde_json::Value {
    let change = |change: Change<'_>| {
        let mut values = json!({
            "time": change.time,
            "ps": change.state,
            "br": change.bitrate,
            "afps": change.frame_rate,
            "err": change.error.map(|error| String::from_utf8_lossy(error.code)),
            "isFatal": change.error.map(|error| error.fatal),
            "end": change.end.then_some(true),
        });
        values.as_object_mut().into_iter().for_each(|values| values.retain(|_, value| !value.is_null()));
        values
    };
    let heartbeats = session.log.entries().map(|beat| {
        let changes: Vec<_> = Change::all(beat.changes, beat.time).map(change).collect();
        json!({"hbseq": beat.sequence, "time": beat.time, "changes": changes})
    });
    let labels = session.log.entries().last().map(|newest| {
        let labels = Skeleton::new(session.log.skeleton(newest.skeleton)).labels();
        let shown = [Label::Asset, Label::Platform, Label::StreamType, Label::ConnectionType];
        shown
            .iter()
            .filter_map(|&label| Some((label.name().to_owned(), labels.text(label)?.into())))
            .collect::<serde_json::Map<_, _>>()
    });
    json!({
        "sst": (!session.log.is_empty()).then_some(session.start),
        "last_arrival": session.clock,
        "labels": labels,
        "held": session.held(),
        "heartbeats": heartbeats.collect::<Vec<_>>(),
    })
}
