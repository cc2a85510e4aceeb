//! One task of a bounded run, on an executor. It runs the same sorter and workers as a run on one machine.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use systole_core::{Budget, Collector, Context, Counter, Result, Sink, Split};

use super::spread::{Brief, NUMBERED, Outcome, Share};
use super::{Ordered, Partitions, Pool, Read, SortOrder, read, replay, write_sorted};
use crate::exchange::{MessageSender, RemoteTask, TaskInput, TaskMessage, channel, decode};
use crate::output::{Output, Stage};
use crate::sort::{Received, SortPlan};
use crate::{Format, Operator, Sinks};

/// What [`super::Bounded::spread`] asks of a task.
pub enum BoundedTask<'a> {
    Read(Reading<'a>),
    Merge(Merging<'a>),
}

impl<'a> BoundedTask<'a> {
    /// It comes with what the job has told its tasks.
    pub fn decode<S: DeserializeOwned>(context: &'a Context, remote_task: RemoteTask<'a>) -> Result<(S, Self)> {
        let Brief { job, splits, partitions, buckets, first_version } = decode(remote_task.step)?;
        let task = Task {
            context,
            sender: remote_task.sender,
            brief: Brief { job: (), splits, partitions, buckets, first_version },
        };
        let bounded_task = match remote_task.input {
            TaskInput::Share(share) => Self::Read(Reading { task, share: decode(&share)?, partitions }),
            TaskInput::Bucket(bucket, messages) => Self::Merge(Merging { task, bucket, messages }),
        };
        Ok((job, bounded_task))
    }
}

struct Task<'a> {
    context: &'a Context,
    sender: MessageSender,
    brief: Brief<()>,
}

impl Task<'_> {
    fn output(&self, outputs: Vec<Arc<dyn Sink>>, number: usize) -> Output {
        let sinks = Sinks { outputs, dead_letters: Arc::new(self.sender.on_channel(channel::DEAD_LETTERS)) };
        Output::new(self.context, &sinks, number, self.brief.first_version)
    }
}

/// A task that reads some of the splits.
pub struct Reading<'a> {
    task: Task<'a>,
    share: Share,
    pub partitions: usize,
}

impl Reading<'_> {
    /// Sorts the splits that `redeem` makes of their tickets, and sends the runs of the `wanted` partitions on.
    pub fn run<F: Format>(
        self,
        budget: &Budget,
        (format, layout): (&F, SortOrder),
        redeem: impl Fn(&str) -> Result<Arc<dyn Split>>,
        wanted: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let Task { context, sender, brief } = &self.task;
        // A split has the same number in every task, since a record's place in the input may decide ties.
        let own = self.share.tickets.iter().map(|ticket| redeem(ticket));
        let splits =
            (0..self.share.first).map(|number| Ok(elsewhere(number))).chain(own).collect::<Result<Vec<_>>>()?;
        let mut output = self.task.output(Vec::new(), 0);
        let read = read::read(context, budget, &splits, format, layout, std::slice::from_mut(&mut output))?;
        output.finish()?;
        let mut outcome = Outcome { records: read.records, outside: read.outside, ..Outcome::default() };
        read.sorted.export(|partition, is_first, piece| {
            if !wanted(partition) {
                return Ok(());
            }
            outcome.sent += piece.len() as u64;
            sender
                .on_channel((partition as u32) << 1 | u32::from(is_first))
                .send(Some(partition % brief.buckets), piece)
        })?;
        sender.on_channel(channel::OUTCOME).send_value(&outcome)
    }
}

/// A task that merges the partitions of one bucket.
pub struct Merging<'a> {
    task: Task<'a>,
    pub bucket: usize,
    messages: &'a mut dyn Iterator<Item = Result<TaskMessage>>,
}

