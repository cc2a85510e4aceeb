//! The rules of a member: which tasks it starts, stops and gives up. No I/O, and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

/// How long a revoked task has for its last checkpoint. A sink that is down must not hold up the group.
const PATIENCE: Duration = Duration::from_secs(30);

/// The wait before an interrupted task is started again. If it was fenced by right, the group says
/// so within this time, and the new owner is not fenced in turn.
const REST: Duration = Duration::from_secs(5);

/// The work that comes with a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    /// Its records, and the state of their keys.
    Process(usize),
    /// The share of the upstream that has its number.
    Forward(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Start(Task),
    /// Have it take a last checkpoint.
    Stop(Task),
    /// End it at once.
    Abandon(Task),
    /// Tell the group that all that was revoked is free.
    Release,
}

/// How a task has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// It has stopped or drained.
    Done,
    /// It was fenced or cancelled, or could not start.
    Interrupted,
    Failed,
}

/// What the group says of a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Claim {
    Assigned,
    Revoked { deadline: Duration },
    Lost,
}

/// What its threads are doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Run {
    Idle { until: Duration },
    Going,
    Stopping,
    Abandoned,
    Drained,
}

/// Times count from any fixed moment.
#[derive(Default)]
pub(super) struct Roster {
    tasks: BTreeMap<Task, (Claim, Run)>,
    has_joined: bool,
    owes_release: bool,
    is_leaving: bool,
}

impl Roster {
    /// A task that is still ending is started again once it has, so there are never two of it.
    pub(super) fn assign(&mut self, tasks: &[Task]) {
        self.has_joined = true;
        for &task in tasks {
            self.tasks.entry(task).or_insert((Claim::Assigned, Run::Idle { until: Duration::ZERO })).0 =
                Claim::Assigned;
        }
    }

    pub(super) fn revoke(&mut self, tasks: &[Task], now: Duration) {
        self.owes_release = true;
        self.set(tasks, Claim::Revoked { deadline: now + PATIENCE });
    }

    pub(super) fn lose(&mut self, tasks: &[Task]) {
        self.has_joined = false;
        self.set(tasks, Claim::Lost);
    }

    /// Stops every task, for as long as that takes, and starts no other.
    pub(super) fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// Says whether the process must fail for it. What is another's to do by now is no cause.
    pub(super) fn ended(&mut self, task: Task, ending: Ending, now: Duration) -> bool {
        let Some((claim, run)) = self.tasks.get_mut(&task) else { return false };
        let fails = ending == Ending::Failed && *claim == Claim::Assigned && *run != Run::Abandoned;
        *run = match (*run, ending) {
            (Run::Going, Ending::Done) => Run::Drained,
            (Run::Going, _) => Run::Idle { until: now + REST },
            _ => Run::Idle { until: now },
        };
        fails
    }

    /// What is to be done now. It is taken as done.
    pub(super) fn orders(&mut self, now: Duration) -> Vec<Order> {
        let mut orders = Vec::new();
        for (&task, (claim, run)) in &mut self.tasks {
            let (order, next) = match (*claim, *run) {
                (Claim::Assigned, Run::Idle { until }) if now >= until && !self.is_leaving => {
                    (Order::Start(task), Run::Going)
                }
                (Claim::Assigned, Run::Going) if self.is_leaving => (Order::Stop(task), Run::Stopping),
                (Claim::Revoked { .. }, Run::Going) => (Order::Stop(task), Run::Stopping),
                (Claim::Revoked { deadline }, Run::Stopping) if now >= deadline => {
                    (Order::Abandon(task), Run::Abandoned)
                }
                (Claim::Lost, Run::Going | Run::Stopping) => (Order::Abandon(task), Run::Abandoned),
                _ => continue,
            };
            *run = next;
            orders.push(order);
        }
        self.tasks
            .retain(|_, (claim, run)| *claim == Claim::Assigned || !matches!(run, Run::Idle { .. } | Run::Drained));
        let is_saving = |(claim, run): &(Claim, Run)| *claim != Claim::Assigned && *run == Run::Stopping;
        if self.owes_release && !self.tasks.values().any(is_saving) {
            self.owes_release = false;
            orders.push(Order::Release);
        }
        orders
    }

    /// Whether the group has answered since the start, or since it last dropped this member.
    pub(super) fn has_joined(&self) -> bool {
        self.has_joined
    }

    /// The partitions that the group has assigned.
    pub(super) fn partitions(&self) -> impl Iterator<Item = usize> {
        self.tasks.iter().filter_map(|entry| match entry {
            (Task::Process(partition), (Claim::Assigned, _)) => Some(*partition),
            _ => None,
        })
    }

    /// Whether an assigned task waits to be started again.
    pub(super) fn is_resting(&self) -> bool {
        self.tasks.values().any(|(claim, run)| *claim == Claim::Assigned && matches!(run, Run::Idle { .. }))
    }

