//! A session as lines of JSON: its interval documents and its report.

mod description;
mod interval;
mod json;
mod redaction;
mod report;
mod types;

use std::borrow::Cow;

pub(super) use description::Description;
use json::Members;
pub(crate) use redaction::Redaction;
pub(crate) use types::FIELD_TYPES;

use super::enrich::Enrichment;
use super::session::{Log, Outcome, Session, Timelines};
use super::wire::Skeleton;

/// Why a session is over. The numbers are the report's `ended_status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Ended = 1,
    Expired = 2,
    OverLifetime = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    pub(crate) status: Status,
    /// The last end event, or else the deadline.
    pub(crate) time: i64,
}

impl Ending {
    /// The document's `expired`.
    fn expired(self) -> Option<i64> {
        (self.status != Status::Ended).then_some(self.status as i64 - 1)
    }
}

/// Writes the output of one session, as it stands.
pub(crate) struct Writer<'a> {
    session: &'a Session,
    timelines: &'a Timelines<'a>,
    descriptions: Descriptions<'a>,
    pub(crate) session_id: i64,
    /// `<sid>@<vid>`.
    key: &'a str,
    /// The same as the output has it.
    shown_key: Cow<'a, str>,
    /// What follows the key in the id at hand: `@` and a time.
    rest_of_id: String,
    /// Any id as JSON, up to its time.
    id_opening: Vec<u8>,
    /// The members `sid` and `sst`.
    identity: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(
        key: &'a str,
        session: &'a Session,
        timelines: &'a Timelines<'a>,
        enrichment: &'a Enrichment,
        redaction: &'a Redaction,
    ) -> Self {
        let shown_key = redaction.session(key);
        let session_id = Skeleton::new(session.log.skeleton(0)).session_id;
        let (mut id_opening, mut identity) = (Vec::with_capacity(key.len() + 8), Vec::with_capacity(64));
        Members(&mut id_opening).string(&shown_key);
        id_opening.pop();
        id_opening.push(b'@');
        Members(&mut identity).integer("sid", session_id).integer("sst", session.start);
        let descriptions = Descriptions { log: &session.log, enrichment, redaction, last: None };
        Self {
            session,
            timelines,
            descriptions,
            session_id,
            key,
            shown_key,
            rest_of_id: "@".into(),
            id_opening,
            identity,
        }
    }
}

/// Describes a log's skeletons, and remembers the last.
struct Descriptions<'a> {
    log: &'a Log,
    enrichment: &'a Enrichment,
    redaction: &'a Redaction,
    last: Option<(usize, Description<'a>)>,
}

impl<'a> Descriptions<'a> {
    #[inline]
    fn of(&mut self, skeleton: usize) -> &Description<'a> {
        self.last.take_if(|(last, _)| *last != skeleton);
        let describe = || (skeleton, Description::new(self.log.skeleton(skeleton), self.enrichment, self.redaction));
        &self.last.get_or_insert_with(describe).1
    }
}

pub(super) fn outcome_name(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::EndedPlay => "eop",
        Outcome::ExitBeforeStart => "ebvs",
        Outcome::PlaybackFailure => "vpf",
        Outcome::StartFailure => "vsf",
    }
}
