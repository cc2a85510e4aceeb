//! A replay that leaves some keys to a stream.

use systole_core::{Origin, Result};

use super::{Bounded, PARTITIONS_PER_WORKER, SortOrder, TaskScheduler, replay};
use crate::output::Output;
use crate::{Input, Operator};

impl Bounded<'_> {
    /// Like [`Bounded::replay`], with a worker for each of `outputs`, and nothing published.
    ///
    /// A key is not replayed if `is_recent` holds for any of its records. Instead all of them go to
    /// `hand_over`, in order of time, with the hash of the key.
    pub(crate) fn replay_history<O: Operator>(
        &self,
        format: &O::Format,
        new_operator: impl Fn() -> O,
        lag: i64,
        outputs: &mut [Output],
        is_recent: impl Fn(Origin<'_>) -> bool + Sync,
        hand_over: impl Fn(u64, Input<'_>) + Sync,
    ) -> Result<()> {
        let partitions = outputs.len() * PARTITIONS_PER_WORKER;
        let read = self.read(format, SortOrder::ByKey { partitions }, outputs)?;
        let done = self.context.metrics().begin_stage("computing", "records", read.records);
        let worker = |output| replay::ReplayWorker::new(new_operator(), output, lag, done.clone());
        let mut workers: Vec<_> = outputs.iter_mut().map(worker).collect();
        TaskScheduler::new(self.context).run(&mut workers, partitions, |worker, partition, scheduler| {
            // The hashes come in order.
            let mut recent = Vec::new();
            read.merge(partition, |rank, input| {
                if recent.last() != Some(&rank.major) && is_recent(input.origin) {
                    recent.push(rank.major);
                }
                Ok(())
            })?;
            worker.replay_except(&read, partition, scheduler, |hash, input| {
                let is_handed_over = recent.binary_search(&hash).is_ok();
                if is_handed_over {
                    hand_over(hash, input);
                }
                is_handed_over
            })
        })
    }
}
