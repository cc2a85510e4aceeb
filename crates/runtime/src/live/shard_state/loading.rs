//! Brings keys in: from the local disk, and from a checkpoint.

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result, ResultExt};
use systole_state::checkpoint::FoldedKey;
use systole_state::checkpoint::part::{self, Entry, SavedEntry};
use systole_state::table::{DiskCopy, Logged, SlotId};
use systole_state::{KeyId, Schedule};

use super::{ShardState, saturated};

/// A key's value on the local disk.
#[derive(Clone, Copy)]
pub(super) struct DiskValue<'a> {
    logged: Logged,
    is_due_whole: bool,
    unflushed_since: u8,
    /// As a part has them: a whole state, and any changes.
    entries: &'a [u8],
}

impl<'a> DiskValue<'a> {
    /// Begins a value. Its entries are appended.
    pub(super) fn begin(value: &mut Vec<u8>, logged: Logged, is_due_whole: bool, unflushed_since: u8) {
        value.clear();
        for number in [logged.state_bytes, logged.next_block, logged.blocks] {
            value.put_u64(number.into());
        }
        value.extend([is_due_whole.into(), unflushed_since]);
    }

    fn read(value: &'a [u8]) -> Self {
        let mut reader = Reader::new(value);
        let state_bytes = reader.u64() as u32;
        let next_block = reader.u64() as u32;
        let blocks = reader.u64() as u32;
        Self {
            logged: Logged { state_bytes, next_block, blocks },
            is_due_whole: reader.u8() != 0,
            unflushed_since: reader.u8(),
            entries: reader.rest(),
        }
    }

    fn states(self) -> impl Iterator<Item = (&'a [u8], SavedEntry<'a>)> {
        part::entries(self.entries).filter_map(|(key, entry)| match entry {
            Entry::State(saved) => Some((key, saved)),
            _ => None,
        })
    }

    /// The key, and the entry that has its schedule.
    fn newest(self) -> Result<(&'a [u8], SavedEntry<'a>)> {
        self.states().last().ok_or_else(|| Error::failed("a key in the local state is empty"))
    }
}

impl ShardState {
    pub(super) fn load_from_disk(&mut self, hash: u64, value: &[u8]) -> Result<SlotId> {
        let slot = self.load(hash, DiskValue::read(value))?;
        let entry = self.table.entry(slot);
        entry.disk_copy = DiskCopy::Current;
        entry.has_disk_timer = true;
        self.keys_on_disk -= 1;
        Ok(slot)
    }

    fn load(&mut self, hash: u64, value: DiskValue<'_>) -> Result<SlotId> {
        let (key, newest) = value.newest()?;
        let slot = self.add(hash, key);
        for (_, saved) in value.states() {
            self.operator.load(slot as usize, saved.state).context("cannot restore a key's state")?;
        }
        let entry = self.table.entry(slot);
        entry.schedule = Schedule::decode(newest.schedule);
        entry.logged = value.logged;
        entry.is_due_whole = value.is_due_whole;
        entry.unflushed = newest.unflushed;
        entry.unflushed_since = value.unflushed_since;
        self.memory.update(0, entry.schedule.heap_size());
        self.resize(slot, Some(value.entries.len()));
        self.table.settle(slot);
        if newest.unflushed {
            self.unflushed.push(slot);
        }
        Ok(slot)
    }

    fn find_in_memory(&self, id: KeyId) -> Option<SlotId> {
        self.table.find_where(id.routing_hash(), |key| self.disk.id(id.routing_hash(), key) == id)
    }

    /// Takes the disk's first timer, which is at `time`. Its key may be gone by now, in memory, or due only later.
    pub(super) fn load_if_due(&mut self, time: i64) -> Result<()> {
        let Some(id) = self.disk.pop_timer()? else { return Ok(()) };
        let slot = match self.find_in_memory(id) {
            Some(slot) => slot,
            None => {
                let Some(value) = self.disk.get(id)? else { return Ok(()) };
                let (_, newest) = DiskValue::read(value.as_ref()).newest()?;
                if let Some(later) = Schedule::decode(newest.schedule).next().filter(|next| *next > time) {
                    self.disk.push_timer(later, id, self.queue_memory());
                    return Ok(());
                }
                self.load_from_disk(id.routing_hash(), value.as_ref())?
            }
        };
        self.table.entry(slot).has_disk_timer = false;
        Ok(())
    }

    /// Takes the first key that had not been flushed when it left memory. It may be gone or flushed by now.
    pub(super) fn load_unflushed(&mut self) -> Result<Option<SlotId>> {
        let Some(id) = self.disk.pop_unflushed()? else { return Ok(None) };
        if let Some(slot) = self.find_in_memory(id) {
            return Ok(Some(slot));
        }
        let Some(value) = self.disk.get(id)? else { return Ok(None) };
        let (_, newest) = DiskValue::read(value.as_ref()).newest()?;
        newest.unflushed.then(|| self.load_from_disk(id.routing_hash(), value.as_ref())).transpose()
    }

    /// Adds a key from a checkpoint to memory, and gives its slot unless it is gone. It does not count the key.
    pub(in crate::live) fn restore(&mut self, key: &FoldedKey<'_>) -> Result<Option<SlotId>> {
        let Some(value) = self.store_blocks_and_encode(key) else { return Ok(None) };
        let slot = self.load(key.hash, DiskValue::read(&value))?;
        self.value_buffer = value;
        // It has not been used, so even a large one may leave memory at once.
        self.table.entry(slot).last_used = self.calls.wrapping_sub(u32::MAX / 2);
        self.operator.drop_caches(slot as usize);
        self.resize(slot, None);
        Ok(Some(slot))
    }

    /// Like [`ShardState::restore`], but the key goes straight to the disk, and its state is not decoded.
    pub(in crate::live) fn restore_to_disk(&mut self, key: &FoldedKey<'_>) {
        let Some((value, newest)) = self.store_blocks_and_encode(key).zip(key.states.last()) else { return };
        let id = self.disk.id(key.hash, key.key);
        self.disk.put(id, &value, true);
        if let Some(time) = Schedule::decode(newest.schedule).next() {
            self.disk.push_timer(time, id, self.queue_memory());
        }
        if newest.unflushed {
            self.disk.push_unflushed(self.flushes, id, self.queue_memory());
        }
        self.keys_on_disk += 1;
        self.value_buffer = value;
    }

    /// Stores the blocks of a key from a checkpoint, and gives the rest as its [`DiskValue`], unless it is gone.
    fn store_blocks_and_encode(&mut self, key: &FoldedKey<'_>) -> Option<Vec<u8>> {
        let newest = key.states.last()?;
        let unflushed_since = if newest.unflushed { self.flushes as u8 } else { self.long_ago() };
        if !key.blocks.is_empty() {
            let key_id = self.disk.id(key.hash, key.key);
            for (id, bytes) in &key.blocks {
                self.disk.add_block(key_id, *id, bytes);
            }
        }
        let logged_bytes = key.states.iter().map(|saved| 1 + key.key.len() + saved.state.len()).sum();
        let blocks = saturated(key.blocks.len());
        let logged = Logged { state_bytes: saturated(logged_bytes), next_block: newest.next_block, blocks };
        let mut value = std::mem::take(&mut self.value_buffer);
        DiskValue::begin(&mut value, logged, false, unflushed_since);
        for saved in &key.states {
            part::put(&mut value, key.key, Entry::State(*saved));
        }
        Some(value)
    }
}
