//! A thread that serves one stage's shards. Between batches it does a slice of whatever else is due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Select};
use systole_core::Result;
use systole_core::routing::hash_key;

use super::job::LiveJob;
use super::record_batch::RecordBatch;
use super::shard::Shard;
use super::shard_queues::{Barrier, CheckpointReason, ShardQueues, WorkerMessage};
use super::watermark::NEVER;
use crate::edge::EdgeDecoders;
use crate::{Format, Keyed, Record};

/// How soon a worker looks again whether the store has made room for its snapshot.
const STORE_WAIT: Duration = Duration::from_millis(2);

pub(super) struct Worker<'a> {
    job: &'a LiveJob<'a>,
    /// A channel from each reader and each earlier worker that sends to the stage.
    inputs: Vec<Receiver<WorkerMessage>>,
    /// Which inputs have given the barrier that is being aligned.
    is_blocked: Vec<bool>,
    /// By the number of their scope.
    shards: BTreeMap<usize, Shard>,
    /// The watermark of each input.
    watermarks: Vec<i64>,
    edges: EdgeDecoders,
    /// One for each edge to a later stage. A graph that has such edges has a single scope.
    downstream: Vec<ShardQueues>,
    next_flush: Instant,
    gather_until: Instant,
}

impl<'a> Worker<'a> {
    pub(super) fn new(
        job: &'a LiveJob<'a>,
        stage: usize,
        shards: Vec<Shard>,
        inputs: Vec<Receiver<WorkerMessage>>,
        downstream: Vec<ShardQueues>,
    ) -> Self {
        Self {
            job,
            is_blocked: vec![false; inputs.len()],
            shards: shards.into_iter().map(|shard| (shard.id.scope, shard)).collect(),
            watermarks: vec![NEVER; inputs.len()],
            inputs,
            edges: EdgeDecoders::new(&job.parts.graph.stages[stage]),
            downstream,
            next_flush: Instant::now() + job.options.emit_interval,
            gather_until: Instant::now() + job.options.gathering(),
        }
    }

    /// Works until an input is closed. That happens only after the last checkpoint, or a failure.
    pub(super) fn run(mut self) -> Result<()> {
        loop {
            let wait = self.time_to_wait();
            if !wait.is_zero() && self.open_inputs().all(|(_, input)| input.is_empty()) {
                self.downstream.iter_mut().try_for_each(ShardQueues::send_all)?;
            }
            match self.receive(wait) {
                Some((_, None)) => return Ok(()),
                Some((_, Some(WorkerMessage::Add(shard)))) => _ = self.shards.insert(shard.id.scope, *shard),
                Some((input, Some(WorkerMessage::Records(scope, batch)))) => self.take(input, scope, &batch)?,
                Some((input, Some(WorkerMessage::Barrier(barrier)))) => self.align(input, &barrier)?,
                None => {}
            }
            self.do_due_work()?;
        }
    }

    fn time_to_wait(&self) -> Duration {
        if self.shards.values().any(|shard| shard.is_flushing() || shard.snapshotter.can_go_on()) {
            Duration::ZERO
        } else if self.shards.values().any(|shard| shard.snapshotter.is_saving()) {
            STORE_WAIT
        } else {
            self.next_flush.saturating_duration_since(Instant::now())
        }
    }

    /// The inputs that are not blocked, each with its number.
    fn open_inputs(&self) -> impl Iterator<Item = (usize, &Receiver<WorkerMessage>)> {
        self.inputs.iter().enumerate().filter(|(number, _)| !self.is_blocked[*number])
    }

    /// The number of an input that is ready within `wait`, and its next message unless it is closed.
    fn receive(&self, wait: Duration) -> Option<(usize, Option<WorkerMessage>)> {
        let mut select = Select::new();
        for (_, input) in self.open_inputs() {
            select.recv(input);
        }
        let operation = select.select_timeout(wait).ok()?;
        let (number, input) = self.open_inputs().nth(operation.index())?;
        Some((number, operation.recv(input).ok()))
    }

