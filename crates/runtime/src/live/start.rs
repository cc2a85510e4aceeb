//! The start of a run: it restores and claims the checkpoint scopes, and starts the sources where they left off.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use systole_core::{Error, Positions, Result, Share, StreamSource, task_pool};
use systole_state::checkpoint::{
    CheckpointFolder, IO_THREADS, Manifest, Recovered, Recovery, SourceSnapshot, WHOLE, recover,
};

use super::checkpoint_scope::CheckpointScope;
use super::input_memory::InputMemory;
use super::job::{Assignment, LiveJob};
use super::metric;
use super::options::Archive;
use super::restore::{self, ScopeState, empty_state};
use super::shard::Shard;
use super::snapshot::ShardId;
use super::survey::PartitionSurvey;

/// How often a run reads the checkpoints of a copy that keeps adding to them, before it gives way.
const ATTEMPTS: usize = 3;

/// A scope, and the keys of each of its shards.
pub(super) struct Restored {
    pub(super) scope: CheckpointScope,
    state: ScopeState,
}

impl Restored {
    /// Begins the scope of a partition that has no checkpoint. It is read from where the job began.
    pub(super) fn partition(job: &LiveJob<'_>, name: &str) -> Result<Self> {
        let folder = CheckpointFolder::new(&job.parts.store, Some(name));
        Ok(Self { scope: CheckpointScope::create(job, folder, Manifest::default())?, state: empty_state(job) })
    }

    /// `number` is the scope's in the run.
    pub(super) fn into_shards(self, job: &LiveJob<'_>, number: usize) -> (CheckpointScope, Vec<Shard>) {
        let mut shards = Vec::new();
        for (stage, states) in self.state.into_iter().enumerate() {
            for (index, state) in states.into_iter().enumerate() {
                let id = ShardId { scope: number, stage, index };
                let output = job.output(&self.scope.sinks, self.scope.first_version);
                let mut shard = Shard::new(job, id, output, state);
                if let Some(partition) = &self.scope.chain.folder.partition {
                    shard.claim_keys(job.process.key_owners.owner(job.options.key_name, partition));
                }
                shards.push(shard);
            }
        }
        (self.scope, shards)
    }
}

/// One reader's share of a source.
pub(super) struct StartedStream {
    /// The number of the source.
    pub(super) source: usize,
    pub(super) stream: Box<dyn StreamSource>,
    pub(super) survey: PartitionSurvey,
}

pub(super) struct Started {
    pub(super) whole: Restored,
    /// It is empty unless the input is keyed.
    pub(super) partitions: Vec<Restored>,
    pub(super) streams: Vec<StartedStream>,
    /// What must be replayed first.
    pub(super) archive: Option<Archive>,
}

/// `streams` has each source of the graph, not yet started.
pub(super) fn start(job: &LiveJob<'_>, streams: Vec<Box<dyn StreamSource>>) -> Result<Started> {
    let started = match &job.assignment {
        Some(assignment) => start_assigned(job, assignment, streams)?,
        None => start_whole(job, streams)?,
    };
    let active = if job.is_divided() { &started.partitions[..] } else { std::slice::from_ref(&started.whole) };
    let taken_at = active.iter().map(|restored| restored.scope.manifest.taken_at).min();
    job.checkpointed_at.store(taken_at.unwrap_or(started.whole.scope.manifest.taken_at), Relaxed);
    let size = active.iter().map(|restored| restored.scope.manifest.size() as i64).sum();
    job.context.metrics().gauge(metric::CHECKPOINT_SIZE, "").set(size);
    Ok(started)
}

fn start_whole(job: &LiveJob<'_>, streams: Vec<Box<dyn StreamSource>>) -> Result<Started> {
    if job.options.keyed && job.parts.archive.is_some() {
        return Err(Error::settings(
            "an archive cannot be replayed into keyed input, since it does not say which partition a key is in",
        ));
    }
    let mut scopes = resume(job)?.into_iter();
    let whole = scopes.next();
    let mut partitions: Vec<_> = scopes.collect();
    let archive = job.parts.archive.filter(|_| whole.as_ref().is_none_or(|whole| whole.scope.manifest.bootstrapping));
    let archive = archive.map(|open| open()).transpose()?;
    let (whole, streams) = if let Some(whole) = whole {
        let all = || [&whole].into_iter().chain(&partitions);
        let positions = |name: &str| Some(all().flat_map(|it| it.scope.manifest.source(name).positions).collect());
        let streams = start_streams(job, streams, None, positions)?;
        (whole, streams)
    } else {
        let mut streams = start_streams(job, streams, archive.as_ref(), |_| None)?;
        let first = first_manifest(job, &mut streams, archive.is_some());
        (Restored { scope: CheckpointScope::create(job, job.folder(), first)?, state: empty_state(job) }, streams)
    };
    if job.options.keyed {
        let mut new: Vec<_> = streams.iter().flat_map(|it| &it.survey.partitions).map(|it| &*it.name).collect();
        new.retain(|name| partitions.iter().all(|known| known.scope.chain.folder.scope_name() != *name));
        for restored in task_pool::map(IO_THREADS, new, |name| Restored::partition(job, name)) {
            partitions.push(restored?);
        }
    }
    Ok(Started { whole, partitions, streams, archive })
}

