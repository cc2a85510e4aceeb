//! Sorted input for a job that goes through it by itself, as often as it needs to.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use systole_core::thread::inherit;
use systole_core::{Context, Counter, Error, Result, Sink};

use super::Bounded;
use super::read::{SortOrder, SortedInput};
use super::scheduler::CHECK_EVERY;
use crate::output::StagedOutput;
use crate::{Format, Rank, Record, Sinks};

/// All the input, in partitions that are each sorted.
pub struct Partitions<'a> {
    context: &'a Context,
    workers: usize,
    read: SortedInput<'a>,
    done: Counter,
}

impl Bounded<'_> {
    /// Sorts the records as `rank` says, given a record, its time and the number of partitions, and
    /// hands them to `work`. The dead letters are published once that has succeeded.
    pub fn partition<F: Format, T>(
        &self,
        format: &F,
        partitions: usize,
        rank: fn(Record<'_>, i64, usize) -> Rank,
        dead_letters: Arc<dyn Sink>,
        work: impl FnOnce(&Partitions<'_>) -> Result<T>,
    ) -> Result<T> {
        self.commit(&Sinks { outputs: Vec::new(), dead_letters }, |outputs| {
            let read = self.read(format, SortOrder::Ranked { partitions, rank }, outputs)?;
            let done = self.context.metrics().begin_stage("computing", "records", read.records);
            Ok((StagedOutput::new(), work(&Partitions { context: self.context, workers: outputs.len(), read, done })?))
        })
    }
}

impl<'a> Partitions<'a> {
    /// The one partition that a task of a cluster has in hand. Its number is 0.
    pub(super) fn of_task(context: &'a Context, read: SortedInput<'a>) -> Self {
        Self { context, workers: 1, read, done: Counter::default() }
    }

    /// Gives the records of one partition to `visit`, in order, and counts them.
    pub fn merge(&self, partition: usize, mut visit: impl FnMut(Rank, Record<'_>) -> Result<()>) -> Result<u64> {
        let mut records = 0;
        self.read.merge(partition, |rank, input| {
            records += 1;
            if records % CHECK_EVERY == 0 {
                self.context.check()?;
            }
            visit(rank, input.record)
        })?;
        Ok(records)
    }

    /// Reports that this many records are done with.
    pub fn advance(&self, records: u64) {
        self.done.add(records);
    }

    /// Has the workers `produce` items from each of `partitions`, and gives them to `consume` on this
    /// thread, in the order of the partitions. No worker runs more than two items ahead.
    pub fn in_order<T: Send>(
        &self,
        partitions: Range<usize>,
        produce: impl Fn(usize, &mut dyn FnMut(T) -> Result<()>) -> Result<()> + Sync,
        mut consume: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let stopped = || Error::failed("a worker has stopped");
        std::thread::scope(|threads| {
            // Workers take the partitions in turn. `None` marks the end of a partition's items.
            let start = |worker| {
                let own = partitions.clone().skip(worker).step_by(self.workers);
                let produce = &produce;
                let (sender, items) = sync_channel(2);
                threads.spawn(inherit(move || {
                    let send = |item| sender.send(item).map_err(|_| stopped());
                    for partition in own {
                        let produced = produce(partition, &mut |item| send(Ok(Some(item))));
                        send(produced.clone().map(|()| None))?;
                        produced?;
                    }
                    Ok::<(), Error>(())
                }));
                items
            };
            let workers: Vec<_> = (0..self.workers.min(partitions.len())).map(start).collect();
            for items in workers.iter().cycle().take(partitions.len()) {
                while let Some(item) = items.recv().map_err(|_| stopped())?? {
                    consume(item)?;
                }
            }
            Ok(())
        })
    }
}
