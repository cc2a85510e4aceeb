//! Runs that are killed and let down at any step must give what a straight run gives.
//! For a graph that goes by event time, that is also what a bounded run gives.
//!
//! `SYSTOLE_SEED=n` runs one seed alone, and `SYSTOLE_SEEDS=n` that many. A seed fixes the input, the
//! clock, the restarts and the faults. The threads are real, so a fault may land on a neighbouring step.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use parking_lot::Mutex;
use systole_core::ErrorKind;
use systole_runtime::live::Decoding;

use super::*;

const PARTITIONS: usize = 3;

/// The time from one act to the next.
const ACT: i64 = 400;

/// For each act, the records that arrive in it, each with its source and its partition.
type Script = Vec<Vec<(usize, usize, String)>>;

/// The job that is simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Sums,
    KeyedSums,
    Graph,
}

const KINDS: [Kind; 3] = [Kind::Sums, Kind::KeyedSums, Kind::Graph];

impl Kind {
    fn world(self) -> World {
        let mut world = if self == Self::Graph { graph::world() } else { world(PARTITIONS) };
        world.options.keyed = self == Self::KeyedSums;
        world
    }

    fn script(self, rng: &mut Rng, acts: usize) -> Script {
        match self {
            Self::Graph => (1..=acts as i64).map(|act| graph::records(rng, T0 + act * ACT)).collect(),
            _ => script(rng, acts, self == Self::KeyedSums),
        }
    }

