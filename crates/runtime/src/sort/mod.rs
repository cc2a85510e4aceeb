//! A parallel external sort.
//!
//! Each worker fills a [`Sorter`], which writes a sorted run to disk whenever its memory is
//! full. [`Sorted`] then merges any one partition out of all the runs, so that workers take
//! whole partitions and share nothing. Spill files have no name: however the process ends,
//! none is left behind.

mod buffer;
mod merge;
mod run;
#[cfg(test)]
mod tests;
mod transfer;

use std::cmp::Ordering;
use std::path::PathBuf;

use buffer::Buffer;
pub use buffer::SharedId;
use merge::{Cursor, merge};
use run::{Segment, SpillFile};
use systole_core::{Budget, Context, Result};
pub use transfer::Received;

use super::Record;

/// A record's place in the order: by partition, then `major`, then `minor`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub partition: u32,
    pub major: u64,
    pub minor: i64,
}

/// How one sort uses its budget.
#[derive(Clone)]
pub struct SortPlan {
    context: Context,
    partitions: usize,
    /// Orders records of equal rank.
    break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
    spill_dir: PathBuf,
    /// One worker's memory.
    memory: usize,
    /// The buffer of each run that is read or written.
    io_bytes: usize,
    /// The shared parts that the reader of a run remembers, so that they are stored only once.
    dictionary_bytes: usize,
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
    fn reserve(&self) -> usize {
        self.memory / 8
    }

    /// How many runs can be read at once in this much memory.
    fn fan_in(&self, memory: usize) -> usize {
        (memory / (self.io_bytes + self.dictionary_bytes)).max(2)
    }
}

/// One worker's share of a sort.
pub struct Sorter {
    plan: SortPlan,
    buffer: Buffer,
    file: Option<SpillFile>,
    /// For each run on disk, a segment for each partition.
    runs: Vec<Vec<Segment>>,
}

impl Sorter {
    pub fn new(plan: &SortPlan) -> Self {
        Self { plan: plan.clone(), buffer: Buffer::new(plan.memory - plan.reserve()), file: None, runs: Vec::new() }
    }

    /// The shared part last stored under `hint`, unless it has gone to disk.
    #[inline]
    pub fn recall(&self, hint: u64) -> Option<SharedId> {
        self.buffer.recall(hint)
    }

    /// Says that [`Sorter::recall`] will soon be asked for `hint`.
    #[inline]
    pub(crate) fn anticipate(&self, hint: u64) {
        self.buffer.anticipate(hint);
    }

    #[inline]
    pub fn shared(&self, id: SharedId) -> &[u8] {
        self.buffer.shared(id)
    }

    /// Stores a shared part. Its id is good until the next [`Sorter::make_room`].
    pub fn share(&mut self, hint: Option<u64>, shared: &[u8]) -> SharedId {
        self.buffer.share(hint, shared)
    }

    #[inline]
    pub fn push(&mut self, rank: Rank, shared: SharedId, own: &[u8]) {
        self.buffer.push(rank, shared, own);
    }

    /// Spills if memory is full. Call it between records.
    #[inline]
    pub fn make_room(&mut self) -> Result<()> {
        if self.buffer.is_full() { self.spill() } else { Ok(()) }
    }

    pub fn runs_on_disk(&self) -> usize {
        self.runs.len()
    }

    /// Sorts what is in memory. It stays there, unless the merge of `all_runs` needs the room.
    pub fn finish(&mut self, all_runs: usize) -> Result<()> {
        if all_runs > self.plan.fan_in(self.plan.reserve()) {
            self.spill()?;
            self.buffer = Buffer::new(0);
        } else {
            self.buffer.sort(self.plan.break_tie);
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        self.buffer.sort(self.plan.break_tie);
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(SpillFile::create(&self.plan)?),
        };
        let mut run = Vec::with_capacity(self.plan.partitions);
        for partition in 0..self.plan.partitions {
            let (mut writer, mut slice) = (file.segment(), self.buffer.partition(partition));
            while slice.advance() {
                writer.push(slice.rank(), slice.shared_id().into(), slice.record())?;
            }
            run.push(writer.finish()?);
        }
        self.runs.push(run);
        self.buffer.clear();
        Ok(())
    }
}

/// The finished sorters of all workers.
pub struct Sorted {
    plan: SortPlan,
    sorters: Vec<Sorter>,
}

impl Sorted {
    pub fn new(plan: SortPlan, sorters: Vec<Sorter>) -> Self {
        Self { plan, sorters }
    }

    /// Gives the records of one partition to `visit`, in order.
    pub fn merge(&self, partition: usize, mut visit: impl FnMut(Rank, Record<'_>) -> Result<()>) -> Result<()> {
        let runs = self.sorters.iter().flat_map(|sorter| &sorter.runs);
        let mut segments: Vec<_> = runs.map(|run| run[partition].clone()).filter(|part| !part.is_empty()).collect();
        let in_memory = self.sorters.iter().any(|sorter| !sorter.buffer.is_empty());
        let fan_in = self.plan.fan_in(if in_memory { self.plan.reserve() } else { self.plan.memory });
        while segments.len() > fan_in {
            // No more than it takes to get down to one pass, and the oldest first.
            let group = fan_in.min(segments.len() - fan_in + 1);
            let combined = self.combine(partition, segments.drain(..group))?;
            segments.push(combined);
        }
        let slices = self.sorters.iter().map(|sorter| Cursor::Memory(sorter.buffer.partition(partition)));
        let cursors = self.open(partition, segments).chain(slices).collect();
        merge(cursors, self.plan.break_tie, |rank, _, record| visit(rank, record))
    }

    fn combine(&self, partition: usize, segments: impl Iterator<Item = Segment>) -> Result<Segment> {
        let mut file = SpillFile::create(&self.plan)?;
        let mut writer = file.segment();
        let cursors = self.open(partition, segments).collect();
        merge(cursors, self.plan.break_tie, |rank, identity, record| writer.push(rank, identity, record))?;
        writer.finish()
    }

    fn open(&self, partition: usize, segments: impl IntoIterator<Item = Segment>) -> impl Iterator<Item = Cursor<'_>> {
        segments.into_iter().map(move |segment| Cursor::Disk(segment.open(&self.plan, partition)))
    }
}
