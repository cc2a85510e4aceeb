//! The keys that one shard has in memory, and the queue of their timers. The caller keeps each key's state under its
//! slot.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use systole_core::prefetch::prefetch;

use crate::{BlockId, Schedule};

/// A table with no more slots than this is not worth shrinking.
const SMALL: usize = 256;

/// About the bytes that a key takes in the index and the queue of timers, and that its allocation has to spare.
const INDEX_BYTES: usize = 56;

/// Where a [`KeyEntry`] is, until [`KeyTable::shrink`].
pub type SlotId = u32;

/// How the local disk's copy of a key compares with the key in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DiskCopy {
    #[default]
    None,
    Current,
    Outdated,
}

/// What the checkpoints and the changelog have of a key.
#[derive(Clone, Copy, Default)]
pub struct Logged {
    /// The bytes of its last whole state, and of the changes since. It is 0 if they have no state of it.
    pub state_bytes: u32,
    /// They have had each of its blocks before this one.
    pub next_block: BlockId,
    /// How many of those have not been removed.
    pub blocks: u32,
}

impl Logged {
    #[inline]
    pub fn is_nothing(self) -> bool {
        self.state_bytes == 0 && self.next_block == 0
    }
}

/// A key. It is removed once its schedule is empty.
#[derive(Default)]
pub struct KeyEntry {
    pub key: Box<[u8]>,
    pub schedule: Schedule,
    /// The time under which it is in the queue of timers. That is never after its schedule is due, so the
    /// usual change, to a later time, costs nothing until the earlier one comes up.
    queued: Option<i64>,
    /// The hash that routes it.
    pub hash: u64,
    /// About the bytes that its state has allocated.
    pub state_size: u32,
    pub logged: Logged,
    /// The shard's count of calls, at the last one for this key.
    pub last_used: u32,
    /// If it has changed since it was last saved: which of two alternating checkpoint intervals that was in.
    pub changed_in: Option<bool>,
    /// Whether its changes have outgrown its state, so that it is next saved whole.
    pub is_due_whole: bool,
    pub disk_copy: DiskCopy,
    /// Whether the disk's queue of timers has it, under a time that is not after its schedule is due.
    pub has_disk_timer: bool,
    /// Whether it has had a record since it was last flushed.
    pub unflushed: bool,
    /// The low bits of the number of flushes that had begun when it last became unflushed.
    pub unflushed_since: u8,
    /// Whether it had had no record for a whole interval between flushes before then.
    pub was_quiet: bool,
    /// False for a slot that is free.
    pub used: bool,
}

impl KeyEntry {
    /// About the bytes that it takes, with what its state has allocated.
    #[inline]
    pub fn size(&self) -> usize {
        size_of::<Self>() + INDEX_BYTES + self.key.len() + self.schedule.heap_size() + self.state_size as usize
    }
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
    /// The slot of `key`, whose hash is `hash`.
    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<SlotId> {
        self.find_where(hash, |other| other == key)
    }

    /// The slot of the key with this hash that `is_wanted`.
    #[inline]
    pub fn find_where(&self, hash: u64, is_wanted: impl Fn(&[u8]) -> bool) -> Option<SlotId> {
        self.index.find(self.scramble.hash_one(hash), |&slot| is_wanted(&self.entries[slot as usize].key)).copied()
    }

    /// Adds an empty entry for a key that it does not have.
    pub fn add(&mut self, hash: u64, key: &[u8]) -> SlotId {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(KeyEntry::default());
            self.entries.len() as SlotId - 1
        });
        self.entries[slot as usize] = KeyEntry { key: key.into(), hash, used: true, ..KeyEntry::default() };
        self.add_to_index(slot);
        slot
    }

    fn add_to_index(&mut self, slot: SlotId) {
        let hash_of = |slot: &SlotId| self.scramble.hash_one(self.entries[*slot as usize].hash);
        self.index.insert_unique(hash_of(&slot), slot, hash_of);
    }

    /// Frees a slot that is used.
    pub fn remove(&mut self, slot: SlotId) {
        let hash = std::mem::take(self.entry(slot)).hash;
        if let Ok(found) = self.index.find_entry(self.scramble.hash_one(hash), |&other| other == slot) {
            found.remove();
        }
        self.free.push(slot);
        // Its timer stays in the queue, which is rebuilt once it has too many such.
        if self.timers.len() > 2 * self.entries.len() + SMALL {
            self.rebuild_timers();
        }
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

    pub fn keys(&self) -> usize {
        self.index.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SlotId, &KeyEntry)> {
        (0..).zip(&self.entries).filter(|(_, entry)| entry.used)
    }

    /// Must be called after any change to an entry's schedule. It queues the timer.
    #[inline]
    pub fn settle(&mut self, slot: SlotId) {
        let entry = &mut self.entries[slot as usize];
        if let Some(timer) = entry.schedule.next()
            && entry.queued.is_none_or(|queued| timer < queued)
        {
            // The disk's timer may be the later one.
            entry.has_disk_timer &= entry.queued.is_none();
            entry.queued = Some(timer);
            self.timers.push(Reverse((timer, slot)));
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
                    entry.has_disk_timer = false;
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
        for slot in 0..self.slots() {
            self.add_to_index(slot);
        }
        self.rebuild_timers();
        Some(kept)
    }

    fn rebuild_timers(&mut self) {
        self.timers = self.iter().filter_map(|(slot, entry)| Some(Reverse((entry.queued?, slot)))).collect();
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
                let slot = table.find(u64::from(key / 2), &key.to_be_bytes());
                let slot = slot.unwrap_or_else(|| table.add(u64::from(key / 2), &key.to_be_bytes()));
                assert_eq!(
                    std::mem::replace(&mut table.entry(slot).schedule.timers.default, timer),
                    model.remove(&key)
                );
                model.extend(timer.map(|timer| (key, timer)));
                if timer.is_some() { table.settle(slot) } else { table.remove(slot) }
            }
            let mut fired = Vec::new();
            while let Some((slot, time)) = table.next_due(watermark) {
                let entry = table.entry(slot);
                assert_eq!(entry.schedule.timers.default.take(), Some(time));
                fired.push((u16::from_be_bytes(entry.key[..].try_into().unwrap()), time));
                table.remove(slot);
            }
            assert!(fired.is_sorted_by_key(|(_, time)| *time));
            fired.sort_unstable();
            assert_eq!(fired, model.extract_if(.., |_, timer| *timer <= watermark).collect::<Vec<_>>());
            shrinks += usize::from(table.shrink().is_some());
        }
        assert!(shrinks >= 4 && table.entries.capacity() <= 2 * SMALL && table.index.capacity() <= 2 * SMALL);
    }
}
