//! The rules of a member: which tasks it starts, stops and gives up. No I/O, and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

/// How long a revoked task has for its last checkpoint. A sink that is down must not hold up the group.
const REVOKE_TIMEOUT: Duration = Duration::from_secs(30);

/// The wait before an interrupted task is started again. If it was fenced because its partition has
/// moved, the group reports that within this time, so the new owner is not fenced in turn.
const RESTART_DELAY: Duration = Duration::from_secs(5);

/// The work that comes with a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PartitionTask {
    /// Its records, and the state of their keys.
    Process(usize),
    /// A share of one of the sources, by the number of its forwarder.
    Forward(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TaskCommand {
    Start(PartitionTask),
    /// Have it take a last checkpoint.
    Stop(PartitionTask),
    /// End it at once.
    Abandon(PartitionTask),
    /// Tell the group that all that was revoked is free.
    Release,
}

/// How a task has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TaskExit {
    /// It has stopped or drained.
    Done,
    /// It was fenced or cancelled, or could not start.
    Interrupted,
    Failed,
}

/// What the group says of a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum AssignmentStatus {
    Assigned,
    Revoked { deadline: Duration },
    Lost,
}

/// What the task is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum TaskPhase {
    Idle { until: Duration },
    Running,
    Stopping,
    Abandoned,
    Drained,
}

/// Tracks each task's assignment and phase. Times count from any fixed moment.
#[derive(Default)]
pub(super) struct AssignmentTracker {
    tasks: BTreeMap<PartitionTask, (AssignmentStatus, TaskPhase)>,
    has_joined: bool,
    owes_release: bool,
    is_leaving: bool,
}

impl AssignmentTracker {
    /// A task that is still ending is started again once it has, so there are never two of it.
    pub(super) fn assign(&mut self, tasks: &[PartitionTask]) {
        self.has_joined = true;
        for &task in tasks {
            let (status, _) = self
                .tasks
                .entry(task)
                .or_insert((AssignmentStatus::Assigned, TaskPhase::Idle { until: Duration::ZERO }));
            *status = AssignmentStatus::Assigned;
        }
    }

    pub(super) fn revoke(&mut self, tasks: &[PartitionTask], now: Duration) {
        self.owes_release = true;
        self.set(tasks, AssignmentStatus::Revoked { deadline: now + REVOKE_TIMEOUT });
    }

    pub(super) fn lose(&mut self, tasks: &[PartitionTask]) {
        self.has_joined = false;
        self.set(tasks, AssignmentStatus::Lost);
    }

    /// Stops every task, for as long as that takes, and starts no other.
    pub(super) fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// Returns whether the process must fail. A task that is no longer this member's never fails it.
    pub(super) fn ended(&mut self, task: PartitionTask, exit: TaskExit, now: Duration) -> bool {
        let Some((status, phase)) = self.tasks.get_mut(&task) else { return false };
        let fails = exit == TaskExit::Failed && *status == AssignmentStatus::Assigned && *phase != TaskPhase::Abandoned;
        *phase = match (*phase, exit) {
            (TaskPhase::Running, TaskExit::Done) => TaskPhase::Drained,
            (TaskPhase::Running, _) => TaskPhase::Idle { until: now + RESTART_DELAY },
            _ => TaskPhase::Idle { until: now },
        };
        fails
    }

