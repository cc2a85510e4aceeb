//! The thread that keeps the membership, and carries out what the [`Roster`] orders.
//!
//! It waits for no sink, store or task, so the group never takes a slow process for a dead one.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use systole_core::thread::{guarded, inherit};
use systole_core::{Context, Error, ErrorKind, Reading, Result};

use super::gauges::Gauges;
use super::roster::{Ending, Order, Roster, Task};
use super::tasks::Tasks;
use super::{Membership, MembershipChange, sentry};
use crate::LiveOperator;
use crate::live::control::Phase;
use crate::live::{Control, metric};

const POLL_WAIT: Duration = Duration::from_millis(50);

/// A task under way.
struct Run<'scope> {
    context: Context,
    control: Control,
    thread: ScopedJoinHandle<'scope, Result<()>>,
    abandoned: bool,
}

struct Member<'scope, 'env, O: LiveOperator> {
    tasks: &'env Tasks<'env, O>,
    threads: &'scope Scope<'scope, 'env>,
    roster: Roster,
    runs: BTreeMap<Task, Run<'scope>>,
    began: Instant,
    gauges: Gauges,
    /// The last gauges of the tasks that have ended with the process, for its summary.
    parting: Vec<Reading<i64>>,
}

/// Works until the process is to end. A failure is left in the job.
pub(super) fn serve<O: LiveOperator>(tasks: &Tasks<'_, O>, membership: &mut dyn Membership) {
    let (job, audits) = (tasks.job, &AtomicBool::new(false));
    job.control.wait_for(Some(JOINING));
    job.control.enter(Phase::Running);
    std::thread::scope(|threads| {
        let (_serving, ended) = crossbeam_channel::bounded::<()>(0);
        threads.spawn(inherit(move || job.end_on(sentry::watch(job, audits, &ended))));
        let (roster, runs, gauges, parting) = Default::default();
        let mut member = Member { tasks, threads, roster, runs, began: Instant::now(), gauges, parting };
        job.end_on(guarded(|| member.steer(membership, audits)));
        // What was given up may still be waiting for a sink, which only the whole job can call off.
        if !member.runs.is_empty() {
            job.context.cancel();
        }
    });
}

const JOINING: &str = "joining the group";

impl<O: LiveOperator> Member<'_, '_, O> {
    fn steer(&mut self, membership: &mut dyn Membership, audits: &AtomicBool) -> Result<()> {
        let job = self.tasks.job;
        while !self.roster.has_left() {
            job.context.check()?;
            membership.poll(POLL_WAIT)?.iter().for_each(|change| self.note(change));
            self.reap()?;
            if job.control.is_draining() {
                self.runs.values().for_each(|run| run.control.drain());
            }
            if job.control.is_stopping() || (job.control.is_draining() && self.roster.is_drained()) {
                self.roster.leave();
            }
            for order in self.roster.orders(self.began.elapsed()) {
                match order {
                    Order::Start(task) => self.start(task),
                    Order::Stop(task) => self.stop(task),
                    Order::Abandon(task) => self.abandon(task),
                    Order::Release => membership.release(),
                }
            }
            audits.store(self.tasks.group.upstream.is_none() && self.roster.partitions().next() == Some(0), Relaxed);
            self.report();
        }
        Ok(())
    }

    fn note(&mut self, change: &MembershipChange) {
        let (MembershipChange::Assigned(partitions)
        | MembershipChange::Revoked(partitions)
        | MembershipChange::Lost(partitions)) = change;
        let tasks: Vec<_> = partitions.iter().flat_map(|&partition| self.tasks.of(partition)).collect();
        let what = match change {
            MembershipChange::Assigned(_) => {
                self.roster.assign(&tasks);
                "taking over"
            }
            MembershipChange::Revoked(_) => {
                self.roster.revoke(&tasks, self.began.elapsed());
                "handing over"
            }
            MembershipChange::Lost(_) => {
                self.roster.lose(&tasks);
                "the group has dropped this copy, which gives up"
            }
        };
        if !partitions.is_empty() {
            let names: Vec<_> = partitions.iter().map(|&partition| self.tasks.group.log.name(partition)).collect();
            tracing::info!("{what} {}", names.join(", "));
        }
    }

