//! Which keys have output that is still to be written, in memory and on the disk.

use systole_core::Result;
use systole_state::table::SlotId;

use super::{FlushTarget, ShardState};

impl ShardState {
    /// Has a key wait for the next flush.
    #[inline]
    pub(super) fn mark_unflushed(&mut self, slot: SlotId) {
        let flushes = self.flushes as u8;
        let entry = self.table.entry(slot);
        if !entry.unflushed {
            entry.unflushed = true;
            entry.was_quiet = flushes.wrapping_sub(entry.unflushed_since) > 1;
            entry.unflushed_since = flushes;
        }
        self.unflushed.push(slot);
    }

    /// The [`unflushed_since`](systole_state::table::KeyEntry::unflushed_since) of a key that has been quiet.
    pub(super) fn long_ago(&self) -> u8 {
        (self.flushes as u8).wrapping_sub(2)
    }

    /// Makes all keys due to be flushed that have had a record so far.
    pub(in crate::live) fn begin_flush(&mut self) {
        self.flushes += 1;
        self.to_flush = self.unflushed.len();
    }

    pub(in crate::live) fn is_flushing(&self) -> bool {
        self.to_flush > 0 || self.disk.first_unflushed().is_some_and(|since| since < self.flushes)
    }

    /// Goes one step through the keys that are due to be flushed.
    pub(in crate::live) fn flush_next(&mut self, target: &mut FlushTarget<'_>) -> Result<()> {
        let slot = if self.to_flush > 0 {
            self.to_flush -= 1;
            self.unflushed.pop()
        } else {
            self.load_unflushed()?
        };
        let Some(slot) = slot.filter(|slot| self.table.entry(*slot).unflushed) else { return Ok(()) };
        self.flush(slot, target)?;
        self.with_caches.push(slot);
        self.drop_oldest_caches()
    }

    /// Flushes a key before its time, if it is not likely to get another record by then. That saves reading it back
    /// from the disk. It has left out a flush before, so on average it is still written at most once an interval.
    pub(super) fn flush_early(&mut self, slot: SlotId, target: &mut FlushTarget<'_>) -> Result<()> {
        let entry = self.table.entry(slot);
        if entry.unflushed && entry.was_quiet { self.flush(slot, target) } else { Ok(()) }
    }

    /// A key that does not write all that has changed waits for the next flush.
    fn flush(&mut self, slot: SlotId, target: &mut FlushTarget<'_>) -> Result<()> {
        self.change(slot, target.output, |access| access.flush(target.watermark))?;
        let entry = self.table.entry(slot);
        if entry.unflushed {
            entry.unflushed_since = self.flushes as u8;
            entry.was_quiet = false;
        }
        Ok(())
    }
}
