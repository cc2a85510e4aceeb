//! A thread that serves one stage's shards. Between batches it does a slice of whatever else is due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Select};
use systole_core::routing::hash_key;
use systole_core::{Error, Result};

use super::job::LiveJob;
use super::record_batch::RecordBatch;
use super::shard::Shard;
use super::shard_queues::{Barrier, CheckpointReason, FailureHandler, ShardQueues, WorkerMessage};
use super::watermark::NEVER;
use crate::edge::EdgeDecoders;
use crate::{Format, Keyed, Record};

/// A shard, and what its worker keeps for it.
struct ServedShard {
    shard: Shard,
    /// Until then its changes gather, and are not flushed.
    gather_until: Instant,
    /// Without one, a failure of the shard ends the worker.
    on_failure: Option<FailureHandler>,
}

impl ServedShard {
    fn new(job: &LiveJob<'_>, shard: Shard, on_failure: Option<FailureHandler>) -> Self {
        Self { shard, gather_until: Instant::now() + job.options.gathering(), on_failure }
    }

    /// Seals the output and begins a snapshot. With `samples`, that has a sample of the keys.
    fn begin_snapshot(&mut self, job: &LiveJob<'_>, barrier: &Barrier, samples: bool) -> Result<()> {
        self.gather_until = Instant::now() + job.options.gathering();
        // Flush first, so that waiting for a sink does not count as a checkpoint's pause.
        self.shard.output.flush()?;
        job.pause(|| self.shard.barrier(barrier.snapshots.clone(), samples))
    }
}

