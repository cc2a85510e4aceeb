//! A view as lines of JSON: its interval documents and its report.

mod description;
mod ids;
mod interval;
mod json;
mod report;
mod types;

use std::ops::Range;

pub(super) use description::ViewDescription;
pub(crate) use ids::{DocumentIds, IdOwners, Suffix, Suffixes, session_id_of};
pub(crate) use interval::{IntervalOutput, OutdatedDocuments, retract};
use json::MemberWriter;
pub(crate) use types::{FIELD_TYPES, REPORT_FIELD_TYPES};

use super::enrich::Enrichment;
use super::redaction::Redaction;
use super::rules::SessionRules;
use super::view::{LabelCursor, LabelVersion, View, ViewOutcome};

/// Why a view is over. The numbers are the report's `ended_status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndStatus {
    Ended = 1,
    Expired = 2,
    OverLifetime = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ViewEnding {
    pub status: EndStatus,
    /// The last end event, or else the deadline.
    pub time: i64,
}

impl ViewEnding {
    /// Orders the documents that are made from the same records. Only a writer that has seen a
    /// heartbeat above the lifetime can tell that status.
    fn rank(ending: Option<Self>) -> u8 {
        match ending.map(|ending| ending.status) {
            None => 0,
            Some(EndStatus::Ended | EndStatus::Expired) => 1,
            Some(EndStatus::OverLifetime) => 2,
        }
    }

    /// The document's `expired`.
    fn expired(self) -> Option<i64> {
        (self.status != EndStatus::Ended).then_some(self.status as i64 - 1)
    }
}

/// Writes the output of one view, as it stands.
pub(crate) struct ViewWriter<'a> {
    view: &'a View<'a>,
    descriptions: Descriptions<'a>,
    /// The members `sid`, `sst` and `partial`.
    identity: Vec<u8>,
}

impl<'a> ViewWriter<'a> {
    pub(crate) fn new(
        view: &'a View<'a>,
        session_id: i64,
        enrichment: &'a Enrichment,
        rules: &'a SessionRules,
    ) -> Self {
        let mut identity = Vec::with_capacity(64);
        MemberWriter(&mut identity)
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
    last: Option<(LabelVersion, ViewDescription<'a>)>,
}

impl<'a> Descriptions<'a> {
    #[inline]
    fn at(&mut self, message: usize, times: Range<i64>) -> &ViewDescription<'a> {
        let version = self.labels.seek(message, times);
        self.last.take_if(|(last, _)| *last != version);
        let describe = || (version, ViewDescription::new(self.labels.labels(), self.enrichment, self.redaction));
        &self.last.get_or_insert_with(describe).1
    }
}

pub(super) fn outcome_name(outcome: ViewOutcome) -> &'static str {
    match outcome {
        ViewOutcome::EndedPlay => "eop",
        ViewOutcome::ExitBeforeStart => "ebvs",
        ViewOutcome::PlaybackFailure => "vpf",
        ViewOutcome::StartFailure => "vsf",
    }
}
