//! The operator in the live engine.

mod bootstrap;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use systole_core::{Sink, Split};
use systole_runtime::live::group::MembershipChange;
use systole_runtime::live::metric;
use systole_runtime::{Bounded, Sinks};
use systole_testkit::live::{Fault, Run, Target, World, wait_until};
use systole_testkit::{Lines, Recorder};

use super::harness::{MINUTE, START, beat, rules};
use super::{SessionOperator, UnpackedState, Wire};
use crate::sample::{SampleEvening, SampleRecord};

const HOUR: i64 = 60 * MINUTE;

/// A session whose last heartbeat arrives at [`START`] closes now.
const CLOSE: i64 = START + 8 * MINUTE + 30_000;

fn world(partitions: usize) -> World {
    let targets = vec![Target::service(), Target::service(), Target::files(), Target::files()];
    World::new(partitions, targets, rules().lag, START)
}

fn operator() -> SessionOperator {
    SessionOperator::new(rules(), Arc::default(), true)
}

fn start(world: &World) -> Run {
    start_with(world, |_| Fault::None)
}

fn start_with(world: &World, fault: impl Fn(&str) -> Fault + Send + Sync + 'static) -> Run {
    world.start(Wire::new(0..=i64::MAX), operator, fault)
}

/// A heartbeat of session `sid`, whose player's clock is `ahead`.
fn beat_of(sid: u32, ahead: i64, sequence: i32, age: i64) -> String {
    let text = beat(sequence, age, r#","ps":1"#).replace(r#""sid":7"#, &format!(r#""sid":{sid}"#));
    text.replace(&START.to_string(), &(START + ahead).to_string())
}

fn evening() -> Vec<SampleRecord> {
    SampleEvening { seed: 3, sessions: 60, start: START }.arrivals()
}

/// The last write of each document, every report, and each dead letter's reason and record.
#[derive(Debug, PartialEq)]
struct Results {
    documents: Vec<BTreeMap<String, Value>>,
    reports: Vec<String>,
    dead_letters: Vec<[String; 2]>,
}

impl Results {
    /// From the records of each sink. Of those with one id, the last stands.
    fn new([short, long, reports, dead_letters]: [Vec<Value>; 4]) -> Self {
        let timeless = |mut document: Value| {
            document.as_object_mut().unwrap().remove("lastupdatets");
            (document["id"].to_string(), document)
        };
        let mut reports: Vec<_> = reports.into_iter().map(|report| timeless(report).1.to_string()).collect();
        let letter = |letter: &Value| ["reason", "raw"].map(|name| letter[name].as_str().unwrap().to_owned());
        let mut dead_letters: Vec<_> = dead_letters.iter().map(letter).collect();
        reports.sort();
        dead_letters.sort();
        let documents = [short, long].map(|documents| documents.into_iter().map(timeless).collect()).into();
        Self { documents, reports, dead_letters }
    }

    fn of(world: &World) -> Self {
        let documents = |sink: usize| world.targets[sink].documents().into_values().collect();
        Self::new([documents(0), documents(1), world.targets[2].records(), world.targets[3].records()])
    }

    fn of_backfill(world: &World, texts: impl IntoIterator<Item = String>) -> Self {
        let recorders = <[Recorder; 4]>::default();
        let mut outputs: Vec<_> = recorders.iter().map(|sink| Arc::new(sink.clone()) as Arc<dyn Sink>).collect();
        let sinks = Sinks { dead_letters: outputs.pop().unwrap(), outputs };
        let (context, splits) = (world.context(), [Arc::new(Lines(texts.into_iter().collect())) as Arc<dyn Split>]);
        let backfill = Bounded::new(&context, &world.options.budget, &splits);
        backfill.replay(&Wire::new(0..=i64::MAX), operator, rules().lag, &sinks).unwrap();
        Self::new(recorders.map(|recorder| recorder.records()))
    }
}

fn closed_sessions(world: &World) -> Vec<u64> {
    let mut ids: Vec<_> = world.targets[2].records().iter().map(|report| report["sid"].as_u64().unwrap()).collect();
    ids.sort_unstable();
    ids
}

#[test]
fn an_evening_with_kills_at_changing_parallelism_equals_its_backfill() {
    let arrivals = evening();
    let expected = Results::of_backfill(&world(1), arrivals.iter().map(|arrival| arrival.text.clone()));
    assert_eq!(expected.reports.len(), 60);
    for keyed in [false, true] {
        let mut world = world(3);
        world.options.keyed = keyed;
        let mut run = start(&world);
        for (turn, arrivals) in arrivals.chunks(arrivals.len() / 20).enumerate() {
            for (index, SampleRecord { time, sid, text }) in arrivals.iter().enumerate() {
                world.set_clock(*time);
                world.send(if keyed { *sid as usize } else { index } % 3, text);
            }
            if turn % 3 == 0 {
                run.checkpoint()
            } else {
                run.catch_up()
            }
            if turn % 2 == 0 {
                run.kill();
                world.options.budget.workers = 1 + turn % 5;
                run = start(&world);
            }
        }
        assert!(closed_sessions(&world).len() > 30, "sessions close on the way");
        run.drain().unwrap();
        assert!(Results::of(&world) == expected, "keyed: {keyed}");
    }
}

#[test]
fn sessions_close_on_time_in_silence_whatever_a_players_clock_says() {
    let world = world(2);
    let run = start(&world);
    let heartbeats =
        [beat_of(1, 0, 0, 0), beat_of(2, 24 * HOUR, 0, 0), beat_of(3, -24 * HOUR, 0, 0), beat_of(1, 0, 1, 9)];
    heartbeats.iter().for_each(|text| world.send(0, text));
    world.set_clock(CLOSE - 1);
    run.checkpoint();
    assert_eq!((closed_sessions(&world), run.gauge(metric::OPEN_KEYS)), (vec![], 3));
    world.set_clock(CLOSE);
    run.checkpoint();
    assert_eq!((run.gauge(metric::OPEN_KEYS), run.gauge(metric::KEYS)), (0, 3));
    assert_eq!(Results::of(&world), Results::of_backfill(&world, heartbeats));
    world.set_clock(CLOSE + HOUR);
    run.checkpoint();
    assert_eq!((run.gauge(metric::KEYS), run.gauge(metric::CHECKPOINT_SIZE)), (0, 0));
    run.stop().unwrap();
}

#[test]
fn a_copy_of_the_first_heartbeat_after_the_close_is_a_dead_letter_and_the_documents_stand() {
    for drained in [false, true] {
        let (world, heartbeats) = (world(1), [beat_of(1, 0, 0, 0), beat_of(1, 0, 1, 20_000)]);
        heartbeats.iter().for_each(|text| world.send(0, text));
        if drained {
            start(&world).drain().unwrap();
        } else {
            start(&world).stop().unwrap();
            world.set_clock(CLOSE);
        }
        world.send(0, &heartbeats[0]);
        start(&world).drain().unwrap();
        let dead_letters = vec![["late".into(), heartbeats[0].clone()]];
        assert_eq!(Results::of(&world), Results { dead_letters, ..Results::of_backfill(&world, heartbeats) });
    }
}

#[test]
fn a_key_that_never_ends_has_bounded_state() {
    const LIMIT: i32 = 200_000;
    let mut world = world(1);
    world.options.emit_interval = std::time::Duration::from_secs(3600);
    let run = start(&world);
    let size_after = |sequences: std::ops::Range<i32>| {
        sequences.for_each(|sequence| world.send(0, beat(sequence, sequence.into(), "")));
        run.checkpoint();
        world.checkpoints().find(b"7@v").unwrap()[0].state.len()
    };
    assert_eq!(size_after(0..LIMIT), size_after(LIMIT..LIMIT + 500));
    let reasons: Vec<_> = world.targets[3].records().iter().map(|letter| letter["reason"].clone()).collect();
    assert_eq!(reasons, ["session_limit"; 500]);
    run.kill();
}

#[test]
fn a_checkpoint_of_format_1_is_restored() {
    restore_format_1(world(1), |world| start(world).drain().unwrap());
}

#[test]
fn a_checkpoint_of_format_1_moves_into_a_group() {
    restore_format_1(world(3), |world| {
        let (member, tell) = world.join("g", world.graph_of(Wire::new(0..=i64::MAX), operator), |_| Fault::None);
        tell.send(MembershipChange::Assigned(vec![0, 1, 2])).unwrap();
        wait_until(|| member.control.not_ready().is_none() || member.has_ended());
        member.drain().unwrap();
    });
}

/// The fixture was taken after the first five: one session has closed, one is open, and one waits for
/// its first heartbeat. It has a full part and one that adds to it.
fn restore_format_1(world: World, finish: impl Fn(&World)) {
    let folder = systole_testkit::repository("tests/fixtures/checkpoints-v1/all");
    let heartbeats =
        [(1, 0, 0), (2, 0, 0), (3, 1, 9_000), (4, 0, 0), (2, 1, 30_000), (3, 0, 0), (2, 2, 70_000), (1, 0, 0)];
    let heartbeats = heartbeats.map(|(sid, sequence, age)| beat_of(sid, 0, sequence, age));
    for file in folder.read_dir().unwrap().map(Result::unwrap) {
        world.files.lock().insert(format!("all/{}", file.file_name().display()), std::fs::read(file.path()).unwrap());
    }
    let verified = world.checkpoints().verify(|saved| UnpackedState::decode(saved).map(drop)).unwrap();
    let summary = |it: &systole_state::checkpoint::CheckpointSummary| {
        (it.damage.clone(), it.keys, it.open_keys, it.positions["log/0"].clone())
    };
    assert_eq!(verified.iter().map(summary).collect::<Vec<_>>(), [(None, 4, 3, "5".into())]);

    world.set_clock(CLOSE);
    heartbeats.iter().for_each(|text| world.send(0, text));
    finish(&world);
    let dead_letters = vec![["late".into(), heartbeats[7].clone()]];
    assert_eq!(
        Results::of(&world),
        Results { dead_letters, ..Results::of_backfill(&world, heartbeats[1..7].to_vec()) }
    );
}
