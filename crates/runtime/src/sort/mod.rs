//! A parallel external sort.
//!
//! Each worker fills a [`Sorter`], which writes a sorted run to disk whenever its memory is
//! full. [`Sorted`] then merges any one partition out of all the runs, so that workers take
//! whole partitions and share nothing. Spill files have no name: however the process ends,
//! none is left behind.

mod buffer;
mod merge;
mod plan;
mod rank;
mod run;
pub(crate) mod stored;
#[cfg(test)]
mod tests;
mod transfer;

pub use buffer::SharedId;
use buffer::SortBuffer;
use merge::{RunCursor, merge};
pub use plan::SortPlan;
pub use rank::Rank;
use run::{RunSegment, SpillFile};
use systole_core::Result;
pub use transfer::ReceivedRuns;

use super::Record;

/// One worker's share of a sort.
pub struct Sorter {
    plan: SortPlan,
    buffer: SortBuffer,
    file: Option<SpillFile>,
    /// For each run on disk, a segment for each partition.
    runs: Vec<Vec<RunSegment>>,
}

impl Sorter {
    pub fn new(plan: &SortPlan) -> Self {
        Self { plan: plan.clone(), buffer: SortBuffer::new(plan.memory - plan.reserve()), file: None, runs: Vec::new() }
    }

    /// The shared part last stored under `hint`, unless it has gone to disk.
    #[inline]
    pub fn recall(&self, hint: u64) -> Option<SharedId> {
        self.buffer.recall(hint)
    }

    /// Says that [`Sorter::recall`] will soon be asked for `hint`.
    #[inline]
    pub(crate) fn prefetch_hint(&self, hint: u64) {
        self.buffer.prefetch_hint(hint);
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
            self.buffer = SortBuffer::new(0);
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
            let mut writer = file.segment();
            let mut slice = self.buffer.partition(partition);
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
            // Combine the oldest segments, and no more of them than it takes to finish in one pass.
            let group = fan_in.min(segments.len() - fan_in + 1);
            let combined = self.combine(partition, segments.drain(..group))?;
            segments.push(combined);
        }
        let slices = self.sorters.iter().map(|sorter| RunCursor::Memory(sorter.buffer.partition(partition)));
        let cursors = self.open(partition, segments).chain(slices).collect();
        merge(cursors, self.plan.break_tie, |rank, _, record| visit(rank, record))
    }

    fn combine(&self, partition: usize, segments: impl Iterator<Item = RunSegment>) -> Result<RunSegment> {
        let mut file = SpillFile::create(&self.plan)?;
        let mut writer = file.segment();
        let cursors = self.open(partition, segments).collect();
        merge(cursors, self.plan.break_tie, |rank, identity, record| writer.push(rank, identity, record))?;
        writer.finish()
    }

    fn open(
        &self,
        partition: usize,
        segments: impl IntoIterator<Item = RunSegment>,
    ) -> impl Iterator<Item = RunCursor<'_>> {
        segments.into_iter().map(move |segment| RunCursor::Disk(segment.open(&self.plan, partition)))
    }
}