    fn start(self, world: &World, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> Run {
        if self == Self::Graph { world.start_graph(graph::graph(), fault) } else { start_with(world, fault) }
    }
}

/// Unless the input is keyed, whether a key closes between two records that lie far apart depends on
/// the other partitions. So only keyed input has such gaps.
fn script(rng: &mut Rng, acts: usize, keyed: bool) -> Script {
    let (mut script, mut serial) = (vec![Vec::new(); acts], 0);
    for key in 0..acts * 4 {
        let mut act = rng.usize(..acts);
        while act < acts && rng.u8(..6) > 0 {
            serial += 1;
            let partition = if keyed { key % PARTITIONS } else { rng.usize(..PARTITIONS) };
            let number = match rng.u8(..20) {
                0 => "broken".into(),
                1 => "0".into(),
                _ => serial.to_string(),
            };
            let is_used = number == serial.to_string();
            script[act].push((0, partition, format!("key{key} {number}")));
            act += if is_used { rng.usize(..if keyed { 5 } else { 3 }) } else { acts };
        }
    }
    script
}

#[derive(Debug, PartialEq)]
struct Results {
    sums: BTreeMap<String, Value>,
    reports: Vec<Value>,
    picky: BTreeMap<String, Value>,
    dead_letters: Vec<Value>,
}

/// Plays a script. `restart` starts each run, and `direct` may end one after any act.
fn play(
    script: &Script,
    kind: Kind,
    mut restart: impl FnMut(&mut World) -> Run,
    mut direct: impl FnMut(&Run),
) -> Results {
    let mut world = kind.world();
    let end = |run: Run| match run.join() {
        Err(failure) if failure.kind() == ErrorKind::Cancelled || failure.to_string().starts_with("cannot ") => false,
        outcome => outcome.map(|()| true).unwrap(),
    };
    let mut run = restart(&mut world);
    for (act, records) in (1..).zip(script) {
        world.set_clock(T0 + act * ACT);
        send(&world, records);
        direct(&run);
        if run.has_ended() {
            end(run);
            // A queue would have deleted what is committed.
            let newest = world.checkpoints().list().unwrap().into_iter().filter(|summary| summary.newest);
            let covered: usize =
                newest.flat_map(|it| it.positions.into_values()).map(|at| at.parse::<usize>().unwrap()).sum();
            assert!(world.logs().iter().map(|log| log.committed()).sum::<usize>() <= covered);
            run = restart(&mut world);
        }
    }
    loop {
        run.control.drain();
        let was_stopped = run.control.is_stopping();
        if end(run) && !was_stopped {
            break;
        }
        run = restart(&mut world);
    }
    // Whatever the last run failed to tidy up, the next does.
    world.options.budget.memory = 16 << 20;
    (0..3).for_each(|_| kind.start(&world, |_| Fault::None).drain().unwrap());
    assert_eq!(world.targets.iter().map(Target::staged).sum::<usize>(), 0);
    let units = if kind == Kind::KeyedSums { 1 + PARTITIONS } else { 1 };
    assert_eq!(world.files.lock().len(), 3 * units, "only three empty checkpoints are left of each unit");
    results(&world)
}

fn send(world: &World, records: &[(usize, usize, String)]) {
    records
        .iter()
        .for_each(|(source, partition, text)| world.logs()[*source].push(*partition, world.now(), text.clone()));
}

fn results(world: &World) -> Results {
    let targets = &world.targets;
    let (sums, picky) = (targets[SUMS].documents(), targets[PICKY].documents());
    Results { sums, reports: reports(world), picky, dead_letters: targets[DEAD].records() }
}

fn straight(script: &Script, kind: Kind) -> Results {
    let live = play(script, kind, |world| kind.start(world, |_| Fault::None), |_| {});
    if kind == Kind::Graph {
        let world = kind.world();
        send(&world, &script.concat());
        world.replay(&graph::graph()).unwrap();
        assert_eq!(live, results(&world), "live and bounded");
        assert!(live.reports.len() > 5 && live.sums.len() > 5 && !live.dead_letters.is_empty());
    } else {
        let numbers = script.iter().flatten().filter_map(|(.., text)| text.split_once(' ')?.1.parse::<u64>().ok());
        assert_eq!(
            live.reports.iter().map(|report| report["sum"].as_u64().unwrap()).sum::<u64>(),
            numbers.sum::<u64>()
        );
    }
    live
}

#[test]
fn random_faults_and_restarts_change_nothing() {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let seeds = variable("SYSTOLE_SEED").map_or(0..variable("SYSTOLE_SEEDS").unwrap_or(30), |seed| seed..seed + 1);
    for seed in seeds {
        println!("SYSTOLE_SEED={seed}");
        let (mut rng, kind) = (Rng::with_seed(seed), KINDS[seed as usize % KINDS.len()]);
        let (script, mut director) = (kind.script(&mut rng, 30), rng.fork());
        let restart = |world: &mut World| {
            world.options.budget.workers = rng.usize(1..5);
            world.options.readers = rng.usize(1..4);
            world.options.decoding = Decoding { threads: rng.usize(..4), chunk_bytes: rng.usize(1..200) };
            // With the least, no key stays in memory, and all are restored after the start.
            world.options.budget.memory = rng.choice([16 << 20, 8000, 2000, 200]).unwrap();
            let (faults, odds) = (Mutex::new(rng.fork()), rng.usize(100..1500));
            let kinds = [Fault::Die, Fault::DieAfter, Fault::Fail, Fault::Fail, Fault::FailAfter, Fault::FailAfter];
            kind.start(world, move |_| kinds.get(faults.lock().usize(..odds)).copied().unwrap_or(Fault::None))
        };
        let direct = |run: &Run| match director.u8(..12) {
            0 => run.control.stop(),
            1 => run.context.cancel(),
            2..5 => run.checkpoint(),
            5..8 => {
                run.control.checkpoint();
                run.catch_up();
            }
            8..10 => run.catch_up(),
            _ => {}
        };
        assert_eq!(play(&script, kind, restart, direct), straight(&script, kind), "SYSTOLE_SEED={seed}");
    }
}

/// Has `fault` strike at the first step that `counts`, then in another world at the second, and so on.
fn strike_at_every_step(fault: Fault, counts: fn(&str) -> bool) {
    for kind in KINDS {
        let script = kind.script(&mut Rng::with_seed(7), 3);
        let expected = straight(&script, kind);
        for target in 0.. {
            let steps = std::sync::Arc::new(AtomicUsize::new(0));
            let restart = |world: &mut World| {
                world.options.budget.workers = 1 + world.options.budget.workers % 3;
                world.options.readers = 4 - world.options.budget.workers;
                world.options.decoding = Decoding { threads: world.options.budget.workers - 1, chunk_bytes: 1 };
                let steps = steps.clone();
                kind.start(world, move |step| {
                    if counts(step) && steps.fetch_add(1, SeqCst) == target { fault } else { Fault::None }
                })
            };
            assert_eq!(play(&script, kind, restart, Run::checkpoint), expected, "step {target}, {kind:?}");
            if steps.load(SeqCst) <= target {
                assert!(target > 20);
                break;
            }
        }
    }
}

#[test]
fn death_after_any_step_changes_nothing() {
    // Death after a read is the same as death before it.
    strike_at_every_step(Fault::DieAfter, |step| !step.starts_with("list") && !step.starts_with("get"));
}

#[test]
fn a_lost_answer_to_any_step_changes_nothing() {
    strike_at_every_step(Fault::FailAfter, |_| true);
}
