//! The stored form of a position: a version, a colon, then JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::engine::{Error, Result};

const VERSION: &str = "1:";

pub(crate) fn encode(position: &impl Serialize) -> String {
    // Positions are numbers, strings and maps with string keys, which always encode.
    format!("{VERSION}{}", serde_json::to_string(position).unwrap_or_default())
}

pub(crate) fn decode<T: DeserializeOwned>(partition: &str, text: &str) -> Result<T> {
    let action = format!("cannot read the checkpoint's position in {partition}");
    let json = text.strip_prefix(VERSION);
    let json = json.ok_or_else(|| Error::failed(format!("{action}: a later release wrote it")))?;
    serde_json::from_str(json).map_err(|cause| Error::caused(action, &cause))
}

/// The checkpoint names a partition that `source` cannot have.
pub(crate) fn foreign(partition: &str, source: &str) -> Error {
    Error::settings(format!(
        "the checkpoint holds a position in {partition}, which is no part of {source}; \
         go back to the earlier source, or start afresh with another checkpointEndpoint"
    ))
}

/// What an operator can do once the records at a position are gone.
pub(crate) const AFTER_A_GAP: &str = "To go on, start afresh with another checkpointEndpoint; \
    bootstrapEndpoint or a backfill can fill the gap from an archive";
