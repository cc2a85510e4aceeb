//! What a shard hands to the coordinator for a checkpoint.

use systole_core::Seal;
use systole_state::Changelog;

use super::shard_state::KeyCounts;

/// A scope's number in the run, a stage's in the graph, and a shard's among those of that scope and stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ShardId {
    pub(super) scope: usize,
    pub(super) stage: usize,
    pub(super) index: usize,
}

/// Each shard sends one for a barrier.
pub(super) type SnapshotMessage = (ShardId, ShardSnapshot);

/// A shard as it was at a barrier.
pub(super) struct ShardSnapshot {
    /// What has changed in its keys since the barrier before.
    pub(super) changes: Changelog,
    pub(super) report: ShardReport,
}

pub(super) struct ShardReport {
    pub(super) seals: Vec<(usize, Seal)>,
    pub(super) wrote_output: bool,
    pub(super) next_version: u64,
    pub(super) counts: KeyCounts,
    /// Whether it has yet to read some of the checkpoint that the run began with.
    pub(super) is_restoring: bool,
    /// Some of its open keys, if it has a partition in a group.
    pub(super) sample: Vec<String>,
}
