//! Distributes the state of a job that ran as one process over the partitions.
//!
//! The whole stream's manifest is first marked as keyed, with its parts still in it. From then on
//! no single process takes the job back, and any member can finish the work. Then each partition
//! gets a first checkpoint, and last the parts are dropped.

use std::collections::BTreeMap;

use systole_core::Result;
use systole_core::routing::{hash_key, part_of};
use systole_state::checkpoint::{CheckpointFolder, Manifest, Recovered, Recovery};
use systole_state::table::SlotId;

use super::key_scan::{KeyScan, cannot_divide};
use super::positions::{in_group, log_name};
use super::{WorkerGroup, fence_monitor};
use crate::live::chain::CheckpointChain;
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::job::LiveJob;
use crate::live::shard_state::ShardState;
use crate::live::snapshot::PART_BYTES;
use crate::live::start;

/// A key, by the number of its shard and its slot there.
type KeyPlace = (usize, SlotId);

/// Goes as far as it can before another process gets in the way. `current` is `job` with the
/// settings that the newest checkpoint was taken with.
pub(super) fn divide(
    job: &LiveJob<'_>,
    current: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    scan: &mut KeyScan,
) -> Result<()> {
    let Recovery::Found(found) = start::read(current, &job.folder())? else { return Ok(()) };
    let Recovered { mut newest, mut manifest, state } = *found;
    let mut shards: Vec<_> = state.into_iter().flatten().collect();
    // The checkpoint just read may be newer than the one that led to this step, so check the owner again.
    if !fence_monitor::is_owner(job)? {
        return Ok(());
    }
    tracing::info!("dividing the {} keys in {} among the partitions", manifest.keys, job.place());
    scan.scan(job, group, &manifest)?;
    scan.check(job, &manifest)?;
    if !manifest.keyed {
        if group.producer.is_none() {
            check_located(job, scan, &mut shards)?;
        }
        let Some(scope) = CheckpointScope::claim(job, job.folder(), newest, in_group(job, group, manifest)?)? else {
            return Ok(());
        };
        newest += 1;
        manifest = scope.manifest;
    }
    if manifest.parts.is_empty() {
        return Ok(());
    }

    let partitions = match group.producer {
        Some(_) => manifest.source(log_name(job)).positions.len(),
        None => group.log.partitions()?,
    };
    let numbers: BTreeMap<_, _> = (0..partitions).map(|partition| (group.log.name(partition), partition)).collect();
    let mut keys_by_partition = vec![Vec::new(); partitions];
    for (shard, state) in shards.iter().enumerate() {
        for (slot, entry) in state.table.iter() {
            let seen = scan.locator.partition_of(&entry.key).and_then(|name| numbers.get(name)).copied();
            keys_by_partition[seen.unwrap_or_else(|| part_of(hash_key(&entry.key), partitions))].push((shard, slot));
        }
    }
    for (partition, keys) in keys_by_partition.iter().enumerate() {
        write_first_checkpoint(job, &manifest, &group.log.name(partition), &mut shards, keys)?;
    }
    let emptied = Manifest { parts: Vec::new(), keys: 0, open_keys: 0, ..manifest };
    match CheckpointScope::claim(job, job.folder(), newest, emptied)? {
        Some(scope) => scope.chain.keep(1, &scope.manifest),
        None => Ok(()),
    }
}

/// Deals with the keys that the log no longer has a record of. With a horizon, such a key has been silent for so long
/// that it is about to close, and any partition will do. Without one, its state must go where its next record does.
fn check_located(job: &LiveJob<'_>, scan: &KeyScan, shards: &mut [ShardState]) -> Result<()> {
    let mut unlocated = 0_u64;
    let mut open = 0_u64;
    for state in shards {
        for slot in state.slots() {
            if scan.locator.partition_of(&state.table.entry(slot).key).is_none() {
                unlocated += 1;
                open += u64::from(state.is_open(slot));
            }
        }
    }
    if unlocated > 0 && job.options.deduplication_horizon.is_none() {
        return Err(cannot_divide(&format!("the input has no record of {unlocated} keys, to tell their partitions")));
    }
    if open > 0 {
        tracing::warn!("the input no longer has a record of {open} open sessions; any of them that goes on is split");
    }
    Ok(())
}

/// Gives a partition its first checkpoint, unless another process has.
fn write_first_checkpoint(
    whole: &LiveJob<'_>,
    from: &Manifest,
    name: &str,
    shards: &mut [ShardState],
    keys: &[KeyPlace],
) -> Result<()> {
    let folder = CheckpointFolder::new(&whole.parts.store, Some(name));
    if !folder.numbers()?.is_empty() {
        return Ok(());
    }
    let job = whole.branch(whole.context, whole.control, whole.options);
    let mut chain = CheckpointChain::new(folder, 0);
    let mut first = Manifest {
        writer: job.writer.clone(),
        keys: keys.len() as u64,
        open_keys: 0,
        parts: Vec::new(),
        repartitioning: None,
        ..from.clone()
    };
    let mut bytes = Vec::new();
    for (index, &(shard, slot)) in keys.iter().enumerate() {
        shards[shard].save(slot, true, &mut bytes)?;
        first.open_keys += u64::from(shards[shard].is_open(slot));
        if bytes.len() >= PART_BYTES || index + 1 == keys.len() {
            first.parts.push(chain.put(&job, 0, &std::mem::take(&mut bytes))?);
        }
    }
    for source in first.sources.values_mut() {
        source.positions.retain(|partition, _| partition == name);
        source.clocks.retain(|partition, _| partition == name);
    }
    chain.append(&job, &first).map(drop)
}
