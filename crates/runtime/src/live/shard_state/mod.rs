//! The keys of one shard with their state, in memory and on the local disk.
//!
//! A key is in memory while it changes. When memory is short, keys first drop their caches, and then move to the disk
//! with their timers. A record, a timer or a flush brings a key back. Its blocks are always in the local store.
//!
//! Every change goes to a changelog: that of a block at once, and that of a key's state at the next barrier, or when
//! the key leaves memory. A checkpoint stores the changelog, so it never reads the disk's keys.

mod blocks;
mod eviction;
mod flushing;
mod loading;
mod saving;
mod slot_queue;

use blocks::KeyBlocks;
use slot_queue::SlotQueue;
use systole_core::Result;
use systole_state::table::{DiskCopy, KeyTable, SlotId};
use systole_state::{Changelog, DiskKeys, MemoryAccount, StateBackend};

use super::key_access::KeyAccess;
use crate::graph::Stage;
use crate::output::Output;
use crate::slots::LiveSlotOperator;

/// A state that cannot tell its size is taken to need this many times the bytes that it saves.
const MEMORY_PER_SAVED_BYTE: usize = 3;

/// A queue on the disk may keep this fraction of the shard's share of memory.
const QUEUE_SHARE: usize = 64;

/// The time between flushes counts as this many calls, so that keys age in an idle shard too.
const CALLS_PER_TICK: u32 = 1024;

/// A shard's keys, open or not. They can be negative in one shard: see [`super::restore`].
#[derive(Clone, Copy, Default)]
pub(super) struct KeyCounts {
    pub(super) all: i64,
    pub(super) open: i64,
}

/// What a call has done to a key. The key is still in its slot.
pub(super) struct KeyChange {
    pub(super) existed: bool,
    pub(super) exists: bool,
    pub(super) was_open: bool,
    pub(super) is_open: bool,
}

/// What it takes to flush a key.
pub(super) struct FlushTarget<'a> {
    pub(super) output: &'a mut Output,
    pub(super) watermark: i64,
}

pub(super) struct ShardState {
    pub(super) table: KeyTable,
    /// It has each key's state in the slot that the key has in the table.
    pub(super) operator: Box<dyn LiveSlotOperator>,
    pub(super) counts: KeyCounts,
    /// The keys that are not in memory.
    pub(super) keys_on_disk: u64,
    pub(super) memory: MemoryAccount,
    disk: DiskKeys,
    /// The changes since the last barrier.
    changelog: Changelog,
    /// Those before it, while keys that had changed by then are still to be added.
    sealed: Option<Changelog>,
    /// It alternates with each barrier.
    barrier_parity: bool,
    /// The keys in memory that have had a record since they were flushed.
    unflushed: SlotQueue,
    /// How many of those are due.
    to_flush: usize,
    /// The number of flushes that have begun.
    flushes: i64,
    /// The keys that have been used since they last dropped their caches.
    with_caches: SlotQueue,
    /// The slot from which the next key to move to the disk is looked for.
    eviction_cursor: SlotId,
    calls: u32,
    /// It is reused to encode one key's schedule and state.
    state_buffer: Vec<u8>,
    /// It is reused to encode one key's value on the disk.
    value_buffer: Vec<u8>,
}

impl ShardState {
    pub(super) fn new(stage: &Stage<'_>, backend: &StateBackend) -> Self {
        Self {
            table: KeyTable::default(),
            operator: (stage.new_operator)(),
            counts: KeyCounts::default(),
            keys_on_disk: 0,
            memory: backend.memory_account(),
            disk: backend.disk_keys(),
            changelog: backend.changelog(),
            sealed: None,
            barrier_parity: false,
            unflushed: SlotQueue::default(),
            to_flush: 0,
            flushes: 0,
            with_caches: SlotQueue::default(),
            eviction_cursor: 0,
            calls: 0,
            state_buffer: Vec::new(),
            value_buffer: Vec::new(),
        }
    }

    /// The slot of a key, which is brought into memory or added if need be. It must be changed next.
    #[inline]
    pub(super) fn slot_of(&mut self, hash: u64, key: &[u8]) -> Result<SlotId> {
        if let Some(slot) = self.table.find(hash, key) {
            return Ok(slot);
        }
        if self.keys_on_disk > 0
            && let Some(value) = self.disk.get(self.disk.id(hash, key))?
        {
            return self.load_from_disk(hash, value.as_ref());
        }
        Ok(self.add(hash, key))
    }

    fn add(&mut self, hash: u64, key: &[u8]) -> SlotId {
        let slot = self.table.add(hash, key);
        let long_ago = self.long_ago();
        let entry = self.table.entry(slot);
        entry.last_used = self.calls;
        entry.unflushed_since = long_ago;
        self.memory.update(0, entry.size() + self.operator.slot_size());
        slot
    }

    /// Takes a key out of memory.
    fn free(&mut self, slot: SlotId) {
        self.memory.update(self.table.entry(slot).size() + self.operator.slot_size(), 0);
        self.operator.clear(slot as usize);
        self.table.remove(slot);
    }

