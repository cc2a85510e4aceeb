//! Saving a shard as it was at a barrier, while it goes on working.
//!
//! A cursor walks through the table a slice at a time. An entry that is about to change before the
//! cursor has come to it is saved first. So there is no second copy of the state, and no long pause.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use crossbeam_channel::Sender;
use systole_core::{Result, ResultExt, Seal, spill};
use systole_state::Saved;
use systole_state::checkpoint::part;
use systole_state::table::SlotId;

use super::sample::KeySample;
use super::shard_state::ShardState;

pub(super) const PART_BYTES: usize = 2 << 20;

/// A slice ends after this many bytes or slots, which take about a millisecond.
const SLICE_BYTES: u64 = 256 << 10;
const SLICE_SLOTS: SlotId = 16 << 10;

/// The cursor waits while this many parts are queued for the store. Entries that are about to
/// change cannot wait, so from twice as many on their parts go to a temporary file.
const QUEUED_PARTS: usize = 4;

/// The most snapshots that add to a full one.
const MOST_INCREMENTS: u32 = 16;

/// A scope's number in the run, a stage's in the graph, and a shard's among those of that scope and stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ShardId {
    pub(super) scope: usize,
    pub(super) stage: usize,
    pub(super) index: usize,
}

/// What a shard sends for a checkpoint: any number of parts, and then one report.
pub(super) enum SnapshotMessage {
    Part(ShardId, PartBytes),
    Report(ShardId, ShardReport),
}

/// A shard as it was at the barrier.
pub(super) struct ShardReport {
    /// Whether the parts replace all those of the shard before, and do not add to them.
    pub(super) full: bool,
    pub(super) seals: Vec<(usize, Seal)>,
    pub(super) wrote_output: bool,
    pub(super) next_version: u64,
    pub(super) keys: u64,
    pub(super) open_keys: u64,
    /// If there is one, it is filled on the way through the table.
    pub(super) sample: Option<KeySample>,
}

/// The bytes of a part.
pub(super) enum PartBytes {
    InMemory(Vec<u8>),
    Spilled { file: Arc<File>, offset: u64, length: usize },
}

impl PartBytes {
    pub(super) fn into_bytes(self) -> Result<Vec<u8>> {
        match self {
            Self::InMemory(bytes) => Ok(bytes),
            Self::Spilled { file, offset, length } => {
                let mut bytes = vec![0; length];
                let read = file.read_exact_at(&mut bytes, offset);
                read.map(|()| bytes).context("cannot read a checkpoint's temporary file")
            }
        }
    }
}

/// Takes one shard's snapshots, and tracks how much of what it has stored is still up to date.
///
/// It begins with nothing, so a run's first snapshot is full whatever the parallelism was before.
#[derive(Default)]
pub(super) struct Snapshotter {
    /// The bytes in the shard's parts.
    stored: u64,
    /// Those of them that are still up to date.
    current: u64,
    increments: u32,
    /// An entry with the other parity is still as it was at the barrier, and is yet to be dealt with.
    pub(super) parity: bool,
    snapshot: Option<RunningSnapshot>,
}

struct RunningSnapshot {
    shard: ShardId,
    sender: Sender<SnapshotMessage>,
    report: ShardReport,
    cursor: SlotId,
    part: Vec<u8>,
    spill_dir: PathBuf,
    /// The temporary file, and its length.
    spill: Option<(Arc<File>, u64)>,
}

impl Snapshotter {
    /// Begins a snapshot. It is full once half of what is stored is out of date: that at most
    /// doubles what is written, and what a restart reads.
    pub(super) fn begin(
        &mut self,
        shard: ShardId,
        mut report: ShardReport,
        sender: Sender<SnapshotMessage>,
        spill_dir: PathBuf,
    ) {
        report.full = self.stored >= 2 * self.current || self.increments >= MOST_INCREMENTS;
        if report.full {
            self.stored = 0;
            self.increments = 0;
        }
        self.parity = !self.parity;
        self.snapshot =
            Some(RunningSnapshot { shard, sender, report, cursor: 0, part: Vec::new(), spill_dir, spill: None });
    }

    pub(super) fn is_saving(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Whether there is a slice to save, and room for it.
    pub(super) fn can_go_on(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.sender.len() < QUEUED_PARTS)
    }

