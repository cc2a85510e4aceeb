//! A view as lines of JSON: its interval documents and its report.

mod description;
mod ids;
mod interval;
mod json;
mod redaction;
mod report;
mod types;

use std::ops::Range;

pub(super) use description::Description;
pub(crate) use ids::{Ids, Suffix, Suffixes, each_document};
pub(crate) use interval::{Changes, Series, retract};
use json::Members;
pub(crate) use redaction::Redaction;
pub(crate) use types::{FIELD_TYPES, REPORT_FIELD_TYPES};

use super::enrich::Enrichment;
use super::rules::Rules;
use super::view::{LabelCursor, LabelVersion, Outcome, View};

/// Why a view is over. The numbers are the report's `ended_status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Ended = 1,
    Expired = 2,
    OverLifetime = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    pub status: Status,
    /// The last end event, or else the deadline.
    pub time: i64,
}

impl Ending {
    /// Orders the documents that are made from the same records. Only a writer that has seen a
    /// heartbeat above the lifetime can tell that status.
    fn rank(ending: Option<Self>) -> u8 {
        match ending.map(|ending| ending.status) {
            None => 0,
            Some(Status::Ended | Status::Expired) => 1,
            Some(Status::OverLifetime) => 2,
        }
    }

    /// The document's `expired`.
    fn expired(self) -> Option<i64> {
        (self.status != Status::Ended).then_some(self.status as i64 - 1)
    }
}

/// Writes the output of one view, as it stands.
pub(crate) struct Writer<'a> {
    view: &'a View<'a>,
    descriptions: Descriptions<'a>,
    /// The members `sid`, `sst` and `partial`.
    identity: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(view: &'a View<'a>, session_id: i64, enrichment: &'a Enrichment, rules: &'a Rules) -> Self {
        let mut identity = Vec::with_capacity(64);
        Members(&mut identity)
            .integer("sid", session_id)
            .integer("sst", view.extent.start)
            .integer("partial", view.timelines.is_partial().then_some(1));
        let labels = LabelCursor::new(view, &rules.custom_labels);
        let descriptions = Descriptions { labels, enrichment, redaction: &rules.redaction, last: None };
        Self { view, descriptions, identity }
    }
}

/// Describes a view at its messages, and remembers the last description.
struct Descriptions<'a> {
    labels: LabelCursor<'a>,
    enrichment: &'a Enrichment,
    redaction: &'a Redaction,
    last: Option<(LabelVersion, Description<'a>)>,
}

impl<'a> Descriptions<'a> {
    #[inline]
    fn at(&mut self, message: usize, times: Range<i64>) -> &Description<'a> {
        let version = self.labels.seek(message, times);
        self.last.take_if(|(last, _)| *last != version);
        let describe = || (version, Description::new(self.labels.labels(), self.enrichment, self.redaction));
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
