//! The work that comes with a partition, each piece as a run of its own.

use systole_core::{Context, Positions, Result, Share};

use super::relay::{self, Inlet, Routes};
use super::roster::Task;
use super::{WorkerGroup, sentry};
use crate::LiveOperator;
use crate::live::checkpoint::Manifest;
use crate::live::job::{Job, Seat};
use crate::live::{Control, metric, run};

pub(super) struct Tasks<'a, O: LiveOperator> {
    /// That of the whole process.
    pub(super) job: &'a Job<'a>,
    pub(super) group: &'a WorkerGroup<'a>,
    /// The manifest of the whole stream, which says where the job began.
    pub(super) origin: Manifest,
    pub(super) format: &'a O::Format,
    pub(super) new_operator: &'a (dyn Fn() -> O + Sync),
}

impl<O: LiveOperator> Tasks<'_, O> {
    pub(super) fn of(&self, partition: usize) -> Vec<Task> {
        match self.routes() {
            // Keys stay where they are, so a partition that is added to the log gets none.
            Some(routes) if partition >= routes.partitions => Vec::new(),
            Some(_) => vec![Task::Process(partition), Task::Forward(partition)],
            None => vec![Task::Process(partition)],
        }
    }

    /// That of its unit.
    pub(super) fn name(&self, task: Task) -> String {
        match task {
            Task::Process(partition) => self.group.log.name(partition),
            Task::Forward(sender) => relay::sender_name(sender),
        }
    }

    /// Runs a task until `control` or `context` ends it.
    pub(super) fn run(&self, task: Task, context: &Context, control: &Control) -> Result<()> {
        // A process that was held up must not claim a partition from the job's next owner.
        if !sentry::is_owner(self.job)? {
            self.job.end_on(Err(self.job.fenced()));
            return context.check();
        }
        let (mut job, unit) = (self.job.branch(context, control, self.job.options), self.name(task));
        match task {
            Task::Process(partition) => {
                let origin = self.origin.positions.get(&unit).map(|at| (unit.clone(), at.clone()));
                job.seat = Some(Seat { unit, origin: Positions::from_iter(origin) });
                self.process(&job, partition)
            }
            Task::Forward(sender) => {
                let origin = self.origin.relay.as_ref().map(|relay| relay.positions.clone()).unwrap_or_default();
                job.seat = Some(Seat { unit, origin });
                if let Some((upstream, routes)) = self.group.upstream.as_ref().zip(self.routes()) {
                    job.end_on(relay::forward(&job, upstream, routes, sender, self.format));
                }
                job.outcome()
            }
        }
    }

    fn process(&self, job: &Job<'_>, partition: usize) -> Result<()> {
        let name = self.group.log.name(partition);
        if !self.origin.positions.contains_key(&name) && job.folder().numbers()?.is_empty() {
            tracing::warn!(
                "{name} has been added since the job began. That moves keys between partitions, and a session that \
                 moves while it is open stops the job"
            );
            job.context.metrics().counter(metric::PARTITIONS_ADDED, "").add(1);
        }
        let mut source = self.group.log.source(job.context, Share::only(partition));
        if let Some(routes) = self.routes() {
            source = Box::new(Inlet::new(source, name, routes));
        }
        run::run::<O>(job, &mut *source, None, self.format, self.new_operator)
    }

    fn routes(&self) -> Option<Routes> {
        self.origin.relay.as_ref().map(|relay| Routes { job: relay.job, partitions: self.origin.positions.len() })
    }
}