    /// Must come before any change to the key in `slot`.
    #[inline]
    pub(super) fn before_change(&mut self, state: &mut ShardState, slot: SlotId) {
        if state.table.entry(slot).parity != self.parity {
            self.save(state, slot);
        }
        let entry = state.table.entry(slot);
        // The stored copy is now out of date, unless the operator stores changes that add to it.
        if !entry.changed && !state.operator.saves_changes() {
            self.current -= u64::from(entry.stored);
        }
        entry.changed = true;
    }

    /// Saves the next few entries, and ends the snapshot after the last.
    pub(super) fn slice(&mut self, state: &mut ShardState) {
        let Some(mut slot) = self.snapshot.as_ref().map(|snapshot| snapshot.cursor) else { return };
        let slots = state.table.slots();
        let end = slots.min(slot + SLICE_SLOTS);
        let enough = self.stored + SLICE_BYTES;
        while slot < end && self.stored < enough {
            if let Some(sample) = self.snapshot.as_mut().and_then(|snapshot| snapshot.report.sample.as_mut())
                && state.is_open(slot)
            {
                sample.offer(&state.table.entry(slot).key);
            }
            let entry = state.table.entry(slot);
            if entry.used && entry.parity != self.parity {
                self.save(state, slot);
                state.table.settle(slot);
            }
            slot += 1;
        }
        if let Some(snapshot) = &mut self.snapshot {
            snapshot.cursor = slot;
        }
        if let Some(mut snapshot) = self.snapshot.take_if(|_| slot == slots) {
            if !snapshot.part.is_empty() {
                if !snapshot.report.full {
                    self.increments += 1;
                }
                snapshot.send_part();
            }
            // If nothing receives it, the run is ending.
            snapshot.sender.send(SnapshotMessage::Report(snapshot.shard, snapshot.report)).ok();
        }
    }

    fn save(&mut self, state: &mut ShardState, slot: SlotId) {
        let entry = state.table.entry(slot);
        entry.parity = self.parity;
        let Some(snapshot) = self.snapshot.as_mut().filter(|it| it.report.full || entry.changed) else { return };
        // Otherwise `before_change` has already taken the old copy off.
        if !entry.changed || state.operator.saves_changes() {
            self.current -= u64::from(entry.stored);
        }
        entry.changed = false;
        if snapshot.part.len() >= PART_BYTES {
            snapshot.send_part();
        }
        let start = snapshot.part.len();
        let mut in_use = 0;
        if !entry.schedule.is_empty() {
            let whole = snapshot.report.full || entry.stored == 0;
            match state.save(slot, whole, &mut snapshot.part) {
                Ok(Saved::Whole) => in_use = snapshot.part.len() - start,
                Ok(Saved::Change { whole }) => in_use = whole.max(1),
                // A seal that fails keeps the checkpoint from becoming valid.
                Err(failure) => snapshot.report.seals.push((0, Box::new(|| Err(failure)))),
            }
        } else if !snapshot.report.full {
            part::put(&mut snapshot.part, &entry.key, None);
        }
        let entry = state.table.entry(slot);
        entry.stored = u32::try_from(in_use).unwrap_or(u32::MAX);
        self.stored += (snapshot.part.len() - start) as u64;
        self.current += u64::from(entry.stored);
    }
}

impl RunningSnapshot {
    fn send_part(&mut self) {
        let part = std::mem::take(&mut self.part);
        let chunk = if self.sender.len() < 2 * QUEUED_PARTS {
            PartBytes::InMemory(part)
        } else {
            self.spill(&part).unwrap_or_else(|cause| {
                tracing::warn!("a checkpoint waits in memory: {cause}");
                PartBytes::InMemory(part)
            })
        };
        self.sender.send(SnapshotMessage::Part(self.shard, chunk)).ok();
    }

    fn spill(&mut self, part: &[u8]) -> Result<PartBytes> {
        let (file, offset) = match self.spill.take() {
            Some(spill) => spill,
            None => (Arc::new(spill::spool(&self.spill_dir)?), 0),
        };
        (&*file).write_all(part).map_err(|cause| spill::cannot_spill(&self.spill_dir, &cause))?;
        self.spill = Some((file.clone(), offset + part.len() as u64));
        Ok(PartBytes::Spilled { file, offset, length: part.len() })
    }
}
