//! Records in memory: their bytes in one arena, and a small entry for each that is sorted.

use std::cmp::Ordering;

use foldhash::HashMap;
use systole_core::prefetch::{SHARED_BYTES, prefer_huge_pages, prefetch};

use super::Rank;
use crate::Record;

/// How many records ahead a reader asks the processor to fetch.
const FETCH_AHEAD: usize = 8;

/// The most that is fetched ahead of a record.
const FETCH_BYTES: usize = 192;

/// A shared part in a [`SortBuffer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedId(u32);

impl From<SharedId> for u64 {
    fn from(id: SharedId) -> Self {
        id.0.into()
    }
}

#[derive(Clone, Copy)]
struct SortEntry {
    major: u64,
    minor: i64,
    partition: u32,
    /// Where the arena has the record: the id of its shared part, then its own part.
    at: u32,
}

impl SortEntry {
    #[inline]
    fn rank(&self) -> Rank {
        Rank { partition: self.partition, major: self.major, minor: self.minor }
    }
}

pub(super) struct SortBuffer {
    limit: usize,
    arena: Arena,
    entries: Vec<SortEntry>,
    /// Each hint's latest shared part, and its length.
    hints: HashMap<u64, (SharedId, u32)>,
    /// The most that the arena and the entries have held. That memory stays in use when they are cleared.
    peaks: (usize, usize),
}

impl SortBuffer {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, arena: Arena(Vec::new()), entries: Vec::new(), hints: HashMap::default(), peaks: (0, 0) }
    }

    #[inline]
    pub(super) fn recall(&self, hint: u64) -> Option<SharedId> {
        self.hints.get(&hint).map(|(id, _)| *id)
    }

    #[inline]
    pub(super) fn prefetch_hint(&self, hint: u64) {
        if let Some((id, length)) = self.hints.get(&hint) {
            self.arena.prefetch(id.0, (4 + *length as usize).min(SHARED_BYTES));
        }
    }

    #[inline]
    pub(super) fn shared(&self, id: SharedId) -> &[u8] {
        self.arena.string(id.0 as usize)
    }

    pub(super) fn share(&mut self, hint: Option<u64>, shared: &[u8]) -> SharedId {
        if self.arena.0.capacity() == 0 {
            // Reserve everything at once: untouched pages cost no memory, and growing would copy the used ones.
            self.arena.0.reserve_exact(self.limit + (4 << 20));
            self.entries.reserve_exact(self.limit / size_of::<SortEntry>());
            prefer_huge_pages(&mut self.arena.0);
        }
        let id = SharedId(self.arena.0.len() as u32);
        self.arena.push_string(shared);
        if let Some(hint) = hint {
            self.hints.insert(hint, (id, shared.len() as u32));
        }
        id
    }

    #[inline]
    pub(super) fn push(&mut self, rank: Rank, shared: SharedId, own: &[u8]) {
        let Rank { partition, major, minor } = rank;
        self.entries.push(SortEntry { major, minor, partition, at: self.arena.0.len() as u32 });
        self.arena.0.extend_from_slice(&shared.0.to_le_bytes());
        self.arena.push_string(own);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        let (arena, entries) = self.sizes();
        let hints = self.hints.capacity() * 2 * size_of::<u64>();
        arena.max(self.peaks.0) + entries.max(self.peaks.1) + hints >= self.limit
            && (arena > self.peaks.0 || entries > self.peaks.1)
    }

    pub(super) fn clear(&mut self) {
        let (arena, entries) = self.sizes();
        if arena + entries < self.limit / 2 {
            // Record sizes have changed, so the arena holds memory that the entries need, or the reverse.
            *self = Self::new(self.limit);
            return;
        }
        self.peaks = (self.peaks.0.max(arena), self.peaks.1.max(entries));
        self.arena.0.clear();
        self.entries.clear();
        self.hints.clear();
    }

    pub(super) fn sort(&mut self, break_tie: fn(Record<'_>, Record<'_>) -> Ordering) {
        self.entries.sort_unstable_by_key(SortEntry::rank);
        for tied in self.entries.chunk_by_mut(|a, b| a.rank() == b.rank()).filter(|tied| tied.len() > 1) {
            tied.sort_unstable_by(|a, b| break_tie(self.arena.record(a), self.arena.record(b)));
        }
    }

    /// The records of one partition of a sorted buffer.
    pub(super) fn partition(&self, partition: usize) -> BufferCursor<'_> {
        let start = self.entries.partition_point(|entry| (entry.partition as usize) < partition);
        let end = self.entries.partition_point(|entry| entry.partition as usize <= partition);
        BufferCursor { arena: &self.arena, entries: &self.entries[start..end], passed: 0 }
    }

    #[inline]
    fn sizes(&self) -> (usize, usize) {
        (self.arena.0.len(), size_of_val(self.entries.as_slice()))
    }
}

struct Arena(Vec<u8>);

impl Arena {
    #[inline]
    fn push_string(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        self.0.extend_from_slice(bytes);
    }

    #[inline]
    fn prefetch(&self, at: u32, most: usize) {
        let rest = &self.0[at as usize..];
        prefetch(&rest[..rest.len().min(most)]);
    }

    #[inline]
    fn number(&self, at: usize) -> u32 {
        self.0[at..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    #[inline]
    fn string(&self, at: usize) -> &[u8] {
        &self.0[at + 4..][..self.number(at) as usize]
    }

    #[inline]
    fn record(&self, entry: &SortEntry) -> Record<'_> {
        let at = entry.at as usize;
        Record { shared: self.string(self.number(at) as usize), own: self.string(at + 4) }
    }
}

/// A cursor over sorted records in memory. It starts before the first.
pub(super) struct BufferCursor<'a> {
    arena: &'a Arena,
    entries: &'a [SortEntry],
    passed: usize,
}

impl<'a> BufferCursor<'a> {
    #[inline]
    pub(super) fn advance(&mut self) -> bool {
        // Sorted order jumps about the arena, so each record would otherwise wait for memory.
        if let Some(later) = self.entries.get(self.passed + FETCH_AHEAD) {
            self.arena.prefetch(later.at, FETCH_BYTES);
        }
        // A record at half that distance is in the cache by now, so its shared part can be fetched too.
        if let Some([before, sooner]) = self.entries.get(self.passed + FETCH_AHEAD / 2..).and_then(<[_]>::first_chunk) {
            let shared = self.arena.number(sooner.at as usize);
            if shared != self.arena.number(before.at as usize) {
                self.arena.prefetch(shared, SHARED_BYTES / 2);
            }
        }
        self.passed += 1;
        self.passed <= self.entries.len()
    }

    #[inline]
    pub(super) fn rank(&self) -> Rank {
        self.entry().rank()
    }

    #[inline]
    pub(super) fn shared_id(&self) -> SharedId {
        SharedId(self.arena.number(self.entry().at as usize))
    }

    #[inline]
    pub(super) fn record(&self) -> Record<'a> {
        self.arena.record(self.entry())
    }

    #[inline]
    fn entry(&self) -> &'a SortEntry {
        &self.entries[self.passed - 1]
    }
}
