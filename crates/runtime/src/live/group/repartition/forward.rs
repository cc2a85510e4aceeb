//! The task of a forwarder: it polls its share of a source, and takes checkpoints of its positions.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use systole_core::{Mark, Result, StreamSource};
use systole_state::checkpoint::{Manifest, Recovery, SourceSnapshot, recover};

use super::MessageBuffers;
use super::forwarder::InputForwarder;
use crate::live::chain::CheckpointChain;
use crate::live::group::task::{TaskCheckpoints, TaskInput, TaskPieces};
use crate::live::group::{LogProducer, SharedConsumer};
use crate::live::job::{Commit, LiveJob, thread_gone};
use crate::live::shard_queues::CheckpointReason;

/// Where a forwarder stands. All before that has been given to the producer.
struct ForwarderMark {
    snapshot: SourceSnapshot,
    commit: Commit,
}

struct MarkRequest {
    reason: CheckpointReason,
    answer: Sender<ForwarderMark>,
}

/// Restores and claims the forwarder with this number, which is the assignment of `job`. `consumers` has one for each
/// source of the graph.
pub(in crate::live::group) fn start_forwarder<'a>(
    process: &'a LiveJob<'a>,
    job: &LiveJob<'_>,
    number: usize,
    consumers: &[Box<dyn SharedConsumer>],
    buffers: &'a MessageBuffers<'a>,
) -> Result<TaskPieces<'a>> {
    let (source_number, share) = buffers.topology.share_of(number);
    let source = &process.parts.graph.sources[source_number];
    let (newest, saved) = match recover(&job.folder(), job.options.expected(), |_| Ok(()))? {
        Recovery::Empty => (0, job.assignment.as_ref().map(|assignment| assignment.origin.clone()).unwrap_or_default()),
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => (found.newest, found.manifest.source(&source.name)),
    };
    let mut forwarder = InputForwarder::new(process.context, &process.process, buffers, source, &saved)?;
    let mut stream = consumers[source_number].source(job.context, share);
    stream.start(job.options.start, Some(&saved.positions), &mut forwarder)?;
    let (marks, requests) = unbounded();
    let chain = CheckpointChain::new(job.folder(), newest);
    let mut checkpoints = ForwarderCheckpoints { source: &source.name, producer: buffers.producer, chain, marks };
    checkpoints.save(job, mark(&mut *stream, &forwarder))?;
    let progress_sent = buffers.progress_requests();
    let input = ForwarderInput { number, stream: Some(stream), forwarder, buffers, requests, progress_sent };
    Ok(TaskPieces { input: Box::new(input), checkpoints: Box::new(checkpoints) })
}

fn mark(stream: &mut dyn StreamSource, forwarder: &InputForwarder<'_>) -> ForwarderMark {
    let Mark { positions, commit } = stream.mark();
    ForwarderMark { snapshot: SourceSnapshot { positions, ..forwarder.clock.snapshot() }, commit }
}

struct ForwarderInput<'a> {
    number: usize,
    /// It is dropped at the last checkpoint.
    stream: Option<Box<dyn StreamSource>>,
    forwarder: InputForwarder<'a>,
    buffers: &'a MessageBuffers<'a>,
    requests: Receiver<MarkRequest>,
    /// The last request for its progress that it has answered.
    progress_sent: u64,
}

impl TaskInput for ForwarderInput<'_> {
    fn poll(&mut self) -> Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        stream.poll(Duration::ZERO, &mut self.forwarder)?;
        if self.progress_sent < self.buffers.progress_requests() {
            self.progress_sent = self.buffers.progress_requests();
            self.forwarder.send_progress(self.number);
        }
        let Ok(MarkRequest { reason, answer }) = self.requests.try_recv() else { return Ok(()) };
        self.buffers.send_all()?;
        answer.send(mark(&mut **stream, &self.forwarder)).map_err(|_| thread_gone())?;
        if reason != CheckpointReason::Interval {
            self.stream = None;
        }
        Ok(())
    }
}

struct ForwarderCheckpoints<'a> {
    /// The name of its source.
    source: &'a str,
    producer: &'a dyn LogProducer,
    chain: CheckpointChain,
    marks: Sender<MarkRequest>,
}

impl ForwarderCheckpoints<'_> {
    fn save(&mut self, job: &LiveJob<'_>, ForwarderMark { snapshot, commit }: ForwarderMark) -> Result<()> {
        let manifest = Manifest {
            writer: job.writer.clone(),
            taken_at: job.context.now(),
            keyed: true,
            settings: job.options.fingerprint.clone(),
            sources: [(self.source.to_owned(), snapshot)].into(),
            broadcast: job.process.broadcast.lock().snapshot.clone(),
            ..Manifest::default()
        };
        if !self.chain.append(job, &manifest)? {
            return Err(job.fenced());
        }
        job.checkpointed_at.store(manifest.taken_at, Relaxed);
        if let Err(failure) = commit().and_then(|()| self.chain.clean_up(&manifest)) {
            tracing::warn!("a forwarder has not tidied up after its checkpoint: {failure}");
        }
        Ok(())
    }
}

impl TaskCheckpoints for ForwarderCheckpoints<'_> {
    fn take(&mut self, job: &LiveJob<'_>, reason: CheckpointReason) -> Result<()> {
        let (answer, answered) = bounded(1);
        self.marks.send(MarkRequest { reason, answer }).map_err(|_| thread_gone())?;
        let mark = answered.recv().map_err(|_| thread_gone())?;
        // The positions count only once the log has all that came before them.
        self.producer.flush()?;
        self.save(job, mark)
    }
}
