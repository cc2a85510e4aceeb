//! The shared parts that the readers have decoded, by their hints.
//!
//! A part is one allocation for all readers, the records in flight and the key's state. It is
//! forgotten some time after only this cache has it, so this grows and shrinks with the state.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use systole_core::prefetch::prefetch_shared;

/// Many small maps, so that neither a sweep nor growth holds a reader up, and readers seldom meet.
const MAPS: usize = 256;

type PartsByHint = HashMap<u64, Arc<[u8]>>;

pub(super) struct SharedPartCache {
    maps: Vec<Mutex<PartsByHint>>,
    sweeps: AtomicUsize,
}

impl SharedPartCache {
    pub(super) fn new() -> Self {
        Self { maps: (0..MAPS).map(|_| Mutex::default()).collect(), sweeps: AtomicUsize::new(0) }
    }

    /// The part is about to be compared with a record, so all of it is fetched at once.
    #[inline]
    pub(super) fn get(&self, hint: u64) -> Option<Arc<[u8]>> {
        self.maps[map_of(hint)].lock().get(&hint).inspect(|shared| prefetch_shared(shared)).cloned()
    }

    pub(super) fn insert(&self, hint: u64, shared: Arc<[u8]>) {
        let map = &mut *self.maps[map_of(hint)].lock();
        if map.len() == map.capacity() {
            sweep(map);
            map.reserve(map.len() / 2);
        }
        map.insert(hint, shared);
    }

    /// Forgets what is no longer used, in the next of the maps.
    pub(super) fn sweep_some(&self) {
        sweep(&mut self.maps[self.sweeps.fetch_add(1, Relaxed) % MAPS].lock());
    }
}

#[inline]
fn map_of(hint: u64) -> usize {
    (hint.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % MAPS
}

fn sweep(map: &mut PartsByHint) {
    map.retain(|_, shared| Arc::strong_count(shared) > 1);
    map.shrink_to(map.len() * 2);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_parts_in_use_are_kept() {
        let (parts, used) = (SharedPartCache::new(), Arc::<[u8]>::from([7]));
        let room = |parts: &SharedPartCache| parts.maps.iter().map(|map| map.lock().capacity()).sum::<usize>();
        (0..100_000).for_each(|hint| parts.insert(hint, [1].into()));
        assert!(room(&parts) < 2_000, "unused parts go before a map grows");
        (0..100_000).for_each(|hint| parts.insert(hint, used.clone()));
        (0..MAPS).for_each(|_| parts.sweep_some());
        assert!((0..100_000).all(|hint| parts.get(hint) == Some(used.clone())));
        (0..100_000).for_each(|hint| parts.insert(hint, [2].into()));
        (0..MAPS).for_each(|_| parts.sweep_some());
        assert_eq!(room(&parts), 0);
    }
}
