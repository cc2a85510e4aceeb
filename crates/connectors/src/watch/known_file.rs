//! What a watched source remembers of one file.

use serde::Deserialize;

use super::fingerprint::{Consumed, FileVersion, Head};
use crate::store::Object;

/// Positions store its number, and those of version 1 its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FileState {
    /// There is more to read now.
    Begun = 0,
    /// It breaks off in a record, and may still be being written.
    Waiting = 1,
    Done = 2,
    /// It cannot be read, and a dead letter has said so.
    Unreadable = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KnownFile {
    pub(super) version: FileVersion,
    pub(super) state: FileState,
    pub(super) consumed: Consumed,
    pub(super) head: Option<Head>,
    /// When a listing first missed it.
    pub(super) gone_since: Option<i64>,
}

impl KnownFile {
    pub(super) fn skipped(object: &Object) -> Self {
        Self { state: FileState::Done, consumed: Consumed::Skipped(object.size), ..Self::new(object) }
    }

    pub(super) fn new(object: &Object) -> Self {
        let version = FileVersion::of(object);
        Self { version, state: FileState::Begun, consumed: Consumed::NOTHING, head: None, gone_since: None }
    }
}
