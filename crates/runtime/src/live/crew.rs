//! The reader's way to the other threads: it knows each unit's watermark, and where its shards are.

use std::time::Instant;

use crossbeam_channel::Sender;
use systole_core::{Mark, Positions, Result};

use super::committer::{Order, Round};
use super::file_clock::FileClock;
use super::job::{Job, thread_gone};
use super::metric;
use super::parcel::Parcel;
use super::shard::Shard;
use super::unit::{Cut, Unit};
use super::watermark::Watermark;
use super::worker::{Message, Occasion};
use crate::LiveOperator;

/// The way to one shard.
pub(super) struct Lane {
    worker: usize,
    /// The shard's number among the worker's.
    shard: usize,
    /// Its watermark is the last that was sent.
    pub(super) parcel: Parcel,
}

/// A unit, as the reader sees it.
pub(super) struct Route {
    /// Its partition, unless it takes all that the run reads.
    pub(super) partition: Option<String>,
    pub(super) watermark: Watermark,
    /// What moves the watermark, if the source delivers files.
    pub(super) file_clock: Option<FileClock>,
    pub(super) lanes: Vec<Lane>,
    /// As of its last checkpoint.
    positions: Positions,
}

pub(super) struct Crew<'a, O: LiveOperator> {
    job: &'a Job<'a>,
    workers: Vec<Sender<Message<O>>>,
    committer: Sender<Order>,
    /// How far watermarks lag.
    lag: i64,
    pub(super) routes: Vec<Route>,
    /// They go to the workers in turn.
    shards: usize,
}

impl<'a, O: LiveOperator> Crew<'a, O> {
    pub(super) fn new(job: &'a Job<'a>, workers: Vec<Sender<Message<O>>>, committer: Sender<Order>, lag: i64) -> Self {
        Self { job, workers, committer, lag, routes: Vec::new(), shards: 0 }
    }

    /// Sets a unit to work. Its number must be the next.
    pub(super) fn adopt(&mut self, unit: Unit, shards: Vec<Shard<O>>) -> Result<()> {
        let mut lanes = Vec::new();
        for shard in shards {
            let (worker, number) = (self.shards % self.workers.len(), self.shards / self.workers.len());
            self.shards += 1;
            self.tell(worker, Message::Adopt(shard.into()))?;
            lanes.push(Lane { worker, shard: number, parcel: Parcel::new() });
        }
        let (last, partition) = (&unit.manifest, unit.chain.folder.partition.clone().filter(|_| self.job.is_divided()));
        let watermark = Watermark::new(self.lag, last.watermark, last.clocks.clone());
        let file_clock = last.file_clock.clone();
        self.routes.push(Route { partition, watermark, file_clock, lanes, positions: last.positions.clone() });
        self.committer.send(Order::Adopt(unit.into())).map_err(|_| thread_gone())
    }

    /// Sends what a lane has gathered. It blocks while the worker is behind.
    pub(super) fn send(&mut self, unit: usize, lane: usize) -> Result<()> {
        let route = &mut self.routes[unit];
        let lane = &mut route.lanes[lane];
        let (worker, message) = (lane.worker, Message::Parcel(lane.shard, lane.parcel.take(route.watermark.get())));
        self.tell(worker, message)
    }

    /// Brings every shard up to date, be it only with the watermark.
    pub(super) fn send_all(&mut self) -> Result<()> {
        for unit in 0..self.routes.len() {
            for lane in 0..self.routes[unit].lanes.len() {
                let (parcel, watermark) = (&self.routes[unit].lanes[lane].parcel, self.routes[unit].watermark.get());
                if !parcel.is_empty() || parcel.watermark < watermark {
                    self.send(unit, lane)?;
                }
            }
        }
        Ok(())
    }

    /// Begins a checkpoint of all that came before `mark`.
    pub(super) fn checkpoint(&mut self, occasion: Occasion, mark: Mark) -> Result<()> {
        self.send_all()?;
        let cut = |route: &mut Route| {
            match &route.partition {
                None => route.positions.clone_from(&mark.positions),
                Some(name) => route.positions.extend(mark.positions.get(name).map(|at| (name.clone(), at.clone()))),
            }
            let (watermark, clocks) = route.watermark.saved();
            let file_clock = route.file_clock.clone();
            (Cut { positions: route.positions.clone(), watermark, clocks, file_clock }, route.lanes.len())
        };
        let (cuts, (sender, pieces)) = (self.routes.iter_mut().map(cut).collect(), crossbeam_channel::unbounded());
        let (began, taken_at) = (Instant::now(), self.job.context.now());
        let round = Round { began, taken_at, cuts, pieces, commit_source: mark.commit };
        self.committer.send(Order::Checkpoint(round)).map_err(|_| thread_gone())?;
        (0..self.workers.len()).try_for_each(|worker| self.tell(worker, Message::Barrier(occasion, sender.clone())))
    }

    fn tell(&self, worker: usize, message: Message<O>) -> Result<()> {
        let Err(full) = self.workers[worker].try_send(message) else { return Ok(()) };
        let waiting = self.job.context.metrics().gauge(metric::READER_WAITING, "");
        waiting.during(|| self.workers[worker].send(full.into_inner())).map_err(|_| thread_gone())
    }
}
