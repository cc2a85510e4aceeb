//! One task of a bounded run, on an executor. It runs the same sorter and workers as a run on one machine.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use systole_core::{Budget, Collector, Context, Counter, Result, Sink, Split};

use super::spread::{NUMBERED_SPLIT, SplitRange, TaskOutcome, TaskSpec};
use super::{Partitions, SortOrder, SortedInput, TaskScheduler, read, replay, write_sorted};
use crate::exchange::{MessageSender, RemoteTask, TaskInput, TaskMessage, channel, decode};
use crate::output::{Output, StagedOutput};
use crate::sort::{ReceivedRuns, SortPlan};
use crate::{Format, Operator, Ordered, Sinks};

/// What [`super::Bounded::spread`] asks of a task.
pub enum BoundedTask<'a> {
    Read(ReadTask<'a>),
    Merge(MergeTask<'a>),
}

impl<'a> BoundedTask<'a> {
    /// Gives the job's own description of the work, and the task.
    pub fn decode<S: DeserializeOwned>(context: &'a Context, remote_task: RemoteTask<'a>) -> Result<(S, Self)> {
        let TaskSpec { job, splits, partitions, buckets, first_version } = decode(remote_task.step)?;
        let task = TaskContext {
            context,
            sender: remote_task.sender,
            spec: TaskSpec { job: (), splits, partitions, buckets, first_version },
        };
        let bounded_task = match remote_task.input {
            TaskInput::Share(share) => Self::Read(ReadTask { task, share: decode(&share)?, partitions }),
            TaskInput::Bucket(bucket, messages) => Self::Merge(MergeTask { task, bucket, messages }),
        };
        Ok((job, bounded_task))
    }
}

struct TaskContext<'a> {
    context: &'a Context,
    sender: MessageSender,
    spec: TaskSpec<()>,
}

impl TaskContext<'_> {
    fn output(&self, outputs: Vec<Arc<dyn Sink>>, number: usize) -> Output {
        let sinks = Sinks { outputs, dead_letters: Arc::new(self.sender.on_channel(channel::DEAD_LETTERS)) };
        Output::new(self.context, &sinks, number, self.spec.first_version)
    }
}

/// A task that reads some of the splits.
pub struct ReadTask<'a> {
    task: TaskContext<'a>,
    share: SplitRange,
    pub partitions: usize,
}

impl ReadTask<'_> {
    /// Sorts the splits that `open_split` makes of their descriptors, and sends on the `wanted` partitions' runs.
    pub fn run<F: Format>(
        self,
        budget: &Budget,
        (format, order): (&F, SortOrder),
        open_split: impl Fn(&str) -> Result<Arc<dyn Split>>,
        wanted: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let TaskContext { context, sender, spec } = &self.task;
        // A split has the same number in every task, since a record's place in the input may decide ties.
        let own = self.share.descriptors.iter().map(|descriptor| open_split(descriptor));
        let splits =
            (0..self.share.first).map(|number| Ok(remote_split(number))).chain(own).collect::<Result<Vec<_>>>()?;
        let mut output = self.task.output(Vec::new(), 0);
        let read = read::read(context, budget, &splits, format, order, std::slice::from_mut(&mut output))?;
        output.finish()?;
        let mut outcome = TaskOutcome { records: read.records, outside: read.outside, ..TaskOutcome::default() };
        read.sorted.export(|partition, is_first, piece| {
            if !wanted(partition) {
                return Ok(());
            }
            outcome.sent += piece.len() as u64;
            // The channel's lowest bit marks the first piece of a segment, and the others are the partition.
            let channel = (partition as u32) << 1 | u32::from(is_first);
            sender.on_channel(channel).send(Some(partition % spec.buckets), piece)
        })?;
        sender.on_channel(channel::OUTCOME).send_value(&outcome)
    }
}

/// A task that merges the partitions of one bucket.
pub struct MergeTask<'a> {
    task: TaskContext<'a>,
    pub bucket: usize,
    messages: &'a mut dyn Iterator<Item = Result<TaskMessage>>,
}

impl MergeTask<'_> {
    /// Its share of [`super::Bounded::sort`].
    pub fn sort<F: Format>(mut self, format: &F, budget: &Budget, target: &dyn Sink) -> Result<()> {
        let scheduler = TaskScheduler::new(self.task.context);
        let version = self.task.spec.first_version;
        let mut stage = StagedOutput::new();
        let received = self.for_each_partition::<F>(budget, true, |partition, read| {
            let writer = target.writer(partition)?;
            stage.extend(write_sorted(format.clone(), &read, 0, writer, version, &scheduler, &Counter::default())?);
            Ok(())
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
        let scheduler = TaskScheduler::new(self.task.context);
        let mut output = self.task.output(outputs, self.bucket);
        let mut worker = replay::ReplayWorker::of(operator, &mut output, lag, Counter::default());
        let received =
            self.for_each_partition::<O::Format>(budget, false, |_, read| worker.replay(&read, 0, &scheduler))?;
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
        let scheduler = TaskScheduler::new(self.task.context);
        let mut output = self.task.output(outputs, self.bucket);
        let mut worker = replay::ReplayWorker::of(operator, &mut output, 0, Counter::default());
        let received =
            self.for_each_partition::<O::Format>(budget, false, |_, read| worker.replay_in_order(&read, &scheduler))?;
        let operator = worker.into_operator();
        self.end(received, output.finish()?)?;
        Ok(operator)
    }

    /// Its share of [`super::Bounded::partition`]. `work` is given each partition's number, and that one alone.
    pub fn partitions<F: Format>(
        mut self,
        budget: &Budget,
        mut work: impl FnMut(usize, &Partitions<'_>) -> Result<()>,
    ) -> Result<()> {
        let context = self.task.context;
        let received = self
            .for_each_partition::<F>(budget, false, |number, read| work(number, &Partitions::of_task(context, read)))?;
        self.end(received, StagedOutput::new())
    }

    /// Takes in all runs, and then hands `work` each partition. Gives the bytes that have arrived.
    fn for_each_partition<F: Format>(
        &mut self,
        budget: &Budget,
        interleaved: bool,
        mut work: impl FnMut(usize, SortedInput<'_>) -> Result<()>,
    ) -> Result<u64> {
        let TaskContext { context, spec, .. } = &self.task;
        let plan = SortPlan::new(context, budget, 1, interleaved, crate::sort::stored::break_tie::<F>);
        let mut runs = ReceivedRuns::new(plan)?;
        let mut received = 0;
        for message in &mut *self.messages {
            let TaskMessage { from, channel, bytes, .. } = message?;
            runs.push(from, channel as usize >> 1, channel & 1 == 1, &bytes)?;
            received += bytes.len() as u64;
        }
        let splits: Vec<_> = (0..spec.splits).map(remote_split).collect();
        for partition in (self.bucket..spec.partitions).step_by(spec.buckets) {
            let names = read::names(&splits);
            work(partition, SortedInput { names, sorted: runs.take(partition), records: 0, outside: 0, newest: 0 })?;
        }
        Ok(received)
    }

    fn end(&self, received: u64, stage: StagedOutput) -> Result<()> {
        self.task.sender.on_channel(channel::OUTCOME).send_value(&TaskOutcome {
            received,
            stage,
            ..TaskOutcome::default()
        })
    }
}

/// Stands for a split that another task reads.
struct RemoteSplit(String);

fn remote_split(number: usize) -> Arc<dyn Split> {
    Arc::new(RemoteSplit(format!("{NUMBERED_SPLIT}{number}")))
}

impl Split for RemoteSplit {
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
