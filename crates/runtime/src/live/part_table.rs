//! A map from hints to shared parts, whose slots can be prefetched.
//!
//! The standard map does not tell where a key lies. Waiting for its two reads was a fifth of a reader's time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use parking_lot::Mutex;
use systole_core::prefetch::prefetch_line;
use systole_core::routing::part_of;

type Slot = Option<(u64, Arc<[u8]>)>;

/// Its keys are hashes, whose high bits choose the slot.
#[derive(Default)]
pub(super) struct PartTable {
    slots: Mutex<Slots>,
    /// Where the slots are, and how many. They may be out of date, and serve only for prefetching.
    address: AtomicPtr<Slot>,
    length: AtomicUsize,
}

/// A key is in the first slot from its own on that was free. Some slot always is.
#[derive(Default)]
struct Slots {
    slots: Box<[Slot]>,
    used: usize,
}

impl Slots {
    /// The slot that has `key`, or else the one that it would get. There is none in an empty table.
    #[inline]
    fn find(&mut self, key: u64) -> Option<&mut Slot> {
        let mut index = part_of(key, self.slots.len());
        while self.slots.get(index)?.as_ref().is_some_and(|(other, _)| *other != key) {
            index = if index + 1 == self.slots.len() { 0 } else { index + 1 };
        }
        Some(&mut self.slots[index])
    }

    fn put(&mut self, key: u64, part: Arc<[u8]>) {
        let is_new = self.find(key).is_some_and(|slot| slot.replace((key, part)).is_none());
        self.used += usize::from(is_new);
    }
}

impl PartTable {
    /// Has the processor fetch the slots that `key` is likely to be in.
    #[inline]
    pub(super) fn prefetch(&self, key: u64) {
        let slot = self.address.load(Relaxed).wrapping_add(part_of(key, self.length.load(Relaxed)));
        prefetch_line(slot.cast());
        prefetch_line(slot.wrapping_add(2).cast());
    }

    #[inline]
    pub(super) fn with<T>(&self, key: u64, read: impl FnOnce(&Arc<[u8]>) -> T) -> Option<T> {
        self.slots.lock().find(key)?.as_ref().map(|(_, part)| read(part))
    }

    pub(super) fn insert(&self, key: u64, part: Arc<[u8]>) {
        let slots = &mut *self.slots.lock();
        if 10 * (slots.used + 1) > 7 * slots.slots.len() {
            self.rebuild(slots, slots.used + 1);
        }
        slots.put(key, part);
    }

    /// Drops the parts that nothing else has, and gives the bytes in the others.
    pub(super) fn sweep(&self) -> usize {
        let slots = &mut *self.slots.lock();
        let mut kept = 0;
        let mut bytes = 0;
        for slot in &mut slots.slots {
            slot.take_if(|(_, part)| Arc::strong_count(part) == 1);
            kept += usize::from(slot.is_some());
            bytes += slot.as_ref().map_or(0, |(_, part)| part.len());
        }
        if kept < slots.used {
            self.rebuild(slots, kept);
        }
        bytes
    }

    /// Moves the parts to new slots, of which `parts` would fill less than half.
    fn rebuild(&self, slots: &mut Slots, parts: usize) {
        let length = (9 * parts).div_ceil(4);
        let old = std::mem::replace(slots, Slots { slots: vec![None; length].into(), used: 0 });
        for (key, part) in old.slots.into_iter().flatten() {
            slots.put(key, part);
        }
        self.address.store(slots.slots.as_mut_ptr(), Relaxed);
        self.length.store(length, Relaxed);
    }

    /// The bytes of its slots and its parts.
    #[cfg(test)]
    pub(super) fn size(&self) -> usize {
        let slots = &self.slots.lock().slots;
        size_of_val(&**slots) + slots.iter().flatten().map(|(_, part)| part.len()).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_map() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Some keys share the last slot, so that searches wrap around.
        let keys: Vec<_> = (0..200).map(|number| if number < 20 { !number } else { rng.u64(..) }).collect();
        let (table, mut used, mut unused) = (PartTable::default(), HashMap::new(), HashMap::new());
        for step in 0..20_000_u32 {
            let key = *rng.choice(&keys).unwrap();
            match rng.u8(..100) {
                0..40 => {
                    let part = Arc::<[u8]>::from(step.to_le_bytes());
                    table.insert(key, part.clone());
                    unused.remove(&key);
                    used.insert(key, part);
                }
                40..99 => unused.extend(used.remove(&key).map(|part| (key, part.to_vec()))),
                _ => {
                    assert_eq!(table.sweep(), 4 * used.len());
                    unused.clear();
                }
            }
            let key = *rng.choice(&keys).unwrap();
            table.prefetch(key);
            let expected = used.get(&key).map(|part| part.to_vec()).or_else(|| unused.get(&key).cloned());
            assert_eq!(table.with(key, |part| part.to_vec()), expected);
        }
    }
}
