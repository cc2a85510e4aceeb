//! A key's state as JSON, for people to read.

use serde_json::{Map, Value, json};
use systole_core::Result;
use systole_state::Blocks;

use super::{OpenState, UnpackedState};
use crate::custom_labels::CustomLabels;
use crate::view::{LabelCursor, View};
use crate::wire::report::Facts;
use crate::wire::{Label, TimelineChange};

const SHOWN_LABELS: [Label; 4] = [Label::Asset, Label::Platform, Label::StreamType, Label::ConnectionType];

impl UnpackedState {
    /// `blocks` are the key's.
    pub fn describe(&self, blocks: &dyn Blocks) -> Result<Value> {
        let session = self.open.as_ref().map(|open| session(&open.whole_copy(Some(blocks))?)).transpose()?;
        let closed = self.closed.iter().map(|it| json!({"sst": it.extent.start, "remembered_until": it.until}));
        Ok(json!({"session": session, "closed": closed.collect::<Vec<_>>()}))
    }
}

fn session(open: &OpenState) -> Result<Value> {
    let views = open.whole_views()?;
    let entries = open.heartbeats.sessions().flat_map(|session| session.entries());
    let heartbeats = entries.map(|beat| {
        let changes: Vec<_> = TimelineChange::all(beat.changes, beat.time).map(change).collect();
        json!({"hbseq": beat.sequence, "time": beat.time, "changes": changes})
    });
    let mut session = json!({
        "sst": views.first().map(|view| view.extent.start),
        "last_arrival": open.clock(),
        "labels": views.last().map(labels),
        "heartbeats": heartbeats.collect::<Vec<_>>(),
    });
    if let Some(player) = &open.player {
        session["reports"] = player.log.reports().map(report).collect();
    }
    Ok(session)
}

fn change(change: TimelineChange<'_>) -> Value {
    without_nulls(json!({
        "time": change.time,
        "ps": change.state,
        "br": change.bitrate,
        "afps": change.frame_rate,
        "err": change.error.map(|error| String::from_utf8_lossy(error.code)),
        "isFatal": change.error.map(|error| error.fatal),
        "end": change.end.then_some(true),
    }))
}

fn report((facts, received): (Facts, i64)) -> Value {
    without_nulls(json!({
        "sn": Some(facts.sequence).filter(|sequence| *sequence >= 0),
        "ts": facts.time,
        "received": received,
        "event": format!("{:?}", facts.event),
        "state": facts.state.map(|state| format!("{state:?}")),
    }))
}

fn labels(view: &View<'_>) -> Map<String, Value> {
    let no_custom = CustomLabels::default();
    let mut cursor = LabelCursor::new(view, &no_custom);
    cursor.seek_last();
    let labels = cursor.labels().standard;
    SHOWN_LABELS.iter().filter_map(|&label| Some((label.name().to_owned(), labels.text(label)?.into()))).collect()
}

fn without_nulls(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    object
}
