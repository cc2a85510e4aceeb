//! The stored form of a position: a version, a colon, then JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;
use systole_core::{Error, Result, ResultExt};

/// In version 1.
pub(crate) fn encode(position: &impl Serialize) -> String {
    encode_as(1, position)
}

pub(crate) fn encode_as(version: u32, position: &impl Serialize) -> String {
    // Positions are numbers, strings and maps with string keys, which always encode.
    format!("{version}:{}", serde_json::to_string(position).unwrap_or_default())
}

/// Of version 1.
pub(crate) fn decode<T: DeserializeOwned>(partition: &str, text: &str) -> Result<T> {
    decode_up_to(1, partition, text)
}

/// `T` must decode every version up to `newest`.
pub(crate) fn decode_up_to<T: DeserializeOwned>(newest: u32, partition: &str, text: &str) -> Result<T> {
    let action = format!("cannot read the checkpoint's position in {partition}");
    let json = (1..=newest).find_map(|version| text.strip_prefix(&format!("{version}:")));
    let json = json.ok_or_else(|| Error::failed(format!("{action}: a later release wrote it")))?;
    serde_json::from_str(json).context(action)
}

/// The checkpoint names a partition that `source` cannot have.
pub(crate) fn unknown_partition(partition: &str, source: &str) -> Error {
    Error::settings(format!(
        "the checkpoint holds a position in {partition}, which is no part of {source}; \
         go back to the earlier source, or start afresh with another checkpointEndpoint"
    ))
}

/// What an operator can do once the records at a position are gone.
pub(crate) const AFTER_A_GAP: &str = "To go on, start afresh with another checkpointEndpoint; \
    bootstrapEndpoint or a backfill can fill the gap from an archive";
