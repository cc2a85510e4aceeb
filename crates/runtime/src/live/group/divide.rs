//! Distributes the state of a job that ran as one process over the partitions.
//!
//! The whole stream's manifest is first marked as keyed, with its parts still in it. From then on
//! no single process takes the job back, and any member can finish the work. Then each partition
//! gets a first checkpoint, and last the parts are dropped.

use std::collections::BTreeMap;

use systole_core::routing::part_of;
use systole_core::{Result, ResultExt};
use systole_state::checkpoint::{
    CheckpointFolder, FoldedKey, KeyRange, Manifest, Recovered, Recovery, Unusable, recover,
};
use systole_state::{Changelog, Schedule};

use super::key_scan::{KeyScan, cannot_divide};
use super::positions::{in_group, log_name};
use super::{WorkerGroup, fence_monitor};
use crate::live::chain::CheckpointChain;
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::job::LiveJob;

/// The keys that go to one partition.
struct PartitionState {
    entries: Changelog,
    keys: u64,
    open_keys: u64,
}

/// Goes as far as it can before another process gets in the way. `current` is `job` with the
/// settings that the newest checkpoint was taken with.
pub(super) fn divide(
    job: &LiveJob<'_>,
    current: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    scan: &mut KeyScan,
) -> Result<()> {
    let folder = job.folder();
    let read = |manifest: &Manifest| for_each_key(job, manifest, |_, _| Ok(()));
    let Recovery::Found(found) = recover(&folder, current.options.expected(), read)? else { return Ok(()) };
    let Recovered { mut newest, mut manifest, state: () } = *found;
    // The checkpoint just read may be newer than the one that led to this step, so check the owner again.
    if !fence_monitor::is_owner(job)? {
        return Ok(());
    }
    tracing::info!("dividing the {} keys in {} among the partitions", manifest.keys, job.place());
    scan.scan(job, group, &manifest)?;
    scan.check(job, &manifest)?;
    if !manifest.keyed {
        if group.producer.is_none() {
            check_located(job, scan, newest, &manifest)?;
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
    let empty = |_| PartitionState { entries: job.process.state.changelog(), keys: 0, open_keys: 0 };
    let mut states: Vec<_> = (0..partitions).map(empty).collect();
    let divided = for_each_key(job, &manifest, |key, is_open| {
        let seen = scan.locator.partition_of(key.key).and_then(|name| numbers.get(name)).copied();
        let state = &mut states[seen.unwrap_or_else(|| part_of(key.hash, partitions))];
        key.encode(false, state.entries.tail());
        state.keys += 1;
        state.open_keys += u64::from(is_open);
        state.entries.spill()
    });
    if is_overtaken(job, newest, divided)? {
        return Ok(());
    }
    for (partition, state) in states.into_iter().enumerate() {
        write_first_checkpoint(job, &manifest, &group.log.name(partition), state)?;
    }
    let emptied = Manifest { parts: Vec::new(), keys: 0, open_keys: 0, ..manifest };
    match CheckpointScope::claim(job, job.folder(), newest, emptied)? {
        Some(scope) => scope.chain.keep(1, &scope.manifest),
        None => Ok(()),
    }
}

/// Gives each key of the whole stream's checkpoint to `visit`, with whether it is open. It fails on a state that the
/// job cannot load.
fn for_each_key(
    job: &LiveJob<'_>,
    manifest: &Manifest,
    mut visit: impl FnMut(&FoldedKey<'_>, bool) -> Result<()>,
) -> Result<(), Unusable> {
    let stage = &job.parts.graph.stages[0];
    let mut operator = (stage.new_operator)();
    let mut visit_if_present = |key: &FoldedKey<'_>| {
        let Some(newest) = key.states.last() else { return Ok(()) };
        operator.clear(0);
        for saved in &key.states {
            operator.load(0, saved.state).context("cannot restore a key's state")?;
        }
        visit(key, Schedule::decode(newest.schedule).has_more_than_default() || operator.is_open(0))
    };
    for range in KeyRange::of_stage(&manifest.parts, &stage.name) {
        job.context.check()?;
        let fetched = range.fetch(&job.folder(), None, &job.process.state)?;
        fetched.for_each_slice(|entries| entries.try_for_each(&mut visit_if_present))?;
    }
    Ok(())
}

/// Whether reading checkpoint `number` has failed because another process has got further, and removed its parts.
fn is_overtaken(job: &LiveJob<'_>, number: u64, read: Result<(), Unusable>) -> Result<bool> {
    match read {
        Err(Unusable::Damaged(_)) if job.folder().numbers()?.last() != Some(&number) => Ok(true),
        read => Ok(read.map(|()| false)?),
    }
}

/// Deals with the keys that the log no longer has a record of. With a horizon, such a key has been silent for so long
/// that it is about to close, and any partition will do. Without one, its state must go where its next record does.
fn check_located(job: &LiveJob<'_>, scan: &KeyScan, number: u64, manifest: &Manifest) -> Result<()> {
    let mut unlocated = 0_u64;
    let mut open = 0_u64;
    let counted = for_each_key(job, manifest, |key, is_open| {
        if scan.locator.partition_of(key.key).is_none() {
            unlocated += 1;
            open += u64::from(is_open);
        }
        Ok(())
    });
    if is_overtaken(job, number, counted)? {
        return Ok(());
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
fn write_first_checkpoint(whole: &LiveJob<'_>, from: &Manifest, name: &str, state: PartitionState) -> Result<()> {
    let folder = CheckpointFolder::new(&whole.parts.store, Some(name));
    if !folder.numbers()?.is_empty() {
        return Ok(());
    }
    let job = whole.branch(whole.context, whole.control, whole.options);
    let mut chain = CheckpointChain::new(folder, 0);
    let mut first = Manifest {
        writer: job.writer.clone(),
        keys: state.keys,
        open_keys: state.open_keys,
        parts: chain.write_state(&job, &job.parts.graph.stages[0].name, &[], vec![state.entries], true)?,
        repartitioning: None,
        ..from.clone()
    };
    for source in first.sources.values_mut() {
        source.positions.retain(|partition, _| partition == name);
        source.clocks.retain(|partition, _| partition == name);
    }
    chain.append(&job, &first).map(drop)
}
