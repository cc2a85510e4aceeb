use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use systole_config::{Layers, Properties};
use systole_pipeline::Pipeline;
use systole_runtime::live::Control;
use systole_testkit::live::{Fault, Run, Target, World};

use super::input::{InputReader, PlainReader};
use super::stream::Program;
use super::*;
use crate::ngsi::Entity;

const NOW: i64 = 1_000_000;

/// Tells the job what to do.
#[derive(Deserialize)]
struct Order {
    key: Option<String>,
    #[serde(default)]
    act: String,
}

/// Counts each key's records, and writes the count at every call.
struct Obedient;

impl Job for Obedient {
    const NAME: &str = "obedient";
    const TTL: Duration = Duration::from_millis(100);
    type Input = Order;
    type State = f64;
    type Output = Value;

    fn key(&self, order: &Order) -> Option<String> {
        order.key.clone()
    }

    fn on_record(&self, order: Order, count: &mut f64, step: &mut Step<Self>) -> Outcome {
        step.emit(json!([step.key(), step.time(), *count + 1.0]))?;
        match &*order.act {
            "soon" => step.set_timer(step.time() + 30),
            "later" => step.set_timer(step.time() + 500),
            "cancel" => step.cancel_timer(),
            "forget" => step.forget(),
            "spoil" => *count = f64::NAN,
            "fail" | "panic" => {
                *count += 1000.0;
                step.set_timer(step.time() + 1);
                assert_eq!(order.act, "fail", "as ordered");
                return Err("as ordered".into());
            }
            _ => {}
        }
        *count += 1.0;
        Ok(())
    }

    fn on_timer(&self, count: &mut f64, step: &mut Step<Self>) -> Outcome {
        step.set_timer(step.time() + 30);
        step.emit(json!([step.key(), step.time(), -*count]))
    }
}

fn pipeline(source: &str, target: &str) -> Pipeline {
    let mut layers = Layers::default();
    let places = [("sourceEndpoint", source), ("targetEndpoint", target), ("deadLetterEndpoint", "dummy://")];
    for (key, value) in places.into_iter().chain([("time.field", "at.ms"), ("time.lag", "50ms")]) {
        layers.set(key, value, "-D");
    }
    Pipeline::read(Obedient::NAME, &Properties::new(&layers, &|_| None), 2, &[Default::default()]).unwrap()
}

fn world(partitions: usize) -> World {
    World::new(partitions, vec![Target::files(), Target::files()], 50, NOW)
}

fn start(world: &mut World) -> Run {
    start_job(world, Obedient)
}

fn start_job(world: &World, job: impl Job) -> Run {
    world.start_graph(Program::of(job).graph(&pipeline("kafka://localhost:1/in", "dummy://")).unwrap(), |_| Fault::None)
}

fn order(key: &str, time: i64, act: &str) -> String {
    json!({"key": key, "at": {"ms": time}, "act": act}).to_string()
}

/// The time and the count of each call, and the reasons of the dead letters.
fn calls(orders: &[(i64, &str)]) -> (Vec<(i64, i64)>, Vec<Value>) {
    let mut world = world(1);
    orders.iter().for_each(|(time, act)| world.send(0, order("k", *time, act)));
    start(&mut world).drain().unwrap();
    let call = |call: &Value| (call[1].as_i64().unwrap(), call[2].as_f64().unwrap() as i64);
    let mut calls: Vec<_> = world.targets[0].records().iter().map(call).collect();
    calls.sort_unstable();
    let mut reasons: Vec<_> =
        world.targets[1].records().iter().map(|dead_letter| dead_letter["reason"].clone()).collect();
    reasons.sort_by_key(Value::to_string);
    (calls, reasons)
}

#[test]
fn state_lives_for_its_ttl_or_until_the_timer_of_a_record_and_timers_alone_do_not_keep_it() {
    assert_eq!(calls(&[(0, ""), (99, ""), (199, "")]).0, [(0, 1), (99, 2), (199, 1)]);
    assert_eq!(calls(&[(0, "later"), (400, ""), (600, "")]).0, [(0, 1), (400, 2), (500, -2), (600, 1)]);
    assert_eq!(calls(&[(0, "soon"), (900, "")]).0, [(0, 1), (30, -1), (60, -1), (90, -1), (900, 1)]);
    assert_eq!(calls(&[(NOW - 40, "soon")]).0, [(NOW - 40, 1), (NOW - 10, -1), (NOW + 20, -1)]);
    assert_eq!(calls(&[(0, "soon"), (30, "cancel")]).0, [(0, 1), (30, -1), (30, 2)]);
    assert_eq!(calls(&[(0, "soon"), (10, "forget"), (10, "x"), (20, "")]).0, [(0, 1), (10, 1), (10, 2), (20, 2)]);
}

