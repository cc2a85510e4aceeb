//! The work that comes with a partition, each piece as a run of its own.

use systole_core::{Context, Result, Share};
use systole_state::checkpoint::{Manifest, SourceSnapshot};

use super::assignment::PartitionTask;
use super::positions::log_name;
use super::repartition::{self, RepartitionSource, Topology};
use super::{WorkerGroup, fence_monitor};
use crate::live::job::{Assignment, LiveJob};
use crate::live::{Control, metric, run};

pub(super) struct PartitionTasks<'a> {
    /// The job of the whole process.
    pub(super) job: &'a LiveJob<'a>,
    pub(super) group: &'a WorkerGroup<'a>,
    /// The manifest of the whole stream, which says where the job began.
    pub(super) origin: Manifest,
}

impl PartitionTasks<'_> {
    pub(super) fn of(&self, partition: usize) -> Vec<PartitionTask> {
        let process = PartitionTask::Process(partition);
        match self.topology() {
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

    /// Runs a task until `control` or `context` ends it.
    pub(super) fn run(&self, task: PartitionTask, context: &Context, control: &Control) -> Result<()> {
        // A process that was held up must not claim a partition from the job's next owner.
        if !fence_monitor::is_owner(self.job)? {
            self.job.end_on(Err(self.job.fenced()));
            return context.check();
        }
        let job = self.job.branch(context, control, self.job.options);
        match task {
            PartitionTask::Process(partition) => self.process(job, partition),
            PartitionTask::Forward(forwarder) => self.forward(job, forwarder),
        }
    }

    fn process(&self, job: LiveJob<'_>, partition: usize) -> Result<()> {
        let receiving = repartition::receiving_graph(job.parts.graph);
        let mut job = job;
        let name = self.group.log.name(partition);
        let mut origin = self.origin.source(log_name(&job)).positions;
        origin.retain(|partition, _| *partition == name);
        let is_added = origin.is_empty();
        job.assignment = Some(Assignment { scope: name.clone(), origin: SourceSnapshot::at(origin) });
        if is_added && job.folder().numbers()?.is_empty() {
            tracing::warn!(
                "{name} has been added since the job began. That moves keys between partitions, and a key that \
                 moves while it has state stops the job"
            );
            job.context.metrics().counter(metric::PARTITIONS_ADDED, "").add(1);
        }
        let mut source = self.group.log.source(job.context, Share::only(partition));
        if let Some(topology) = self.topology() {
            source = Box::new(RepartitionSource::new(source, name, topology, job.process.clone()));
            job.parts.graph = &receiving;
        }
        run::run(&job, vec![source])
    }

    fn forward(&self, mut job: LiveJob<'_>, forwarder: usize) -> Result<()> {
        let parts = self.group.producer.zip(self.topology()).zip(self.origin.repartitioning.as_ref());
        let Some(((producer, topology), repartitioning)) = parts else { return Ok(()) };
        let (source, _) = topology.share_of(forwarder);
        let origin = repartitioning.sources.get(&job.parts.graph.sources[source].name).cloned().unwrap_or_default();
        job.assignment = Some(Assignment { scope: repartition::forwarder_name(forwarder), origin });
        job.end_on(repartition::forward(&job, producer, topology, forwarder));
        job.outcome()
    }

    fn topology(&self) -> Option<Topology> {
        let repartitioning = self.origin.repartitioning.as_ref()?;
        let partitions = self.origin.source(log_name(self.job)).positions.len();
        Some(Topology { job: repartitioning.job, partitions, sources: repartitioning.sources.len() })
    }
}
