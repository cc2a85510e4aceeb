//! From the store to units that this run owns, and a source that stands where they left off.

use std::sync::atomic::Ordering::Relaxed;

use systole_core::{Error, Positions, Result, Start, StreamSource};

use super::checkpoint::{Folder, Manifest, Recovered, Recovery, recover};
use super::job::{Job, Seat};
use super::shard::{self, Shard};
use super::snapshot::ShardId;
use super::survey::Survey;
use super::table::Table;
use super::unit::Unit;
use super::{Bootstrap, OpenArchive, metric, threads};
use crate::LiveOperator;

/// How often a run reads the checkpoints of a copy that keeps adding to them, before it gives way.
const ATTEMPTS: usize = 3;

/// A unit, and the keys of each of its shards.
pub(super) struct Restored<S> {
    pub(super) unit: Unit,
    tables: Vec<Table<S>>,
}

impl<S: Default> Restored<S> {
    /// Begins the unit of a partition that has no checkpoint. It is read from where the job began.
    pub(super) fn partition(job: &Job<'_>, name: &str) -> Result<Self> {
        let unit = Unit::found(job, Folder::new(&job.store, Some(name)), Positions::new(), false)?;
        Ok(Self { unit, tables: tables(job) })
    }

    /// `number` is the unit's in the run.
    pub(super) fn into_shards<O: LiveOperator<State = S>>(
        self,
        job: &Job<'_>,
        number: usize,
        new_operator: &dyn Fn() -> O,
    ) -> (Unit, Vec<Shard<O>>) {
        let shard = |(index, table)| {
            let output = job.output(&self.unit.sinks, self.unit.first_version);
            let mut shard = Shard::new(job.context, ShardId { unit: number, index }, new_operator(), output, table);
            if let Some(partition) = &self.unit.chain.folder.partition {
                shard.claim_keys(job.key_owners.owner(partition));
            }
            shard
        };
        let shards = self.tables.into_iter().enumerate().map(shard).collect();
        (self.unit, shards)
    }
}

pub(super) struct Started<S> {
    pub(super) whole: Restored<S>,
    /// None unless the input is keyed.
    pub(super) partitions: Vec<Restored<S>>,
    pub(super) survey: Survey,
    /// What must be replayed first.
    pub(super) bootstrap: Option<Bootstrap>,
}

pub(super) fn start<O: LiveOperator>(
    job: &Job<'_>,
    source: &mut dyn StreamSource,
    archive: Option<OpenArchive<'_>>,
) -> Result<Started<O::State>> {
    if let Some(seat) = &job.seat {
        return take_seat::<O>(job, seat, source);
    }
    if job.options.keyed && archive.is_some() {
        return Err(Error::settings(
            "an archive cannot be replayed into keyed input, since it does not say which partition a key is in",
        ));
    }
    let (mut units, mut survey) = (resume::<O>(job, archive.is_some())?.into_iter(), Survey::default());
    let (whole, mut partitions) = (units.next(), units.collect::<Vec<_>>());
    let archive = archive.filter(|_| whole.as_ref().is_none_or(|whole| whole.unit.manifest.bootstrapping));
    let bootstrap = archive.map(|open| open()).transpose()?;
    let whole = if let Some(whole) = whole {
        let all = [&whole].into_iter().chain(&partitions);
        let positions = all.flat_map(|restored| restored.unit.manifest.positions.clone()).collect();
        source.start(job.options.start, Some(&positions), &mut survey)?;
        whole
    } else {
        let start = bootstrap.as_ref().map_or(job.options.start, |archive| without_gap(job, archive));
        source.start(start, None, &mut survey)?;
        // From here on "latest" is a position, and no longer whenever the job last started.
        let unit = Unit::found(job, Folder::new(&job.store, None), source.mark().positions, bootstrap.is_some())?;
        Restored { unit, tables: tables(job) }
    };
    if survey.partitions.iter().any(|partition| partition.first_stamp.is_some()) {
        return Err(Error::failed("the source has handed over records before it was polled"));
    }
    if job.options.keyed {
        let mut new: Vec<_> = survey.partitions.iter().map(|partition| &*partition.name).collect();
        new.retain(|name| partitions.iter().all(|known| known.unit.chain.folder.unit() != *name));
        for restored in threads::map(new, |name| Restored::partition(job, name)) {
            partitions.push(restored?);
        }
    }
    let manifests = || if job.options.keyed { &partitions[..] } else { std::slice::from_ref(&whole) }.iter();
    let taken_at = manifests().map(|restored| restored.unit.manifest.taken_at).min();
    job.checkpointed_at.store(taken_at.unwrap_or(whole.unit.manifest.taken_at), Relaxed);
    let size = manifests().map(|restored| restored.unit.manifest.size() as i64).sum();
    job.context.metrics().gauge(metric::CHECKPOINT_SIZE, "").set(size);
    Ok(Started { whole, partitions, survey, bootstrap })
}

