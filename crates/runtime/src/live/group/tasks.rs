//! The work that comes with a partition, each piece as a run of its own.

use systole_core::{Context, Positions, Result, Share};

use super::assignment::PartitionTask;
use super::repartition::{self, RepartitionSource, Topology};
use super::{WorkerGroup, fence_monitor};
use crate::LiveOperator;
use crate::live::checkpoint::Manifest;
use crate::live::job::{Assignment, LiveJob};
use crate::live::{Control, metric, run};

pub(super) struct PartitionTasks<'a, O: LiveOperator> {
    /// The job of the whole process.
    pub(super) job: &'a LiveJob<'a>,
    pub(super) group: &'a WorkerGroup<'a>,
    /// The manifest of the whole stream, which says where the job began.
    pub(super) origin: Manifest,
    pub(super) format: &'a O::Format,
    pub(super) new_operator: &'a (dyn Fn() -> O + Sync),
}

impl<O: LiveOperator> PartitionTasks<'_, O> {
    pub(super) fn of(&self, partition: usize) -> Vec<PartitionTask> {
        match self.topology() {
            // Keys stay where they are, so a partition that is added to the log gets none.
            Some(topology) if partition >= topology.partitions => Vec::new(),
            Some(_) => vec![PartitionTask::Process(partition), PartitionTask::Forward(partition)],
            None => vec![PartitionTask::Process(partition)],
        }
    }

    /// The name of the task's checkpoint scope.
    pub(super) fn name(&self, task: PartitionTask) -> String {
        match task {
            PartitionTask::Process(partition) => self.group.log.name(partition),
            PartitionTask::Forward(forwarder) => repartition::forwarder_name(forwarder),
        }
    }

    /// Runs a task until `control` or `context` ends it.
    pub(super) fn run(&self, task: PartitionTask, context: &Context, control: &Control) -> Result<()> {
        // A process that was held up must not claim a partition from the job's next owner.
        if !fence_monitor::is_owner(self.job)? {
            self.job.end_on(Err(self.job.fenced()));
            return context.check();
        }
        let mut job = self.job.branch(context, control, self.job.options);
        let scope = self.name(task);
        match task {
            PartitionTask::Process(partition) => {
                let origin = self.origin.positions.get(&scope).map(|at| (scope.clone(), at.clone()));
                job.assignment = Some(Assignment { scope, origin: Positions::from_iter(origin) });
                self.process(&job, partition)
            }
            PartitionTask::Forward(forwarder) => {
                let origin = self.origin.relay.as_ref().map(|relay| relay.positions.clone()).unwrap_or_default();
                job.assignment = Some(Assignment { scope, origin });
                if let Some((upstream, topology)) = self.group.upstream.as_ref().zip(self.topology()) {
                    job.end_on(repartition::forward(&job, upstream, topology, forwarder, self.format));
                }
                job.outcome()
            }
        }
    }

    fn process(&self, job: &LiveJob<'_>, partition: usize) -> Result<()> {
        let name = self.group.log.name(partition);
        if !self.origin.positions.contains_key(&name) && job.folder().numbers()?.is_empty() {
            tracing::warn!(
                "{name} has been added since the job began. That moves keys between partitions, and a session that \
                 moves while it is open stops the job"
            );
            job.context.metrics().counter(metric::PARTITIONS_ADDED, "").add(1);
        }
        let mut source = self.group.log.source(job.context, Share::only(partition));
        if let Some(topology) = self.topology() {
            source = Box::new(RepartitionSource::new(source, name, topology));
        }
        run::run::<O>(job, &mut *source, None, self.format, self.new_operator)
    }

    fn topology(&self) -> Option<Topology> {
        self.origin.relay.as_ref().map(|relay| Topology { job: relay.job, partitions: self.origin.positions.len() })
    }
}