/// Restores and claims the one scope of a run within a group.
fn start_assigned(job: &LiveJob<'_>, assignment: &Assignment, streams: Vec<Box<dyn StreamSource>>) -> Result<Started> {
    let whole = match read(job, &job.folder())? {
        Recovery::Empty => Restored::partition(job, &assignment.scope)?,
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => claim(job, job.folder(), *found)?.ok_or_else(|| job.fenced())?,
    };
    let positions = |name: &str| {
        let mut positions = assignment.origin.positions.clone();
        positions.extend(whole.scope.manifest.source(name).positions);
        Some(positions)
    };
    let streams = start_streams(job, streams, None, positions)?;
    Ok(Started { whole, partitions: Vec::new(), streams, archive: None })
}

/// Divides each source among its readers, and starts those. `resume` gives a source's positions by its name.
pub(super) fn start_streams(
    job: &LiveJob<'_>,
    streams: Vec<Box<dyn StreamSource>>,
    archive: Option<&Archive>,
    resume: impl Fn(&str) -> Option<Positions>,
) -> Result<Vec<StartedStream>> {
    let mut started = Vec::new();
    for (source, stream) in streams.into_iter().enumerate() {
        let positions = resume(&job.parts.graph.sources[source].name);
        let start = job.options.start;
        let start = archive.map_or(start, |archive| archive.start_without_gap(source, start, job.context.now()));
        let shares = shares(job, source, stream)?;
        let prefetch = InputMemory::of(&job.options.budget).prefetch(job.parts.graph.sources.len() * shares.len());
        for mut stream in shares {
            stream.limit_prefetch(prefetch);
            let mut survey = PartitionSurvey::default();
            stream.start(start, positions.as_ref(), &mut survey)?;
            if survey.partitions.iter().any(|partition| partition.first_stamp.is_some()) {
                return Err(Error::failed("the source has handed over records before it was polled"));
            }
            started.push(StartedStream { source, stream, survey });
        }
    }
    Ok(started)
}

/// A stream for each reader of a source. No reader is left without a partition.
fn shares(job: &LiveJob<'_>, source: usize, mut whole: Box<dyn StreamSource>) -> Result<Vec<Box<dyn StreamSource>>> {
    let most = InputMemory::of(&job.options.budget).most_readers(job.parts.graph.sources.len());
    let most = most.min(job.options.readers);
    let readers = if most > 1 { whole.splits()?.min(most) } else { 1 };
    if readers <= 1 {
        return Ok(vec![whole]);
    }
    (0..readers).map(|index| (job.parts.sources)(job.context, source, Share { index, of: readers })).collect()
}

/// The manifest of a job that has read nothing yet. From here on "latest" is a position, and no longer whenever the
/// job last started.
pub(super) fn first_manifest(job: &LiveJob<'_>, streams: &mut [StartedStream], bootstrapping: bool) -> Manifest {
    let mut sources = BTreeMap::<String, SourceSnapshot>::new();
    for StartedStream { source, stream, .. } in streams {
        let name = job.parts.graph.sources[*source].name.clone();
        sources.entry(name).or_default().positions.extend(stream.mark().positions);
    }
    let job_id = fastrand::i64(0..1 << 53);
    Manifest { job_id, taken_at: job.context.now(), sources, bootstrapping, ..Manifest::default() }
}

