//! What a watched source remembers of one file.

use super::fingerprint::{Consumed, FileVersion, Head};
use crate::store::Object;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FileState {
    /// There is more to read now.
    Begun,
    /// It breaks off in a record, and may still be being written.
    Waiting,
    Done,
    /// It cannot be read, and a dead letter has said so.
    Unreadable,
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
