//! The thread that keeps the membership, and carries out the commands of the [`AssignmentTracker`].
//!
//! It waits for no sink, store or task, so the group never takes a slow process for a dead one.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use systole_core::thread::{guarded, inherit};
use systole_core::{ErrorKind, Reading, Result};

use super::assignment::{AssignmentTracker, PartitionTask, TaskCommand, TaskExit};
use super::gauges::Gauges;
use super::scheduler::Scheduler;
use super::task::TaskHandle;
use super::tasks::PartitionTasks;
use super::{Membership, MembershipChange, fence_monitor};
use crate::live::control::LivePhase;
use crate::live::metric;

const POLL_WAIT: Duration = Duration::from_millis(50);

/// How often the gauges of all tasks are combined.
const GAUGE_INTERVAL: Duration = Duration::from_millis(250);

/// A task under way.
struct RunningTask {
    handle: Arc<TaskHandle>,
    abandoned: bool,
}

struct GroupMember<'s, 'a> {
    tasks: &'s PartitionTasks<'a>,
    scheduler: Scheduler<'s, 'a>,
    tracker: AssignmentTracker,
    runs: BTreeMap<PartitionTask, RunningTask>,
    began: Instant,
    gauges: Gauges,
    next_gauges: Instant,
    /// The last gauges of the tasks that have ended with the process, for its summary.
    final_gauges: Vec<Reading<i64>>,
}

/// Works until the process is to end. A failure is left in the job.
pub(super) fn serve(scheduler: Scheduler<'_, '_>, membership: &mut dyn Membership) {
    let tasks = scheduler.tasks;
    let job = tasks.job;
    let audits = &AtomicBool::new(false);
    job.control.wait_for(Some(JOINING));
    job.control.enter(LivePhase::Running);
    std::thread::scope(|threads| {
        let (_serving, ended) = crossbeam_channel::bounded::<()>(0);
        threads.spawn(inherit(move || job.end_on(fence_monitor::watch(job, audits, &ended))));
        let mut member = GroupMember {
            tasks,
            scheduler,
            tracker: AssignmentTracker::default(),
            runs: BTreeMap::new(),
            began: Instant::now(),
            gauges: Gauges::default(),
            next_gauges: Instant::now(),
            final_gauges: Vec::new(),
        };
        job.end_on(guarded(|| member.run_until_left(membership, audits)));
        member.show_gauges();
        // An abandoned task may still be waiting for a sink. Only cancelling the whole job ends that wait.
        if !member.runs.is_empty() {
            job.context.cancel();
        }
    });
}

const JOINING: &str = "joining the group";

