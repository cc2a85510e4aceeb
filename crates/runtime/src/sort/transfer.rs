//! Sorted runs on their way from the machines that read to those that merge. They travel as they are spilled.

use std::collections::BTreeMap;

use systole_core::{Error, Result};

use super::{RunSegment, SortBuffer, SortPlan, Sorted, Sorter, SpillFile};

const PIECE_BYTES: usize = 256 << 10;

impl Sorted {
    /// Gives every segment to `send` in pieces, each with its partition and whether it is the segment's first.
    pub fn export(self, mut send: impl FnMut(usize, bool, Vec<u8>) -> Result<()>) -> Result<()> {
        for mut sorter in self.sorters {
            if !sorter.buffer.is_empty() {
                sorter.spill()?;
            }
            // Free the buffer, since the receiver of the pieces needs the memory.
            sorter.buffer = SortBuffer::new(0);
            for (partition, segment) in sorter.runs.iter().flat_map(|run| run.iter().enumerate()) {
                for (index, piece) in segment.pieces(&self.plan, PIECE_BYTES).enumerate() {
                    send(partition, index == 0, piece?)?;
                }
            }
        }
        Ok(())
    }
}

/// The segments that others have exported.
pub struct ReceivedRuns {
    plan: SortPlan,
    file: SpillFile,
    segments: BTreeMap<usize, Vec<RunSegment>>,
    /// The sender and the partition of the last piece.
    last: Option<(u32, usize)>,
}

impl ReceivedRuns {
    pub fn new(plan: SortPlan) -> Result<Self> {
        Ok(Self { file: SpillFile::create(&plan)?, plan, segments: BTreeMap::new(), last: None })
    }

    /// Takes a piece. Those of one segment must follow one another.
    pub fn push(&mut self, sender: u32, partition: usize, is_first: bool, piece: &[u8]) -> Result<()> {
        if self.last.replace((sender, partition)) != Some((sender, partition)) && !is_first {
            return Err(Error::failed("the pieces of a sorted run have arrived out of order"));
        }
        let segments = self.segments.entry(partition).or_default();
        let before = if is_first { None } else { segments.pop() };
        segments.push(self.file.append(before, piece)?);
        Ok(())
    }

    /// The records of `partition`, as partition 0.
    pub fn take(&mut self, partition: usize) -> Sorted {
        let runs = self.segments.remove(&partition).into_iter().flatten().map(|segment| vec![segment]).collect();
        Sorted::new(
            self.plan.clone(),
            vec![Sorter { plan: self.plan.clone(), buffer: SortBuffer::new(0), file: None, runs }],
        )
    }
}