    fn take(&mut self, input: usize, scope: usize, batch: &RecordBatch) -> Result<()> {
        self.watermarks[input] = batch.watermark;
        // The scope of a partition has only the one input that reads that partition.
        let is_other = |number: &usize| *number != input && !self.job.is_divided();
        let others = (0..self.inputs.len()).filter(is_other).map(|number| self.watermarks[number]).min();
        let others = others.unwrap_or(i64::MAX);
        self.shards.get_mut(&scope).map_or(Ok(()), |shard| shard.take(batch, others))
    }

    fn do_due_work(&mut self) -> Result<()> {
        if Instant::now() >= self.next_flush {
            self.next_flush = Instant::now() + self.job.options.emit_interval;
            let step = if Instant::now() < self.gather_until { Shard::pass_on } else { Shard::begin_flush };
            self.shards.values_mut().try_for_each(step)?;
            self.downstream.iter_mut().try_for_each(ShardQueues::send_all)?;
        }
        self.shards.values_mut().filter(|shard| shard.is_flushing()).try_for_each(Shard::flush_slice)?;
        if let Some(shard) = self.shards.values_mut().find(|shard| shard.snapshotter.can_go_on()) {
            self.job.pause(|| shard.save_slice());
        }
        self.pass_downstream()
    }

    /// Queues what the operator has sent for the next stages, and then moves their watermark up to the shard's.
    fn pass_downstream(&mut self) -> Result<()> {
        for shard in self.shards.values_mut() {
            if !shard.output.sent.is_empty() {
                let no_shared = Arc::<[u8]>::default();
                let watermark = self.downstream.first().map_or(NEVER, |queues| queues.watermark);
                self.edges.drain(&mut shard.output, watermark, |record| {
                    let queues = &mut self.downstream[record.edge];
                    let hash = hash_key(Keyed::key(Record { shared: &[], own: record.own }));
                    let full = queues.push(
                        hash,
                        record.time.max(watermark),
                        (no_shared.clone(), false),
                        record.own,
                        record.origin,
                    );
                    full.map_or(Ok(()), |shard| queues.send(shard))
                })?;
            }
            for queues in &mut self.downstream {
                queues.watermark = shard.watermark;
            }
        }
        Ok(())
    }

    /// Blocks an input that has given its barrier. Once all have, the shards are as the checkpoint wants them.
    fn align(&mut self, input: usize, barrier: &Barrier) -> Result<()> {
        self.is_blocked[input] = true;
        if self.is_blocked.contains(&false) {
            return Ok(());
        }
        self.is_blocked.fill(false);
        self.gather_until = Instant::now() + self.job.options.gathering();
        self.shards.values_mut().try_for_each(|shard| finish_before_barrier(shard, barrier.reason))?;
        self.pass_downstream()?;
        for queues in &mut self.downstream {
            queues.send_all()?;
            queues.channels.send_barrier(barrier)?;
        }
        let LiveJob { options, assignment, .. } = self.job;
        for shard in self.shards.values_mut() {
            // Flush first, so that waiting for a sink does not count as a checkpoint's pause.
            shard.output.flush()?;
            self.job
                .pause(|| shard.barrier(barrier.snapshots.clone(), assignment.is_some(), &options.budget.spill_dir))?;
        }
        Ok(())
    }
}

/// Before the last checkpoint of a run, a shard writes all that has changed. A drain also closes its keys.
fn finish_before_barrier(shard: &mut Shard, reason: CheckpointReason) -> Result<()> {
    if reason == CheckpointReason::Drain {
        shard.close_all()?;
    }
    if reason != CheckpointReason::Interval {
        shard.begin_flush()?;
        while shard.is_flushing() {
            shard.flush_slice()?;
        }
    }
    Ok(())
}
