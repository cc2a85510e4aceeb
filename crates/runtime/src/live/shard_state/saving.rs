//! Saves keys to the changelog, and a shard as it was at a barrier while it goes on working.
//!
//! After a barrier, a cursor walks through the table a slice at a time, and saves the keys that had changed. A key that
//! is about to change again, or to leave memory, is saved first. So there is no second copy of the state, and no long
//! pause.

use systole_core::{Result, ResultExt};
use systole_state::checkpoint::part::{self, Entry, SavedEntry};
use systole_state::table::SlotId;
use systole_state::{Changelog, Saved};

use super::{ShardState, saturated};

/// A slice ends after this many bytes or slots, which take about a millisecond.
const SLICE_BYTES: u64 = 256 << 10;
const SLICE_SLOTS: SlotId = 16 << 10;

/// A state is saved whole again once it and its changes take twice its size, and this much more.
const SPARE_BYTES: usize = 256;

impl ShardState {
    /// Begins a snapshot of the keys as they are now.
    pub(in crate::live) fn begin_snapshot(&mut self) {
        self.barrier_parity = !self.barrier_parity;
        self.sealed = Some(self.changelog.take());
    }

    /// Saves the next few keys from `cursor` on. After the last, it gives all the changes before the barrier.
    pub(in crate::live) fn save_slice(&mut self, cursor: &mut SlotId) -> Result<Option<Changelog>> {
        let size = |state: &Self| state.sealed.as_ref().map_or(0, Changelog::size);
        let slots = self.table.slots();
        let end = slots.min(*cursor + SLICE_SLOTS);
        let enough = size(self) + SLICE_BYTES;
        while *cursor < end && size(self) < enough {
            self.save_for_snapshot(*cursor)?;
            *cursor += 1;
        }
        Ok(self.sealed.take_if(|_| *cursor == slots))
    }

    /// Saves a key that had changed before the last barrier, unless that is done.
    #[inline]
    pub(super) fn save_for_snapshot(&mut self, slot: SlotId) -> Result<()> {
        if self.table.entry(slot).changed_in == Some(!self.barrier_parity) {
            self.log(slot)?;
        }
        Ok(())
    }

    /// Saves a key that has changed to the changelog of the interval in which it did. Gives where its entry begins in
    /// that changelog's tail.
    pub(super) fn log(&mut self, slot: SlotId) -> Result<usize> {
        let entry = self.table.entry(slot);
        let whole = entry.logged.state_bytes == 0 || entry.is_due_whole;
        let is_before_barrier = entry.changed_in.take() != Some(self.barrier_parity);
        let mut tail = std::mem::take(self.changelog_of(is_before_barrier).tail());
        let start = tail.len();
        let saved = self.encode(slot, whole, &mut tail);
        let written = tail.len() - start;
        *self.changelog_of(is_before_barrier).tail() = tail;

        let entry = self.table.entry(slot);
        let (logged, whole) = match saved? {
            Saved::Whole => (written, written),
            Saved::Change { whole } => (entry.logged.state_bytes as usize + written, whole),
        };
        entry.logged.state_bytes = saturated(logged);
        entry.is_due_whole = logged > 2 * whole + SPARE_BYTES;
        self.resize(slot, Some(whole));
        Ok(start)
    }

    fn changelog_of(&mut self, is_before_barrier: bool) -> &mut Changelog {
        self.sealed.as_mut().filter(|_| is_before_barrier).unwrap_or(&mut self.changelog)
    }

    /// Appends the entry of a key to `out`: all of its state or, unless it must be `whole`, what has changed.
    pub(super) fn encode(&mut self, slot: SlotId, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let entry = self.table.entry(slot);
        let buffer = &mut self.state_buffer;
        buffer.clear();
        entry.schedule.encode(buffer);
        let schedule_bytes = buffer.len();
        let saved = self.operator.save(slot as usize, whole, buffer).context("cannot save a key's state")?;
        let (schedule, state) = buffer.split_at(schedule_bytes);
        let saved_entry = SavedEntry {
            schedule,
            unflushed: entry.unflushed,
            next_block: entry.logged.next_block,
            is_change: saved != Saved::Whole,
            state,
        };
        part::put(out, &entry.key, Entry::State(saved_entry));
        Ok(saved)
    }
}
