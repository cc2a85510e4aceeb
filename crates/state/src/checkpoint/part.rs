//! Files of saved keys.
//!
//! An entry is the key and its flags and, unless the key is gone, its schedule and its state.

use serde::{Deserialize, Serialize};
use systole_core::binary::{Put, Reader};
use xxhash_rust::xxh3::xxh3_64;

use super::frame;

const GONE: u8 = 0;
const PRESENT: u8 = 1;
const UNFLUSHED: u8 = 2;
const CHANGE: u8 = 4;

/// A part, as a manifest knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatePart {
    pub name: String,
    /// The name of the stage whose keys it holds.
    pub stage: String,
    /// It may be older than the manifest's, since parts are never rewritten.
    pub(super) format: u32,
    pub size: u64,
    checksum: String,
}

impl StatePart {
    pub fn new(name: String, stage: &str, bytes: &[u8]) -> Self {
        Self { name, stage: stage.into(), format: frame::FORMAT, size: bytes.len() as u64, checksum: checksum(bytes) }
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
pub struct SavedEntry<'a> {
    /// For [`Schedule::decode`](crate::Schedule::decode).
    pub schedule: &'a [u8],
    /// Whether it has had a record since it was last flushed.
    pub unflushed: bool,
    /// Whether `state` is a change to what the entries before it give.
    pub is_change: bool,
    pub state: &'a [u8],
}

/// Appends an entry. Without `saved` it says that the key is gone.
pub fn put(part: &mut Vec<u8>, key: &[u8], saved: Option<SavedEntry<'_>>) {
    part.put_bytes(key);
    let Some(SavedEntry { schedule, unflushed, is_change, state }) = saved else { return part.push(GONE) };
    let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
    part.push(PRESENT | flag(unflushed, UNFLUSHED) | flag(is_change, CHANGE));
    part.put_bytes(schedule);
    part.put_bytes(state);
}

/// The entries of a part that has matched its checksum.
pub fn entries(part: &[u8]) -> impl Iterator<Item = (&[u8], Option<SavedEntry<'_>>)> {
    let mut reader = Reader::new(part);
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        let key = reader.bytes();
        let flags = reader.u8();
        if flags == GONE {
            return Some((key, None));
        }
        let saved = SavedEntry {
            schedule: reader.bytes(),
            unflushed: flags & UNFLUSHED != 0,
            is_change: flags & CHANGE != 0,
            state: reader.bytes(),
        };
        Some((key, Some(saved)))
    })
}
