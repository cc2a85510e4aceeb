//! Cuts the keys of one range into parts of about equal size. It does no I/O.

use super::fold::FoldedKey;
use super::part::EntryCounts;

/// Entries that are about to become a part.
#[derive(Default)]
pub(super) struct PartDraft {
    /// The lowest hash of its key range.
    pub(super) range: u64,
    pub(super) bytes: Vec<u8>,
    pub(super) entries: EntryCounts,
}

pub(super) struct PartCutter {
    /// Whether the parts follow others of their range. If not, each begins a range of its own.
    has_earlier: bool,
    part_bytes: usize,
    /// It is held back, so that a small rest can be added to it.
    full: Option<PartDraft>,
    current: PartDraft,
    last_hash: Option<u64>,
}

impl PartCutter {
    pub(super) fn new(range: u64, has_earlier: bool, part_bytes: usize) -> Self {
        let current = PartDraft { range, ..PartDraft::default() };
        Self { has_earlier, part_bytes: part_bytes.max(1), full: None, current, last_hash: None }
    }

    /// Takes keys in order of hash. It may give a part that is complete.
    pub(super) fn add(&mut self, key: &FoldedKey<'_>) -> Option<PartDraft> {
        let is_new_hash = self.last_hash.replace(key.hash) != Some(key.hash);
        if is_new_hash && self.current.bytes.len() >= self.part_bytes && self.full.is_none() {
            let range = if self.has_earlier { self.current.range } else { key.hash };
            self.full = Some(std::mem::replace(&mut self.current, PartDraft { range, ..PartDraft::default() }));
        }
        key.encode(self.has_earlier, &mut self.current.bytes);
        self.current.entries += key.counts(self.has_earlier);
        self.full.take_if(|_| self.current.bytes.len() > self.part_bytes / 2)
    }

    /// Gives the last part, unless it is empty.
    pub(super) fn finish(self) -> Option<PartDraft> {
        let Some(mut full) = self.full else { return Some(self.current).filter(|last| !last.bytes.is_empty()) };
        full.bytes.extend(self.current.bytes);
        full.entries += self.current.entries;
        Some(full)
    }
}
