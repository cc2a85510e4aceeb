//! Decides when each task is started, takes a checkpoint or ends, and has a pool of threads run those steps.
//!
//! A task runs one step at a time. Between steps it waits here, and holds no thread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, select_biased, unbounded};
use systole_core::thread::guarded;
use systole_state::checkpoint::IO_THREADS;

use super::task::{TaskCheckpoints, TaskHandle};
use super::tasks::PartitionTasks;
use crate::live::control::LivePhase;
use crate::live::coordinator::FENCE_INTERVAL;
use crate::live::job::LiveJob;
use crate::live::run::spawn;
use crate::live::shard_queues::CheckpointReason;

/// The fewest checkpoints that may be under way at a time. They mostly wait for the store and the sinks.
const CHECKPOINT_THREADS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Checkpoint(CheckpointReason),
    CheckFence,
    /// Ends a task that has been cancelled, or has failed on another thread.
    Abort,
}

impl Step {
    fn is_last(self) -> bool {
        !matches!(self, Self::Checkpoint(CheckpointReason::Interval) | Self::CheckFence)
    }
}

/// A task that is being read. The handle comes last, so that it is dropped last.
struct StartedTask<'a> {
    checkpoints: Box<dyn TaskCheckpoints + 'a>,
    /// The name under which it has claimed its scope.
    writer: String,
    next_checkpoint: Instant,
    next_fence_check: Instant,
    handle: Arc<TaskHandle>,
}

impl StartedTask<'_> {
    /// The step that ends the task, if it is to end.
    fn last_step(&self) -> Option<Step> {
        if self.handle.context.check().is_err() {
            Some(Step::Abort)
        } else if self.handle.control.is_stopping() {
            Some(Step::Checkpoint(CheckpointReason::Stop))
        } else {
            self.handle.is_drained.load(Relaxed).then_some(Step::Checkpoint(CheckpointReason::Drain))
        }
    }

    fn periodic_step(&self, now: Instant) -> Option<Step> {
        if self.handle.control.take_request() || now >= self.next_checkpoint {
            Some(Step::Checkpoint(CheckpointReason::Interval))
        } else {
            (now >= self.next_fence_check).then_some(Step::CheckFence)
        }
    }
}

/// None of its calls waits. Its threads end once it is dropped.
pub(super) struct Scheduler<'s, 'a> {
    pub(super) tasks: &'s PartitionTasks<'a>,
    /// A task that is cancelled while it waits here is finished at once, since nothing holds it.
    starts: Sender<Weak<TaskHandle>>,
    /// These go before other steps, since the group may be waiting for them.
    last_steps: Sender<(StartedTask<'a>, Step)>,
    other_steps: Sender<(StartedTask<'a>, Step)>,
    /// The tasks that have completed a step, and go on.
    returned: Receiver<StartedTask<'a>>,
    idle: Vec<StartedTask<'a>>,
}

impl<'s, 'a> Scheduler<'s, 'a> {
    pub(super) fn new(tasks: &'s PartitionTasks<'a>, threads: &'s std::thread::Scope<'s, '_>) -> Self {
        let (starts, queued_starts) = unbounded::<Weak<TaskHandle>>();
        let (last_steps, queued_last_steps) = unbounded();
        let (other_steps, queued_other_steps) = unbounded();
        let (go_on, returned) = unbounded();
        for number in 0..IO_THREADS {
            let (queued, go_on) = (queued_starts.clone(), go_on.clone());
            spawn(tasks.job, threads, format!("restore-{number}"), move || {
                for started in queued.iter().filter_map(|handle| start(tasks, handle.upgrade()?)) {
                    go_on.send(started).ok();
                }
                Ok(())
            });
        }
        for number in 0..CHECKPOINT_THREADS.max(2 * tasks.job.workers()) {
            let (last, other, go_on) = (queued_last_steps.clone(), queued_other_steps.clone(), go_on.clone());
            spawn(tasks.job, threads, format!("checkpoint-{number}"), move || {
                while let Ok((task, step)) = select_biased! { recv(last) -> it => it, recv(other) -> it => it } {
                    if let Some(task) = run_step(tasks, task, step) {
                        go_on.send(task).ok();
                    }
                }
                Ok(())
            });
        }
        Self { tasks, starts, last_steps, other_steps, returned, idle: Vec::new() }
    }

    /// If the threads are gone, here or below, the process is failing.
    pub(super) fn start(&self, handle: &Arc<TaskHandle>) {
        self.starts.send(Arc::downgrade(handle)).ok();
    }

    /// Queues the steps that are due.
    pub(super) fn dispatch(&mut self) {
        let now = Instant::now();
        for task in std::mem::take(&mut self.idle).into_iter().chain(self.returned.try_iter()) {
            if let Some(step) = task.last_step() {
                self.last_steps.send((task, step)).ok();
            } else if let Some(step) = task.periodic_step(now) {
                self.other_steps.send((task, step)).ok();
            } else {
                self.idle.push(task);
            }
        }
    }
}

/// Gives the task, unless it cannot start.
fn start<'a>(tasks: &PartitionTasks<'a>, handle: Arc<TaskHandle>) -> Option<StartedTask<'a>> {
    let job = tasks.job_of(&handle);
    let checkpoints = match guarded(|| tasks.start(&job, &handle)) {
        Ok(checkpoints) => checkpoints,
        Err(failure) => {
            handle.end(&job, Err(failure));
            return None;
        }
    };
    note_checkpoint(&job, &handle);
    handle.control.enter(LivePhase::Running);
    Some(StartedTask {
        checkpoints,
        writer: job.writer.clone(),
        next_checkpoint: Instant::now() + job.options.checkpoint_interval,
        next_fence_check: Instant::now() + FENCE_INTERVAL,
        handle: handle.clone(),
    })
}

/// Gives the task back, unless it has ended.
fn run_step<'a>(tasks: &PartitionTasks<'a>, mut task: StartedTask<'a>, queued: Step) -> Option<StartedTask<'a>> {
    let handle = task.handle.clone();
    let mut job = tasks.job_of(&handle);
    job.writer.clone_from(&task.writer);
    let began = Instant::now();
    // It may have been revoked while it waited for a thread.
    let step = task.last_step().unwrap_or(queued);
    let outcome = guarded(|| match step {
        Step::Checkpoint(reason) => {
            task.next_checkpoint = began + job.options.checkpoint_interval;
            task.checkpoints.take(&job, reason)
        }
        Step::CheckFence => task.checkpoints.check_fence(&job),
        Step::Abort => job.context.check(),
    });
    note_checkpoint(&job, &handle);
    task.next_fence_check = Instant::now() + FENCE_INTERVAL;
    if outcome.is_ok() && !step.is_last() {
        return Some(task);
    }
    handle.end(&job, outcome);
    drop(task);
    None
}

fn note_checkpoint(job: &LiveJob<'_>, handle: &TaskHandle) {
    handle.checkpointed_at.fetch_max(job.checkpointed_at.load(Relaxed), Relaxed);
}
