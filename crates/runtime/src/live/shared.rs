//! The shared parts that have been decoded, by their hints.
//!
//! A part is one allocation for all readers, the records in flight and the key's state. Once only this cache has it,
//! the next sweep of its map forgets it. Sweeps follow the bytes that are added, so unused parts take a bounded
//! amount of memory. They also follow time, so that the cache shrinks with the state.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

use foldhash::quality::RandomState;
use systole_core::prefetch::{prefetch_counts, prefetch_shared};

use super::part_table::PartTable;

/// Many small maps, so that neither a sweep nor growth holds a reader up, and readers seldom meet.
const MAPS: usize = 256;

/// What a part takes besides its bytes: the allocation's header and the map's entry.
const PART_OVERHEAD: usize = 96;

/// Sweeps pass over at most this many bytes in use for each byte that is added.
const MOST_SWEPT_PER_BYTE: usize = 16;

pub(super) struct SharedPartCache {
    maps: Box<[PartTable; MAPS]>,
    hasher: RandomState,
    sweeps: AtomicUsize,
    /// The bytes that may be added between two sweeps.
    step: usize,
    /// The bytes that may still be added before the next sweep.
    credit: AtomicIsize,
}

impl SharedPartCache {
    /// Every map is swept once for each `unused_bytes` that are added.
    pub(super) fn new(unused_bytes: usize) -> Self {
        Self {
            maps: Box::new(std::array::from_fn(|_| PartTable::default())),
            hasher: RandomState::default(),
            sweeps: AtomicUsize::new(0),
            step: unused_bytes.div_ceil(MAPS),
            credit: AtomicIsize::new(0),
        }
    }

    /// The map of a hint, and its key there.
    #[inline]
    fn place(&self, hint: u64) -> (&PartTable, u64) {
        let key = self.hasher.hash_one(hint);
        (&self.maps[key as usize % MAPS], key)
    }

    /// The part is about to be compared with a record, so all of it is fetched at once.
    #[inline]
    pub(super) fn get(&self, hint: u64) -> Option<Arc<[u8]>> {
        let (map, key) = self.place(hint);
        map.with(key, |shared| {
            prefetch_shared(shared);
            shared.clone()
        })
    }

    /// Has the processor fetch the slot of a hint, ahead of [`SharedPartCache::prefetch_part`].
    #[inline]
    pub(super) fn prefetch_slot(&self, hint: u64) {
        let (map, key) = self.place(hint);
        map.prefetch(key);
    }

    /// Has the processor fetch a part that is soon to be asked for.
    #[inline]
    pub(super) fn prefetch_part(&self, hint: u64) {
        let (map, key) = self.place(hint);
        map.with(key, |shared| {
            prefetch_counts(shared);
            prefetch_shared(shared);
        });
    }

    pub(super) fn insert(&self, hint: u64, shared: Arc<[u8]>) {
        let size = (shared.len() + PART_OVERHEAD) as isize;
        let (map, key) = self.place(hint);
        map.insert(key, shared);
        let mut credit = self.credit.fetch_sub(size, Relaxed) - size;
        while credit < 0 {
            let earned = self.step.max(self.sweep_some() / MOST_SWEPT_PER_BYTE) as isize;
            credit = self.credit.fetch_add(earned, Relaxed) + earned;
        }
    }

    /// Forgets what is no longer used in the next of the maps, and gives the bytes that are left there.
    pub(super) fn sweep_some(&self) -> usize {
        self.maps[self.sweeps.fetch_add(1, Relaxed) % MAPS].sweep()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1 << 20;

    fn bytes_in(parts: &SharedPartCache) -> usize {
        parts.maps.iter().map(PartTable::size).sum()
    }

    #[test]
    fn parts_in_use_are_kept_and_the_others_go_in_time() {
        let (parts, used) = (SharedPartCache::new(LIMIT), Arc::<[u8]>::from([7]));
        (0..100_000).for_each(|hint| parts.insert(hint, used.clone()));
        (0..MAPS).for_each(|_| _ = parts.sweep_some());
        assert!((0..100_000).all(|hint| parts.get(hint) == Some(used.clone())));
        (0..100_000).for_each(|hint| parts.insert(hint, [2].into()));
        (0..MAPS).for_each(|_| _ = parts.sweep_some());
        assert_eq!(bytes_in(&parts), 0);
    }

    #[test]
    fn unused_parts_of_any_size_keep_to_the_limit() {
        for size in [1, 1000, 300_000] {
            let parts = SharedPartCache::new(LIMIT);
            for hint in 0..10 * LIMIT / (size + PART_OVERHEAD) {
                let in_flight = Arc::<[u8]>::from(vec![0; size]);
                parts.insert(hint as u64, in_flight.clone());
                if hint % (1000 / size).max(1) == 0 {
                    assert!(bytes_in(&parts) <= LIMIT + 2 * size, "{} bytes in parts of {size}", bytes_in(&parts));
                }
            }
        }
    }

    #[test]
    fn a_state_far_beyond_the_limit_is_not_swept_over_and_over() {
        let (parts, used) = (SharedPartCache::new(LIMIT), Arc::<[u8]>::from([7; 1000]));
        (0..200_000).for_each(|hint| parts.insert(hint, used.clone()));
        assert!(parts.sweeps.load(Relaxed) < 80 * MAPS);
    }
}
