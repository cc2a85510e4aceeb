//! Files of saved keys.
//!
//! An entry is the key and a tag and, unless the key is gone, its timer and its state.

use serde::{Deserialize, Serialize};
use systole_core::binary::{Put, Reader};
use xxhash_rust::xxh3::xxh3_64;

const GONE: u8 = 0;
const FLUSHED: u8 = 1;
const UNFLUSHED: u8 = 2;

/// Added to a tag if the entry holds a change to the key's state, and not all of it.
const CHANGE: u8 = 4;

/// A part, as a manifest knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StatePart {
    pub name: String,
    pub size: u64,
    checksum: String,
}

impl StatePart {
    pub(super) fn new(name: String, bytes: &[u8]) -> Self {
        Self { name, size: bytes.len() as u64, checksum: checksum(bytes) }
    }

    pub(super) fn matches(&self, bytes: &[u8]) -> bool {
        self.size == bytes.len() as u64 && self.checksum == checksum(bytes)
    }
}

fn checksum(bytes: &[u8]) -> String {
    format!("{:016x}", xxh3_64(bytes))
}

/// All that a checkpoint has of a key.
#[derive(Clone, Copy)]
pub(crate) struct SavedEntry<'a> {
    pub timer: i64,
    /// Whether it has had a record since it was last flushed.
    pub(crate) unflushed: bool,
    /// Whether `state` is a change to what the entries before it give.
    pub is_change: bool,
    pub state: &'a [u8],
}

/// Appends an entry. Without `saved` it says that the key is gone.
pub(crate) fn put(part: &mut Vec<u8>, key: &[u8], saved: Option<SavedEntry<'_>>) {
    part.put_bytes(key);
    let Some(SavedEntry { timer, unflushed, is_change, state }) = saved else { return part.push(GONE) };
    let tag = if unflushed { UNFLUSHED } else { FLUSHED };
    part.push(if is_change { tag | CHANGE } else { tag });
    part.put_i64(timer);
    part.put_bytes(state);
}

/// The entries of a part that has matched its checksum.
pub(crate) fn entries(part: &[u8]) -> impl Iterator<Item = (&[u8], Option<SavedEntry<'_>>)> {
    let mut reader = Reader::new(part);
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        let key = reader.bytes();
        let tag = reader.u8();
        if tag == GONE {
            return Some((key, None));
        }
        let saved = SavedEntry {
            timer: reader.i64(),
            unflushed: tag & !CHANGE == UNFLUSHED,
            is_change: tag & CHANGE != 0,
            state: reader.bytes(),
        };
        Some((key, Some(saved)))
    })
}
