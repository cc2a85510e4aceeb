//! Decides when a checkpoint is taken, stores what the shards save, and completes it. One is under way at a time.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, unbounded};
use parking_lot::Mutex;
use systole_core::{Result, task_pool};
use systole_state::checkpoint::{IO_THREADS, SourceSnapshot};

use super::checkpoint_scope::{CheckpointScope, ScopeSnapshot};
use super::job::{BroadcastProgress, LiveJob, thread_gone};
use super::metric;
use super::reader::{BarrierRequest, ReaderMark};
use super::reader_progress::ReaderProgress;
use super::shard_queues::{Barrier, CheckpointReason};

/// How often a run looks for a successor between checkpoints.
pub(super) const FENCE_INTERVAL: Duration = Duration::from_secs(5);

/// How soon the coordinator notices what does not wake it, such as a cancellation.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// The scopes that readers have begun for new partitions, by number. Each is here before a mark names it.
pub(super) type AddedScopes = Mutex<BTreeMap<usize, CheckpointScope>>;

pub(super) struct Coordinator<'a> {
    pub(super) job: &'a LiveJob<'a>,
    /// If the input is keyed, the scope of the whole stream. It has no keys, and only fences the run.
    pub(super) origin: Option<CheckpointScope>,
    /// By number.
    pub(super) scopes: BTreeMap<usize, CheckpointScope>,
    pub(super) added: &'a AddedScopes,
    pub(super) readers: Vec<Sender<BarrierRequest>>,
}

impl Coordinator<'_> {
    /// Takes checkpoints until the run is to end. The readers, and so the workers, end when this is dropped.
    pub(super) fn run(&mut self, progress: &ReaderProgress, mut next_checkpoint: Instant) -> Result<()> {
        let LiveJob { control, context, options, .. } = self.job;
        let mut next_fence_check = Instant::now() + FENCE_INTERVAL;
        let ending = loop {
            context.check()?;
            let now = Instant::now();
            if control.is_stopping() {
                break CheckpointReason::Stop;
            } else if progress.is_drained() {
                break CheckpointReason::Drain;
            } else if control.take_request() || now >= next_checkpoint {
                next_checkpoint = now + options.checkpoint_interval;
                self.checkpoint(CheckpointReason::Interval)?;
                next_fence_check = Instant::now() + FENCE_INTERVAL;
            } else if now >= next_fence_check {
                next_fence_check = now + FENCE_INTERVAL;
                self.check_fence(self.origin.as_ref().or(self.scopes.get(&0)))?;
            } else {
                control.wait(LONGEST_WAIT.min(next_checkpoint - now));
            }
        };
        self.checkpoint(ending)?;
        self.complete_sinks()
    }

    /// If the store fails here, the next checkpoint deals with that.
    pub(super) fn check_fence(&self, whole: Option<&CheckpointScope>) -> Result<()> {
        match whole.map(|whole| whole.chain.is_owner()) {
            Some(Ok(false)) => Err(self.job.fenced()),
            _ => Ok(()),
        }
    }

    /// Lets the sinks finish their work once the last checkpoint is complete. A partition of a group that only stops
    /// is not held up: its next owner takes that work over.
    pub(super) fn complete_sinks(&self) -> Result<()> {
        if self.job.assignment.is_some() && !self.job.control.is_draining() {
            return Ok(());
        }
        self.scopes.values().flat_map(|scope| scope.sinks.all()).try_for_each(|sink| sink.complete())
    }

    pub(super) fn checkpoint(&mut self, reason: CheckpointReason) -> Result<()> {
        let job = self.job;
        self.check_fence(self.origin.as_ref())?;
        let began = Instant::now();
        let (sender, snapshots) = unbounded();
        let marks = self.request_barriers(Barrier { reason, snapshots: sender })?;
        let taken_at = job.context.now();
        let (broadcast, mut commits) = {
            let BroadcastProgress { snapshot, commits } = &mut *job.process.broadcast.lock();
            (snapshot.clone(), std::mem::take(commits))
        };
        let mut sources = self.merge_marks(&marks);
        commits.extend(marks.into_iter().map(|mark| mark.commit));

        let mut stored: BTreeMap<_, _> = snapshots.iter().collect();
        let mut complete = Vec::new();
        for (&number, scope) in &mut self.scopes {
            let shards: BTreeMap<_, _> = stored.extract_if(.., |shard, _| shard.scope == number).collect();
            if shards.len() != job.shards() * job.parts.graph.stages.len() {
                return Err(thread_gone());
            }
            let sources = sources.remove(&number).unwrap_or_else(|| scope.manifest.sources.clone());
            complete.push((scope, ScopeSnapshot { taken_at, sources, broadcast: broadcast.clone(), shards }));
        }
        // The first failure cancels the others, which may be waiting for a sink or the store.
        task_pool::map(IO_THREADS, complete, |(scope, snapshot)| job.end_on(scope.commit(job, snapshot)));
        job.outcome()?;

        let metrics = job.context.metrics();
        let size = self.scopes.values().map(|scope| scope.manifest.size() as i64).sum();
        job.checkpointed_at.store(taken_at, Relaxed);
        metrics.gauge(metric::CHECKPOINT_DURATION, "").set(began.elapsed().as_millis() as i64);
        metrics.gauge(metric::CHECKPOINT_SIZE, "").set(size);
        for failure in commits.into_iter().filter_map(|commit| commit().err()) {
            tracing::warn!("the source has not been told of a checkpoint: {failure}");
        }
        task_pool::map(IO_THREADS, self.scopes.values_mut(), |scope| scope.clean_up());
        metrics.counter(metric::CHECKPOINTS, "").add(1);
        Ok(())
    }

    /// Has every reader send `barrier`, and gives where each stood.
    fn request_barriers(&self, barrier: Barrier) -> Result<Vec<ReaderMark>> {
        let (sender, marks) = unbounded();
        for reader in &self.readers {
            reader
                .send(BarrierRequest { barrier: barrier.clone(), marks: sender.clone() })
                .map_err(|_| thread_gone())?;
        }
        drop(sender);
        self.readers.iter().map(|_| marks.recv().map_err(|_| thread_gone())).collect()
    }

    /// Gives each scope's sources by name, and takes over the scopes that were added before the barriers.
    fn merge_marks(&mut self, marks: &[ReaderMark]) -> BTreeMap<usize, BTreeMap<String, SourceSnapshot>> {
        let mut scopes = BTreeMap::<usize, BTreeMap<String, SourceSnapshot>>::new();
        for mark in marks {
            let name = &self.job.parts.graph.sources[mark.source].name;
            for (scope, snapshot) in &mark.scopes {
                self.scopes.extend(self.added.lock().remove_entry(scope));
                let source = scopes.entry(*scope).or_default().entry(name.clone());
                source.and_modify(|merged| merged.merge(snapshot)).or_insert_with(|| snapshot.clone());
            }
        }
        scopes
    }
}
