//! A process as a member of a group, from start to end.

use std::time::Duration;

use systole_core::{Result, Share};

use super::{Membership, MembershipChange, WorkerGroup, member, origin, tasks};
use crate::LiveOperator;
use crate::live::checkpoint::WHOLE;
use crate::live::control::LivePhase;
use crate::live::job::LiveJob;
use crate::live::{Live, LiveOptions, keyed};

impl Live<'_> {
    /// Runs as a member of `group`, until [`Control`](crate::live::Control) ends the run.
    ///
    /// A run that is to drain from the start joins no group. It takes the job over from it, with
    /// every partition.
    pub fn run_in<O: LiveOperator>(
        self,
        group: &WorkerGroup<'_>,
        format: &O::Format,
        new_operator: impl Fn() -> O + Sync,
    ) -> Result<()> {
        let mut options = LiveOptions { keyed: true, ..self.options.clone() };
        options.budget.workers = 1;
        let Self { context, control, store, sinks, .. } = self;
        let mut job = LiveJob::new(context, &options, control, store, sinks);
        let alone = control.is_draining();
        if !alone {
            job.writer = format!("group {}", group.name);
        }
        let run = || {
            // A sink or a log that turns the job away does so before anything is claimed.
            sinks(WHOLE)?;
            group.log.partitions()?;
            if group.upstream.is_none() {
                // The source's gauges are not the job's.
                keyed::check(&job, &mut *group.log.source(&context.branch(), Share::ALL), format)?;
            }
            let origin = origin::enter::<O>(&job, group, format)?;
            // Every process on the same checkpoints finds the same time here.
            let checkpoints_id = origin.taken_at;
            let tasks = tasks::PartitionTasks { job: &job, group, origin, format, new_operator: &new_operator };
            let mut membership: Box<dyn Membership> = if alone {
                Box::new(StaticMembership(Some(group.log.partitions()?)))
            } else {
                group.log.join(checkpoints_id)?
            };
            member::serve(&tasks, &mut *membership);
            Ok(())
        };
        job.end_on(run());
        control.enter(LivePhase::Ended);
        job.outcome()
    }
}

/// A membership that assigns this many partitions, and never takes one back.
struct StaticMembership(Option<usize>);

impl Membership for StaticMembership {
    fn poll(&mut self, wait: Duration) -> Result<Vec<MembershipChange>> {
        std::thread::sleep(wait);
        match self.0.take() {
            Some(count) => Ok(vec![MembershipChange::Assigned((0..count).collect())]),
            None => Ok(Vec::new()),
        }
    }

    fn release(&mut self) {}
}