#[test]
fn records_are_put_in_order_and_one_that_is_late_or_fails_is_kept_and_writes_nothing() {
    let (calls, reasons) = calls(&[(60, ""), (10, ""), (9, ""), (70, "fail"), (71, "panic"), (72, "")]);
    assert_eq!(calls, [(10, 1), (60, 2), (72, 3)]);
    assert_eq!(reasons, ["job_failed", "job_panicked", "late"]);
}

#[test]
fn a_stream_through_kills_gives_what_files_give() {
    for seed in 0..4 {
        let (mut rng, mut world, mut all, mut time) = (Rng::with_seed(seed), world(2), String::new(), 0);
        for _ in 0..12 {
            world.options.budget.workers = rng.usize(1..4);
            let live = start(&mut world);
            for _ in 0..rng.usize(1..4) {
                live.checkpoint();
                for _ in 0..10 {
                    time += rng.i64(0..25);
                    let act = rng.choice(["", "", "soon", "later", "cancel", "forget", "fail", "spoil"]).unwrap();
                    let order = order(rng.choice(["a", "b", "c"]).unwrap(), time - rng.i64(0..=5) * 10, act);
                    all += &order;
                    world.send(rng.usize(..2), order);
                }
            }
            live.catch_up();
            live.kill();
        }
        start(&mut world).drain().unwrap();
        assert_eq!(world.targets[0].documents().len(), world.targets[0].records().len(), "two results share an id");

        let folder = tempfile::tempdir().unwrap();
        let [source, target] = ["in.json", "out"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&source, all).unwrap();
        let files = pipeline(&source, &target);
        files.run(&world.context(), &Control::default(), &Program::of(Obedient).graph(&files).unwrap()).unwrap();
        let files = std::fs::read_dir(&target).unwrap().map(|file| file.unwrap().path());
        let files = files.filter(|file| !file.file_name().unwrap().to_string_lossy().starts_with(['.', '_']));
        let text: String = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
        let mut lines: Vec<_> = text.lines().collect();
        lines.sort_unstable();
        assert_eq!(Vec::from_iter(world.targets[0].records().iter().map(Value::to_string)), lines, "seed {seed}");
    }
}

