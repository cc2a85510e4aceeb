//! A thread that polls a share of one source, and sends a barrier whenever the coordinator asks for one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use systole_core::{Result, StreamSource};
use systole_state::checkpoint::SourceSnapshot;

use super::decode_pool::Dispatcher;
use super::job::{Commit, LiveJob, thread_gone};
use super::metric;
use super::reader_progress::{ReaderProgress, ReaderReport};
use super::router::Router;
use super::shard_queues::{Barrier, CheckpointReason, StageChannels};
use super::shared::SharedPartCache;
use super::watermark::NEVER;

/// The longest that a reader waits for the source before it sees to anything else.
const POLL_WAIT: Duration = Duration::from_millis(50);

/// How soon a reader that is far ahead of another looks again.
const ALIGNMENT_WAIT: Duration = Duration::from_millis(2);

/// The time between steps of the sweep for shared parts that are no longer used.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// Asks a reader for its barrier.
pub(super) struct BarrierRequest {
    pub(super) barrier: Barrier,
    pub(super) marks: Sender<ReaderMark>,
}

/// Where a reader stood when it sent its barrier.
pub(super) struct ReaderMark {
    /// The number of its source.
    pub(super) source: usize,
    /// For each scope that it sends to, the scope's number and the reader's part in it.
    pub(super) scopes: Vec<(usize, SourceSnapshot)>,
    pub(super) commit: Commit,
}

pub(super) struct Reader<'a> {
    pub(super) job: &'a LiveJob<'a>,
    /// Its number in `progress`.
    pub(super) number: usize,
    pub(super) source: usize,
    pub(super) stream: &'a mut dyn StreamSource,
    pub(super) router: Router<'a>,
    pub(super) dispatcher: Dispatcher<'a>,
    pub(super) channels: StageChannels,
    pub(super) progress: &'a ReaderProgress,
    pub(super) shared: &'a SharedPartCache,
}

impl Reader<'_> {
    /// Reads until the coordinator closes `requests`.
    pub(super) fn run(mut self, requests: &Receiver<BarrierRequest>) -> Result<()> {
        let mut drain_until = None;
        let mut next_sweep = Instant::now();
        let mut has_ended = false;
        loop {
            self.router.after_poll()?;
            self.job.context.check()?;
            if drain_until.is_none() && self.job.control.is_draining() {
                drain_until = Some(self.begin_drain());
            }
            if Instant::now() >= next_sweep {
                self.shared.sweep_some();
                next_sweep = Instant::now() + SWEEP_INTERVAL;
            }
            let (own, all) = self.report(drain_until);
            // A reader that has drained goes on until all have, so that its silent partitions follow the others.
            let rest = if has_ended || all.is_drained || self.job.control.is_stopping() {
                POLL_WAIT
            } else if self.is_far_ahead(own) {
                ALIGNMENT_WAIT
            } else {
                Duration::ZERO
            };
            match requests.recv_timeout(rest) {
                Ok(request) => {
                    has_ended = request.barrier.reason != CheckpointReason::Interval;
                    self.send_barrier(&request)?;
                }
                Err(RecvTimeoutError::Timeout) if rest.is_zero() => self.poll()?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    fn poll(&mut self) -> Result<()> {
        let is_held_up = self.channels.take_has_waited();
        self.dispatcher.poll(&mut self.router, is_held_up, |collector| self.stream.poll(POLL_WAIT, collector))
    }

    /// Gives the time up to which a drain must read, which is now. More records may have arrived within
    /// the same ms, so each partition must report again how far it has been read.
    fn begin_drain(&mut self) -> i64 {
        self.stream.close_intake();
        for route in &mut self.router.routes {
            route.clock.forget_progress();
        }
        self.job.context.now()
    }

    /// Tells the other threads and the gauges how far it has come. Gives its own report, and that of all readers.
    fn report(&self, drain_until: Option<i64>) -> (ReaderReport, ReaderReport) {
        let clocks = || self.router.routes.iter().map(|route| &route.clock);
        let own = ReaderReport {
            clock: clocks().filter_map(|clock| clock.watermark.slowest()).min(),
            lag_clock: clocks().filter_map(|clock| clock.slowest()).min(),
            watermark: clocks().map(|clock| clock.watermark.get()).min().unwrap_or(NEVER),
            is_drained: drain_until.is_some_and(|end| clocks().all(|clock| clock.read_until() >= end)),
        };
        let all = self.progress.update(self.number, own, Instant::now());
        self.job.slowest_clock.store(all.lag_clock.unwrap_or(NEVER), Relaxed);
        if all.watermark != NEVER {
            self.job.context.metrics().gauge(metric::WATERMARK, "").set(all.watermark);
        }
        if all.is_drained {
            self.job.control.wake();
        }
        (own, all)
    }

    /// The partitions of keyed input each have a watermark of their own, so none waits for another.
    fn is_far_ahead(&self, report: ReaderReport) -> bool {
        !self.job.is_divided() && report.clock.is_some_and(|clock| self.progress.is_far_ahead(clock, Instant::now()))
    }

    /// All records have been sent by now, since every poll is followed by [`Router::after_poll`].
    fn send_barrier(&mut self, request: &BarrierRequest) -> Result<()> {
        let mark = self.stream.mark();
        let scopes = self.router.routes.iter().map(|route| (route.queues.scope, route.snapshot(&mark.positions)));
        let reader_mark = ReaderMark { source: self.source, scopes: scopes.collect(), commit: mark.commit };
        request.marks.send(reader_mark).map_err(|_| thread_gone())?;
        self.channels.send_barrier(&request.barrier)
    }
}
