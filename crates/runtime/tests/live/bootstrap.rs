//! A job that does not drop repeats starts from an archive that overlaps its stream.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use systole_core::Start;
use systole_runtime::Graph;
use systole_runtime::live::group::MembershipChange::{Assigned, Revoked};
use systole_testkit::live::wait_until;

use super::graph::{Windows, source};
use super::*;

const PARTITIONS: usize = 2;

fn graph() -> Graph<'static> {
    let mut graph = Graph::default();
    graph.add_stage("windows", vec![source("readings")], || Windows(&[REPORTS]));
    graph
}

/// Of 300 records, the archive has the first 200 and the log the last 200. Some texts come twice, and mean it.
/// It gives the world, and the reports of a run over all the records.
fn overlapping(seed: u64) -> (World, Vec<Value>) {
    let mut rng = Rng::with_seed(seed);
    let (mut world, whole, archived) = (world(PARTITIONS), world(PARTITIONS), world(1));
    world.options.deduplication_horizon = None;
    for number in 0..300 {
        let (key, arrived) = (rng.usize(..6), T0 + number * 20);
        let text = format!("k{key} {} {}", arrived - rng.i64(0..=LAG), rng.u8(1..4));
        for _ in 0..rng.usize(1..3) {
            whole.log.push(0, arrived, text.clone());
            if number < 200 {
                archived.log.push(0, arrived, format!("{text}\r"));
            }
            if number >= 100 {
                world.log.push(key % PARTITIONS, arrived, text.clone());
            }
        }
    }
    archived.set_clock(T0 + 200 * 20);
    world.archive = archived.log.splits().into_iter().map(|split| (split, archived.now())).collect();
    world.set_clock(T0 + 300 * 20);
    whole.replay(&graph()).unwrap();
    (world, reports(&whole))
}

#[test]
fn each_record_counts_once_wherever_the_stream_begins_and_the_first_run_dies() {
    for (seed, start) in [Start::Earliest, Start::Latest, Start::At(T0 + 3000)].into_iter().enumerate() {
        for step in 0.. {
            let (mut world, expected) = overlapping(seed as u64);
            (world.options.start, world.archive_delay) = (start, 700);
            let steps = AtomicUsize::new(0);
            let dies = move |name: &str| !name.starts_with(['l', 'g']) && steps.fetch_add(1, SeqCst) == step;
            let first = world.start_graph(graph(), move |name| if dies(name) { Fault::DieAfter } else { Fault::None });
            let has_survived = first.stop().is_ok();
            world.options.budget.workers = 3;
            world.start_graph(graph(), |_| Fault::None).drain().unwrap();
            assert_eq!(reports(&world), expected, "{start:?}, step {step}");
            assert_eq!(world.targets[DEAD].records().len(), 0);
            if has_survived {
                assert!(step > 4 && expected.len() > 60);
                break;
            }
        }
    }
}

#[test]
fn a_late_record_in_the_stream_does_not_keep_the_archive_in_memory() {
    let (world, _) = overlapping(0);
    world.log.push(0, T0 + 6000, "k0 5 1".into());
    let run = world.start_graph(graph(), |step| if step.starts_with("commit") { Fault::Die } else { Fault::None });
    run.join().unwrap_err();
    assert!(world.newest().watermark > Some(T0));
}

#[test]
fn an_overlap_that_does_not_fit_in_memory_is_refused() {
    let (mut world, _) = overlapping(0);
    world.options.budget.memory = 1000;
    assert!(world.start_graph(graph(), |_| Fault::None).join().unwrap_err().to_string().contains("memory.limit.mb"));
}

#[test]
fn in_a_group_one_member_replays_and_another_takes_that_over() {
    let ((world, expected), replaying) = (overlapping(0), Switch::default());
    let (first, tell_first) = world.join("g", graph(), replaying.holds("write"));
    let (second, tell_second) = world.join("g", graph(), |_| Fault::None);
    tell_first.send(Assigned(vec![0])).unwrap();
    wait_until(|| replaying.is_on() && second.control.is_bootstrapping());
    assert_eq!(second.count("read"), 0);

    tell_first.send(Revoked(vec![0])).unwrap();
    wait_until(|| first.releases() == 1);
    tell_second.send(Assigned(vec![0])).unwrap();
    wait_until(|| second.control.not_ready() == Some("joining the group"));
    replaying.set(false);
    wait_until(|| first.control.not_ready() == Some("joining the group"));
    for (partition, tell) in [&tell_first, &tell_second].into_iter().enumerate() {
        tell.send(Assigned(vec![partition])).unwrap();
    }
    wait_until(|| [&first, &second].iter().all(|run| run.control.not_ready().is_none()));
    [first, second].into_iter().for_each(|run| run.drain().unwrap());
    assert_eq!(reports(&world), expected);
}

#[test]
fn keyed_state_is_not_divided_while_the_log_does_not_show_where_a_key_belongs() {
    let (mut world, _) = overlapping(0);
    let lone = super::world(1);
    lone.send(0, format!("lone {} 1", T0 + 3000));
    world.archive.push((lone.log.splits().remove(0), T0));
    let (member, tell) = world.join("g", graph(), |_| Fault::None);
    tell.send(Assigned(vec![0])).unwrap();
    assert!(member.join().unwrap_err().to_string().contains("no record of 1 keys"));
    world.start_graph(graph(), |_| Fault::None).drain().unwrap();
    assert_eq!(reports(&world).iter().filter(|report| report["key"] == "lone").count(), 2);
}
