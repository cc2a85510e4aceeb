//! Deals the state of a job that ran undivided to the partitions.
//!
//! The whole stream's manifest is first marked as keyed, with its parts still in it. From then on
//! no single process takes the job back, and any member finishes the dealing. Then each partition
//! gets a first checkpoint, and last the parts are dropped.

use std::collections::BTreeMap;

use systole_core::Result;
use systole_core::routing::{hash_key, part_of};

use super::census::Census;
use super::{WorkerGroup, origin, sentry};
use crate::LiveOperator;
use crate::live::checkpoint::part::Saved;
use crate::live::checkpoint::{Chain, Folder, Manifest, Recovered, Recovery, part};
use crate::live::job::Job;
use crate::live::snapshot::PART_BYTES;
use crate::live::start;
use crate::live::table::Entry;
use crate::live::unit::Unit;

/// Goes as far as it can before another process gets in the way. `current` is `job` with the
/// settings that the newest checkpoint was taken with.
pub(super) fn divide<O: LiveOperator>(
    job: &Job<'_>,
    current: &Job<'_>,
    group: &WorkerGroup<'_>,
    census: &mut Census<O::Format>,
) -> Result<()> {
    let Recovery::Found(found) = start::read::<O>(current, &job.folder())? else { return Ok(()) };
    let Recovered { mut newest, mut manifest, state } = *found;
    // What has been read may be later than what called for this step.
    if !sentry::is_owner(job)? {
        return Ok(());
    }
    tracing::info!("dealing the {} keys in {} to the partitions", manifest.keys, job.store.locate(""));
    census.take(job.context, group, &manifest)?;
    census.check(&manifest)?;
    if !manifest.keyed {
        let Some(unit) = Unit::claim(job, job.folder(), newest, origin::in_group(job, group, manifest)?)? else {
            return Ok(());
        };
        (newest, manifest) = (newest + 1, unit.manifest);
    }
    if manifest.parts.is_empty() {
        return Ok(());
    }

    // A key whose records the log no longer has may get no further one, so any partition will do.
    let partitions = if group.upstream.is_some() { manifest.positions.len() } else { group.log.partitions()? };
    let numbers: BTreeMap<_, _> = (0..partitions).map(|partition| (group.log.name(partition), partition)).collect();
    let mut hands: Vec<Vec<&Entry<O::State>>> = (0..partitions).map(|_| Vec::new()).collect();
    let mut guessed = 0_u64;
    for (_, entry) in state.iter().flat_map(|table| table.iter()) {
        let hash = hash_key(&entry.key);
        let seen = census.home(hash).and_then(|name| numbers.get(name)).copied();
        guessed += u64::from(group.upstream.is_none() && seen.is_none() && O::is_open(&entry.state));
        hands[seen.unwrap_or_else(|| part_of(hash, partitions))].push(entry);
    }
    if guessed > 0 {
        tracing::warn!(
            "the input no longer has a record of {guessed} open sessions; any of them that goes on is split"
        );
    }
    for (partition, hand) in hands.iter().enumerate() {
        deal::<O>(job, &manifest, &group.log.name(partition), hand)?;
    }
    let dealt = Manifest { parts: Vec::new(), keys: 0, open_keys: 0, ..manifest };
    Unit::claim(job, job.folder(), newest, dealt)?.map_or(Ok(()), |unit| unit.chain.keep(1, &unit.manifest))
}

/// Gives a partition its first checkpoint, unless another process has.
fn deal<O: LiveOperator>(whole: &Job<'_>, from: &Manifest, name: &str, hand: &[&Entry<O::State>]) -> Result<()> {
    let folder = Folder::new(&whole.store, Some(name));
    if !folder.numbers()?.is_empty() {
        return Ok(());
    }
    let job = whole.branch(whole.context, whole.control, whole.options);
    let (mut chain, mut parts, mut bytes, mut state) = (Chain::new(folder, 0), Vec::new(), Vec::new(), Vec::new());
    for (index, entry) in hand.iter().enumerate() {
        state.clear();
        O::save(&entry.state, &mut state);
        let saved =
            entry.timer.map(|timer| Saved { timer, unflushed: entry.unflushed, is_change: false, state: &state });
        part::put(&mut bytes, &entry.key, saved);
        if bytes.len() >= PART_BYTES || index + 1 == hand.len() {
            parts.push(chain.put(&job, &std::mem::take(&mut bytes))?);
        }
    }
    let mut first = Manifest {
        writer: job.writer.clone(),
        keys: hand.len() as u64,
        open_keys: hand.iter().filter(|entry| O::is_open(&entry.state)).count() as u64,
        parts,
        relay: None,
        ..from.clone()
    };
    first.positions.retain(|partition, _| partition == name);
    first.clocks.retain(|partition, _| partition == name);
    chain.append(&job, &first).map(drop)
}