pub(super) struct Worker<'a> {
    job: &'a LiveJob<'a>,
    /// A channel from each reader and each earlier worker that sends to the stage.
    inputs: Vec<Receiver<WorkerMessage>>,
    /// Which inputs have given the barrier that is being aligned.
    is_blocked: Vec<bool>,
    /// By the number of their scope.
    shards: BTreeMap<usize, ServedShard>,
    /// The watermark of each input.
    watermarks: Vec<i64>,
    edges: EdgeDecoders,
    /// One for each edge to a later stage. A graph that has such edges has a single scope.
    downstream: Vec<ShardQueues>,
    next_flush: Instant,
    next_restore: Instant,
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
            shards: shards.into_iter().map(|shard| (shard.id.scope, ServedShard::new(job, shard, None))).collect(),
            watermarks: vec![NEVER; inputs.len()],
            inputs,
            edges: EdgeDecoders::new(&job.parts.graph.stages[stage]),
            downstream,
            next_flush: Instant::now() + job.options.emit_interval,
            next_restore: Instant::now(),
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
                Some((input, Some(message))) => self.handle(input, message)?,
                None => {}
            }
            self.do_due_work()?;
        }
    }

    fn handle(&mut self, input: usize, message: WorkerMessage) -> Result<()> {
        let job = self.job;
        match message {
            WorkerMessage::Add(shard, on_failure) => {
                self.shards.insert(shard.id.scope, ServedShard::new(job, *shard, on_failure));
                Ok(())
            }
            WorkerMessage::Remove(scope) => {
                self.shards.remove(&scope);
                Ok(())
            }
            WorkerMessage::Records(scope, batch) => self.take(input, scope, &batch),
            WorkerMessage::Barrier(barrier) => self.align(input, &barrier),
            // A partition has only one input, so there is nothing to align.
            WorkerMessage::ScopeBarrier(scope, barrier) => self.with_shard(scope, |served| {
                finish_before_barrier(&mut served.shard, barrier.reason)?;
                served.begin_snapshot(job, &barrier, true)
            }),
        }
    }

    /// Applies `step` to a scope's shard, unless that has failed before.
    fn with_shard(&mut self, scope: usize, step: impl FnOnce(&mut ServedShard) -> Result<()>) -> Result<()> {
        self.shards.get_mut(&scope).map_or(Ok(()), step).or_else(|failure| self.fail(scope, failure))
    }

    fn with_each_shard(&mut self, mut step: impl FnMut(&mut ServedShard) -> Result<()>) -> Result<()> {
        let mut first = 0;
        while let Some((scope, failure)) =
            self.shards.range_mut(first..).find_map(|(scope, served)| Some((*scope, step(served).err()?)))
        {
            self.fail(scope, failure)?;
            first = scope + 1;
        }
        Ok(())
    }

    /// Drops a shard that has failed. The failure comes back unless the shard's scope ends alone.
    fn fail(&mut self, scope: usize, failure: Error) -> Result<()> {
        let Some(ServedShard { on_failure: Some(on_failure), .. }) = self.shards.get(&scope) else {
            return Err(failure);
        };
        on_failure(failure);
        self.shards.remove(&scope);
        Ok(())
    }

    fn time_to_wait(&self) -> Duration {
        let shards = || self.shards.values().map(|served| &served.shard);
        if shards().any(|shard| shard.is_flushing() || shard.is_saving() || shard.is_restoring()) {
            Duration::ZERO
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
        self.with_shard(scope, |served| served.shard.take(batch, others))
    }

    fn do_due_work(&mut self) -> Result<()> {
        let now = Instant::now();
        if now >= self.next_flush {
            self.next_flush = now + self.job.options.emit_interval;
            self.with_each_shard(
                |ServedShard { shard, gather_until, .. }| {
                    if now < *gather_until { shard.pass_on() } else { shard.begin_flush() }
                },
            )?;
            self.downstream.iter_mut().try_for_each(ShardQueues::send_all)?;
        }
        self.with_each_shard(
            |ServedShard { shard, .. }| if shard.is_flushing() { shard.flush_slice() } else { Ok(()) },
        )?;
        let job = self.job;
        if let Some(scope) = self.first_scope(Shard::is_saving) {
            self.with_shard(scope, |served| job.pause(|| served.shard.save_slice()))?;
        } else if let Some(scope) = self.first_scope(Shard::is_restoring) {
            self.restore_some(scope)?;
        }
        self.pass_downstream()
    }

    fn first_scope(&self, is_wanted: fn(&Shard) -> bool) -> Option<usize> {
        self.shards.iter().find(|(_, served)| is_wanted(&served.shard)).map(|(scope, _)| *scope)
    }

    /// A key range takes far longer than a batch. So while there is other work, restoring gets only half of the time.
    fn restore_some(&mut self, scope: usize) -> Result<()> {
        let start = Instant::now();
        let is_busy =
            self.first_scope(Shard::is_flushing).is_some() || self.open_inputs().any(|(_, input)| !input.is_empty());
        if is_busy && start < self.next_restore {
            return Ok(());
        }
        self.with_shard(scope, |served| served.shard.restore_next())?;
        self.next_restore = Instant::now() + start.elapsed();
        Ok(())
    }

    /// Queues what the operator has sent for the next stages, and then moves their watermark up to the shard's.
    fn pass_downstream(&mut self) -> Result<()> {
        for ServedShard { shard, .. } in self.shards.values_mut() {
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
                queues.watermark = shard.output_watermark();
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
        self.with_each_shard(|served| finish_before_barrier(&mut served.shard, barrier.reason))?;
        self.pass_downstream()?;
        for queues in &mut self.downstream {
            queues.send_all()?;
            queues.channels.send_barrier(barrier)?;
        }
        let job = self.job;
        self.with_each_shard(|served| served.begin_snapshot(job, barrier, false))
    }
}

/// Before the last checkpoint of a run, a shard writes all that has changed. A drain also closes its keys.
fn finish_before_barrier(shard: &mut Shard, reason: CheckpointReason) -> Result<()> {
    if reason == CheckpointReason::Drain {
        shard.close_all()?;
    }
    if reason == CheckpointReason::Interval { Ok(()) } else { shard.flush_all() }
}