#[test]
fn a_call_that_fails_or_leaves_nan_changes_neither_state_nor_timer_nor_ttl() {
    for act in ["fail", "panic", "spoil"] {
        let (made, reasons) = calls(&[(0, "later"), (1, act), (2, "")]);
        assert_eq!((made, reasons.len()), (vec![(0, 1), (2, 2), (500, -2)], 1), "{act}");
        assert_eq!(calls(&[(0, ""), (90, act), (110, "")]).0, [(0, 1), (110, 1)], "{act}");
    }
    let failure = super::test(Obedient, r#"{"key": "k", "act": "spoil"}"#).unwrap_err().to_string();
    assert!(failure.contains("job_failed") && failure.contains("it holds NaN or infinity"), "{failure}");
}

#[derive(Serialize, Deserialize)]
struct Times {
    all: Vec<i64>,
    last: f64,
}

/// JSON cannot hold this default.
impl Default for Times {
    fn default() -> Self {
        Self { all: Vec::new(), last: f64::INFINITY }
    }
}

/// Remembers the time of every record, so that its state grows large. Its timer always fails.
struct History;

impl Job for History {
    const NAME: &str = "history";
    const TTL: Duration = Duration::from_secs(100);
    type Input = Order;
    type State = Times;
    type Output = (usize, i64);

    fn key(&self, order: &Order) -> Option<String> {
        order.key.clone()
    }

    fn on_record(&self, order: Order, times: &mut Times, step: &mut Step<Self>) -> Outcome {
        times.all.push(step.time());
        times.last = if order.act == "spoil" { f64::NAN } else { 0.0 };
        step.emit((times.all.len(), times.all.iter().sum()))?;
        if order.act == "soon" {
            step.set_timer(step.time() + 1);
        }
        if order.act == "fail" { Err("as ordered".into()) } else { Ok(()) }
    }

    fn on_timer(&self, times: &mut Times, _: &mut Step<Self>) -> Outcome {
        times.all.clear();
        Err("as always".into())
    }
}

#[test]
fn failed_calls_leave_no_trace_in_a_large_state_through_restarts() {
    let (mut rng, world) = (Rng::with_seed(1), world(1));
    let (mut expected, mut sum, mut letters) = (Vec::new(), 0, 0);
    for times in [0..10, 10..500, 500..900] {
        for time in times.clone() {
            let act = rng.choice(["", "", "", "", "", "", "soon", "fail", "spoil"]).unwrap();
            world.send(0, order("k", time, act));
            letters += usize::from(!act.is_empty());
            if ["", "soon"].contains(&act) {
                sum += time;
                expected.push(json!([expected.len() + 1, sum]));
            }
        }
        let run = start_job(&world, History);
        run.catch_up();
        if times.end == 900 { run.drain().unwrap() } else { run.stop().unwrap() }
    }
    let mut results = world.targets[0].records();
    results.sort_by_key(|result| result[0].as_u64());
    assert_eq!((results, world.targets[1].records().len()), (expected, letters));
}

#[test]
fn a_time_may_be_in_seconds_and_quoted() {
    let mut world = World::new(1, vec![Target::files(), Target::files()], 50, 1_800_000_000_000);
    world.send(0, json!({"key": "a", "at": {"ms": 1_700_000_000}}).to_string());
    world.send(0, json!({"key": "b", "at": {"ms": "1700000000.25"}}).to_string());
    start(&mut world).drain().unwrap();
    let times = Vec::from_iter(world.targets[0].records().iter().map(|result| result[1].as_i64().unwrap()));
    assert_eq!(times, [1_700_000_000_000, 1_700_000_000_250]);
}

#[test]
fn each_entity_of_a_notification_reads_back_alone_from_its_own_text() {
    let entities = json!([{"id": "a", "type": "T", "data": [1]}, {"id": "b", "type": "T", "n": 2}]);
    let features = json!([{"id": "a", "properties": {"type": "T"}}, {"id": "b", "properties": {"type": "T", "n": 2}}]);
    for body in [json!({"data": entities}), json!({"data": {"type": "FeatureCollection", "features": features}})] {
        for text in [format!("{body:#}"), format!(r#"{{"ngsi":1,"headers":{{"ngsild-tenant":"t"}},"body":{body}}}"#)] {
            let found = InputReader::<Entity>::all(&PlainReader, text.as_bytes(), None).unwrap();
            assert_eq!(found.iter().map(|it| &*it.input.id).collect::<Vec<_>>(), ["a", "b"]);
            found
                .iter()
                .for_each(|it| assert_eq!(InputReader::<Entity>::one(&PlainReader, &it.text).unwrap(), it.input));
        }
    }
}

#[test]
fn a_job_is_tested_on_records_in_hand() {
    let results = super::test(Obedient, r#"{"key": "k"} {"key": null} {"key": "k"}"#).unwrap();
    assert_eq!(Vec::from_iter(results.iter().map(|result| &result[2])), [1.0, 2.0]);
    let failure = super::test(Obedient, r#"{"key": "k", "act": "fail"}"#).unwrap_err().to_string();
    assert!(failure.contains("job_failed") && failure.contains("as ordered"), "{failure}");
}

/// Counts each key's records, and writes the count at the time 100.
struct Total;

impl Job for Total {
    const NAME: &str = "total";
    const TTL: Duration = Duration::from_secs(1);
    type Input = Order;
    type State = u32;
    type Output = u32;

    fn key(&self, order: &Order) -> Option<String> {
        order.key.clone()
    }

    fn on_record(&self, _: Order, count: &mut u32, step: &mut Step<Self>) -> Outcome {
        *count += 1;
        step.set_timer(100);
        Ok(())
    }

    fn on_timer(&self, count: &mut u32, step: &mut Step<Self>) -> Outcome {
        step.emit(*count)
    }
}

#[test]
fn in_an_index_a_result_of_more_input_outranks_one_of_a_later_run() {
    let index = Target::service();
    for (run, (records, expected)) in (0..).zip([(2, 2), (3, 3), (2, 3)]) {
        let world = World::new(1, vec![index.clone(), Target::files()], 50, NOW + run * 1000);
        (0..records).for_each(|time| world.send(0, order("k", time, "")));
        start_job(&world, Total).drain().unwrap();
        assert_eq!(index.documents()["k@100#0"], expected);
    }
}