    fn start(&mut self, task: Task) {
        let tasks = self.tasks;
        let (context, control) = (tasks.job.context.branch(), tasks.job.control.branch());
        let own = (context.clone(), control.clone());
        let thread = self.threads.spawn(inherit(move || tasks.run(task, &own.0, &own.1)));
        self.runs.insert(task, Run { context, control, thread, abandoned: false });
    }

    fn stop(&self, task: Task) {
        let Some(run) = self.runs.get(&task) else { return };
        run.control.stop();
        // It has nothing to save yet.
        if run.control.is_starting() {
            run.context.cancel();
        }
    }

    fn abandon(&mut self, task: Task) {
        if let Some(run) = self.runs.get_mut(&task) {
            run.abandoned = true;
            run.context.cancel();
        }
    }

    /// Tells the roster of the tasks that have ended.
    fn reap(&mut self) -> Result<()> {
        let job = self.tasks.job;
        let ended: Vec<_> = self.runs.extract_if(.., |_, run| run.thread.is_finished()).collect();
        for (task, Run { context, control, thread, abandoned }) in ended {
            let name = self.tasks.name(task);
            let outcome = thread.join().map_err(|_| Error::failed(format!("a bug in Systole has ended {name}")))?;
            if job.control.is_stopping() || job.control.is_draining() {
                self.parting.extend(context.metrics().gauges().into_iter().filter(|it| it.name == metric::OPEN_KEYS));
            }
            let is_lost = matches!(task, Task::Process(_)) && outcome.is_err() && (abandoned || control.is_fenced());
            context.metrics().counter(metric::PARTITIONS_LOST, "").add(is_lost.into());
            let ending = match &outcome {
                Ok(()) => Ending::Done,
                Err(failure) if failure.kind() == ErrorKind::Cancelled => Ending::Interrupted,
                Err(_) if control.is_fenced() => {
                    tracing::warn!("another copy has taken {name} over");
                    Ending::Interrupted
                }
                // To exit would only pass the partition on, and have it end one copy after another.
                Err(failure)
                    if failure.kind() == ErrorKind::Failed && !control.has_run() && !job.control.is_draining() =>
                {
                    tracing::warn!("cannot start {name}, which is tried again: {failure}");
                    Ending::Interrupted
                }
                Err(_) => Ending::Failed,
            };
            if self.roster.ended(task, ending, self.began.elapsed()) {
                return outcome;
            }
            if let (Ending::Failed, Err(failure)) = (ending, outcome) {
                tracing::warn!("{name} is handed over as of an earlier checkpoint: {failure}");
            }
        }
        Ok(())
    }

    fn report(&mut self) {
        let (job, assigned) = (self.tasks.job, self.roster.partitions().count());
        let is_running = |partition: &usize| {
            let run = self.runs.get(&Task::Process(*partition));
            run.is_some_and(|run| run.control.phase() == Phase::Running && run.context.check().is_ok())
        };
        let (metrics, running) = (job.context.metrics(), self.roster.partitions().filter(is_running).count());
        let readings = self.runs.values().flat_map(|run| run.context.metrics().gauges());
        self.gauges.show(metrics, readings.chain(self.parting.iter().cloned()));
        metrics.gauge(metric::PARTITIONS_ASSIGNED, "").set(assigned as i64);
        metrics.gauge(metric::PARTITIONS_RUNNING, "").set(running as i64);
        let causes = [
            (!self.roster.has_joined(), JOINING),
            (self.roster.is_resting(), "a partition waits to be tried again"),
            (running < assigned, "restoring a partition"),
        ];
        job.control.wait_for(causes.into_iter().find(|(holds, _)| *holds).map(|(_, cause)| cause));
    }
}
