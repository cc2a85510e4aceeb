//! A run from start to end: its threads, and the reader's loop.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError, bounded, unbounded};
use systole_core::thread::{guarded, inherit};
use systole_core::{ErrorKind, Result, StreamCollector, StreamSource};

use super::control::LivePhase;
use super::dispatcher::Dispatcher;
use super::job::{LiveJob, thread_gone};
use super::router::Router;
use super::start::{Started, start};
use super::worker::CheckpointReason;
use super::{OpenArchive, bootstrap, committer, worker};
use crate::LiveOperator;

/// The batches that may wait for each worker. With that many, the reader waits.
const QUEUE: usize = 8;

/// The longest that the reader waits for the source before it sees to anything else.
const POLL_WAIT: Duration = Duration::from_millis(50);

const GAUGE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn run<O: LiveOperator>(
    job: &LiveJob<'_>,
    source: &mut dyn StreamSource,
    archive: Option<OpenArchive<'_>>,
    format: &O::Format,
    new_operator: &dyn Fn() -> O,
) -> Result<()> {
    let abandoned = std::thread::scope(|threads| {
        let (running, ended) = bounded::<()>(0);
        let watcher = threads.spawn(move || watch(job, &ended));
        job.end_on(
            start::<O>(job, source, archive)
                .and_then(|started| run_threads(job, source, started, format, new_operator)),
        );
        drop(running);
        watcher.join().unwrap_or(false)
    });
    job.control.enter(LivePhase::Ended);
    job.update_gauges();
    match job.outcome() {
        Err(failure) if failure.kind() == ErrorKind::Cancelled && abandoned => Ok(()),
        outcome => outcome,
    }
}

/// Updates the gauges, and cancels a bootstrap if the run is told to stop. That is safe, since nothing
/// of it is published yet, and the next run repeats it. Returns whether it cancelled one.
fn watch(job: &LiveJob<'_>, ended: &Receiver<()>) -> bool {
    while ended.recv_timeout(GAUGE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        job.update_gauges();
        if job.control.is_stopping() && job.control.phase() == LivePhase::Bootstrapping {
            job.context.cancel();
            return true;
        }
    }
    false
}

fn run_threads<O: LiveOperator>(
    job: &LiveJob<'_>,
    source: &mut dyn StreamSource,
    started: Started<O::State>,
    format: &O::Format,
    new_operator: &dyn Fn() -> O,
) -> Result<()> {
    let Started { whole, partitions, survey, bootstrap } = started;
    let (origin, scopes) = if job.is_divided() { (Some(whole.scope), partitions) } else { (None, vec![whole]) };
    let mut scopes: Vec<_> =
        (0..).zip(scopes).map(|(number, scope)| scope.into_shards(job, number, new_operator)).collect();
    let mut first_checkpoint = job.options.checkpoint_interval;
    if let Some((archive, (scope, shards))) = bootstrap.zip(scopes.first_mut()) {
        job.control.enter(LivePhase::Bootstrapping);
        bootstrap::replay(job, archive, format, new_operator, scope, shards)?;
        first_checkpoint = Duration::ZERO;
    }
    job.control.enter(LivePhase::Running);
    std::thread::scope(|threads| {
        let worker = |_| {
            let (sender, messages) = bounded(QUEUE);
            threads.spawn(inherit(move || job.end_on(guarded(|| worker::work::<O>(job, &messages)))));
            sender
        };
        let (committer, requests) = unbounded();
        let (completion, completed) = unbounded();
        threads.spawn(inherit(move || job.end_on(committer::work(job, origin, &requests, &completion))));
        let source_delay = if job.options.event_time.is_some() { 0 } else { source.delay() };
        let lag = job.options.lag.saturating_add(source_delay);
        let dispatcher = Dispatcher::new(job, (0..job.workers()).map(worker).collect(), committer, lag);
        // The other threads end when this is dropped.
        let mut router = Router::new(job, dispatcher, format, new_operator);
        let added = scopes.into_iter().try_for_each(|(scope, shards)| router.dispatcher.add_scope(scope, shards));
        if source.delivers_files() {
            router.expect_files(source.delay());
        }
        job.end_on(added.and_then(|()| {
            let ids: Vec<_> = survey.partitions.iter().map(|partition| router.partition(&partition.name)).collect();
            for (id, partition) in ids.into_iter().zip(&survey.partitions) {
                if partition.finished {
                    router.finished(id);
                }
            }
            read(job, source, &mut router, &completed, Instant::now() + first_checkpoint)
        }));
    });
    job.outcome()
}

/// Polls the source and begins checkpoints, one at a time, until the run is to end.
fn read<O: LiveOperator>(
    job: &LiveJob<'_>,
    source: &mut dyn StreamSource,
    router: &mut Router<'_, O>,
    completed: &Receiver<()>,
    mut next_checkpoint: Instant,
) -> Result<()> {
    let mut under_way = false;
    let mut drain_until = None;
    let ending = loop {
        router.after_poll()?;
        job.context.check()?;
        if job.control.is_stopping() {
            break CheckpointReason::Stop;
        }
        if drain_until.is_none() && job.control.is_draining() {
            source.close_intake();
            drain_until = Some(router.begin_drain());
        }
        if drain_until.is_some_and(|end| router.has_read_until(end)) {
            break CheckpointReason::Drain;
        }
        match completed.try_recv() {
            Ok(()) => under_way = false,
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return Err(thread_gone()),
        }
        if !under_way && (job.control.take_request() || Instant::now() >= next_checkpoint) {
            under_way = true;
            next_checkpoint = Instant::now() + job.options.checkpoint_interval;
            router.dispatcher.checkpoint(CheckpointReason::Interval, source.mark())?;
        }
        source.poll(POLL_WAIT, router)?;
    };
    // The wait must look for failure: a failed worker never takes its barrier, so the checkpoint would never complete.
    let wait = || loop {
        match completed.recv_timeout(POLL_WAIT) {
            Err(RecvTimeoutError::Timeout) => job.context.check()?,
            outcome => return outcome.map_err(|_| thread_gone()),
        }
    };
    if under_way {
        wait()?;
    }
    router.dispatcher.checkpoint(ending, source.mark())?;
    wait()
}