    /// The commands that are due now. The caller must carry them out, since each is given only once.
    pub(super) fn commands(&mut self, now: Duration) -> Vec<TaskCommand> {
        let mut commands = Vec::new();
        for (&task, (status, phase)) in &mut self.tasks {
            let (command, next) = match (*status, *phase) {
                (AssignmentStatus::Assigned, TaskPhase::Idle { until }) if now >= until && !self.is_leaving => {
                    (TaskCommand::Start(task), TaskPhase::Running)
                }
                (AssignmentStatus::Assigned, TaskPhase::Running) if self.is_leaving => {
                    (TaskCommand::Stop(task), TaskPhase::Stopping)
                }
                (AssignmentStatus::Revoked { .. }, TaskPhase::Running) => {
                    (TaskCommand::Stop(task), TaskPhase::Stopping)
                }
                (AssignmentStatus::Revoked { deadline }, TaskPhase::Stopping) if now >= deadline => {
                    (TaskCommand::Abandon(task), TaskPhase::Abandoned)
                }
                (AssignmentStatus::Lost, TaskPhase::Running | TaskPhase::Stopping) => {
                    (TaskCommand::Abandon(task), TaskPhase::Abandoned)
                }
                _ => continue,
            };
            *phase = next;
            commands.push(command);
        }
        self.tasks.retain(|_, (status, phase)| {
            *status == AssignmentStatus::Assigned || !matches!(phase, TaskPhase::Idle { .. } | TaskPhase::Drained)
        });
        let is_saving = |(status, phase): &(AssignmentStatus, TaskPhase)| {
            *status != AssignmentStatus::Assigned && *phase == TaskPhase::Stopping
        };
        if self.owes_release && !self.tasks.values().any(is_saving) {
            self.owes_release = false;
            commands.push(TaskCommand::Release);
        }
        commands
    }

    /// Whether the group has answered since the start, or since it last dropped this member.
    pub(super) fn has_joined(&self) -> bool {
        self.has_joined
    }

    /// The partitions that the group has assigned.
    pub(super) fn partitions(&self) -> impl Iterator<Item = usize> {
        self.tasks.iter().filter_map(|entry| match entry {
            (PartitionTask::Process(partition), (AssignmentStatus::Assigned, _)) => Some(*partition),
            _ => None,
        })
    }

    /// Whether an assigned task waits to be started again.
    pub(super) fn awaits_restart(&self) -> bool {
        self.tasks
            .values()
            .any(|(status, phase)| *status == AssignmentStatus::Assigned && matches!(phase, TaskPhase::Idle { .. }))
    }

    /// Whether every partition is drained. Forwarding must go on until then, since it advances the watermarks.
    pub(super) fn is_drained(&self) -> bool {
        self.has_joined
            && self
                .tasks
                .iter()
                .all(|(task, (_, phase))| matches!(task, PartitionTask::Forward(_)) || *phase == TaskPhase::Drained)
    }

    /// Whether it is leaving, and no task has anything left to save.
    pub(super) fn has_left(&self) -> bool {
        self.is_leaving
            && self.tasks.values().all(|(_, phase)| !matches!(phase, TaskPhase::Running | TaskPhase::Stopping))
    }

