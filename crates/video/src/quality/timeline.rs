//! One session, as it went.

use std::collections::BTreeMap;

use serde::Serialize;
use systole_core::Result;
use systole_core::binary::Reader;
use utoipa::ToSchema;

use super::sessions::{SessionCopy, SessionSource};
use crate::custom_labels::CustomLabels;
use crate::enrich::Enrichment;
use crate::operator::OpenState;
use crate::output::{ViewDescription, outcome_name};
use crate::redaction::Redaction;
use crate::view::{LabelCursor, View, ViewFigures};
use crate::wire::Label;

/// The newest entries that are given of each list.
const MAX_ENTRIES: usize = 2_000;

/// Longer labels and error codes are cut to this many characters.
const MAX_TEXT: usize = 255;

const LABELS: [Label; 7] = [
    Label::Asset,
    Label::StreamType,
    Label::Platform,
    Label::System,
    Label::DeviceType,
    Label::DeviceModel,
    Label::ConnectionType,
];

/// A session up to its newest heartbeat. Times are in ms since the epoch, by the player's clock.
#[derive(Serialize, ToSchema)]
#[schema(as = Session)]
pub struct SessionTimeline {
    /// As text, since it may exceed what a JavaScript number holds.
    pub sid: String,
    pub vid: String,
    pub source: SessionSource,
    /// `sst`.
    pub start: i64,
    /// The time of the newest heartbeat or change of state.
    pub end: i64,
    /// `eop`, `vpf`, `ebvs` or `vsf`, once it has ended or closed.
    pub outcome: Option<&'static str>,
    pub heartbeats: usize,
    /// The CDN and some labels of the newest heartbeat, by their names in a document.
    pub labels: BTreeMap<String, String>,
    /// Null if it has not played.
    pub startup_ms: Option<i64>,
    pub play_ms: i64,
    pub rebuffering_ms: i64,
    /// The mean, in kbit/s.
    pub bitrate: Option<i64>,
    /// Each lasts until the next.
    pub states: Vec<StateChange>,
    pub bitrates: Vec<BitrateChange>,
    pub errors: Vec<SessionError>,
    /// Whether one of these three lists had over 2,000 entries, and has lost its oldest.
    pub cut: bool,
}

#[derive(Serialize, ToSchema)]
pub struct StateChange {
    pub time: i64,
    /// The player state.
    pub ps: u8,
    /// Whether the time in it counts as rebuffering.
    pub rebuffering: bool,
}

#[derive(Serialize, ToSchema)]
pub struct BitrateChange {
    pub time: i64,
    /// In kbit/s.
    pub br: i32,
}

#[derive(Serialize, ToSchema)]
pub struct SessionError {
    pub time: i64,
    pub code: String,
    pub fatal: bool,
}

impl SessionTimeline {
    /// One for each view in a copy.
    pub(super) fn all(copy: &SessionCopy, enrichment: &Enrichment) -> Result<Vec<Self>> {
        let session = OpenState::load(&mut Reader::new(&copy.bytes));
        Ok(session.whole_views()?.iter().filter_map(|view| Self::new(copy, view, enrichment)).collect())
    }

    fn new(copy: &SessionCopy, view: &View<'_>, enrichment: &Enrichment) -> Option<Self> {
        let timelines = &view.timelines;
        let (sid, vid) = copy.key.split_once('@')?;
        let no_custom = CustomLabels::default();
        let no_redaction = Redaction::default();
        let mut cursor = LabelCursor::new(view, &no_custom);
        cursor.seek_last();
        let description = ViewDescription::new(cursor.labels(), enrichment, &no_redaction);
        let figures = ViewFigures::of_view(timelines, view.extent.last);
        let short = |text: &str| text.chars().take(MAX_TEXT).collect::<String>();
        let label = |label: Label| Some((label.name().to_owned(), short(&description.label(label)?)));
        let labels = LABELS.into_iter().filter_map(label).chain([("cdn".to_owned(), short(description.cdn()))]);

        let mut states: Vec<_> =
            timelines.states().map(|(time, ps, rebuffering)| StateChange { time, ps, rebuffering }).collect();
        states.dedup_by_key(|change| (change.ps, change.rebuffering));
        let mut bitrates: Vec<_> = timelines.bitrates.iter().map(|&(time, br)| BitrateChange { time, br }).collect();
        bitrates.dedup_by_key(|change| change.br);
        let errors = timelines.errors.iter().map(|(time, error)| SessionError {
            time: *time,
            code: short(&String::from_utf8_lossy(error.code)),
            fatal: error.fatal,
        });
        let is_over = timelines.end.is_some() || copy.source == SessionSource::Closed;
        Some(Self {
            sid: sid.to_owned(),
            vid: vid.to_owned(),
            source: copy.source,
            start: view.extent.start,
            end: timelines.horizon,
            outcome: timelines.outcome().filter(|_| is_over).map(outcome_name),
            heartbeats: timelines.messages.len(),
            labels: labels.collect(),
            startup_ms: timelines.startup_time(&description.on_demand_platform()).filter(|&it| it >= 0),
            play_ms: figures.sums.play,
            rebuffering_ms: figures.sums.rebuffering,
            bitrate: figures.sums.bitrate.mean(),
            cut: states.len().max(bitrates.len()).max(errors.len()) > MAX_ENTRIES,
            states: newest_of(states.into_iter()),
            bitrates: newest_of(bitrates.into_iter()),
            errors: newest_of(errors),
        })
    }
}

fn newest_of<T>(entries: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let excess = entries.len().saturating_sub(MAX_ENTRIES);
    entries.skip(excess).collect()
}
