//! A first-in, first-out queue of slots.

use std::collections::VecDeque;

use systole_state::table::SlotId;

/// It has each slot at most once. A slot stays in it when its key goes, and then stands for the next key there.
#[derive(Default)]
pub(super) struct SlotQueue {
    slots: VecDeque<SlotId>,
    /// A bit for each slot, set while it is queued.
    queued: Vec<u64>,
}

impl SlotQueue {
    #[inline]
    pub(super) fn push(&mut self, slot: SlotId) {
        let (word, bit) = place(slot);
        if word >= self.queued.len() {
            self.queued.resize(word + 1, 0);
        }
        if self.queued[word] & bit == 0 {
            self.queued[word] |= bit;
            self.slots.push_back(slot);
        }
    }

    pub(super) fn pop(&mut self) -> Option<SlotId> {
        let slot = self.slots.pop_front()?;
        let (word, bit) = place(slot);
        self.queued[word] &= !bit;
        Some(slot)
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }
}

#[inline]
fn place(slot: SlotId) -> (usize, u64) {
    (slot as usize / 64, 1 << (slot % 64))
}

impl FromIterator<SlotId> for SlotQueue {
    fn from_iter<I: IntoIterator<Item = SlotId>>(slots: I) -> Self {
        let mut queue = Self::default();
        for slot in slots {
            queue.push(slot);
        }
        queue
    }
}
