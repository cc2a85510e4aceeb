//! Converts checkpoints of format 1 to the present format as they are read. Nothing else knows format 1.
//!
//! A job of format 1 had one source, one stage and one timer for each key. Jobs that were built on the library kept
//! their own timer and their waiting records inside their state, and control commands had a file of their own.

use serde::Deserialize;
use serde_json::{Map, Value, json};
use systole_core::binary::{Put, Reader};
use systole_core::store::Store;
use systole_core::{Error, Origin, Place, Positions, Result};

use super::manifest::{BroadcastSnapshot, MAIN_SOURCE, MAIN_STAGE, Manifest};
use super::part::{self, Entry, SavedEntry};
use crate::{HeldRecord, KeyedRecord, Schedule};

/// Reads the body of a manifest of any format.
pub(super) fn manifest(format: u32, body: &str) -> serde_json::Result<Manifest> {
    if format > 1 {
        return serde_json::from_str(body);
    }
    let mut members: Map<String, Value> = serde_json::from_str(body)?;
    let mut source = Map::new();
    for name in ["positions", "clocks", "watermark", "file_clock"] {
        source.extend(members.remove_entry(name));
    }
    members.insert("sources".into(), json!({MAIN_SOURCE: source}));
    // The members of a group knew their job by the time of this manifest, which a group never changed.
    members.insert("job_id".into(), members.get("taken_at").cloned().unwrap_or_default());
    if let Some(relay) = members.remove("relay") {
        let source = json!({"positions": relay["positions"], "clocks": {}, "watermark": null});
        members.insert("repartitioning".into(), json!({"job": relay["job"], "sources": {MAIN_SOURCE: source}}));
    }
    let parts = members.get_mut("parts").and_then(Value::as_array_mut);
    for part in parts.into_iter().flatten().filter_map(Value::as_object_mut) {
        part.insert("stage".into(), MAIN_STAGE.into());
        part.insert("format".into(), format.into());
    }
    serde_json::from_value(members.into())
}

/// Gives a part of any format in the present one.
pub(super) fn part(format: u32, bytes: Vec<u8>) -> Vec<u8> {
    const GONE: u8 = 0;
    const UNFLUSHED: u8 = 2;
    const CHANGE: u8 = 4;

    if format > 1 {
        return bytes;
    }
    let mut converted = Vec::with_capacity(bytes.len());
    let mut reader = Reader::new(&bytes);
    while !reader.is_empty() {
        let key = reader.bytes();
        let tag = reader.u8();
        if tag == GONE {
            part::put(&mut converted, key, Entry::Gone);
            continue;
        }
        let mut schedule = Schedule::default();
        schedule.timers.default = Some(reader.i64());
        let state = reader.bytes();
        let of_job = state.strip_prefix(b"job\x01").map(|state| job_state(key, state, &mut schedule));
        let mut encoded = Vec::new();
        schedule.encode(&mut encoded);
        let saved = SavedEntry {
            schedule: &encoded,
            unflushed: tag & UNFLUSHED != 0,
            next_block: 0,
            is_change: tag & CHANGE != 0,
            state: of_job.as_deref().unwrap_or(state),
        };
        part::put(&mut converted, key, Entry::State(saved));
    }
    converted
}

/// Moves the timers and the waiting records of a library job's key to `schedule`, and gives the rest of its state.
/// The expiry becomes the default timer, and the job's timer the one with the empty name.
fn job_state(key: &[u8], state: &[u8], schedule: &mut Schedule) -> Vec<u8> {
    let optional = |time: i64| (time != i64::MIN).then_some(time);
    let mut reader = Reader::new(state);
    let json = reader.bytes();
    let timer = optional(reader.i64());
    let expires = optional(reader.i64());
    let results = reader.u64();
    schedule.timers.set_named("", timer);
    schedule.timers.default = expires;
    while !reader.is_empty() {
        let time = reader.i64();
        let body = reader.bytes();
        let origin = String::from_utf8_lossy(reader.bytes());
        let is_first = reader.u8() == 1;
        let mut record = Vec::new();
        KeyedRecord { key, time, is_first, body, ..KeyedRecord::default() }.encode(&mut record);
        schedule.hold(HeldRecord::new(parse_origin(&origin), &record));
    }
    let mut converted = b"job\x02".to_vec();
    converted.put_bytes(json);
    converted.put_optional(expires);
    converted.put_u64(results);
    converted
}

/// Format 1 has the origin of a waiting record as it is shown.
fn parse_origin(text: &str) -> Origin<'_> {
    let numbered = |word: &str, place: fn(u64) -> Place<'static>| {
        let (source, number) = text.rsplit_once(word)?;
        Some(Origin { source, place: place(number.parse().ok()?) })
    };
    numbered(" byte ", Place::Byte).or_else(|| numbered(" offset ", Place::Offset)).unwrap_or_else(|| {
        let (source, id) = text.rsplit_once(" id ").unwrap_or((text, ""));
        Origin { source, place: Place::Id(id) }
    })
}

/// Where format 1 kept what control commands had done.
const CONTROL_FILE: &str = "_control.json";

#[derive(Deserialize)]
struct ControlFile {
    source: String,
    positions: Option<Positions>,
    moved: Value,
}

/// The broadcast input of a job whose manifests do not have it yet.
pub fn broadcast(store: &dyn Store) -> Result<Option<BroadcastSnapshot>> {
    let Some(bytes) = store.get(CONTROL_FILE)? else { return Ok(None) };
    let ControlFile { source, positions, moved } = serde_json::from_slice(&bytes).map_err(|cause| {
        let place = store.locate(CONTROL_FILE);
        Error::failed(format!("cannot read {place}: {cause}; remove it to forget earlier commands"))
    })?;
    Ok(Some(BroadcastSnapshot { source, positions, state: moved }))
}

/// Removes what [`broadcast`] has read, once a manifest has it.
pub fn finish_broadcast(store: &dyn Store) -> Result<()> {
    store.delete(CONTROL_FILE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_shown_as_it_was() {
        for text in ["in/a byte 1.json byte 17", "carts-0 offset 4", "shardId-0 id 4959.2"] {
            assert_eq!(parse_origin(text).to_string(), text);
        }
    }
}