/// Restores and claims the one unit of a run within a group.
fn take_seat<O: LiveOperator>(job: &Job<'_>, seat: &Seat, source: &mut dyn StreamSource) -> Result<Started<O::State>> {
    let whole = match read::<O>(job, &job.folder())? {
        Recovery::Empty => Restored::partition(job, &seat.unit)?,
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => {
            let Recovered { newest, manifest, state } = *found;
            let unit = Unit::claim(job, job.folder(), newest, manifest)?.ok_or_else(|| job.fenced())?;
            Restored { unit, tables: state }
        }
    };
    let (manifest, mut positions, mut survey) = (&whole.unit.manifest, seat.origin.clone(), Survey::default());
    positions.extend(manifest.positions.clone());
    source.start(job.options.start, Some(&positions), &mut survey)?;
    job.checkpointed_at.store(manifest.taken_at, Relaxed);
    job.context.metrics().gauge(metric::CHECKPOINT_SIZE, "").set(manifest.size() as i64);
    Ok(Started { whole, partitions: Vec::new(), survey, bootstrap: None })
}

/// Where the stream must begin, at the latest, to have all that the archive may lack.
fn without_gap(job: &Job<'_>, archive: &Bootstrap) -> Start {
    let newest = archive.splits.iter().map(|(_, arrived)| *arrived).max().unwrap_or(i64::MAX);
    let complete_until = newest.min(job.context.now()).saturating_sub(archive.delay);
    match job.options.start {
        Start::Earliest => Start::Earliest,
        Start::Latest => Start::At(complete_until),
        Start::At(time) => Start::At(time.min(complete_until)),
    }
}

/// Restores and claims every unit, that of the whole stream first. There are none at a first start.
///
/// Nothing is claimed until all is restored, so a copy that cannot run does not stop one that can.
fn resume<O: LiveOperator>(job: &Job<'_>, has_archive: bool) -> Result<Vec<Restored<O::State>>> {
    for _ in 0..ATTEMPTS {
        let Some(found) = restore::<O>(job)? else { continue };
        if let Some(known_writers) = job.control.known_writers() {
            let restored = found.iter().take(1).map(|(_, whole)| whole.manifest.writer.as_str());
            let last = Folder::new(&job.store, None).last_writer();
            if !known_writers.admit(last.as_deref(), restored.chain([job.writer.as_str()])) {
                break;
            }
        }
        let mut found = found.into_iter();
        let Some(whole) = found.next() else { return Ok(Vec::new()) };
        check_whole(job, &whole.0, &whole.1.manifest, has_archive)?;
        let claim = |(folder, Recovered { newest, manifest, state })| {
            Ok(Unit::claim(job, folder, newest, manifest)?.map(|unit| Restored { unit, tables: state }))
        };
        let Some(whole) = claim(whole)? else { continue };
        let partitions: Result<Option<Vec<_>>> = threads::map(found, claim).into_iter().collect();
        if let Some(partitions) = partitions? {
            let units: Vec<_> = [whole].into_iter().chain(partitions).collect();
            let open: u64 = units.iter().map(|restored| restored.unit.manifest.open_keys).sum();
            tracing::info!("resuming from the checkpoints in {}, with {open} open keys", job.store.locate(""));
            return Ok(units);
        }
    }
    Err(job.fenced())
}

type Found<S> = (Folder, Recovered<Vec<Table<S>>>);

/// Reads every unit that has a checkpoint, unless another run gets in the way.
fn restore<O: LiveOperator>(job: &Job<'_>) -> Result<Option<Vec<Found<O::State>>>> {
    let read = |folder: Folder| read::<O>(job, &folder).map(|recovery| (folder, recovery));
    // A partition's folder is made after the whole stream's, so it must be looked for before.
    let partitions = Folder::of_partitions(&job.store)?;
    let whole = read(Folder::new(&job.store, None))?;
    let mut found = Vec::new();
    for outcome in [Ok(whole)].into_iter().chain(threads::map(partitions, read)) {
        match outcome? {
            (_, Recovery::Empty) => {}
            (_, Recovery::Overtaken) => return Ok(None),
            (folder, Recovery::Found(recovered)) => found.push((folder, *recovered)),
        }
    }
    Ok(Some(found))
}

/// Reads one unit's newest sound checkpoint.
pub(super) fn read<O: LiveOperator>(job: &Job<'_>, folder: &Folder) -> Result<Recovery<Vec<Table<O::State>>>> {
    let load = |tables: &mut Vec<_>, part: &[u8]| job.context.check().and_then(|()| shard::load::<O>(tables, part));
    recover(folder, job.options, || tables(job), load)
}

/// The failure of a job that has lost the unit of the whole stream.
pub(super) fn whole_is_missing(job: &Job<'_>) -> Error {
    let place = job.store.locate("");
    Error::failed(format!(
        "{place} has checkpoints of partitions, but its folder `{}` has none. Put that back from a copy, or delete \
         {place} to start afresh",
        super::WHOLE
    ))
}

fn check_whole(job: &Job<'_>, folder: &Folder, manifest: &Manifest, has_archive: bool) -> Result<()> {
    let place = job.store.locate("");
    if folder.partition.is_some() {
        return Err(whole_is_missing(job));
    }
    if manifest.keyed && !manifest.parts.is_empty() {
        return Err(Error::settings(format!("the job in {place} is halfway into a group; start it in that group")));
    }
    if manifest.bootstrapping && !has_archive {
        return Err(Error::settings(format!(
            "the job in {place} had not finished replaying its archive, and now has none; name the archive again, or \
             delete {place} to start without it"
        )));
    }
    Ok(())
}

/// A partition's unit is one shard, so that it can move as a whole.
fn tables<S: Default>(job: &Job<'_>) -> Vec<Table<S>> {
    let shards = if job.options.keyed { 1 } else { job.workers() };
    (0..shards).map(|_| Table::default()).collect()
}