    /// See [`LiveOperator::is_open`](crate::LiveOperator::is_open).
    #[inline]
    pub(super) fn is_open(&mut self, slot: SlotId) -> bool {
        let schedule = &self.table.entry(slot).schedule;
        schedule.has_more_than_default() || (!schedule.is_empty() && self.operator.is_open(slot as usize))
    }

    /// The one way in which a key's state and schedule change. Unless it is a flush, [`ShardState::settle`] must follow.
    #[inline]
    pub(super) fn change(
        &mut self,
        slot: SlotId,
        output: &mut Output,
        change: impl FnOnce(&mut KeyAccess<'_>),
    ) -> Result<KeyChange> {
        self.save_for_snapshot(slot)?;
        let was_open = self.is_open(slot);
        let entry = self.table.entry(slot);
        let existed = !entry.schedule.is_empty();
        let size_before = entry.size();
        let mut blocks = KeyBlocks {
            key: &entry.key,
            hash: entry.hash,
            logged: &mut entry.logged,
            disk: &mut self.disk,
            changelog: &mut self.changelog,
        };
        let mut access = KeyAccess {
            operator: &mut *self.operator,
            slot: slot as usize,
            key: &entry.key,
            schedule: &mut entry.schedule,
            blocks: &mut blocks,
            output,
            unflushed: entry.unflushed,
            applied_bytes: 0,
        };
        change(&mut access);
        let KeyAccess { unflushed, applied_bytes, .. } = access;

        // A state that cannot tell its size may have kept all that it was given.
        let estimate = || entry.state_size as usize + MEMORY_PER_SAVED_BYTE * applied_bytes;
        entry.state_size = saturated(self.operator.heap_size(slot as usize).unwrap_or_else(estimate));
        self.memory.update(size_before, entry.size());
        self.calls = self.calls.wrapping_add(1);
        entry.last_used = self.calls;
        entry.changed_in = Some(self.barrier_parity);
        if entry.disk_copy == DiskCopy::Current {
            entry.disk_copy = DiskCopy::Outdated;
        }
        let exists = !entry.schedule.is_empty();
        if unflushed && !entry.schedule.timers.is_empty() {
            self.mark_unflushed(slot);
        } else {
            entry.unflushed = false;
        }
        let is_open = self.is_open(slot);
        self.counts.all += i64::from(exists) - i64::from(existed);
        self.counts.open += i64::from(is_open) - i64::from(was_open);
        Ok(KeyChange { existed, exists, was_open, is_open })
    }

    /// Queues the timer of a key that has changed, or removes the key if it has none.
    #[inline]
    pub(super) fn settle(&mut self, slot: SlotId) {
        let entry = self.table.entry(slot);
        if !entry.schedule.is_empty() {
            self.with_caches.push(slot);
            return self.table.settle(slot);
        }
        if entry.disk_copy != DiskCopy::None {
            self.disk.remove(self.disk.id(entry.hash, &entry.key));
        }
        blocks::log_deletion(&entry.key, &mut entry.logged, &mut self.changelog);
        self.free(slot);
    }

    /// Takes the key that is due first off the queues, if `watermark` has reached that. It must be changed next.
    #[inline]
    pub(super) fn next_due(&mut self, watermark: i64) -> Result<Option<SlotId>> {
        loop {
            let on_disk = self.disk.first_timer().filter(|time| *time <= watermark);
            let in_memory = self.table.next_due(on_disk.unwrap_or(watermark));
            match (in_memory, on_disk) {
                (None, Some(time)) => self.load_if_due(time)?,
                _ => return Ok(in_memory.map(|(slot, _)| slot)),
            }
        }
    }

    /// Leaves a key that [`ShardState::next_due`] has given out of the queues, for the rest of the run.
    pub(super) fn skip_due(&mut self, slot: SlotId) {
        self.table.entry(slot).has_disk_timer = true;
    }

    /// Must be called now and then. It gives spare memory back, which may move keys to other slots.
    pub(super) fn tick(&mut self) {
        self.calls = self.calls.wrapping_add(CALLS_PER_TICK);
        self.memory.refresh();
        if self.sealed.is_none()
            && let Some(kept) = self.table.shrink()
        {
            self.operator.retain(&kept);
            self.with_caches = (0..self.table.slots()).collect();
            self.unflushed = self.table.iter().filter(|(_, entry)| entry.unflushed).map(|(slot, _)| slot).collect();
            self.to_flush = if self.to_flush > 0 { self.unflushed.len() } else { 0 };
        }
    }

    /// Corrects the size of a key's state. `saved_bytes` serve for a state that cannot tell it.
    fn resize(&mut self, slot: SlotId, saved_bytes: Option<usize>) {
        let estimate = saved_bytes.map(|bytes| MEMORY_PER_SAVED_BYTE * bytes);
        if let Some(size) = self.operator.heap_size(slot as usize).or(estimate).map(saturated) {
            let before = std::mem::replace(&mut self.table.entry(slot).state_size, size);
            self.memory.update(before as usize, size as usize);
        }
    }

    fn queue_memory(&self) -> usize {
        self.memory.share() / QUEUE_SHARE
    }
}

fn saturated(bytes: usize) -> u32 {
    u32::try_from(bytes).unwrap_or(u32::MAX)
}
