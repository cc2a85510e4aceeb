//! A stage's keys are stored in ranges of their hashes. Each range has parts of its own, so it can be restored and
//! compacted alone, and in bounded memory. Ranges do not depend on the parallelism.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use systole_core::Result;
use systole_core::binary::Reader;
use systole_core::routing::hash_key;

use super::fold::SortedEntries;
use super::part::{self, Entry, EntryCounts, StatePart};
use super::{CheckpointFolder, Unusable, frame};
use crate::{Changelog, StateBackend};

/// The keys of one stage whose hashes lie in one range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub hashes: RangeInclusive<u64>,
    /// Oldest first.
    pub parts: Vec<StatePart>,
}

impl KeyRange {
    /// All the ranges of a stage, in order. They cover every hash.
    pub fn of_stage(parts: &[StatePart], stage: &str) -> Vec<Self> {
        let mut by_start = BTreeMap::from([(0, Vec::new())]);
        for part in parts.iter().filter(|part| part.stage == stage) {
            by_start.entry(part.range).or_default().push(part.clone());
        }
        let ends: Vec<_> = by_start.keys().skip(1).map(|next| next - 1).chain([u64::MAX]).collect();
        by_start.into_iter().zip(ends).map(|((start, parts), end)| Self { hashes: start..=end, parts }).collect()
    }

    /// The bytes in its parts.
    pub fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.size).sum()
    }

    /// Whether it is from a release that had no key ranges, and so may have any size.
    pub fn is_migrated(&self) -> bool {
        self.parts.iter().any(|part| part.format < frame::FORMAT)
    }

    /// Reads its parts, and `changes` after them. Nothing is kept after a failure, so it can be tried again.
    pub fn fetch(
        &self,
        folder: &CheckpointFolder,
        changes: Option<&Changelog>,
        backend: &StateBackend,
    ) -> Result<FetchedRange, Unusable> {
        let size = self.size() + changes.map_or(0, Changelog::size);
        let slices = size.div_ceil(backend.limits.key_range);
        if slices <= 2 {
            let mut pieces = Vec::new();
            each_piece(folder, &self.parts, changes, |piece| {
                pieces.push(piece.into_owned());
                Ok(())
            })?;
            return Ok(FetchedRange::InMemory(pieces));
        }
        let width = (self.hashes.end() - self.hashes.start()) / slices;
        let mut starts: Vec<_> = (0..slices).map(|slice| self.hashes.start() + slice * width).collect();
        starts.dedup();
        let mut partitioner = Partitioner::new(starts, backend);
        each_piece(folder, &self.parts, changes, |piece| {
            partitioner.add(&piece);
            partitioner.spill()
        })?;
        Ok(FetchedRange::Spilled(partitioner.ranges.into_iter().map(|range| range.entries).collect()))
    }
}

fn each_piece(
    folder: &CheckpointFolder,
    parts: &[StatePart],
    changes: Option<&Changelog>,
    mut visit: impl FnMut(Cow<'_, [u8]>) -> Result<()>,
) -> Result<(), Unusable> {
    folder.read(parts, |bytes| visit(bytes.into()))?;
    Ok(changes.into_iter().flat_map(Changelog::pieces).try_for_each(|piece| visit(piece?))?)
}

/// All the entries of a key range.
pub enum FetchedRange {
    InMemory(Vec<Vec<u8>>),
    /// A range that is too large to sort at once is cut into slices, in order of hash.
    Spilled(Vec<Changelog>),
}

impl FetchedRange {
    /// Calls `visit` with the entries of one slice of hashes after another.
    pub fn for_each_slice(&self, mut visit: impl FnMut(&SortedEntries<'_>) -> Result<()>) -> Result<()> {
        match self {
            Self::InMemory(pieces) => visit(&SortedEntries::new(pieces.iter().map(Vec::as_slice))),
            Self::Spilled(slices) => slices.iter().try_for_each(|slice| {
                let pieces = slice.pieces().collect::<Result<Vec<_>>>()?;
                visit(&SortedEntries::new(pieces.iter().map(|piece| &**piece)))
            }),
        }
    }
}

/// The new entries of one key range.
pub(super) struct RangeChanges {
    pub(super) entries: Changelog,
    /// It counts only what they say is gone.
    pub(super) counts: EntryCounts,
}

/// Distributes entries over key ranges.
pub(super) struct Partitioner {
    /// The lowest hash of each range, in order.
    starts: Vec<u64>,
    pub(super) ranges: Vec<RangeChanges>,
    /// The ranges that have enough entries to spill.
    full: Vec<usize>,
}

impl Partitioner {
    pub(super) fn new(starts: Vec<u64>, backend: &StateBackend) -> Self {
        let ranges = starts
            .iter()
            .map(|_| RangeChanges { entries: backend.changelog(), counts: EntryCounts::default() })
            .collect();
        Self { starts, ranges, full: Vec::new() }
    }

    /// [`Partitioner::spill`] must follow.
    pub(super) fn add(&mut self, entries: &[u8]) {
        let mut reader = Reader::new(entries);
        while !reader.is_empty() {
            let start = reader.rest();
            let (key, entry) = part::read(&mut reader);
            let hash = hash_key(key);
            let index = self.starts.partition_point(|start| *start <= hash).saturating_sub(1);
            let RangeChanges { entries, counts } = &mut self.ranges[index];
            counts.gone_keys += u64::from(matches!(entry, Entry::Gone));
            counts.gone_blocks += u64::from(matches!(entry, Entry::BlockGone(_)));
            let was_full = entries.should_spill();
            entries.tail().extend_from_slice(&start[..start.len() - reader.rest().len()]);
            if !was_full && entries.should_spill() {
                self.full.push(index);
            }
        }
    }

    /// After a failure it may be called again.
    pub(super) fn spill(&mut self) -> Result<()> {
        while let Some(&index) = self.full.last() {
            self.ranges[index].entries.spill()?;
            self.full.pop();
        }
        Ok(())
    }
}