/// Restores and claims every scope, that of the whole stream first. There are none at a first start.
///
/// Nothing is claimed until all is restored, so a copy that cannot run does not stop one that can.
fn resume(job: &LiveJob<'_>) -> Result<Vec<Restored>> {
    for _ in 0..ATTEMPTS {
        let Some(found) = restore(job)? else { continue };
        if let Some(known_writers) = job.control.known_writers() {
            let restored = found.iter().take(1).map(|(_, whole)| whole.manifest.writer.as_str());
            if !known_writers.admit(job.folder().last_writer().as_deref(), restored.chain([job.writer.as_str()])) {
                break;
            }
        }
        let mut found = found.into_iter();
        let Some((folder, recovered)) = found.next() else { return Ok(Vec::new()) };
        check_whole(job, &folder, &recovered.manifest)?;
        let Some(whole) = claim(job, folder, recovered)? else { continue };
        let partitions = task_pool::map(IO_THREADS, found, |(folder, recovered)| claim(job, folder, recovered));
        if let Some(partitions) = partitions.into_iter().collect::<Result<Option<Vec<_>>>>()? {
            let scopes: Vec<_> = [whole].into_iter().chain(partitions).collect();
            let open: u64 = scopes.iter().map(|restored| restored.scope.manifest.open_keys).sum();
            tracing::info!("resuming from the checkpoints in {}, with {open} open keys", job.place());
            return Ok(scopes);
        }
    }
    Err(job.fenced())
}

fn claim(job: &LiveJob<'_>, folder: CheckpointFolder, recovered: Recovered<ScopeState>) -> Result<Option<Restored>> {
    let Recovered { newest, manifest, state } = recovered;
    Ok(CheckpointScope::claim(job, folder, newest, manifest)?.map(|scope| Restored { scope, state }))
}

type RecoveredScope = (CheckpointFolder, Recovered<ScopeState>);

/// Reads every scope that has a checkpoint, unless another run gets in the way.
fn restore(job: &LiveJob<'_>) -> Result<Option<Vec<RecoveredScope>>> {
    let read = |folder: CheckpointFolder| read(job, &folder).map(|recovery| (folder, recovery));
    // A partition's folder is made after the whole stream's, so it must be looked for before.
    let partitions = CheckpointFolder::of_partitions(&job.parts.store)?;
    let whole = read(job.folder())?;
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

/// Begins to restore one scope's newest sound checkpoint. A stage that it does not have begins without state.
fn read(job: &LiveJob<'_>, folder: &CheckpointFolder) -> Result<Recovery<ScopeState>> {
    recover(folder, job.options.expected(), |manifest| {
        let is_known = |name: &str| job.parts.graph.stages.iter().any(|stage| stage.name == name);
        if let Some(part) = manifest.parts.iter().find(|part| !is_known(&part.stage)) {
            return Err(other_graph(job, &format!("state of a stage `{}`", part.stage)).into());
        }
        restore::begin(job, folder, manifest)
    })
}

/// The failure of a job that has lost the scope of the whole stream.
pub(super) fn whole_is_missing(job: &LiveJob<'_>) -> Error {
    let place = job.place();
    Error::failed(format!(
        "{place} has checkpoints of partitions, but its folder `{WHOLE}` has none. Put that back from a copy, or \
         delete {place} to start afresh"
    ))
}

/// Fails unless a checkpoint has the positions of just the job's sources.
pub(super) fn check_sources(job: &LiveJob<'_>, saved: &BTreeMap<String, SourceSnapshot>) -> Result<()> {
    let sources = &job.parts.graph.sources;
    if saved.len() == sources.len() && sources.iter().all(|source| saved.contains_key(&source.name)) {
        return Ok(());
    }
    let names: Vec<_> = saved.keys().map(String::as_str).collect();
    Err(other_graph(job, &format!("the sources `{}`", names.join("`, `"))))
}

fn other_graph(job: &LiveJob<'_>, found: &str) -> Error {
    Error::settings(format!(
        "the checkpoints in {} have {found}, which this job does not; change it back, or give it another place for \
         its checkpoints to start afresh",
        job.place()
    ))
}

fn check_whole(job: &LiveJob<'_>, folder: &CheckpointFolder, manifest: &Manifest) -> Result<()> {
    let place = job.place();
    if folder.partition.is_some() {
        return Err(whole_is_missing(job));
    }
    if job.only_bootstraps && !manifest.bootstrapping {
        return Err(job.fenced());
    }
    if manifest.keyed && !manifest.parts.is_empty() {
        return Err(Error::settings(format!("the job in {place} is halfway into a group; start it in that group")));
    }
    check_archive(job, manifest)?;
    check_sources(job, &manifest.sources)
}

/// Fails if the job has an archive still to replay, and is not given one.
pub(super) fn check_archive(job: &LiveJob<'_>, manifest: &Manifest) -> Result<()> {
    if !manifest.bootstrapping || job.parts.archive.is_some() {
        return Ok(());
    }
    let place = job.place();
    Err(Error::settings(format!(
        "the job in {place} had not finished replaying its archive, and now has none; name the archive again, or \
         delete {place} to start without it"
    )))
}