impl Merging<'_> {
    /// Its share of [`super::Bounded::sort`].
    pub fn sort<F: Format>(mut self, format: &F, budget: &Budget, target: &dyn Sink) -> Result<()> {
        let (pool, version) = (Pool::new(self.task.context), self.task.brief.first_version);
        let mut stage = Stage::new();
        let received = self.each::<F>(budget, true, |partition, read| {
            let writer = target.writer(partition)?;
            write_sorted(format.clone(), (&read, 0), writer, version, &pool, &Counter::default())
                .map(|it| stage.extend(it))
        })?;
        self.end(received, stage)
    }

    /// Its share of [`super::Bounded::replay`].
    pub fn replay<O: Operator>(
        mut self,
        budget: &Budget,
        (operator, lag): (O, i64),
        outputs: Vec<Arc<dyn Sink>>,
    ) -> Result<()> {
        let (pool, mut output) = (Pool::new(self.task.context), self.task.output(outputs, self.bucket));
        let mut worker = replay::Worker::new(operator, &mut output, lag, Counter::default());
        let received = self.each::<O::Format>(budget, false, |_, read| worker.replay(&read, 0, &pool))?;
        drop(worker);
        self.end(received, output.finish()?)
    }

    /// Its share of [`super::Bounded::replay_in_order`]. Each partition is in order by itself.
    pub fn replay_in_order<O: Operator<Format: Ordered>>(
        mut self,
        budget: &Budget,
        operator: O,
        outputs: Vec<Arc<dyn Sink>>,
    ) -> Result<O> {
        let (pool, mut output) = (Pool::new(self.task.context), self.task.output(outputs, self.bucket));
        let mut worker = replay::Worker::new(operator, &mut output, 0, Counter::default());
        let received = self.each::<O::Format>(budget, false, |_, read| worker.replay_in_order(&read, &pool))?;
        let operator = { worker }.operator;
        self.end(received, output.finish()?).map(|()| operator)
    }

    /// Its share of [`super::Bounded::partition`]. `work` is given each partition's number, and that one alone.
    pub fn partitions<F: Format>(
        mut self,
        budget: &Budget,
        mut work: impl FnMut(usize, &Partitions<'_>) -> Result<()>,
    ) -> Result<()> {
        let context = self.task.context;
        let received =
            self.each::<F>(budget, false, |number, read| work(number, &Partitions::of_task(context, read)))?;
        self.end(received, Stage::new())
    }

    /// Takes in all runs, and then hands `work` each partition. Gives the bytes that have arrived.
    fn each<F: Format>(
        &mut self,
        budget: &Budget,
        interleaved: bool,
        mut work: impl FnMut(usize, Read<'_>) -> Result<()>,
    ) -> Result<u64> {
        let Task { context, brief, .. } = &self.task;
        let (mut runs, mut received) =
            (Received::new(SortPlan::new(context, budget, 1, interleaved, read::break_tie::<F>))?, 0);
        for message in &mut *self.messages {
            let TaskMessage { from, channel, bytes, .. } = message?;
            runs.push(from, channel as usize >> 1, channel & 1 == 1, &bytes)?;
            received += bytes.len() as u64;
        }
        let splits: Vec<_> = (0..brief.splits).map(elsewhere).collect();
        for partition in (self.bucket..brief.partitions).step_by(brief.buckets) {
            work(partition, Read { splits: &splits, sorted: runs.take(partition), records: 0, outside: 0 })?;
        }
        Ok(received)
    }

    fn end(&self, received: u64, stage: Stage) -> Result<()> {
        self.task.sender.on_channel(channel::OUTCOME).send_value(&Outcome { received, stage, ..Outcome::default() })
    }
}

/// Stands for a split that another task reads.
struct Elsewhere(String);

fn elsewhere(number: usize) -> Arc<dyn Split> {
    Arc::new(Elsewhere(format!("{NUMBERED}{number}")))
}

impl Split for Elsewhere {
    fn name(&self) -> &str {
        &self.0
    }

    fn size(&self) -> u64 {
        0
    }

    fn read(&self, _: &mut dyn Collector, _: &Counter) -> Result<()> {
        Ok(())
    }
}
