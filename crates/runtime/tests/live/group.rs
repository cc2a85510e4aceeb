//! Members that hand partitions over, are wrong about what is theirs, and die while a job moves in.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crossbeam_channel::Sender;
use systole_runtime::live::group::MembershipChange;
use systole_runtime::live::group::MembershipChange::{Assigned, Lost, Revoked};
use systole_runtime::live::metric;
use systole_testkit::live::wait_until;

use super::*;

fn join_with(world: &World, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> (Run, Sender<MembershipChange>) {
    world.join("g", world.graph_of(Pairs, || Sums), fault)
}

/// A member that has these partitions running.
fn member(world: &World, partitions: &[usize]) -> (Run, Sender<MembershipChange>) {
    let (run, tell) = join_with(world, |_| Fault::None);
    tell.send(Assigned(partitions.into())).unwrap();
    wait_until(|| run.control.not_ready().is_none() || run.has_ended());
    (run, tell)
}

fn await_sum(world: &World, key: &str, sum: u64) {
    wait_until(|| world.targets[SUMS].documents().get(key).is_some_and(|document| document["sum"] == sum));
}

fn stop(run: Run) {
    run.control.stop();
    run.join().unwrap();
}

#[test]
fn a_partition_is_released_only_after_its_checkpoint_and_nothing_is_read_twice() {
    let (world, storing) = (world(2), Switch::default());
    let (first, tell) = join_with(&world, storing.holds("create partition-log%2F1/state"));
    tell.send(Assigned(vec![0, 1])).unwrap();
    world.send(1, "b 1");
    await_sum(&world, "b", 1);
    tell.send(Revoked(vec![1])).unwrap();
    wait_until(|| storing.is_on());
    world.send(0, "a 1");
    await_sum(&world, "a", 1);
    assert_eq!(first.releases(), 0);
    storing.set(false);
    wait_until(|| first.releases() == 1);

    let (second, _tell) = member(&world, &[1]);
    world.send(1, "b 2");
    await_sum(&world, "b", 3);
    wait_until(|| [&first, &second].iter().all(|run| run.gauge(metric::OPEN_KEYS) == 1));
    assert_eq!((first.count("read"), second.count("read"), first.count(metric::PARTITIONS_LOST)), (2, 1, 0));
    [first, second].into_iter().for_each(|run| run.drain().unwrap());
    assert_eq!(reports(&world), sums([("a", 1), ("b", 3)]));
}

#[test]
fn a_member_that_wakes_with_a_write_in_hand_overwrites_and_publishes_nothing() {
    for is_told in [true, false] {
        let (world, writing) = (world(1), Switch::default());
        let (frozen, tell) = join_with(&world, writing.holds("write"));
        tell.send(Assigned(vec![0])).unwrap();
        world.send(0, "a 1");
        wait_until(|| writing.is_on());
        let (successor, _tell) = member(&world, &[0]);
        world.send(0, "a 2");
        successor.drain().unwrap();

        world.set_clock(T0 + 60_000);
        if is_told {
            tell.send(Lost(vec![0])).unwrap();
            wait_until(|| frozen.gauge(metric::PARTITIONS_ASSIGNED) == 0);
        }
        writing.set(false);
        // If it is not told, its last checkpoint meets the fence.
        wait_until(|| !is_told || frozen.count(metric::PARTITIONS_LOST) == 1);
        stop(frozen);
        assert!(world.targets[SUMS].records().len() > 1, "the stale write has reached the sink");
        assert_eq!(
            (world.targets[SUMS].documents()["a"]["sum"].as_u64(), reports(&world)),
            (Some(3), sums([("a", 3)]))
        );
    }
}

#[test]
fn another_group_takes_the_job_and_a_member_of_the_first_claims_nothing_more() {
    let world = world(2);
    let (first, tell) = member(&world, &[0]);
    let (other, tell_other) = world.join("h", world.graph_of(Pairs, || Sums), |_| Fault::None);
    tell_other.send(Assigned(vec![1])).unwrap();
    wait_until(|| other.control.not_ready().is_none());
    tell.send(Assigned(vec![1])).ok();
    assert!(first.join().unwrap_err().to_string().starts_with("another copy of this job"));
    world.send(1, "b 1");
    other.drain().unwrap();
    assert_eq!(reports(&world), sums([("b", 1)]));
}

/// Keys `a` to `c`, each in a partition of its own and with the sum 1, in a checkpoint of the whole stream.
fn undivided() -> World {
    let world = world(3);
    ["a 1", "b 1", "c 1"].into_iter().enumerate().for_each(|(partition, text)| world.send(partition, text));
    start(&world).stop().unwrap();
    world
}

/// Has two members that start together finish the job.
fn assert_moved(world: &World, context: usize) {
    ["a 2", "b 3"].into_iter().enumerate().for_each(|(partition, text)| world.send(partition, text));
    let members = [vec![0, 2], vec![1]].map(|partitions| {
        let (run, tell) = join_with(world, |_| Fault::None);
        tell.send(Assigned(partitions)).unwrap();
        run
    });
    wait_until(|| members.iter().all(|run| run.control.not_ready().is_none() || run.has_ended()));
    members.into_iter().for_each(|run| run.drain().unwrap());
    assert_eq!(reports(world), sums([("a", 3), ("b", 4), ("c", 1)]), "at step {context}");
}

#[test]
fn a_job_moves_in_whole_wherever_the_first_member_dies() {
    for step in 0.. {
        let (world, steps) = (undivided(), AtomicUsize::new(0));
        let dies = move |name: &str| !name.starts_with(['l', 'g']) && steps.fetch_add(1, SeqCst) == step;
        let (first, _tell) = join_with(&world, move |name| if dies(name) { Fault::DieAfter } else { Fault::None });
        wait_until(|| !first.control.is_starting());
        let has_moved = first.context.check().is_ok();
        first.kill();
        assert_moved(&world, step);
        if has_moved {
            return assert!(step > 10);
        }
    }
}

#[test]
fn a_member_that_is_held_up_while_it_deals_undoes_nothing() {
    for step in ["create all/checkpoint", "create partition-log%2F1/state", "create partition-log%2F1/checkpoint"] {
        let (mut world, held) = (undivided(), Switch::default());
        let (slow, _tell) = join_with(&world, held.holds(step));
        wait_until(|| held.is_on());
        world.options.checkpoint_interval = Duration::from_millis(1);
        assert_moved(&world, 0);
        held.set(false);
        wait_until(|| !slow.control.is_starting());
        stop(slow);
        member(&world, &[0, 1, 2]).0.drain().unwrap();
        assert_eq!(reports(&world), sums([("a", 3), ("b", 4), ("c", 1)]), "{step}");
    }
}

#[test]
fn one_process_does_not_take_up_a_job_that_is_half_dealt() {
    let (mut world, dying) = (undivided(), Switch::default());
    dying.set(true);
    join_with(&world, dying.causes("create partition", Fault::Die)).0.join().unwrap_err();
    world.options.keyed = true;
    assert!(start(&world).join().unwrap_err().to_string().contains("is halfway into a group"));
}

/// A world whose partitions all share one reader and one worker.
fn on_one_thread(partitions: usize) -> World {
    let mut world = world(partitions);
    world.options.readers = 1;
    world.options.budget.workers = 1;
    world
}

#[test]
fn a_partition_that_is_being_restored_holds_up_no_other_nor_its_checkpoints() {
    let (world, restoring) = (on_one_thread(3), Switch::default());
    let (run, tell) = join_with(&world, restoring.holds("create partition-log%2F0/checkpoint"));
    tell.send(Assigned(vec![0, 1, 2])).unwrap();
    wait_until(|| restoring.is_on());
    world.send(0, "a 1");
    world.send(1, "b 1");
    await_sum(&world, "b", 1);
    tell.send(Revoked(vec![1])).unwrap();
    wait_until(|| run.releases() == 1 && run.gauge(metric::PARTITIONS_RUNNING) == 1);
    assert_eq!((world.log.committed(), run.control.not_ready()), (1, Some("restoring a partition")));
    restoring.set(false);
    run.drain().unwrap();
    assert_eq!(reports(&world), sums([("a", 1)]));
}

#[test]
fn a_member_that_is_fenced_in_one_partition_gives_up_only_that_one() {
    // It finds out at its next checkpoint, or on the worker, because the successor has removed its staged output.
    for write_fails in [false, true] {
        let (world, failing) = (on_one_thread(2), Switch::default());
        let (first, tell) = join_with(&world, failing.causes("write log/0", Fault::Fail));
        tell.send(Assigned(vec![0, 1])).unwrap();
        world.send(1, "b 1");
        wait_until(|| first.control.not_ready().is_none());
        let (second, _tell) = member(&world, &[0]);
        failing.set(write_fails);
        world.send(0, "a 1");
        if !write_fails {
            first.control.checkpoint();
        }
        wait_until(|| first.count(metric::PARTITIONS_LOST) == 1);
        tell.send(Revoked(vec![0])).unwrap();
        world.send(1, "b 2");
        await_sum(&world, "b", 3);
        wait_until(|| first.releases() == 1 && first.gauge(metric::OPEN_KEYS) == 1);
        [first, second].into_iter().for_each(|run| run.drain().unwrap());
        assert_eq!(reports(&world), sums([("a", 1), ("b", 3)]));
    }
}

#[test]
fn a_failure_or_a_panic_on_the_worker_ends_a_member_that_owns_the_partition() {
    for (panics, words) in [(false, "cannot write log/1"), (true, "a bug in Systole: in a sink")] {
        let mut world = on_one_thread(4);
        world.options.checkpoint_interval = Duration::from_millis(1);
        let (run, tell) = join_with(&world, move |step| {
            assert!(!(panics && step == "write log/1"), "in a sink");
            if step == "write log/1" { Fault::Fail } else { Fault::None }
        });
        tell.send(Assigned(vec![0, 1, 2, 3])).unwrap();
        wait_until(|| run.control.not_ready().is_none());
        world.send(1, "b 1");
        assert_eq!(run.join().unwrap_err().to_string(), words);
    }
}

/// The group moves partitions between two members, in good order or without a word to the old owner, and one is
/// killed now and then.
#[test]
fn many_partitions_move_at_random_and_each_record_counts_once() {
    const PARTITIONS: usize = 24;
    for seed in 0..4 {
        let (mut rng, mut world) = (fastrand::Rng::with_seed(seed), world(PARTITIONS));
        world.options.checkpoint_interval = Duration::from_millis(30);
        world.options.readers = rng.usize(1..3);
        world.options.budget.workers = rng.usize(1..4);
        let mut owners = [0; PARTITIONS];
        let owned = |owners: &[usize], member| Vec::from_iter((0..PARTITIONS).filter(|&it| owners[it] == member));
        let mut members = [0, 1].map(|number| member(&world, &owned(&owners, number)));
        let mut expected = [0; PARTITIONS];
        for _ in 0..12 {
            for (partition, sum) in expected.iter_mut().enumerate() {
                let number = rng.u64(1..100);
                world.send(partition, format!("k{partition:02} {number}"));
                *sum += number;
            }
            let from = rng.usize(..2);
            let mut moved = owned(&owners, from);
            moved.retain(|_| rng.bool());
            moved.iter().for_each(|&partition| owners[partition] = 1 - from);
            let (run, tell) = &members[from];
            match rng.u8(..4) {
                0 => tell.send(Lost(moved.clone())).unwrap(),
                1 => {
                    run.context.cancel();
                    wait_until(|| run.has_ended());
                    members[from] = member(&world, &owned(&owners, from));
                }
                _ => {
                    let before = run.releases();
                    tell.send(Revoked(moved.clone())).unwrap();
                    wait_until(|| run.releases() > before);
                }
            }
            members[1 - from].1.send(Assigned(moved)).unwrap();
        }
        members.into_iter().for_each(|(run, _tell)| stop(run));
        member(&world, &Vec::from_iter(0..PARTITIONS)).0.drain().unwrap();
        let report = |(partition, sum)| json!({"key": format!("k{partition:02}"), "sum": sum});
        assert_eq!(reports(&world), Vec::from_iter(expected.into_iter().enumerate().map(report)), "seed {seed}");
    }
}
