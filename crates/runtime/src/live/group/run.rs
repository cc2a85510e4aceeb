//! A process as a member of a group, from start to end.

use std::time::Duration;

use systole_core::{Result, Share};
use systole_state::checkpoint::WHOLE;

use super::{Membership, MembershipChange, WorkerGroup, bootstrap, member, origin, threads};
use crate::Deployment;
use crate::live::control::LivePhase;
use crate::live::input_memory::InputMemory;
use crate::live::job::LiveJob;
use crate::live::{Live, LiveOptions, broadcast, key_check};
use crate::output::{StagedOutput, publish};

impl Live<'_> {
    /// Runs as a member of `group`, until [`Control`](crate::live::Control) ends the run.
    ///
    /// A run that is to drain from the start joins no group. It takes the job over from it, with
    /// every partition.
    pub fn run_in(self, group: &WorkerGroup<'_>) -> Result<()> {
        let repartitions = group.producer.is_some();
        self.graph.check(Deployment { is_keyed: !repartitions, repartitions, has_archive: self.archive.is_some() })?;
        // Until its state is divided, the job keeps the settings with which one process can take it back.
        let undivided = LiveOptions { keyed: false, ..self.options_with(&group.undivided) };
        let options = LiveOptions { keyed: true, readers: 1, ..self.options_with(&self.options.fingerprint) };
        let mut job = self.job(&options);
        let is_alone = self.control.is_draining();
        if !is_alone {
            job.writer = format!("group {}", group.name);
        }
        let join = |job_id| -> Result<Box<dyn Membership>> {
            if is_alone {
                Ok(Box::new(StaticMembership(Some(group.log.partitions()?))))
            } else {
                group.log.join(job_id)
            }
        };
        job.end_on(broadcast::during(&job, self.broadcast.as_ref(), || take_part(&job, group, &undivided, &join)));
        self.control.enter(LivePhase::Ended);
        job.outcome()
    }
}

fn take_part(
    job: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    undivided: &LiveOptions,
    join: &dyn Fn(i64) -> Result<Box<dyn Membership>>,
) -> Result<()> {
    // A sink or a log that turns the job away does so before anything is claimed.
    publish(&(job.parts.sinks)(WHOLE)?, &StagedOutput::new())?;
    group.log.partitions()?;
    if group.producer.is_none() {
        // The source's gauges are not the job's.
        key_check::check(job, &mut *group.log.source(&job.context.branch(), Share::ALL))?;
    }
    if !bootstrap::finish(job, undivided, join)? {
        return Ok(());
    }
    let origin = origin::enter(job, group, undivided)?;
    let mut membership = join(origin.job_id)?;
    let room = InputMemory::of(&job.options.budget).most_readers(1 + job.parts.graph.sources.len());
    threads::during(job, group, &origin, undivided.readers.min(room).max(1), |scheduler| {
        member::serve(scheduler, &mut *membership);
    })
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
