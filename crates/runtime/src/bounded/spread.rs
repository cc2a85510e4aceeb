//! A bounded run on a cluster, as the driver sees it. [`super::task`] is the executors' side.
//!
//! Tasks that read sort their splits, and send each partition's runs to a bucket. A task for each bucket merges
//! them and stages its output. Dead letters are sent to the driver, and only the driver publishes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use systole_core::{DeadLetter, Error, Result};

use super::{Bounded, read};
use crate::Sinks;
use crate::exchange::{Cluster, TaskResults, TaskSet, channel, encode};
use crate::output::{Output, StagedOutput};

/// A merge task names a split by this prefix and the split's number. There are too many real names to send to each.
pub(super) const NUMBERED_SPLIT: char = '\0';

/// What every task is told.
#[derive(Serialize, Deserialize)]
pub(super) struct TaskSpec<S> {
    pub(super) job: S,
    pub(super) splits: usize,
    pub(super) partitions: usize,
    /// Partition `p` belongs to bucket `p % buckets`.
    pub(super) buckets: usize,
    pub(super) first_version: u64,
}

/// The consecutive splits that one task reads.
#[derive(Serialize, Deserialize)]
pub(super) struct SplitRange {
    pub(super) first: usize,
    #[serde(rename = "tickets")]
    pub(super) descriptors: Vec<String>,
}

/// What a task has done.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct TaskOutcome {
    pub(super) outside: u64,
    pub(super) records: u64,
    /// The bytes of sorted runs that it has sent, and has been given.
    pub(super) sent: u64,
    pub(super) received: u64,
    pub(super) stage: StagedOutput,
}

impl Bounded<'_> {
    /// The number of tasks that merge, unless there are fewer partitions.
    pub fn buckets(&self, cluster: &dyn Cluster) -> usize {
        cluster.tasks_for(self.splits.iter().map(|split| split.size()).sum())
    }

    /// Has `cluster` sort the input into `partitions` and work on those, as `job` tells its tasks. `finish` is given
    /// what they have sent back. The counters, the dead letters and what is published are as on one machine.
    pub fn spread<T>(
        &self,
        cluster: &dyn Cluster,
        partitions: usize,
        job: &impl Serialize,
        sinks: &Sinks,
        finish: impl FnOnce(&TaskResults) -> Result<T>,
    ) -> Result<T> {
        self.commit(sinks, |outputs| {
            let (results, stage) = self.run_tasks(cluster, partitions, job)?;
            results.count(self.context)?;
            for lines in results.messages(channel::DEAD_LETTERS) {
                self.keep_dead_letters(&lines?, &mut outputs[0])?;
            }
            Ok((stage, finish(&results)?))
        })
    }

    /// The same for a pass that only finds something out: nothing is counted, kept or published.
    pub fn survey(&self, cluster: &dyn Cluster, partitions: usize, job: &impl Serialize) -> Result<TaskResults> {
        self.run_tasks(cluster, partitions, job).map(|(results, _)| results)
    }

    fn run_tasks(
        &self,
        cluster: &dyn Cluster,
        partitions: usize,
        job: &impl Serialize,
    ) -> Result<(TaskResults, StagedOutput)> {
        let splits = self.splits.len();
        let buckets = self.buckets(cluster).min(partitions);
        let step = encode(&TaskSpec { job, splits, partitions, buckets, first_version: self.first_version })?;
        let sizes: Vec<_> = self.splits.iter().map(|split| split.size()).collect();
        let shares = cluster.share_out(&sizes).into_iter().map(|run| self.share(run)).collect::<Result<_>>()?;
        let results = cluster.run(TaskSet { step, shares, buckets, stages: ["reading", "computing"] })?;
        let mut all = TaskOutcome::default();
        for outcome in results.values(channel::OUTCOME) {
            let TaskOutcome { outside, records, sent, received, stage } = outcome?;
            all.outside += outside;
            all.records += records;
            all.sent += sent;
            all.received += received;
            all.stage.extend(stage);
        }
        if all.sent != all.received {
            let TaskOutcome { sent, received, .. } = all;
            return Err(Error::failed(format!("the cluster has shuffled {received} of {sent} bytes; run it again")));
        }
        read::check_range(all.records, all.outside)?;
        Ok((results, all.stage))
    }

    fn share(&self, run: Range<usize>) -> Result<Vec<u8>> {
        let descriptors = self.splits[run.clone()].iter().map(|split| {
            split.descriptor().ok_or_else(|| Error::failed(format!("{} cannot be read on a cluster", split.name())))
        });
        encode(&SplitRange { first: run.start, descriptors: descriptors.collect::<Result<_>>()? })
    }

    fn keep_dead_letters(&self, lines: &[u8], output: &mut Output) -> Result<()> {
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            let mut dead_letter = DeadLetter::decode(line)?;
            if let Some((number, place)) =
                dead_letter.origin.strip_prefix(NUMBERED_SPLIT).and_then(|rest| rest.split_once(' '))
                && let Some(split) = number.parse().ok().and_then(|number: usize| self.splits.get(number))
            {
                dead_letter.origin = format!("{} {place}", split.name());
            }
            output.dead_letter(&dead_letter);
        }
        output.check()
    }
}
