//! The tasks that come with a partition, and how each is started.

use std::sync::Arc;

use crossbeam_channel::Sender;
use systole_core::{Result, Share};
use systole_state::checkpoint::{Manifest, SourceSnapshot};

use super::assignment::PartitionTask;
use super::partition::{PartitionReader, start_partition};
use super::poller::PolledTask;
use super::positions::log_name;
use super::repartition::{self, MessageBuffers, RepartitionSource, Topology};
use super::task::{TaskCheckpoints, TaskHandle, TaskPieces};
use super::{SharedConsumer, WorkerGroup, fence_monitor};
use crate::live::job::{Assignment, LiveJob, thread_gone};
use crate::live::metric;

/// The way to a poller, and what its tasks share besides its consumers.
pub(super) struct PollerLink<'a, T> {
    /// One for the log or, if it forwards, one for each source of the graph.
    pub(super) consumers: &'a [Box<dyn SharedConsumer>],
    pub(super) added: Sender<PolledTask<'a>>,
    pub(super) shared: T,
}

impl<'a, T> PollerLink<'a, T> {
    /// Has the poller read for a task, and gives the rest of the task.
    fn add(&self, handle: &Arc<TaskHandle>, pieces: TaskPieces<'a>) -> Result<Box<dyn TaskCheckpoints + 'a>> {
        self.added.send((pieces.input, handle.clone())).map_err(|_| thread_gone())?;
        Ok(pieces.checkpoints)
    }
}

pub(super) struct PartitionTasks<'a> {
    /// The job of the whole process.
    pub(super) job: &'a LiveJob<'a>,
    /// The job of the pollers and workers. It has gauges of its own, and the graph that runs on the log.
    pub(super) shared_job: &'a LiveJob<'a>,
    pub(super) group: &'a WorkerGroup<'a>,
    /// The manifest of the whole stream, which says where the job began.
    pub(super) origin: &'a Manifest,
    /// It is set if the group repartitions.
    pub(super) topology: Option<Topology>,
    pub(super) readers: Vec<PollerLink<'a, PartitionReader<'a>>>,
    pub(super) forwarders: Vec<PollerLink<'a, &'a MessageBuffers<'a>>>,
}

impl<'a> PartitionTasks<'a> {
    pub(super) fn of(&self, partition: usize) -> Vec<PartitionTask> {
        let process = PartitionTask::Process(partition);
        match self.topology {
            // Keys stay where they are, so a partition that is added to the log gets none.
            Some(topology) if partition >= topology.partitions => Vec::new(),
            Some(topology) => {
                [process].into_iter().chain(topology.forwarders_of(partition).map(PartitionTask::Forward)).collect()
            }
            None => vec![process],
        }
    }

    /// The name of the task's checkpoint scope.
    pub(super) fn name(&self, task: PartitionTask) -> String {
        match task {
            PartitionTask::Process(partition) => self.group.log.name(partition),
            PartitionTask::Forward(forwarder) => repartition::forwarder_name(forwarder),
        }
    }

    /// A job for one step of a task. It fails, is fenced and is cancelled alone.
    pub(super) fn job_of<'j>(&'j self, handle: &'j TaskHandle) -> LiveJob<'j> {
        let parent = match handle.task {
            PartitionTask::Process(_) => self.shared_job,
            PartitionTask::Forward(_) => self.job,
        };
        let mut job = parent.branch(&handle.context, &handle.control, parent.options);
        job.assignment = Some(Assignment { scope: self.name(handle.task), origin: self.origin_of(handle.task) });
        job
    }

    /// Restores and claims a task, and has its poller read for it. `job` is the task's.
    pub(super) fn start(&self, job: &LiveJob<'_>, handle: &Arc<TaskHandle>) -> Result<Box<dyn TaskCheckpoints + 'a>> {
        job.context.check()?;
        // A process that was held up must not claim a partition from the job's next owner.
        if !fence_monitor::is_owner(self.job)? {
            self.job.end_on(Err(self.job.fenced()));
            return Err(thread_gone());
        }
        match handle.task {
            PartitionTask::Process(partition) => self.process(job, handle, partition),
            PartitionTask::Forward(forwarder) => self.forward(job, handle, forwarder),
        }
    }

    fn process(
        &self,
        job: &LiveJob<'_>,
        handle: &Arc<TaskHandle>,
        partition: usize,
    ) -> Result<Box<dyn TaskCheckpoints + 'a>> {
        let name = self.group.log.name(partition);
        let is_added = self.origin_of(handle.task).positions.is_empty();
        if is_added && job.folder().numbers()?.is_empty() {
            tracing::warn!(
                "{name} has been added since the job began. That moves keys between partitions, and a key that \
                 moves while it has state stops the job"
            );
            job.context.metrics().counter(metric::PARTITIONS_ADDED, "").add(1);
        }
        let poller = &self.readers[handle.slot % self.readers.len()];
        let mut source = poller.consumers[0].source(job.context, Share::only(partition));
        if let Some(topology) = self.topology {
            source = Box::new(RepartitionSource::new(source, name, topology, job.process.clone()));
        }
        poller.add(handle, start_partition(job, handle, &poller.shared, source)?)
    }

    fn forward(
        &self,
        job: &LiveJob<'_>,
        handle: &Arc<TaskHandle>,
        number: usize,
    ) -> Result<Box<dyn TaskCheckpoints + 'a>> {
        let poller = &self.forwarders[handle.slot % self.forwarders.len()];
        poller.add(handle, repartition::start_forwarder(self.job, job, number, poller.consumers, poller.shared)?)
    }

    /// Where a task reads from until it has a checkpoint.
    fn origin_of(&self, task: PartitionTask) -> SourceSnapshot {
        match task {
            PartitionTask::Process(partition) => {
                let name = self.group.log.name(partition);
                let position = self.origin.sources.get(log_name(self.job)).and_then(|log| log.positions.get(&name));
                SourceSnapshot::at(position.map(|position| (name, position.clone())).into_iter().collect())
            }
            PartitionTask::Forward(forwarder) => {
                let Some((topology, repartitioning)) = self.topology.zip(self.origin.repartitioning.as_ref()) else {
                    return SourceSnapshot::default();
                };
                let (source, _) = topology.share_of(forwarder);
                repartitioning.sources.get(&self.job.parts.graph.sources[source].name).cloned().unwrap_or_default()
            }
        }
    }
}
