//! The memory and buffer sizes of one sort.

use std::cmp::Ordering;
use std::path::PathBuf;

use systole_core::{Budget, Context};

use crate::Record;

/// How one sort uses its budget.
#[derive(Clone)]
pub struct SortPlan {
    pub(super) context: Context,
    pub(super) partitions: usize,
    /// Orders records of equal rank.
    pub(super) break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
    pub(super) spill_dir: PathBuf,
    /// One worker's memory.
    pub(super) memory: usize,
    /// The buffer of each run that is read or written.
    pub(super) io_bytes: usize,
    /// The shared parts that the reader of a run remembers, so that they are stored only once.
    pub(super) dictionary_bytes: usize,
}

impl SortPlan {
    /// `interleaved` says that records with the same shared part do not end up side by side.
    pub fn new(
        context: &Context,
        budget: &Budget,
        partitions: usize,
        interleaved: bool,
        break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
    ) -> Self {
        let memory = (budget.memory / budget.workers.max(1)).min(u32::MAX as usize / 2);
        Self {
            context: context.clone(),
            partitions,
            break_tie,
            spill_dir: budget.spill_dir.clone(),
            memory,
            io_bytes: (memory / 1024).clamp(16 << 10, 128 << 10),
            dictionary_bytes: if interleaved { memory / 96 } else { 0 },
        }
    }

    /// The part of a worker's memory that stays free of records, for merging.
    pub(super) fn reserve(&self) -> usize {
        self.memory / 8
    }

    /// How many runs can be read at once in this much memory.
    pub(super) fn fan_in(&self, memory: usize) -> usize {
        (memory / (self.io_bytes + self.dictionary_bytes)).max(2)
    }
}
