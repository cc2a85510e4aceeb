//! The keys of one shard with their state, as they are saved and restored.

use systole_core::routing::{hash_key, part_of};
use systole_core::{Result, ResultExt};
use systole_state::checkpoint::part::{self, SavedEntry};
use systole_state::table::{KeyTable, SlotId};
use systole_state::{Saved, Schedule};

use crate::graph::Stage;
use crate::slots::LiveSlotOperator;

pub(super) struct ShardState {
    pub(super) table: KeyTable,
    /// It has each key's state in the slot that the key has in the table.
    pub(super) operator: Box<dyn LiveSlotOperator>,
    /// Scratch for one key's schedule and state.
    scratch: Vec<u8>,
}

/// Distributes the entries of a stored part over the shards of its stage.
pub(super) fn load(shards: &mut [ShardState], part: &[u8]) -> Result<()> {
    for (key, saved) in part::entries(part) {
        let hash = hash_key(key);
        let ShardState { table, operator, .. } = &mut shards[part_of(hash, shards.len())];
        let slot = table.find_or_add(hash, key, false);
        if saved.is_none_or(|saved| !saved.is_change) {
            operator.clear(slot as usize);
        }
        let entry = table.entry(slot);
        entry.schedule = Schedule::default();
        if let Some(saved) = saved {
            let loaded = operator.load(slot as usize, saved.state);
            loaded.context("cannot restore a key's state")?;
            entry.schedule = Schedule::decode(saved.schedule);
            entry.unflushed = saved.unflushed;
        }
        table.settle(slot);
    }
    Ok(())
}

impl ShardState {
    pub(super) fn new(stage: &Stage<'_>) -> Self {
        Self { table: KeyTable::default(), operator: (stage.new_operator)(), scratch: Vec::new() }
    }

    /// The slots that have a key.
    pub(super) fn slots(&self) -> Vec<SlotId> {
        self.table.iter().map(|(slot, _)| slot).collect()
    }

    /// See [`LiveOperator::is_open`](crate::LiveOperator::is_open). A key that is deleted is not open.
    #[inline]
    pub(super) fn is_open(&mut self, slot: SlotId) -> bool {
        let schedule = &self.table.entry(slot).schedule;
        schedule.has_more_than_default() || (!schedule.is_empty() && self.operator.is_open(slot as usize))
    }

    /// Appends the entry of a key to `part`: all of its state or, unless it must be `whole`, what has changed.
    pub(super) fn save(&mut self, slot: SlotId, whole: bool, part: &mut Vec<u8>) -> Result<Saved> {
        let entry = self.table.entry(slot);
        self.scratch.clear();
        entry.schedule.encode(&mut self.scratch);
        let schedule_bytes = self.scratch.len();
        let saved = self.operator.save(slot as usize, whole, &mut self.scratch);
        let saved = saved.context("cannot save a key's state")?;
        let (schedule, state) = self.scratch.split_at(schedule_bytes);
        let is_change = saved != Saved::Whole;
        part::put(part, &entry.key, Some(SavedEntry { schedule, unflushed: entry.unflushed, is_change, state }));
        Ok(saved)
    }

    /// Gives memory back if most slots are free. Says whether it did, which moves the keys to other slots.
    pub(super) fn shrink(&mut self) -> bool {
        let Some(kept) = self.table.shrink() else { return false };
        self.operator.retain(&kept);
        true
    }
}
