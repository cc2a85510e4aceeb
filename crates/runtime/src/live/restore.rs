//! Restores a scope's keys from a checkpoint. A run takes records before it has read all of a large state.
//!
//! The first key ranges are read at the start. Each shard reads its other ranges between batches, and at once when a
//! record needs one. Keys do not depend on each other, so the timers of a range can fire late with the same results,
//! as long as the next stage's watermark waits.

use std::collections::BTreeMap;
use std::sync::Arc;

use systole_core::routing::part_of;
use systole_core::{Error, Result};
use systole_state::StateBackend;
use systole_state::checkpoint::{CheckpointFolder, FoldedKey, KeyRange, Manifest, Unusable};

use super::control::Hold;
use super::job::LiveJob;
use super::retry::Retrier;
use super::shard_state::{KeyCounts, ShardState};

/// Keyed input may have many scopes, so each reads only this fraction of the usual amount at the start.
const KEYED_SHARE: u64 = 64;

/// A shard's keys, some of which may still be in the checkpoint only.
pub(super) struct RestoredShard {
    pub(super) state: ShardState,
    pub(super) pending: Option<PendingRanges>,
}

/// The shards of a scope, by stage.
pub(super) type ScopeState = Vec<Vec<RestoredShard>>;

pub(super) fn empty_state(job: &LiveJob<'_>) -> ScopeState {
    let shard = |stage| RestoredShard { state: ShardState::new(stage, &job.process.state), pending: None };
    job.parts.graph.stages.iter().map(|stage| (0..job.shards()).map(|_| shard(stage)).collect()).collect()
}

/// Reads the first key ranges of a checkpoint, and makes sure that the parts of the others are there.
pub(super) fn begin(job: &LiveJob<'_>, folder: &CheckpointFolder, manifest: &Manifest) -> Result<ScopeState, Unusable> {
    let mut scope = empty_state(job);
    let mut budget = job.process.state.limits.restored_at_start / if job.options.keyed { KEYED_SHARE } else { 1 };
    let mut is_complete = true;
    for (stage, shards) in job.parts.graph.stages.iter().zip(&mut scope) {
        for range in KeyRange::of_stage(&manifest.parts, &stage.name) {
            if range.size() <= budget || range.is_migrated() {
                budget = budget.saturating_sub(range.size());
                restore_now(job, folder, &range, shards)?;
            } else {
                is_complete = false;
                leave_for_later(job, folder, &range, shards);
            }
        }
    }
    if !is_complete {
        folder.check_present(&manifest.parts)?;
        // Only the scope's totals are known. So the first shard has them, and each counts what changes from now on.
        let mut counts = KeyCounts { all: manifest.keys as i64, open: manifest.open_keys as i64 };
        for shard in scope.iter_mut().flatten() {
            shard.state.counts = std::mem::take(&mut counts);
        }
    }
    Ok(scope)
}

fn restore_now(
    job: &LiveJob<'_>,
    folder: &CheckpointFolder,
    range: &KeyRange,
    shards: &mut [RestoredShard],
) -> Result<(), Unusable> {
    let backend = &job.process.state;
    let retrier = job.retrier();
    let _memory = backend.reserve_for_range(range.size());
    range.fetch(folder, None, backend)?.for_each_slice(|entries| {
        job.context.check()?;
        entries.try_for_each(|key| {
            let state = &mut shards[part_of(key.hash, shards.len())].state;
            if let Some(slot) = state.restore(key)? {
                state.counts.all += 1;
                state.counts.open += i64::from(state.is_open(slot));
            }
            state.make_room(&retrier, None)
        })
    })?;
    Ok(())
}

fn leave_for_later(job: &LiveJob<'_>, folder: &CheckpointFolder, range: &KeyRange, shards: &mut [RestoredShard]) {
    let count = shards.len();
    let first = part_of(*range.hashes.start(), count);
    let last = part_of(*range.hashes.end(), count);
    for (index, shard) in (first..).zip(&mut shards[first..=last]) {
        let pending = shard.pending.get_or_insert_with(|| PendingRanges {
            folder: folder.clone(),
            backend: job.process.state.clone(),
            shard: (index, count),
            ranges: BTreeMap::new(),
        });
        pending.ranges.insert(*range.hashes.start(), range.clone());
    }
}

/// The key ranges that one shard has yet to read.
pub(super) struct PendingRanges {
    folder: CheckpointFolder,
    backend: Arc<StateBackend>,
    /// The shard's index, and the number of shards. A range may have keys of the others too.
    shard: (usize, usize),
    /// By their lowest hash.
    ranges: BTreeMap<u64, KeyRange>,
}

impl PendingRanges {
    pub(super) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The bytes in their parts.
    pub(super) fn size(&self) -> u64 {
        self.ranges.values().map(KeyRange::size).sum()
    }

    pub(super) fn take_first(&mut self) -> Option<KeyRange> {
        self.ranges.pop_first().map(|(_, range)| range)
    }

    /// Takes the range that has this hash, if that is still to be read.
    pub(super) fn take_with(&mut self, hash: u64) -> Option<KeyRange> {
        let (&start, _) = self.ranges.range(..=hash).next_back().filter(|(_, range)| range.hashes.contains(&hash))?;
        self.ranges.remove(&start)
    }

    /// Reads a range, and gives each of the shard's keys in it to `visit`. It waits for a store that is down.
    pub(super) fn read(
        &self,
        range: &KeyRange,
        retrier: &Retrier,
        mut visit: impl FnMut(&FoldedKey<'_>) -> Result<()>,
    ) -> Result<()> {
        let _memory = self.backend.reserve_for_range(range.size());
        let fetch = || match range.fetch(&self.folder, None, &self.backend) {
            Ok(fetched) => Ok(Ok(fetched)),
            Err(Unusable::Damaged(damage)) => Ok(Err(cannot_restore(&damage))),
            Err(Unusable::Failed(failure)) => Err(failure),
        };
        let (index, count) = self.shard;
        let fetched = retrier.retry(Hold::Restore, fetch)?.inspect_err(|_| retrier.control.mark_not_restored())?;
        fetched.for_each_slice(|entries| {
            entries.try_for_each(|key| if part_of(key.hash, count) == index { visit(key) } else { Ok(()) })
        })
    }
}

fn cannot_restore(damage: &str) -> Error {
    Error::failed(format!(
        "cannot restore all of the state: {damage}. Put the file back from a copy, or have `systole state verify` \
         tell which checkpoints are sound, and delete those after the newest of them"
    ))
}
