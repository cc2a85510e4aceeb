//! A run from start to end: its threads, and the reader's loop.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError, bounded, unbounded};
use systole_core::thread::{guarded, inherit};
use systole_core::{ErrorKind, Result, StreamCollector, StreamSource};

use super::control::Phase;
use super::crew::Crew;
use super::job::{Job, thread_gone};
use super::router::Router;
use super::start::{Started, start};
use super::worker::Occasion;
use super::{OpenArchive, bootstrap, committer, worker};
use crate::LiveOperator;

/// The parcels that may wait for each worker. With that many, the reader waits.
const QUEUE: usize = 8;

/// The longest that the reader waits for the source before it sees to anything else.
const POLL_WAIT: Duration = Duration::from_millis(50);

const GAUGE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn run<O: LiveOperator>(
    job: &Job<'_>,
    source: &mut dyn StreamSource,
    archive: Option<OpenArchive<'_>>,
    format: &O::Format,
    new_operator: &dyn Fn() -> O,
) -> Result<()> {
    let abandoned = std::thread::scope(|threads| {
        let (running, ended) = bounded::<()>(0);
        let watcher = threads.spawn(move || watch(job, &ended));
        job.end_on(
            start::<O>(job, source, archive).and_then(|started| flow(job, source, started, format, new_operator)),
        );
        drop(running);
        watcher.join().unwrap_or(false)
    });
    job.control.enter(Phase::Ended);
    job.update_gauges();
    match job.outcome() {
        Err(failure) if failure.kind() == ErrorKind::Cancelled && abandoned => Ok(()),
        outcome => outcome,
    }
}

/// Keeps gauges fresh, and gives a bootstrap up when the run is told to stop: nothing of it is
/// published yet, and the next run does it again. Says whether it did.
fn watch(job: &Job<'_>, ended: &Receiver<()>) -> bool {
    while ended.recv_timeout(GAUGE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        job.update_gauges();
        if job.control.is_stopping() && job.control.phase() == Phase::Bootstrapping {
            job.context.cancel();
            return true;
        }
    }
    false
}

fn flow<O: LiveOperator>(
    job: &Job<'_>,
    source: &mut dyn StreamSource,
    started: Started<O::State>,
    format: &O::Format,
    new_operator: &dyn Fn() -> O,
) -> Result<()> {
    let Started { whole, partitions, survey, bootstrap } = started;
    let (origin, units) = if job.is_divided() { (Some(whole.unit), partitions) } else { (None, vec![whole]) };
    let mut units: Vec<_> =
        (0..).zip(units).map(|(number, unit)| unit.into_shards(job, number, new_operator)).collect();
    let mut first_checkpoint = job.options.checkpoint_interval;
    if let Some((archive, (unit, shards))) = bootstrap.zip(units.first_mut()) {
        job.control.enter(Phase::Bootstrapping);
        bootstrap::replay(job, archive, format, new_operator, unit, shards)?;
        first_checkpoint = Duration::ZERO;
    }
    job.control.enter(Phase::Running);
    std::thread::scope(|threads| {
        let worker = |_| {
            let (sender, messages) = bounded(QUEUE);
            threads.spawn(inherit(move || job.end_on(guarded(|| worker::work::<O>(job, &messages)))));
            sender
        };
        let ((committer, orders), (completion, completed)) = (unbounded(), unbounded());
        threads.spawn(inherit(move || job.end_on(committer::work(job, origin, &orders, &completion))));
        let lag = job.options.lag.saturating_add(if job.options.event_time.is_some() { 0 } else { source.delay() });
        let crew = Crew::new(job, (0..job.workers()).map(worker).collect(), committer, lag);
        // The other threads end when this is dropped.
        let mut router = Router::new(job, crew, format, new_operator);
        let adopted = units.into_iter().try_for_each(|(unit, shards)| router.crew.adopt(unit, shards));
        if source.delivers_files() {
            router.expect_files(source.delay());
        }
        job.end_on(adopted.and_then(|()| {
            let ids: Vec<_> = survey.partitions.iter().map(|partition| router.partition(&partition.name)).collect();
            ids.iter().zip(&survey.partitions).filter(|(_, it)| it.finished).for_each(|(&id, _)| router.finished(id));
            read(job, source, &mut router, &completed, Instant::now() + first_checkpoint)
        }));
    });
    job.outcome()
}

/// Polls the source and begins checkpoints, one at a time, until the run is to end.
fn read<O: LiveOperator>(
    job: &Job<'_>,
    source: &mut dyn StreamSource,
    router: &mut Router<'_, O>,
    completed: &Receiver<()>,
    mut next_checkpoint: Instant,
) -> Result<()> {
    let (mut under_way, mut present_end) = (false, None);
    let ending = loop {
        router.after_poll()?;
        job.context.check()?;
        if job.control.is_stopping() {
            break Occasion::Stop;
        }
        if present_end.is_none() && job.control.is_draining() {
            source.close_intake();
            present_end = Some(router.present());
        }
        if present_end.is_some_and(|end| router.has_read_until(end)) {
            break Occasion::Drain;
        }
        match completed.try_recv() {
            Ok(()) => under_way = false,
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return Err(thread_gone()),
        }
        if !under_way && (job.control.take_request() || Instant::now() >= next_checkpoint) {
            (under_way, next_checkpoint) = (true, Instant::now() + job.options.checkpoint_interval);
            router.crew.checkpoint(Occasion::Interval, source.mark())?;
        }
        source.poll(POLL_WAIT, router)?;
    };
    // A barrier in the queue of a worker that has failed holds the checkpoint up until the reader hangs up.
    let wait = || loop {
        match completed.recv_timeout(POLL_WAIT) {
            Err(RecvTimeoutError::Timeout) => job.context.check()?,
            outcome => return outcome.map_err(|_| thread_gone()),
        }
    };
    if under_way {
        wait()?;
    }
    router.crew.checkpoint(ending, source.mark())?;
    wait()
}
