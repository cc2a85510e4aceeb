//! How a run shares out the fifth of its memory that is for records on their way to the workers.

use systole_core::Budget;

/// A source's client needs about this much, for one fetch that is read and one that is under way.
const LEAST_PREFETCH: usize = 2 << 20;
const LEAST_PARTS: usize = 1 << 20;
const MOST_PARTS: usize = 16 << 20;
const LEAST_BATCHES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) struct InputMemory {
    /// One hundredth of the run's memory.
    percent: usize,
}

impl InputMemory {
    pub(super) fn of(budget: &Budget) -> Self {
        Self { percent: budget.memory / 100 }
    }

    /// The most readers that each of this many sources has room for.
    pub(super) fn most_readers(self, sources: usize) -> usize {
        self.prefetch(sources) / LEAST_PREFETCH
    }

    /// The bytes that each of this many clients may fetch ahead.
    pub(super) fn prefetch(self, clients: usize) -> usize {
        (9 * self.percent / clients.max(1)).max(LEAST_PREFETCH)
    }

    /// The bytes of shared parts that may stay in the cache although nothing uses them.
    pub(super) fn unused_parts(self) -> usize {
        (5 * self.percent).clamp(LEAST_PARTS, MOST_PARTS)
    }

    /// The bytes in the batches of each of this many senders, whether they are being filled or have been sent.
    pub(super) fn batches(self, senders: usize) -> usize {
        (4 * self.percent / senders.max(1)).max(LEAST_BATCHES)
    }

    /// The bytes in the chunks that each of this many readers has handed to decoding threads.
    pub(super) fn chunks(self, readers: usize) -> usize {
        2 * self.percent / readers.max(1)
    }
}