impl GroupMember<'_, '_> {
    fn run_until_left(&mut self, membership: &mut dyn Membership, audits: &AtomicBool) -> Result<()> {
        let job = self.tasks.job;
        while !self.tracker.has_left() {
            job.context.check()?;
            for change in membership.poll(POLL_WAIT)? {
                self.note(&change);
            }
            self.remove_finished()?;
            if job.control.is_draining() {
                for run in self.runs.values() {
                    run.handle.control.drain();
                }
            }
            if job.control.take_request() {
                for run in self.runs.values() {
                    run.handle.control.checkpoint();
                }
            }
            if job.control.is_stopping() || (job.control.is_draining() && self.tracker.is_drained()) {
                self.tracker.leave();
            }
            for command in self.tracker.commands(self.began.elapsed()) {
                match command {
                    TaskCommand::Start(task) => self.start(task),
                    TaskCommand::Stop(task) => self.stop(task),
                    TaskCommand::Abandon(task) => self.abandon(task),
                    TaskCommand::Release => membership.release(),
                }
            }
            self.scheduler.dispatch();
            audits.store(self.tasks.group.producer.is_none() && self.tracker.partitions().next() == Some(0), Relaxed);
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
                self.tracker.assign(&tasks);
                "taking over"
            }
            MembershipChange::Revoked(_) => {
                self.tracker.revoke(&tasks, self.began.elapsed());
                "handing over"
            }
            MembershipChange::Lost(_) => {
                self.tracker.lose(&tasks);
                "the group has dropped this copy, which gives up"
            }
        };
        if !partitions.is_empty() {
            let names: Vec<_> = partitions.iter().map(|&partition| self.tasks.group.log.name(partition)).collect();
            tracing::info!("{what} {}", names.join(", "));
        }
    }

    /// The task gets the lowest slot that is free among its kind, which spreads tasks evenly over the threads.
    fn start(&mut self, task: PartitionTask) {
        let same_kind = self.runs.iter().filter(|(other, _)| discriminant(*other) == discriminant(&task));
        let taken: BTreeSet<_> = same_kind.map(|(_, run)| run.handle.slot).collect();
        let slot = (0..taken.len()).find(|slot| !taken.contains(slot)).unwrap_or(taken.len());
        let handle = Arc::new(TaskHandle::new(self.tasks.job, task, slot));
        self.scheduler.start(&handle);
        self.runs.insert(task, RunningTask { handle, abandoned: false });
    }

    fn stop(&self, task: PartitionTask) {
        let Some(RunningTask { handle, .. }) = self.runs.get(&task) else { return };
        handle.control.stop();
        // It has nothing to save yet.
        if handle.control.is_starting() {
            handle.context.cancel();
        }
    }

    fn abandon(&mut self, task: PartitionTask) {
        if let Some(run) = self.runs.get_mut(&task) {
            run.abandoned = true;
            run.handle.context.cancel();
        }
    }

    /// Reports the tasks that have ended to the tracker.
    fn remove_finished(&mut self) -> Result<()> {
        let job = self.tasks.job;
        let ended: Vec<_> = self.runs.extract_if(.., |_, run| run.handle.is_finished()).collect();
        for (task, RunningTask { handle, abandoned }) in ended {
            let TaskHandle { context, control, .. } = &*handle;
            let name = self.tasks.name(task);
            let outcome = handle.outcome();
            if job.control.is_stopping() || job.control.is_draining() {
                self.final_gauges
                    .extend(context.metrics().gauges().into_iter().filter(|it| it.name == metric::OPEN_KEYS));
            }
            let is_lost =
                matches!(task, PartitionTask::Process(_)) && outcome.is_err() && (abandoned || control.is_fenced());
            // The counter is made even if nothing is lost, so that it is reported as 0.
            let lost = context.metrics().counter(metric::PARTITIONS_LOST, "");
            if is_lost {
                lost.add(1);
            }
            let exit = match &outcome {
                Ok(()) => TaskExit::Done,
                Err(failure) if failure.kind() == ErrorKind::Cancelled => TaskExit::Interrupted,
                Err(_) if control.is_fenced() => {
                    tracing::warn!("another copy has taken {name} over");
                    TaskExit::Interrupted
                }
                // Exiting would pass the partition to the next process, and so stop one after another.
                Err(failure)
                    if failure.kind() == ErrorKind::Failed && !control.has_run() && !job.control.is_draining() =>
                {
                    tracing::warn!("cannot start {name}, which is tried again: {failure}");
                    TaskExit::Interrupted
                }
                Err(_) => TaskExit::Failed,
            };
            if self.tracker.ended(task, exit, self.began.elapsed()) {
                return outcome;
            }
            if let (TaskExit::Failed, Err(failure)) = (exit, outcome) {
                tracing::warn!("{name} is handed over as of an earlier checkpoint: {failure}");
            }
        }
        Ok(())
    }

    fn report(&mut self) {
        let job = self.tasks.job;
        let assigned = self.tracker.partitions().count();
        let is_running = |partition: &usize| {
            let run = self.runs.get(&PartitionTask::Process(*partition));
            run.is_some_and(|run| run.handle.is_running())
        };
        let running = self.tracker.partitions().filter(is_running).count();
        let metrics = job.context.metrics();
        let shown_running = metrics.gauge(metric::PARTITIONS_RUNNING, "");
        // Whoever sees that a partition runs also sees its keys.
        if Instant::now() >= self.next_gauges || shown_running.get() != running as i64 {
            self.show_gauges();
        }
        metrics.gauge(metric::PARTITIONS_ASSIGNED, "").set(assigned as i64);
        shown_running.set(running as i64);
        let cause = if !self.tracker.has_joined() {
            Some(JOINING)
        } else if self.tracker.awaits_restart() {
            Some("a partition waits to be tried again")
        } else if running < assigned {
            Some("restoring a partition")
        } else {
            None
        };
        job.control.wait_for(cause);
    }

    fn show_gauges(&mut self) {
        self.next_gauges = Instant::now() + GAUGE_INTERVAL;
        let shared = self.tasks.shared_job;
        shared.update_gauges();
        let of_tasks = self.runs.values().flat_map(|run| run.handle.gauges());
        let readings = of_tasks.chain(shared.context.metrics().gauges()).chain(self.final_gauges.iter().cloned());
        self.gauges.show(self.tasks.job.context.metrics(), readings);
    }
}