    /// Whether every partition is drained. Forwarding must go on until then, since it brings the time.
    pub(super) fn is_drained(&self) -> bool {
        self.has_joined
            && self.tasks.iter().all(|(task, (_, run))| matches!(task, Task::Forward(_)) || *run == Run::Drained)
    }

    /// Whether it is leaving, and no task has anything left to save.
    pub(super) fn has_left(&self) -> bool {
        self.is_leaving && self.tasks.values().all(|(_, run)| !matches!(run, Run::Going | Run::Stopping))
    }

    fn set(&mut self, tasks: &[Task], claim: Claim) {
        for task in tasks {
            self.tasks.entry(*task).and_modify(|entry| entry.0 = claim);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::Order::{Abandon, Release, Start, Stop};
    use super::*;

    const A: Task = Task::Process(0);
    const B: Task = Task::Process(1);
    const NOW: Duration = Duration::ZERO;

    fn running(tasks: &[Task]) -> Roster {
        let mut roster = Roster::default();
        roster.assign(tasks);
        assert_eq!(roster.orders(NOW), tasks.iter().copied().map(Start).collect::<Vec<_>>());
        roster
    }

    #[test]
    fn a_revoked_partition_is_released_after_its_last_checkpoint_and_the_others_go_on() {
        let mut roster = running(&[A, B]);
        roster.revoke(&[B], NOW);
        assert_eq!((roster.orders(NOW), roster.orders(NOW)), (vec![Stop(B)], vec![]));
        roster.ended(B, Ending::Done, NOW);
        assert_eq!((roster.orders(NOW), roster.partitions().collect()), (vec![Release], vec![0]));
    }

    #[test]
    fn one_that_cannot_stop_is_given_up_and_does_not_run_twice_when_it_comes_back() {
        let mut roster = running(&[A]);
        roster.revoke(&[A], NOW);
        assert_eq!((roster.orders(NOW), roster.orders(PATIENCE)), (vec![Stop(A)], vec![Abandon(A), Release]));
        roster.assign(&[A]);
        assert_eq!(roster.orders(PATIENCE), []);
        assert!(!roster.ended(A, Ending::Failed, PATIENCE));
        assert_eq!(roster.orders(PATIENCE), [Start(A)]);
    }

    #[test]
    fn a_fenced_partition_is_claimed_again_only_if_the_group_still_assigns_it() {
        let mut roster = running(&[A, B]);
        assert!(!roster.ended(A, Ending::Interrupted, NOW) && !roster.ended(B, Ending::Interrupted, NOW));
        assert!(roster.orders(NOW).is_empty() && roster.is_resting());
        roster.lose(&[B]);
        assert_eq!(roster.orders(REST), [Start(A)]);
        assert!(roster.ended(A, Ending::Failed, REST));
    }

    #[test]
    fn forwarding_outlasts_a_drain_and_leaving_waits_for_every_checkpoint() {
        let forward = Task::Forward(0);
        let mut roster = running(&[A, forward]);
        assert!(!roster.is_drained() && !Roster::default().is_drained());
        roster.ended(A, Ending::Done, NOW);
        assert!(roster.orders(REST).is_empty() && roster.is_drained());
        roster.leave();
        roster.assign(&[B]);
        assert_eq!((roster.orders(NOW), roster.orders(10 * PATIENCE)), (vec![Stop(forward)], vec![]));
        assert!(!roster.has_left());
        roster.ended(forward, Ending::Done, NOW);
        assert!(roster.has_left());
    }

    #[test]
    fn whatever_happens_only_what_is_assigned_runs_and_that_once() {
        for seed in 0..200 {
            let (mut rng, mut roster, mut now) = (fastrand::Rng::with_seed(seed), Roster::default(), NOW);
            let [mut assigned, mut alive, mut wanted] = [(); 3].map(|()| BTreeSet::new());
            let mut revoked_at = None;
            for _ in 0..200 {
                let task = Task::Process(rng.usize(..3));
                now += Duration::from_secs(rng.u64(..8));
                match rng.u8(..4) {
                    0 if revoked_at.is_none() && assigned.insert(task) => roster.assign(&[task]),
                    1 if revoked_at.is_none() && assigned.remove(&task) => {
                        roster.revoke(&[task], *revoked_at.insert(now));
                    }
                    2 if assigned.remove(&task) => roster.lose(&[task]),
                    3 if alive.remove(&task) => {
                        wanted.remove(&task);
                        roster.ended(task, Ending::Interrupted, now);
                    }
                    _ => {}
                }
                for order in roster.orders(now) {
                    match order {
                        Start(task) => assert!(assigned.contains(&task) && alive.insert(task) && wanted.insert(task)),
                        Stop(task) => assert!(wanted.contains(&task)),
                        Abandon(task) => assert!(wanted.remove(&task)),
                        Release => assert!(revoked_at.take().is_some() && wanted.is_subset(&assigned)),
                    }
                }
                assert!(revoked_at.is_some() || wanted.is_subset(&assigned), "seed {seed}");
                assert!(revoked_at.is_none_or(|since| now < since + PATIENCE), "seed {seed}");
            }
        }
    }
}
