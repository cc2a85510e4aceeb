//! A bounded run on a cluster, as the process that starts it sees it. [`super::assignment`] is the other side.
//!
//! Tasks that read sort their splits, and send each partition's runs to a bucket. A task for each bucket merges
//! them and stages its output. Dead letters come home, and only this process publishes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use systole_core::{DeadLetter, Error, Result};

use super::{Bounded, read};
use crate::Sinks;
use crate::exchange::{Cluster, TaskResults, TaskSet, channel, encode};
use crate::output::{Output, Stage};

/// Begins what a task that merges calls a split, and its number follows. The names would be too many to send to each.
pub(super) const NUMBERED: char = '\0';

/// What every task is told.
#[derive(Serialize, Deserialize)]
pub(super) struct Brief<S> {
    pub(super) job: S,
    pub(super) splits: usize,
    pub(super) partitions: usize,
    /// A partition belongs to the bucket that its number leaves as a remainder.
    pub(super) buckets: usize,
    pub(super) first_version: u64,
}

/// The splits of one task, which follow one another.
#[derive(Serialize, Deserialize)]
pub(super) struct Share {
    pub(super) first: usize,
    pub(super) tickets: Vec<String>,
}

/// What a task has done.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Outcome {
    pub(super) outside: u64,
    pub(super) records: u64,
    /// The bytes of sorted runs that it has sent, and has been given.
    pub(super) sent: u64,
    pub(super) received: u64,
    pub(super) stage: Stage,
}

impl Bounded<'_> {
    /// The number of tasks that merge, unless there are fewer partitions.
    pub fn buckets(&self, cluster: &dyn Cluster) -> usize {
        cluster.tasks_for(self.splits.iter().map(|split| split.size()).sum())
    }

    /// Has `cluster` sort the input into `partitions` and work on those, as `job` tells its tasks. `finish` is given
    /// what they have sent home. The counters, the dead letters and what is published are as on one machine.
    pub fn spread<T>(
        &self,
        cluster: &dyn Cluster,
        partitions: usize,
        job: &impl Serialize,
        sinks: &Sinks,
        finish: impl FnOnce(&TaskResults) -> Result<T>,
    ) -> Result<T> {
        self.commit(sinks, |outputs| {
            let (returned, stage) = self.round(cluster, partitions, job)?;
            returned.count(self.context)?;
            for lines in returned.messages(channel::DEAD_LETTERS) {
                self.keep_dead_letters(&lines?, &mut outputs[0])?;
            }
            Ok((stage, finish(&returned)?))
        })
    }

    /// The same for a pass that only finds something out: nothing is counted, kept or published.
    pub fn survey(&self, cluster: &dyn Cluster, partitions: usize, job: &impl Serialize) -> Result<TaskResults> {
        self.round(cluster, partitions, job).map(|(returned, _)| returned)
    }

    fn round(&self, cluster: &dyn Cluster, partitions: usize, job: &impl Serialize) -> Result<(TaskResults, Stage)> {
        let (splits, buckets) = (self.splits.len(), self.buckets(cluster).min(partitions));
        let step = encode(&Brief { job, splits, partitions, buckets, first_version: self.first_version })?;
        let sizes: Vec<_> = self.splits.iter().map(|split| split.size()).collect();
        let shares = cluster.share_out(&sizes).into_iter().map(|run| self.share(run)).collect::<Result<_>>()?;
        let returned = cluster.run(TaskSet { step, shares, buckets, stages: ["reading", "computing"] })?;
        let mut all = Outcome::default();
        for outcome in returned.values(channel::OUTCOME) {
            let Outcome { outside, records, sent, received, stage } = outcome?;
            (all.outside, all.records) = (all.outside + outside, all.records + records);
            (all.sent, all.received) = (all.sent + sent, all.received + received);
            all.stage.extend(stage);
        }
        if all.sent != all.received {
            let (sent, received) = (all.sent, all.received);
            return Err(Error::failed(format!("the cluster has shuffled {received} of {sent} bytes; run it again")));
        }
        read::vet_range(all.records, all.outside).map(|()| (returned, all.stage))
    }

    fn share(&self, run: Range<usize>) -> Result<Vec<u8>> {
        let tickets = self.splits[run.clone()].iter().map(|split| {
            split.descriptor().ok_or_else(|| Error::failed(format!("{} cannot be read on a cluster", split.name())))
        });
        encode(&Share { first: run.start, tickets: tickets.collect::<Result<_>>()? })
    }

    fn keep_dead_letters(&self, lines: &[u8], output: &mut Output) -> Result<()> {
        for line in lines.split_inclusive(|byte| *byte == b'\n') {
            let mut letter = DeadLetter::decode(line)?;
            if let Some((number, place)) = letter.origin.strip_prefix(NUMBERED).and_then(|rest| rest.split_once(' '))
                && let Some(split) = number.parse().ok().and_then(|number: usize| self.splits.get(number))
            {
                letter.origin = format!("{} {place}", split.name());
            }
            output.dead_letter(&letter);
        }
        output.check()
    }
}
