//! Distributes the state of a job that ran as one process over the partitions.
//!
//! The whole stream's manifest is first marked as keyed, with its parts still in it. From then on
//! no single process takes the job back, and any member can finish the work. Then each partition
//! gets a first checkpoint, and last the parts are dropped.

use std::collections::BTreeMap;

use systole_core::Result;
use systole_core::routing::{hash_key, part_of};

use super::key_locator::KeyLocator;
use super::positions::in_group;
use super::{WorkerGroup, fence_monitor};
use crate::LiveOperator;
use crate::live::checkpoint::part::SavedEntry;
use crate::live::checkpoint::{CheckpointChain, CheckpointFolder, Manifest, Recovered, Recovery, part};
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::job::LiveJob;
use crate::live::snapshot::PART_BYTES;
use crate::live::start;
use crate::live::table::KeyEntry;

/// Goes as far as it can before another process gets in the way. `current` is `job` with the
/// settings that the newest checkpoint was taken with.
pub(super) fn divide<O: LiveOperator>(
    job: &LiveJob<'_>,
    current: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    locator: &mut KeyLocator<O::Format>,
) -> Result<()> {
    let Recovery::Found(found) = start::read::<O>(current, &job.folder())? else { return Ok(()) };
    let Recovered { mut newest, mut manifest, state } = *found;
    // The checkpoint just read may be newer than the one that led to this step, so check the owner again.
    if !fence_monitor::is_owner(job)? {
        return Ok(());
    }
    tracing::info!("dealing the {} keys in {} to the partitions", manifest.keys, job.store.locate(""));
    locator.scan(job.context, group, &manifest)?;
    locator.check(&manifest)?;
    if !manifest.keyed {
        let Some(scope) = CheckpointScope::claim(job, job.folder(), newest, in_group(job, group, manifest)?)? else {
            return Ok(());
        };
        newest += 1;
        manifest = scope.manifest;
    }
    if manifest.parts.is_empty() {
        return Ok(());
    }

    // A key whose records the log no longer has may get no further one, so any partition will do.
    let partitions = if group.upstream.is_some() { manifest.positions.len() } else { group.log.partitions()? };
    let numbers: BTreeMap<_, _> = (0..partitions).map(|partition| (group.log.name(partition), partition)).collect();
    let mut entries_by_partition: Vec<Vec<&KeyEntry<O::State>>> = (0..partitions).map(|_| Vec::new()).collect();
    let mut guessed = 0_u64;
    for (_, entry) in state.iter().flat_map(|table| table.iter()) {
        let hash = hash_key(&entry.key);
        let seen = locator.partition_of(hash).and_then(|name| numbers.get(name)).copied();
        if group.upstream.is_none() && seen.is_none() && O::is_open(&entry.state) {
            guessed += 1;
        }
        entries_by_partition[seen.unwrap_or_else(|| part_of(hash, partitions))].push(entry);
    }
    if guessed > 0 {
        tracing::warn!(
            "the input no longer has a record of {guessed} open sessions; any of them that goes on is split"
        );
    }
    for (partition, entries) in entries_by_partition.iter().enumerate() {
        write_first_checkpoint::<O>(job, &manifest, &group.log.name(partition), entries)?;
    }
    let emptied = Manifest { parts: Vec::new(), keys: 0, open_keys: 0, ..manifest };
    match CheckpointScope::claim(job, job.folder(), newest, emptied)? {
        Some(scope) => scope.chain.keep(1, &scope.manifest),
        None => Ok(()),
    }
}

/// Gives a partition its first checkpoint, unless another process has.
fn write_first_checkpoint<O: LiveOperator>(
    whole: &LiveJob<'_>,
    from: &Manifest,
    name: &str,
    entries: &[&KeyEntry<O::State>],
) -> Result<()> {
    let folder = CheckpointFolder::new(&whole.store, Some(name));
    if !folder.numbers()?.is_empty() {
        return Ok(());
    }
    let job = whole.branch(whole.context, whole.control, whole.options);
    let mut chain = CheckpointChain::new(folder, 0);
    let mut parts = Vec::new();
    let mut bytes = Vec::new();
    let mut state = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        state.clear();
        O::save(&entry.state, &mut state);
        let saved =
            entry.timer.map(|timer| SavedEntry { timer, unflushed: entry.unflushed, is_change: false, state: &state });
        part::put(&mut bytes, &entry.key, saved);
        if bytes.len() >= PART_BYTES || index + 1 == entries.len() {
            parts.push(chain.put(&job, &std::mem::take(&mut bytes))?);
        }
    }
    let mut first = Manifest {
        writer: job.writer.clone(),
        keys: entries.len() as u64,
        open_keys: entries.iter().filter(|entry| O::is_open(&entry.state)).count() as u64,
        parts,
        relay: None,
        ..from.clone()
    };
    first.positions.retain(|partition, _| partition == name);
    first.clocks.retain(|partition, _| partition == name);
    chain.append(&job, &first).map(drop)
}
