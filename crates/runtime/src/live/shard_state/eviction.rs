//! Keeps a shard within its memory.

use systole_core::Result;
use systole_state::Changelog;
use systole_state::table::{DiskCopy, KeyEntry, SlotId};

use super::loading::DiskValue;
use super::{FlushTarget, MEMORY_PER_SAVED_BYTE, ShardState};
use crate::live::control::Hold;
use crate::live::retry::Retrier;

/// Keys move to the disk only once no more than one in this many has its caches. Those are the latest to be used,
/// and most of them are about to be flushed.
const KEYS_PER_CACHED_KEY: usize = 16;

/// The keys that are compared to find one for the disk.
const CANDIDATES: usize = 8;

/// A key is evicted only once it has been idle for its size divided by this, counted in the shard's calls. So a few huge
/// keys that are in constant use are not written and read back all the time.
const BYTES_PER_CALL: u32 = 16 << 10;

/// An estimate of a state's size is checked once it is twice what was last measured, and this much more.
const UNCHECKED_BYTES: usize = 512;

impl ShardState {
    /// Frees memory until the shard is within its limit, and waits while the disk is full. Any key may leave its slot.
    /// With a `target`, it may flush keys.
    #[inline]
    pub(in crate::live) fn make_room(&mut self, retrier: &Retrier, mut target: Option<FlushTarget<'_>>) -> Result<()> {
        let needs_room = self.memory.is_over_limit()
            || self.disk.needs_room()
            || self.changelog.should_spill()
            || self.sealed.as_ref().is_some_and(Changelog::should_spill);
        if needs_room { retrier.retry(Hold::StateDisk, || self.try_to_make_room(&mut target)) } else { Ok(()) }
    }

    /// Whether a key from a checkpoint should go to memory. Some is left for the keys that records ask for.
    pub(in crate::live) fn has_room_for_restored(&self) -> bool {
        self.memory.used() < self.memory.share() / 4 * 3
    }

    fn try_to_make_room(&mut self, target: &mut Option<FlushTarget<'_>>) -> Result<()> {
        loop {
            self.disk.make_room()?;
            self.changelog.spill()?;
            self.sealed.as_mut().map_or(Ok(()), Changelog::spill)?;
            if !self.memory.is_over_limit() {
                return Ok(());
            }
            if self.with_caches.len() > self.table.keys() / KEYS_PER_CACHED_KEY
                && let Some(slot) = self.with_caches.pop()
            {
                if let Some(target) = target {
                    self.flush_early(slot, target)?;
                }
                self.drop_caches(slot)?;
            } else if let Some(slot) = self.choose_for_disk() {
                self.move_to_disk(slot)?;
            } else {
                return Ok(());
            }
        }
    }

    /// Keeps to the shard's share of the keys that may have caches, however much memory there is. A key that waits for
    /// a flush is about to need its caches, and is queued again by that.
    pub(super) fn drop_oldest_caches(&mut self) -> Result<()> {
        let most = self.memory.most_cached_keys();
        while self.with_caches.len() > most + self.unflushed.len()
            && let Some(slot) = self.with_caches.pop()
        {
            if !self.table.entry(slot).unflushed {
                self.drop_caches(slot)?;
            }
        }
        Ok(())
    }

    /// It also measures a state that cannot tell its size, since the estimate of that only ever grows.
    fn drop_caches(&mut self, slot: SlotId) -> Result<()> {
        if !self.table.entry(slot).used {
            return Ok(());
        }
        self.operator.drop_caches(slot as usize);
        self.resize(slot, None);
        let entry = self.table.entry(slot);
        let measured = MEMORY_PER_SAVED_BYTE * entry.logged.state_bytes as usize;
        if entry.changed_in.is_some()
            && entry.state_size as usize > 2 * measured + UNCHECKED_BYTES
            && self.operator.heap_size(slot as usize).is_none()
        {
            self.log(slot)?;
        }
        Ok(())
    }

    /// Of the next few keys, the one that has been idle for longest. One that waits for a flush comes last.
    fn choose_for_disk(&mut self) -> Option<SlotId> {
        let slots = self.table.slots();
        let idle_calls = |entry: &KeyEntry| self.calls.wrapping_sub(entry.last_used);
        let mut best = None;
        let mut candidates = 0;
        for _ in 0..slots {
            self.eviction_cursor = if self.eviction_cursor + 1 < slots { self.eviction_cursor + 1 } else { 0 };
            let entry = self.table.entry(self.eviction_cursor);
            if entry.used && idle_calls(entry) >= entry.logged.state_bytes / BYTES_PER_CALL {
                best = best.max(Some((!entry.unflushed, idle_calls(entry), self.eviction_cursor)));
                candidates += 1;
            }
            if candidates == CANDIDATES {
                break;
            }
        }
        best.map(|(.., slot)| slot)
    }

    fn move_to_disk(&mut self, slot: SlotId) -> Result<()> {
        self.save_for_snapshot(slot)?;
        let logged_at = self.table.entry(slot).changed_in.is_some().then(|| self.log(slot)).transpose()?;
        let queue_memory = self.queue_memory();
        let entry = self.table.entry(slot);
        let id = self.disk.id(entry.hash, &entry.key);
        if let Some(time) = entry.schedule.next().filter(|_| !entry.has_disk_timer) {
            self.disk.push_timer(time, id, queue_memory);
        }
        if entry.unflushed {
            let flushes_since = (self.flushes as u8).wrapping_sub(entry.unflushed_since);
            self.disk.push_unflushed(self.flushes - i64::from(flushes_since), id, queue_memory);
        }
        let disk_copy = entry.disk_copy;
        if disk_copy != DiskCopy::Current {
            let mut value = std::mem::take(&mut self.value_buffer);
            DiskValue::begin(&mut value, entry.logged, entry.is_due_whole, entry.unflushed_since);
            match logged_at.filter(|_| !self.operator.saves_changes()) {
                Some(start) => value.extend_from_slice(&self.changelog.tail()[start..]),
                None => _ = self.encode(slot, true, &mut value)?,
            }
            self.disk.put(id, &value, disk_copy == DiskCopy::None);
            self.value_buffer = value;
        }
        self.keys_on_disk += 1;
        self.free(slot);
        Ok(())
    }
}
