//! The memory and the local disk that all of a job's state shares in one process.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU32, AtomicUsize};

use parking_lot::{Condvar, Mutex};

use crate::changelog::Spool;
use crate::local::{DiskKeys, LocalStores};
use crate::{Changelog, StateLimits};

/// The flushed keys that keep their caches. A session's labels more than double its memory, and only spare
/// parsing its next heartbeat in full.
const MOST_CACHED_KEYS: usize = 50_000;

pub struct StateBackend {
    pub limits: StateLimits,
    spool: Arc<Spool>,
    stores: LocalStores,
    next_shard: AtomicU32,
    key_memory: Arc<KeyMemory>,
    /// The bytes that are reserved for sorting key ranges.
    range_memory: Mutex<u64>,
    range_memory_freed: Condvar,
}

impl StateBackend {
    /// It touches the disk only to remove what killed processes have left there.
    pub fn new(spill_dir: &Path, limits: StateLimits) -> Self {
        Self {
            limits,
            spool: Arc::new(Spool::new(spill_dir.into(), limits.changelogs)),
            stores: LocalStores::new(spill_dir, &limits),
            next_shard: AtomicU32::new(0),
            key_memory: Arc::new(KeyMemory { limit: limits.keys, used: 0.into(), shards: 0.into() }),
            range_memory: Mutex::new(0),
            range_memory_freed: Condvar::new(),
        }
    }

    pub fn changelog(&self) -> Changelog {
        Changelog::new(&self.spool)
    }

    /// A new shard's place on the disk.
    pub fn disk_keys(&self) -> DiskKeys {
        self.stores.shard(self.next_shard.fetch_add(1, Relaxed))
    }

    /// A new shard's share of the memory for keys.
    pub fn memory_account(&self) -> MemoryAccount {
        self.key_memory.shards.fetch_add(1, Relaxed);
        MemoryAccount { all: self.key_memory.clone(), used: 0, reported: 0, allowed: 0 }
    }

    /// The bytes that the local stores take on the disk.
    pub fn disk_used(&self) -> u64 {
        self.stores.disk_used()
    }

    /// Waits until there is memory to sort a key range of this size.
    pub fn reserve_for_range(&self, size: u64) -> RangeReservation<'_> {
        let bytes = (2 * size).min(self.limits.range_work);
        let mut reserved = self.range_memory.lock();
        self.range_memory_freed.wait_while(&mut reserved, |reserved| *reserved + bytes > self.limits.range_work);
        *reserved += bytes;
        RangeReservation { backend: self, bytes }
    }
}

/// Gives its memory back when it is dropped.
pub struct RangeReservation<'a> {
    backend: &'a StateBackend,
    bytes: u64,
}

impl Drop for RangeReservation<'_> {
    fn drop(&mut self) {
        *self.backend.range_memory.lock() -= self.bytes;
        self.backend.range_memory_freed.notify_all();
    }
}

struct KeyMemory {
    limit: usize,
    used: AtomicIsize,
    shards: AtomicUsize,
}

/// The memory that one shard's keys take. It may take what the others leave, and an equal share in any case.
pub struct MemoryAccount {
    all: Arc<KeyMemory>,
    used: isize,
    /// What the total has of `used`.
    reported: isize,
    /// It need not look at the total again until it uses more than this.
    allowed: isize,
}

impl MemoryAccount {
    /// Notes that something which took `before` bytes now takes `after`.
    #[inline]
    pub fn update(&mut self, before: usize, after: usize) {
        self.used += after as isize - before as isize;
    }

    /// Whether it must free memory.
    #[inline]
    pub fn is_over_limit(&mut self) -> bool {
        if self.used <= self.allowed {
            return false;
        }
        self.refresh();
        self.used > self.allowed
    }

    pub fn used(&self) -> usize {
        self.used.max(0) as usize
    }

    /// Its equal share of the memory.
    pub fn share(&self) -> usize {
        self.all.limit / self.all.shards.load(Relaxed).max(1)
    }

    /// Its equal share of the keys that may have caches.
    pub fn most_cached_keys(&self) -> usize {
        MOST_CACHED_KEYS / self.all.shards.load(Relaxed).max(1)
    }

    /// Tells the other shards what it uses, and learns what they leave.
    pub fn refresh(&mut self) {
        let change = self.used - std::mem::replace(&mut self.reported, self.used);
        let free = self.all.limit as isize - (self.all.used.fetch_add(change, Relaxed) + change);
        let share = self.share() as isize;
        // It goes in small steps, so that the shards together never take much more than there is.
        self.allowed = (self.used + free).max(share).min(self.used + share / 64);
    }
}

impl Drop for MemoryAccount {
    fn drop(&mut self) {
        self.all.used.fetch_sub(self.reported, Relaxed);
        self.all.shards.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(account: &mut MemoryAccount) -> isize {
        while !account.is_over_limit() {
            account.update(0, 100);
        }
        account.used
    }

    #[test]
    fn a_shard_takes_what_the_others_leave_and_gives_it_back_when_they_want_their_share() {
        let folder = tempfile::tempdir().unwrap();
        let backend = StateBackend::new(folder.path(), StateLimits { keys: 100_000, ..StateLimits::new(1 << 20, 2) });
        let (mut first, mut second) = (backend.memory_account(), backend.memory_account());
        assert_eq!((fill(&mut first), fill(&mut second)), (100_100, 50_100));
        first.refresh();
        while first.is_over_limit() {
            first.update(100, 0);
        }
        assert_eq!(first.used, 50_000);
        drop(second);
        assert_eq!(fill(&mut first), 100_100);
    }
}
