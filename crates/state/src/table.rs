//! The keys of one shard, and the queue of their timers. The caller keeps each key's state under its slot.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use systole_core::prefetch::prefetch;

use crate::Schedule;

/// A table with no more slots than this is not worth shrinking.
const SMALL: usize = 256;

/// Where a [`KeyEntry`] is, until [`KeyTable::shrink`].
pub type SlotId = u32;

/// A key. One with an empty schedule is deleted, and stays only until a checkpoint has recorded that.
#[derive(Default)]
pub struct KeyEntry {
    pub key: Box<[u8]>,
    pub schedule: Schedule,
    /// The time under which it is in the queue of timers. That is never after its schedule is due, so the
    /// usual change, to a later time, costs nothing until the earlier one comes up.
    queued: Option<i64>,
    hash: u64,
    /// Its bytes in the newest part that has it; 0 if none has.
    pub stored: u32,
    /// Whether it has changed since a snapshot last saved it.
    pub changed: bool,
    /// Which of two alternating snapshots has last dealt with it.
    pub parity: bool,
    /// Whether it has had a record since it was last flushed.
    pub unflushed: bool,
    /// False for a slot that is free.
    pub used: bool,
}

/// Entries lie in a slab, so that a snapshot can walk through them while they come and go.
#[derive(Default)]
pub struct KeyTable {
    entries: Vec<KeyEntry>,
    free: Vec<SlotId>,
    index: HashTable<SlotId>,
    /// Rehashes the routing hash, which is predictable, and has similar top bits for all keys of a shard.
    scramble: RandomState,
    timers: BinaryHeap<Reverse<(i64, SlotId)>>,
}

impl KeyTable {
    /// The slot of `key`, whose hash is `hash`. A new entry is empty, and has this `parity`.
    #[inline]
    pub fn find_or_add(&mut self, hash: u64, key: &[u8], parity: bool) -> SlotId {
        let hash = self.scramble.hash_one(hash);
        if let Some(&slot) = self.index.find(hash, |&slot| *self.entries[slot as usize].key == *key) {
            return slot;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(KeyEntry::default());
            self.entries.len() as SlotId - 1
        });
        self.entries[slot as usize] = KeyEntry { key: key.into(), hash, parity, used: true, ..KeyEntry::default() };
        self.index.insert_unique(hash, slot, |&slot| self.entries[slot as usize].hash);
        slot
    }

    /// Says that the key with this hash will soon be looked for, and gives the slot that it is likely in.
    #[inline]
    pub fn prefetch_key(&self, hash: u64) -> Option<SlotId> {
        let slot = *self.index.find(self.scramble.hash_one(hash), |_| true)?;
        prefetch(std::slice::from_ref(&self.entries[slot as usize]));
        Some(slot)
    }

    #[inline]
    pub fn entry(&mut self, slot: SlotId) -> &mut KeyEntry {
        &mut self.entries[slot as usize]
    }

    /// The number of slots, used or not.
    pub fn slots(&self) -> SlotId {
        self.entries.len() as SlotId
    }

    pub fn iter(&self) -> impl Iterator<Item = (SlotId, &KeyEntry)> {
        (0..).zip(&self.entries).filter(|(_, entry)| entry.used)
    }

    /// Must be called after any change to an entry. It queues the timer, or removes an entry that nothing needs.
    #[inline]
    pub fn settle(&mut self, slot: SlotId) {
        let entry = &mut self.entries[slot as usize];
        match entry.schedule.next() {
            Some(timer) if entry.queued.is_none_or(|queued| timer < queued) => {
                entry.queued = Some(timer);
                self.timers.push(Reverse((timer, slot)));
            }
            None if entry.used && entry.stored == 0 => {
                if let Ok(found) = self.index.find_entry(std::mem::take(entry).hash, |&other| other == slot) {
                    found.remove();
                }
                self.free.push(slot);
            }
            _ => {}
        }
    }

    /// Takes the entry that is due first off the queue, if `watermark` has reached that.
    /// It is queued again by [`KeyTable::settle`].
    #[inline]
    pub fn next_due(&mut self, watermark: i64) -> Option<(SlotId, i64)> {
        loop {
            let &Reverse((time, slot)) = self.timers.peek().filter(|next| next.0.0 <= watermark)?;
            self.timers.pop();
            let entry = &mut self.entries[slot as usize];
            if entry.queued.take_if(|queued| *queued == time).is_some() {
                if entry.schedule.next() == Some(time) {
                    return Some((slot, time));
                }
                self.settle(slot);
            }
        }
    }

    /// Gives memory back if most slots are free. That moves the entries down in order, so it tells which slots had one.
    pub fn shrink(&mut self) -> Option<Vec<bool>> {
        if self.entries.len() <= SMALL.max(self.index.len() * 4) {
            return None;
        }
        let kept = self.entries.iter().map(|entry| entry.used).collect();
        self.entries.retain(|entry| entry.used);
        self.entries.shrink_to_fit();
        self.free = Vec::new();
        self.index = HashTable::with_capacity(self.entries.len());
        for (slot, entry) in (0..).zip(&self.entries) {
            self.index.insert_unique(entry.hash, slot, |&slot| self.entries[slot as usize].hash);
        }
        self.timers = self.iter().filter_map(|(slot, entry)| Some(Reverse((entry.queued?, slot)))).collect();
        Some(kept)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn timers_come_up_in_order_however_they_move_and_the_table_shrinks() {
        let (mut rng, mut table, mut model) = (fastrand::Rng::with_seed(1), KeyTable::default(), BTreeMap::new());
        let mut shrinks = 0;
        for watermark in (0..4000).step_by(20) {
            // Bursts, with quiet times between. Hashes collide.
            for _ in 0..if watermark % 1000 < 100 { 500 } else { 5 } {
                let (key, timer) = (rng.u16(..3000), (rng.u8(..10) > 0).then(|| watermark + rng.i64(0..300)));
                let slot = table.find_or_add(u64::from(key / 2), &key.to_be_bytes(), false);
                assert_eq!(
                    std::mem::replace(&mut table.entry(slot).schedule.timers.default, timer),
                    model.remove(&key)
                );
                model.extend(timer.map(|timer| (key, timer)));
                table.settle(slot);
            }
            let mut fired = Vec::new();
            while let Some((slot, time)) = table.next_due(watermark) {
                let entry = table.entry(slot);
                assert_eq!(entry.schedule.timers.default.take(), Some(time));
                fired.push((u16::from_be_bytes(entry.key[..].try_into().unwrap()), time));
                table.settle(slot);
            }
            assert!(fired.is_sorted_by_key(|(_, time)| *time));
            fired.sort_unstable();
            assert_eq!(fired, model.extract_if(.., |_, timer| *timer <= watermark).collect::<Vec<_>>());
            shrinks += usize::from(table.shrink().is_some());
        }
        assert!(shrinks >= 4 && table.entries.capacity() <= 2 * SMALL && table.index.capacity() <= 2 * SMALL);
    }
}
