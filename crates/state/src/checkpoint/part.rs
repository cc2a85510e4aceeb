//! Files of saved keys. Each is a sequence of entries, and an entry says one thing about one key.

use serde::{Deserialize, Serialize};
use systole_core::binary::{Put, Reader};
use xxhash_rust::xxh3::xxh3_64;

use super::frame;
use crate::BlockId;

const GONE: u8 = 0;
const PRESENT: u8 = 1;
const UNFLUSHED: u8 = 2;
const CHANGE: u8 = 4;
const HAS_BLOCKS: u8 = 8;
const BLOCK: u8 = 16;
const BLOCK_GONE: u8 = 32;

/// A part, as a manifest knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatePart {
    pub name: String,
    /// The name of the stage whose keys it holds.
    pub stage: String,
    /// The lowest hash of the key range that it belongs to. That range ends where the stage's next one begins.
    #[serde(default)]
    pub(super) range: u64,
    /// It may be older than the manifest's, since parts are never rewritten.
    pub(super) format: u32,
    pub size: u64,
    #[serde(default)]
    pub(super) entries: EntryCounts,
    pub(super) checksum: String,
}

/// What a sequence of entries has. It tells how much of the entries before them is obsolete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct EntryCounts {
    pub(super) keys: u64,
    pub(super) blocks: u64,
    pub(super) gone_keys: u64,
    pub(super) gone_blocks: u64,
}

impl std::ops::AddAssign for EntryCounts {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.blocks += other.blocks;
        self.gone_keys += other.gone_keys;
        self.gone_blocks += other.gone_blocks;
    }
}

impl StatePart {
    /// A part of the first key range.
    pub fn new(name: String, stage: &str, bytes: &[u8]) -> Self {
        Self {
            name,
            stage: stage.into(),
            range: 0,
            format: frame::FORMAT,
            size: bytes.len() as u64,
            entries: EntryCounts::default(),
            checksum: checksum(bytes),
        }
    }

    pub(super) fn matches(&self, bytes: &[u8]) -> bool {
        self.size == bytes.len() as u64 && self.checksum == checksum(bytes)
    }
}

fn checksum(bytes: &[u8]) -> String {
    format!("{:016x}", xxh3_64(bytes))
}

/// What an entry says about its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    /// All its earlier entries are void.
    Gone,
    State(SavedEntry<'a>),
    Block(BlockId, &'a [u8]),
    BlockGone(BlockId),
}

/// A key's schedule and state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SavedEntry<'a> {
    /// For [`Schedule::decode`](crate::Schedule::decode).
    pub schedule: &'a [u8],
    /// Whether it has had a record since it was last flushed.
    pub unflushed: bool,
    /// The id of its next block.
    pub next_block: BlockId,
    /// Whether `state` is a change to what the entries before it give.
    pub is_change: bool,
    pub state: &'a [u8],
}

/// Appends an entry.
#[inline]
pub fn put(part: &mut Vec<u8>, key: &[u8], entry: Entry<'_>) {
    part.put_bytes(key);
    match entry {
        Entry::Gone => part.push(GONE),
        Entry::State(SavedEntry { schedule, unflushed, next_block, is_change, state }) => {
            let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
            part.push(
                PRESENT | flag(unflushed, UNFLUSHED) | flag(is_change, CHANGE) | flag(next_block > 0, HAS_BLOCKS),
            );
            if next_block > 0 {
                part.put_u64(next_block.into());
            }
            part.put_bytes(schedule);
            part.put_bytes(state);
        }
        Entry::Block(id, bytes) => {
            part.push(BLOCK);
            part.put_u64(id.into());
            part.put_bytes(bytes);
        }
        Entry::BlockGone(id) => {
            part.push(BLOCK_GONE);
            part.put_u64(id.into());
        }
    }
}

/// Reads one entry, with its key.
#[inline]
pub(super) fn read<'a>(reader: &mut Reader<'a>) -> (&'a [u8], Entry<'a>) {
    let key = reader.bytes();
    let entry = match reader.u8() {
        GONE => Entry::Gone,
        BLOCK => Entry::Block(reader.u64() as BlockId, reader.bytes()),
        BLOCK_GONE => Entry::BlockGone(reader.u64() as BlockId),
        flags => Entry::State(SavedEntry {
            next_block: if flags & HAS_BLOCKS != 0 { reader.u64() as BlockId } else { 0 },
            schedule: reader.bytes(),
            unflushed: flags & UNFLUSHED != 0,
            is_change: flags & CHANGE != 0,
            state: reader.bytes(),
        }),
    };
    (key, entry)
}

/// The entries of a part that has matched its checksum, each with its key.
pub fn entries(part: &[u8]) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
    let mut reader = Reader::new(part);
    std::iter::from_fn(move || (!reader.is_empty()).then(|| read(&mut reader)))
}
