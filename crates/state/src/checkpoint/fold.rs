//! Reduces a sequence of entries to those that still count, key by key. It does no I/O.

use systole_core::binary::Reader;
use systole_core::routing::hash_key;

use super::part::{self, Entry, EntryCounts, SavedEntry};
use crate::BlockId;

/// Entries in order of their keys' hashes. Those of one key are together, and in the order that they were written in.
pub struct SortedEntries<'a> {
    /// Each entry's hash, and the bytes from its start on.
    entries: Vec<(u64, &'a [u8])>,
}

/// What a sequence of entries says about one key.
#[derive(Debug, Default)]
pub struct FoldedKey<'a> {
    pub hash: u64,
    pub key: &'a [u8],
    /// Whether it voids the entries before the sequence.
    was_deleted: bool,
    /// Its last whole state, if the sequence has one, and the changes after that. The last has the schedule.
    pub states: Vec<SavedEntry<'a>>,
    /// In order of their ids.
    pub blocks: Vec<(BlockId, &'a [u8])>,
    /// The blocks from before the sequence that it removes.
    removed_blocks: Vec<BlockId>,
}

impl<'a> SortedEntries<'a> {
    pub fn new(pieces: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut entries = Vec::new();
        for piece in pieces {
            let mut reader = Reader::new(piece);
            while !reader.is_empty() {
                let start = reader.rest();
                entries.push((hash_key(part::read(&mut reader).0), start));
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| key_of(a.1).cmp(key_of(b.1))));
        Self { entries }
    }

    /// Calls `visit` for each key, in order of hash.
    pub fn try_for_each<E>(&self, mut visit: impl FnMut(&FoldedKey<'a>) -> Result<(), E>) -> Result<(), E> {
        let mut folded = FoldedKey::default();
        for entries in self.entries.chunk_by(|a, b| a.0 == b.0 && key_of(a.1) == key_of(b.1)) {
            folded.clear();
            folded.was_deleted = false;
            for (hash, bytes) in entries {
                let (key, entry) = part::read(&mut Reader::new(bytes));
                folded.hash = *hash;
                folded.key = key;
                folded.add(entry);
            }
            visit(&folded)?;
        }
        Ok(())
    }
}

fn key_of(entry: &[u8]) -> &[u8] {
    Reader::new(entry).bytes()
}

impl<'a> FoldedKey<'a> {
    fn clear(&mut self) {
        self.states.clear();
        self.blocks.clear();
        self.removed_blocks.clear();
    }

    fn add(&mut self, entry: Entry<'a>) {
        match entry {
            Entry::Gone => {
                self.clear();
                self.was_deleted = true;
            }
            Entry::State(saved) => {
                if !saved.is_change {
                    self.states.clear();
                }
                if let Some(before) = self.states.last_mut() {
                    before.schedule = &[];
                }
                self.states.push(saved);
            }
            Entry::Block(id, bytes) => self.blocks.push((id, bytes)),
            Entry::BlockGone(id) => match self.blocks.binary_search_by_key(&id, |block| block.0) {
                Ok(index) => _ = self.blocks.remove(index),
                Err(_) => self.removed_blocks.push(id),
            },
        }
    }

    /// What [`FoldedKey::encode`] writes.
    pub(super) fn counts(&self, has_earlier: bool) -> EntryCounts {
        EntryCounts {
            keys: u64::from(!self.states.is_empty()),
            blocks: self.blocks.len() as u64,
            gone_keys: u64::from(has_earlier && self.was_deleted),
            gone_blocks: if has_earlier { self.removed_blocks.len() as u64 } else { 0 },
        }
    }

    /// Appends the entries that have the effect of all. `has_earlier` says whether they are to follow others.
    pub fn encode(&self, has_earlier: bool, part: &mut Vec<u8>) {
        if has_earlier && self.was_deleted {
            part::put(part, self.key, Entry::Gone);
        }
        for id in self.removed_blocks.iter().filter(|_| has_earlier) {
            part::put(part, self.key, Entry::BlockGone(*id));
        }
        for (id, bytes) in &self.blocks {
            part::put(part, self.key, Entry::Block(*id, bytes));
        }
        for saved in &self.states {
            part::put(part, self.key, Entry::State(*saved));
        }
    }
}
