//! Stores what has changed in a stage's keys since the last checkpoint.

use systole_core::{Counter, Result, task_pool};

use super::compaction::{self, Increment};
use super::key_range::{KeyRange, Partitioner, RangeChanges};
use super::part::StatePart;
use super::part_cutter::{PartCutter, PartDraft};
use super::{CheckpointFolder, IO_THREADS, Unusable};
use crate::{Changelog, StateBackend};

/// Runs a step until it succeeds, or gives up.
pub type Retry<'a> = &'a (dyn Fn(&mut dyn FnMut() -> Result<()>) -> Result<()> + Sync);

/// Writes the parts of one stage, for one checkpoint.
pub struct StateWriter<'a> {
    pub folder: &'a CheckpointFolder,
    pub backend: &'a StateBackend,
    pub stage: &'a str,
    /// Gives a name that no part has had.
    pub new_name: &'a (dyn Fn() -> String + Sync),
    pub retry: Retry<'a>,
    /// Whether parts may be replaced. They may not while a restore has yet to read them.
    pub may_compact: bool,
    /// It counts the bytes that are stored.
    pub written: &'a Counter,
}

impl StateWriter<'_> {
    /// Gives the stage's parts in the new checkpoint. `parts` are those of the last one, of all stages.
    /// No key may be in two of `changes`.
    pub fn write(&self, parts: &[StatePart], changes: Vec<Changelog>) -> Result<Vec<StatePart>> {
        let mut ranges = KeyRange::of_stage(parts, self.stage);
        if self.may_compact {
            ranges = compaction::join_small(ranges, self.backend.limits.key_range);
        }
        let by_range = self.partition(&ranges, changes)?;
        let increment = |it: &RangeChanges| Increment { bytes: it.entries.size(), entries: it.counts };
        let kept = if self.may_compact {
            compaction::plan(&ranges, &by_range.iter().map(increment).collect::<Vec<_>>())
        } else {
            ranges.iter().map(|range| range.parts.len()).collect()
        };

        let mut parts = Vec::new();
        let mut tasks = Vec::new();
        for ((range, changes), kept) in ranges.into_iter().zip(by_range).zip(kept) {
            if changes.entries.size() == 0 && kept == range.parts.len() {
                parts.extend(range.parts);
            } else {
                tasks.push((range, changes.entries, kept));
            }
        }
        let write = |(range, changes, kept)| self.retried(|| self.write_range(&range, &changes, kept));
        for written in task_pool::map(IO_THREADS, tasks, write) {
            parts.extend(written?);
        }
        Ok(parts)
    }

    fn retried<T: Default>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        let mut value = T::default();
        (self.retry)(&mut || step().map(|outcome| value = outcome))?;
        Ok(value)
    }

    /// The changes are freed as they are distributed, so that they do not need twice their room on the disk.
    fn partition(&self, ranges: &[KeyRange], changes: Vec<Changelog>) -> Result<Vec<RangeChanges>> {
        let starts = ranges.iter().map(|range| *range.hashes.start()).collect();
        let mut partitioner = Partitioner::new(starts, self.backend);
        for mut changelog in changes {
            while changelog.size() > 0 {
                partitioner.add(&changelog.pop_piece()?);
                (self.retry)(&mut || partitioner.spill())?;
            }
        }
        Ok(partitioner.ranges)
    }

    /// Gives the first `kept` parts of a range, and those that take the place of the others and of `changes`.
    fn write_range(&self, range: &KeyRange, changes: &Changelog, kept: usize) -> Result<Vec<StatePart>> {
        let merged = KeyRange { hashes: range.hashes.clone(), parts: range.parts[kept..].to_vec() };
        let memory = self.backend.reserve_for_range(merged.size() + changes.size());
        let fetched = match merged.fetch(self.folder, Some(changes), self.backend) {
            Err(Unusable::Damaged(damage)) => {
                tracing::warn!("{damage}; the job goes on, but cannot be restarted until the file is put back");
                drop(memory);
                return self.write_range(range, changes, range.parts.len());
            }
            fetched => fetched?,
        };
        let mut parts = range.parts[..kept].to_vec();
        let part_bytes = (self.backend.limits.key_range / 2) as usize;
        let mut cutter = PartCutter::new(*range.hashes.start(), kept > 0, part_bytes);
        fetched.for_each_slice(|entries| {
            entries.try_for_each(|key| cutter.add(key).map_or(Ok(()), |draft| self.store(draft, &mut parts)))
        })?;
        cutter.finish().map_or(Ok(()), |draft| self.store(draft, &mut parts))?;
        Ok(parts)
    }

    fn store(&self, draft: PartDraft, parts: &mut Vec<StatePart>) -> Result<()> {
        let PartDraft { range, bytes, entries } = draft;
        let part = StatePart { range, entries, ..StatePart::new((self.new_name)(), self.stage, &bytes) };
        self.folder.store.create(&self.folder.part_key(&part.name), &bytes)?;
        self.written.add(part.size);
        parts.push(part);
        Ok(())
    }
}
