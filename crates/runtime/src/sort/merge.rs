//! Merges sorted cursors.

use std::cmp::Ordering;

use systole_core::Result;

use super::Rank;
use super::buffer::BufferCursor;
use super::run::SegmentReader;
use crate::Record;

pub(super) enum RunCursor<'a> {
    Memory(BufferCursor<'a>),
    Disk(SegmentReader<'a>),
}

impl RunCursor<'_> {
    /// Moves to the next record, and gives its rank.
    #[inline]
    fn advance(&mut self) -> Result<Option<Rank>> {
        Ok(match self {
            Self::Memory(slice) => slice.advance().then(|| slice.rank()),
            Self::Disk(reader) => reader.advance()?.then(|| reader.rank()),
        })
    }

    #[inline]
    fn record(&self) -> Record<'_> {
        match self {
            Self::Memory(slice) => slice.record(),
            Self::Disk(reader) => reader.record(),
        }
    }

    #[inline]
    fn identity(&self) -> u64 {
        match self {
            Self::Memory(slice) => slice.shared_id().into(),
            Self::Disk(reader) => reader.identity(),
        }
    }
}

/// Gives `visit` each record in order, with its rank and a number that identifies its shared part.
///
/// The heap is kept by hand since ties are settled by looking into the cursors, and since the
/// cursor on top mostly stays there, which then costs two comparisons.
pub(super) fn merge(
    mut cursors: Vec<RunCursor<'_>>,
    break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
    mut visit: impl FnMut(Rank, u64, Record<'_>) -> Result<()>,
) -> Result<()> {
    let order = |cursors: &[RunCursor<'_>], a: &(Rank, usize), b: &(Rank, usize)| {
        a.0.cmp(&b.0).then_with(|| break_tie(cursors[a.1].record(), cursors[b.1].record()))
    };
    let mut heap = Vec::with_capacity(cursors.len());
    for (index, cursor) in cursors.iter_mut().enumerate() {
        if let Some(rank) = cursor.advance()? {
            heap.push((rank, index));
        }
    }
    heap.sort_unstable_by(|a, b| order(&cursors, a, b));
    let count = cursors.len() as u64;
    while let Some(&(rank, index)) = heap.first() {
        let cursor = &mut cursors[index];
        visit(rank, cursor.identity() * count + index as u64, cursor.record())?;
        match cursor.advance()? {
            Some(rank) => heap[0].0 = rank,
            None => drop(heap.swap_remove(0)),
        }
        sift_down(&mut heap, |a, b| order(&cursors, a, b).is_lt());
    }
    Ok(())
}

#[inline]
fn sift_down<T>(heap: &mut [T], less: impl Fn(&T, &T) -> bool) {
    let mut parent = 0;
    while 2 * parent + 1 < heap.len() {
        let left = 2 * parent + 1;
        let right = left + 1;
        let child = if right < heap.len() && less(&heap[right], &heap[left]) { right } else { left };
        if !less(&heap[child], &heap[parent]) {
            return;
        }
        heap.swap(parent, child);
        parent = child;
    }
}