    fn set(&mut self, tasks: &[PartitionTask], status: AssignmentStatus) {
        for task in tasks {
            if let Some((current, _)) = self.tasks.get_mut(task) {
                *current = status;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::TaskCommand::{Abandon, Release, Start, Stop};
    use super::*;

    const A: PartitionTask = PartitionTask::Process(0);
    const B: PartitionTask = PartitionTask::Process(1);
    const NOW: Duration = Duration::ZERO;

    fn running(tasks: &[PartitionTask]) -> AssignmentTracker {
        let mut tracker = AssignmentTracker::default();
        tracker.assign(tasks);
        assert_eq!(tracker.commands(NOW), tasks.iter().copied().map(Start).collect::<Vec<_>>());
        tracker
    }

    #[test]
    fn a_revoked_partition_is_released_after_its_last_checkpoint_and_the_others_go_on() {
        let mut tracker = running(&[A, B]);
        tracker.revoke(&[B], NOW);
        assert_eq!((tracker.commands(NOW), tracker.commands(NOW)), (vec![Stop(B)], vec![]));
        tracker.ended(B, TaskExit::Done, NOW);
        assert_eq!((tracker.commands(NOW), tracker.partitions().collect()), (vec![Release], vec![0]));
    }

    #[test]
    fn one_that_cannot_stop_is_given_up_and_does_not_run_twice_when_it_comes_back() {
        let mut tracker = running(&[A]);
        tracker.revoke(&[A], NOW);
        assert_eq!(
            (tracker.commands(NOW), tracker.commands(REVOKE_TIMEOUT)),
            (vec![Stop(A)], vec![Abandon(A), Release])
        );
        tracker.assign(&[A]);
        assert_eq!(tracker.commands(REVOKE_TIMEOUT), []);
        assert!(!tracker.ended(A, TaskExit::Failed, REVOKE_TIMEOUT));
        assert_eq!(tracker.commands(REVOKE_TIMEOUT), [Start(A)]);
    }

    #[test]
    fn a_fenced_partition_is_claimed_again_only_if_the_group_still_assigns_it() {
        let mut tracker = running(&[A, B]);
        assert!(!tracker.ended(A, TaskExit::Interrupted, NOW) && !tracker.ended(B, TaskExit::Interrupted, NOW));
        assert!(tracker.commands(NOW).is_empty() && tracker.awaits_restart());
        tracker.lose(&[B]);
        assert_eq!(tracker.commands(RESTART_DELAY), [Start(A)]);
        assert!(tracker.ended(A, TaskExit::Failed, RESTART_DELAY));
    }

    #[test]
    fn forwarding_outlasts_a_drain_and_leaving_waits_for_every_checkpoint() {
        let forward = PartitionTask::Forward(0);
        let mut tracker = running(&[A, forward]);
        assert!(!tracker.is_drained() && !AssignmentTracker::default().is_drained());
        tracker.ended(A, TaskExit::Done, NOW);
        assert!(tracker.commands(RESTART_DELAY).is_empty() && tracker.is_drained());
        tracker.leave();
        tracker.assign(&[B]);
        assert_eq!((tracker.commands(NOW), tracker.commands(10 * REVOKE_TIMEOUT)), (vec![Stop(forward)], vec![]));
        assert!(!tracker.has_left());
        tracker.ended(forward, TaskExit::Done, NOW);
        assert!(tracker.has_left());
    }

    #[test]
    fn whatever_happens_only_what_is_assigned_runs_and_that_once() {
        for seed in 0..200 {
            let (mut rng, mut tracker, mut now) = (fastrand::Rng::with_seed(seed), AssignmentTracker::default(), NOW);
            let [mut assigned, mut alive, mut wanted] = [(); 3].map(|()| BTreeSet::new());
            let mut revoked_at = None;
            for _ in 0..200 {
                let task = PartitionTask::Process(rng.usize(..3));
                now += Duration::from_secs(rng.u64(..8));
                match rng.u8(..4) {
                    0 if revoked_at.is_none() && assigned.insert(task) => tracker.assign(&[task]),
                    1 if revoked_at.is_none() && assigned.remove(&task) => {
                        tracker.revoke(&[task], *revoked_at.insert(now));
                    }
                    2 if assigned.remove(&task) => tracker.lose(&[task]),
                    3 if alive.remove(&task) => {
                        wanted.remove(&task);
                        tracker.ended(task, TaskExit::Interrupted, now);
                    }
                    _ => {}
                }
                for command in tracker.commands(now) {
                    match command {
                        Start(task) => assert!(assigned.contains(&task) && alive.insert(task) && wanted.insert(task)),
                        Stop(task) => assert!(wanted.contains(&task)),
                        Abandon(task) => assert!(wanted.remove(&task)),
                        Release => assert!(revoked_at.take().is_some() && wanted.is_subset(&assigned)),
                    }
                }
                assert!(revoked_at.is_some() || wanted.is_subset(&assigned), "seed {seed}");
                assert!(revoked_at.is_none_or(|since| now < since + REVOKE_TIMEOUT), "seed {seed}");
            }
        }
    }
}
