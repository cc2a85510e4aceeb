//! The start of a run: it restores and claims the checkpoint scopes, and starts the source where they left off.

use std::sync::atomic::Ordering::Relaxed;

use systole_core::{Error, Positions, Result, Start, StreamSource, task_pool};

use super::checkpoint::{CheckpointFolder, IO_THREADS, Manifest, Recovered, Recovery, WHOLE, recover};
use super::checkpoint_scope::CheckpointScope;
use super::job::{Assignment, LiveJob};
use super::shard::{self, Shard};
use super::snapshot::ShardId;
use super::survey::PartitionSurvey;
use super::table::StateTable;
use super::{Bootstrap, OpenArchive, metric};
use crate::LiveOperator;

/// How often a run reads the checkpoints of a copy that keeps adding to them, before it gives way.
const ATTEMPTS: usize = 3;

/// A scope, and the keys of each of its shards.
pub(super) struct Restored<S> {
    pub(super) scope: CheckpointScope,
    tables: Vec<StateTable<S>>,
}

impl<S: Default> Restored<S> {
    /// Begins the scope of a partition that has no checkpoint. It is read from where the job began.
    pub(super) fn partition(job: &LiveJob<'_>, name: &str) -> Result<Self> {
        let scope =
            CheckpointScope::create(job, CheckpointFolder::new(&job.store, Some(name)), Positions::new(), false)?;
        Ok(Self { scope, tables: tables(job) })
    }

    /// `number` is the scope's in the run.
    pub(super) fn into_shards<O: LiveOperator<State = S>>(
        self,
        job: &LiveJob<'_>,
        number: usize,
        new_operator: &dyn Fn() -> O,
    ) -> (CheckpointScope, Vec<Shard<O>>) {
        let shard = |(index, table)| {
            let output = job.output(&self.scope.sinks, self.scope.first_version);
            let mut shard = Shard::new(job.context, ShardId { scope: number, index }, new_operator(), output, table);
            if let Some(partition) = &self.scope.chain.folder.partition {
                shard.claim_keys(job.key_owners.owner(partition));
            }
            shard
        };
        let shards = self.tables.into_iter().enumerate().map(shard).collect();
        (self.scope, shards)
    }
}

pub(super) struct Started<S> {
    pub(super) whole: Restored<S>,
    /// It is empty unless the input is keyed.
    pub(super) partitions: Vec<Restored<S>>,
    pub(super) survey: PartitionSurvey,
    /// What must be replayed first.
    pub(super) bootstrap: Option<Bootstrap>,
}

pub(super) fn start<O: LiveOperator>(
    job: &LiveJob<'_>,
    source: &mut dyn StreamSource,
    archive: Option<OpenArchive<'_>>,
) -> Result<Started<O::State>> {
    if let Some(assignment) = &job.assignment {
        return start_assigned::<O>(job, assignment, source);
    }
    if job.options.keyed && archive.is_some() {
        return Err(Error::settings(
            "an archive cannot be replayed into keyed input, since it does not say which partition a key is in",
        ));
    }
    let mut scopes = resume::<O>(job, archive.is_some())?.into_iter();
    let whole = scopes.next();
    let mut partitions: Vec<_> = scopes.collect();
    let mut survey = PartitionSurvey::default();
    let archive = archive.filter(|_| whole.as_ref().is_none_or(|whole| whole.scope.manifest.bootstrapping));
    let bootstrap = archive.map(|open| open()).transpose()?;
    let whole = if let Some(whole) = whole {
        let all = [&whole].into_iter().chain(&partitions);
        let positions = all.flat_map(|restored| restored.scope.manifest.positions.clone()).collect();
        source.start(job.options.start, Some(&positions), &mut survey)?;
        whole
    } else {
        let start = bootstrap.as_ref().map_or(job.options.start, |archive| without_gap(job, archive));
        source.start(start, None, &mut survey)?;
        // From here on "latest" is a position, and no longer whenever the job last started.
        let scope = CheckpointScope::create(
            job,
            CheckpointFolder::new(&job.store, None),
            source.mark().positions,
            bootstrap.is_some(),
        )?;
        Restored { scope, tables: tables(job) }
    };
    if survey.partitions.iter().any(|partition| partition.first_stamp.is_some()) {
        return Err(Error::failed("the source has handed over records before it was polled"));
    }
    if job.options.keyed {
        let mut new: Vec<_> = survey.partitions.iter().map(|partition| &*partition.name).collect();
        new.retain(|name| partitions.iter().all(|known| known.scope.chain.folder.scope_name() != *name));
        for restored in task_pool::map(IO_THREADS, new, |name| Restored::partition(job, name)) {
            partitions.push(restored?);
        }
    }
    let active = if job.options.keyed { &partitions[..] } else { std::slice::from_ref(&whole) };
    let taken_at = active.iter().map(|restored| restored.scope.manifest.taken_at).min();
    job.checkpointed_at.store(taken_at.unwrap_or(whole.scope.manifest.taken_at), Relaxed);
    let size = active.iter().map(|restored| restored.scope.manifest.size() as i64).sum();
    job.context.metrics().gauge(metric::CHECKPOINT_SIZE, "").set(size);
    Ok(Started { whole, partitions, survey, bootstrap })
}

