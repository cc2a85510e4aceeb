//! Sorts an archive for a live job of one stage, which goes on from it.

use systole_core::{Context, Origin, Result};

use super::graph::SplitSource;
use super::read::{self, InputSort, SortOrder, SortedInput};
use super::replay::ReplayWorker;
use super::scheduler::CHECK_EVERY;
use super::{Bounded, PARTITIONS_PER_WORKER, TaskScheduler};
use crate::Input;
use crate::decoder::Decoder;
use crate::graph::{Graph, Stage};
use crate::output::Output;

/// An archive's records, by key and then by time.
pub(crate) struct SortedArchive<'a> {
    context: &'a Context,
    input: SortedInput<'a>,
    partitions: usize,
}

impl<'a> Bounded<'a> {
    /// `new_decoder` gives the decoder of the source with a number. There is a worker for each of `outputs`.
    pub(crate) fn sort_archive<'d>(
        &self,
        graph: &Graph<'_>,
        sources: &[SplitSource],
        new_decoder: impl Fn(usize) -> Box<dyn Decoder + 'd>,
        outputs: &mut [Output],
    ) -> Result<SortedArchive<'a>> {
        let partitions = outputs.len() * PARTITIONS_PER_WORKER;
        let order = SortOrder::ByKey { partitions };
        let mut sort = InputSort::new(self.context, self.budget, order, graph.stages[0].break_tie, outputs.len());
        for number in 0..graph.sources.len() {
            self.read_source(graph, number, sources, &|| new_decoder(number), &mut sort, outputs)?;
        }
        Ok(SortedArchive { context: self.context, input: sort.finish(read::names(self.splits))?, partitions })
    }
}

impl SortedArchive<'_> {
    /// The highest time of any record.
    pub(crate) fn newest(&self) -> i64 {
        self.input.newest
    }

    /// Replays the keys as a bounded run does, with a worker for each of `outputs`.
    ///
    /// A key is not replayed if `is_recent` holds for any of its records. Instead all of them go to
    /// `hand_over`, in order of time, with the hash of the key.
    pub(crate) fn replay_except_recent(
        &self,
        stage: &Stage<'_>,
        outputs: &mut [Output],
        is_recent: impl Fn(Origin<'_>) -> bool + Sync,
        hand_over: impl Fn(u64, Input<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        let done = self.context.metrics().begin_stage("computing", "records", self.input.records);
        let worker = |output| ReplayWorker::new((stage.new_operator)(), output, stage.replay_lag, done.clone());
        let mut workers: Vec<_> = outputs.iter_mut().map(worker).collect();
        TaskScheduler::new(self.context).run(&mut workers, self.partitions, |worker, partition, scheduler| {
            // The hashes come in order.
            let mut recent = Vec::new();
            self.input.merge(partition, |rank, input| {
                if recent.last() != Some(&rank.major) && is_recent(input.origin) {
                    recent.push(rank.major);
                }
                Ok(())
            })?;
            worker.replay_except(&self.input, partition, scheduler, |hash, input| {
                let is_handed_over = recent.binary_search(&hash).is_ok();
                if is_handed_over {
                    hand_over(hash, input)?;
                }
                Ok(is_handed_over)
            })
        })
    }

    /// Gives each of `shards` the records of its range of hashes, with each record's hash and time.
    /// There must be as many shards as there were workers for the sort.
    pub(crate) fn feed<S: Send>(
        &self,
        shards: &mut [S],
        visit: impl Fn(&mut S, u64, i64, Input<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        let done = self.context.metrics().begin_stage("computing", "records", self.input.records);
        let shards: Vec<_> = shards.iter_mut().map(parking_lot::Mutex::new).collect();
        TaskScheduler::new(self.context).run(&mut vec![0_u64; shards.len()], shards.len(), |count, shard, scheduler| {
            let mut own = shards[shard].lock();
            for partition in shard * PARTITIONS_PER_WORKER..(shard + 1) * PARTITIONS_PER_WORKER {
                self.input.merge(partition, |rank, input| {
                    *count += 1;
                    if count.is_multiple_of(CHECK_EVERY) {
                        done.add(CHECK_EVERY);
                        scheduler.check()?;
                    }
                    visit(&mut own, rank.major, rank.minor, input)
                })?;
            }
            Ok(())
        })
    }
}