/// Restores and claims the one scope of a run within a group.
fn start_assigned<O: LiveOperator>(
    job: &LiveJob<'_>,
    assignment: &Assignment,
    source: &mut dyn StreamSource,
) -> Result<Started<O::State>> {
    let whole = match read::<O>(job, &job.folder())? {
        Recovery::Empty => Restored::partition(job, &assignment.scope)?,
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => {
            let Recovered { newest, manifest, state } = *found;
            let scope = CheckpointScope::claim(job, job.folder(), newest, manifest)?.ok_or_else(|| job.fenced())?;
            Restored { scope, tables: state }
        }
    };
    let manifest = &whole.scope.manifest;
    let mut survey = PartitionSurvey::default();
    let mut positions = assignment.origin.clone();
    positions.extend(manifest.positions.clone());
    source.start(job.options.start, Some(&positions), &mut survey)?;
    job.checkpointed_at.store(manifest.taken_at, Relaxed);
    job.context.metrics().gauge(metric::CHECKPOINT_SIZE, "").set(manifest.size() as i64);
    Ok(Started { whole, partitions: Vec::new(), survey, bootstrap: None })
}

/// Where the stream must begin, at the latest, to have all that the archive may lack.
fn without_gap(job: &LiveJob<'_>, archive: &Bootstrap) -> Start {
    let newest = archive.splits.iter().map(|(_, arrived)| *arrived).max().unwrap_or(i64::MAX);
    let complete_until = newest.min(job.context.now()).saturating_sub(archive.delay);
    match job.options.start {
        Start::Earliest => Start::Earliest,
        Start::Latest => Start::At(complete_until),
        Start::At(time) => Start::At(time.min(complete_until)),
    }
}

/// Restores and claims every scope, that of the whole stream first. There are none at a first start.
///
/// Nothing is claimed until all is restored, so a copy that cannot run does not stop one that can.
fn resume<O: LiveOperator>(job: &LiveJob<'_>, has_archive: bool) -> Result<Vec<Restored<O::State>>> {
    for _ in 0..ATTEMPTS {
        let Some(found) = restore::<O>(job)? else { continue };
        if let Some(known_writers) = job.control.known_writers() {
            let restored = found.iter().take(1).map(|(_, whole)| whole.manifest.writer.as_str());
            let last = CheckpointFolder::new(&job.store, None).last_writer();
            if !known_writers.admit(last.as_deref(), restored.chain([job.writer.as_str()])) {
                break;
            }
        }
        let mut found = found.into_iter();
        let Some((folder, recovered)) = found.next() else { return Ok(Vec::new()) };
        check_whole(job, &folder, &recovered.manifest, has_archive)?;
        let claim = |(folder, Recovered { newest, manifest, state })| {
            Ok(CheckpointScope::claim(job, folder, newest, manifest)?.map(|scope| Restored { scope, tables: state }))
        };
        let Some(whole) = claim((folder, recovered))? else { continue };
        let partitions: Result<Option<Vec<_>>> = task_pool::map(IO_THREADS, found, claim).into_iter().collect();
        if let Some(partitions) = partitions? {
            let scopes: Vec<_> = [whole].into_iter().chain(partitions).collect();
            let open: u64 = scopes.iter().map(|restored| restored.scope.manifest.open_keys).sum();
            tracing::info!("resuming from the checkpoints in {}, with {open} open keys", job.store.locate(""));
            return Ok(scopes);
        }
    }
    Err(job.fenced())
}

type RecoveredScope<S> = (CheckpointFolder, Recovered<Vec<StateTable<S>>>);

/// Reads every scope that has a checkpoint, unless another run gets in the way.
fn restore<O: LiveOperator>(job: &LiveJob<'_>) -> Result<Option<Vec<RecoveredScope<O::State>>>> {
    let read = |folder: CheckpointFolder| read::<O>(job, &folder).map(|recovery| (folder, recovery));
    // A partition's folder is made after the whole stream's, so it must be looked for before.
    let partitions = CheckpointFolder::of_partitions(&job.store)?;
    let whole = read(CheckpointFolder::new(&job.store, None))?;
    let mut found = Vec::new();
    for outcome in [Ok(whole)].into_iter().chain(task_pool::map(IO_THREADS, partitions, read)) {
        match outcome? {
            (_, Recovery::Empty) => {}
            (_, Recovery::Overtaken) => return Ok(None),
            (folder, Recovery::Found(recovered)) => found.push((folder, *recovered)),
        }
    }
    Ok(Some(found))
}

/// Reads one scope's newest sound checkpoint.
pub(super) fn read<O: LiveOperator>(
    job: &LiveJob<'_>,
    folder: &CheckpointFolder,
) -> Result<Recovery<Vec<StateTable<O::State>>>> {
    let load = |tables: &mut Vec<_>, part: &[u8]| job.context.check().and_then(|()| shard::load::<O>(tables, part));
    recover(folder, job.options, || tables(job), load)
}

/// The failure of a job that has lost the scope of the whole stream.
pub(super) fn whole_is_missing(job: &LiveJob<'_>) -> Error {
    let place = job.store.locate("");
    Error::failed(format!(
        "{place} has checkpoints of partitions, but its folder `{WHOLE}` has none. Put that back from a copy, or \
         delete {place} to start afresh"
    ))
}

fn check_whole(job: &LiveJob<'_>, folder: &CheckpointFolder, manifest: &Manifest, has_archive: bool) -> Result<()> {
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

/// A partition's scope is one shard, so that it can move as a whole.
fn tables<S: Default>(job: &LiveJob<'_>) -> Vec<StateTable<S>> {
    let shards = if job.options.keyed { 1 } else { job.workers() };
    (0..shards).map(|_| StateTable::default()).collect()
}
