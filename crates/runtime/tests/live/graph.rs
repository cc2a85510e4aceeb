//! A graph of three sources and three stages, which uses every kind of state, named timers and retractions.
//!
//! ```text
//! amounts ─┬─▶ priced ─┬─▶ totals ─▶ sinks
//! prices  ─┘           │     ▲
//!                      │     └─ bonuses
//!                      └─▶ audit ─▶ sink
//! ```
//!
//! Every result depends on the order of its key's records, so any other order shows.

use fastrand::Rng;
use systole_core::DeadLetter;
use systole_runtime::{Decoder, Graph, Keyed, Records, SourceTime, StageInput, Timing};
use systole_state::{ListState, MapState, ValueState};
use systole_testkit::live::Log;

use super::*;

/// A source's text is a key, a time and a number.
#[derive(Clone)]
struct Readings;

impl Decoder for Readings {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        let [key, time, number] = words(text)[..] else { unreachable!() };
        let time = time.parse().map_err(|_| Rejection { reason: "no_time", detail: String::new() })?;
        out.push(key.as_bytes(), time, |body| body.extend(number.bytes()));
        Ok(())
    }
}

/// A stage's text is a number. Its key is the number's remainder, and those that leave 4 of 5 are rejected.
#[derive(Clone)]
struct ByRemainder(i64);

impl Decoder for ByRemainder {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        match value(text) % self.0 {
            4 => return Err(Rejection { reason: "unlucky", detail: String::new() }),
            remainder => out.push(format!("k{remainder}").as_bytes(), out.arrived(), |body| body.extend(text)),
        }
        Ok(())
    }
}

fn words(text: &[u8]) -> Vec<&str> {
    std::str::from_utf8(text).unwrap().split_whitespace().collect()
}

fn value(text: &[u8]) -> i64 {
    words(text)[0].parse().unwrap()
}

/// Sends each amount times its key's price. A new price takes all those back, and sends them anew.
struct Priced;

impl Operator for Priced {
    type Format = Keyed;
    type State = (ListState<i64>, ValueState<i64>);

    fn on_record(&mut self, (amounts, price): &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        let record = Keyed::read(input.record);
        let number = value(record.body);
        if number % 13 == 0 {
            return scope.dead_letter(&DeadLetter::new("thirteen", "", input.origin, record.body));
        }
        if record.input == 0 {
            amounts.push(number);
            scope.send((number * price.0).to_string().as_bytes());
        } else {
            for amount in amounts.iter() {
                scope.retract((amount * price.0).to_string().as_bytes());
                scope.send((amount * number).to_string().as_bytes());
            }
            price.0 = number;
        }
        scope.set_timer(scope.clock() + 1500);
    }

    fn on_timer(&mut self, (amounts, _): &mut Self::State, scope: &mut Scope<'_>) {
        scope.send(amounts.len().to_string().as_bytes());
    }
}

impl LiveOperator for Priced {
    const IN_TIME_ORDER: bool = true;
}

/// Folds each record into the two overlapping windows that hold it, and writes a window at its end.
pub(super) struct Windows(pub(super) &'static [usize]);

impl Operator for Windows {
    type Format = Keyed;
    type State = MapState<i64, i64>;

    fn on_record(&mut self, windows: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        let record = Keyed::read(input.record);
        let number = if record.is_retraction { -value(record.body) } else { value(record.body) };
        for end in [1, 2].map(|step| (scope.clock() / 500 + step) * 500) {
            let folded = windows.get(&end).unwrap_or(&0) * 31 + number + record.input as i64;
            windows.insert(end, folded % 1_000_003);
            scope.set_named_timer(&end.to_string(), Some(end));
        }
    }

    fn on_timer(&mut self, windows: &mut Self::State, scope: &mut Scope<'_>) {
        let end = scope.timer_name().unwrap();
        let key = std::str::from_utf8(scope.key()).unwrap();
        let sum = windows.remove(&end.parse().unwrap()).unwrap();
        let text = format!(r#"{{"key":"{key}","end":{end},"sum":{sum}}}"#);
        for &sink in self.0 {
            scope.emit(sink, key, end, 0, |line| line.extend(text.as_bytes()));
        }
    }
}

impl LiveOperator for Windows {
    const IN_TIME_ORDER: bool = true;
}

pub(super) fn source(name: &str) -> StageInput<'static> {
    StageInput::source(name, SourceTime { timing: Timing::Event { most_behind: None }, lag: LAG }, Readings)
}

pub(super) fn graph() -> Graph<'static> {
    let mut graph = Graph::default();
    let priced = graph.add_stage("priced", vec![source("amounts"), source("prices")], || Priced);
    let inputs = vec![StageInput::stage(priced, ByRemainder(5)), source("bonuses")];
    graph.add_stage("totals", inputs, || Windows(&[REPORTS, PICKY]));
    graph.add_stage("audit", vec![StageInput::stage(priced, ByRemainder(3))], || Windows(&[SUMS]));
    graph
}

/// The partitions of each source.
const PARTITIONS: [usize; 3] = [3, 2, 1];

pub(super) fn world() -> World {
    let mut world = super::world(PARTITIONS[0]);
    world.more_logs = PARTITIONS[1..].iter().map(|&partitions| Log::new(partitions)).collect();
    world
}

/// Some records that arrive at `now`, each with its source and partition. They are out of order, but not late.
pub(super) fn records(rng: &mut Rng, now: i64) -> Vec<(usize, usize, String)> {
    let record = |_| {
        let source = rng.choice([0, 0, 0, 1, 1, 2]).unwrap();
        let time = if rng.u8(..25) == 0 { "never".into() } else { (now - rng.i64(0..=4) * LAG / 4).to_string() };
        (source, rng.usize(..PARTITIONS[source]), format!("k{} {time} {}", rng.u8(..5), rng.u8(1..99)))
    };
    (0..12).map(record).collect()
}

fn start(world: &World) -> Run {
    world.start_graph(graph(), |_| Fault::None)
}

#[test]
fn a_later_stage_waits_for_the_slowest_source_of_an_earlier_one() {
    let world = world();
    let run = start(&world);
    world.log.push(0, T0, format!("k1 {T0} 3"));
    world.set_clock(T0 + 5000);
    for (log, partitions) in [&world.log].into_iter().chain(&world.more_logs).zip(PARTITIONS) {
        log.set_down(0, partitions == 2);
        (0..partitions).for_each(|partition| log.push(partition, T0 + 5000, format!("k9 {} 1", T0 + 5000)));
    }
    run.checkpoint();
    assert_eq!(reports(&world).len(), 0);
    world.more_logs[0].set_down(0, false);
    run.checkpoint();
    assert_eq!(reports(&world).len(), 4, "two windows of the amount, and two of its timer");
    run.stop().unwrap();
}

#[test]
fn a_record_behind_its_partition_is_late() {
    let world = world();
    [T0, T0 - LAG, T0 - LAG - 1].into_iter().for_each(|time| world.send(0, format!("k1 {time} 3")));
    start(&world).drain().unwrap();
    let [letter] = &world.targets[DEAD].records()[..] else { panic!() };
    assert_eq!((&letter["reason"], &letter["origin"]), (&json!("late"), &json!("log/0 offset 2")));
}

#[test]
fn a_stage_may_be_added_but_neither_lost_nor_given_other_inputs() {
    let priced = |name: &str, sources: [&str; 2]| {
        let mut graph = Graph::default();
        let stage = graph.add_stage(name, sources.map(source).into(), || Priced);
        (graph, stage)
    };
    let world = world();
    world.send(0, format!("k1 {T0} 3"));
    world.start_graph(priced("priced", ["a", "b"]).0, |_| Fault::None).stop().unwrap();
    for ((graph, _), found) in [
        (priced("other", ["a", "b"]), "a stage `priced`"),
        (priced("priced", ["b", "a"]), "the input of the stage priced is `b, a`"),
    ] {
        let refusal = world.start_graph(graph, |_| Fault::None).join().unwrap_err().to_string();
        assert!(refusal.contains(found), "{refusal}");
    }
    let (mut graph, stage) = priced("priced", ["a", "b"]);
    graph.add_stage("totals", vec![StageInput::stage(stage, ByRemainder(5))], || Windows(&[REPORTS]));
    world.start_graph(graph, |_| Fault::None).drain().unwrap();
    assert_eq!(reports(&world).len(), 4);
}

#[test]
fn several_stages_take_no_keyed_input() {
    let mut world = world();
    world.options.keyed = true;
    assert!(start(&world).join().unwrap_err().to_string().contains("several stages"));
    assert!(world.files.lock().is_empty());
}

fn one_stage(inputs: Vec<StageInput<'static>>) -> Graph<'static> {
    let mut graph = Graph::default();
    graph.add_stage("windows", inputs, || Windows(&[REPORTS]));
    graph
}

#[test]
fn in_a_drain_a_silent_partition_follows_the_backlog_of_another_reader() {
    for readers in [1, 2] {
        let mut world = super::world(2);
        world.options.readers = readers;
        world.log.push(0, T0, format!("k0 {T0} 1"));
        for time in T0..T0 + 50_000 {
            world.log.push(1, time, format!("k1 {time} 1"));
        }
        world.set_clock(T0 + 100_000);
        world.start_graph(one_stage(vec![source("readings")]), |_| Fault::None).drain().unwrap();
        let passed = world.newest().watermark.unwrap() - T0;
        assert!(passed > 40_000, "with {readers} readers the watermark has passed {passed} ms");
    }
}

#[test]
fn a_silent_source_by_event_time_follows_one_by_arrival() {
    let mut world = super::world(1);
    world.more_logs = vec![Log::new(1)];
    let by_arrival = StageInput::source("clicks", SourceTime { timing: Timing::Ingestion, lag: LAG }, Readings);
    world.send(0, format!("k1 {T0} 3"));
    let run = world.start_graph(one_stage(vec![by_arrival, source("prices")]), |_| Fault::None);
    run.checkpoint();
    world.set_clock(T0 + 60_000);
    run.checkpoint();
    run.stop().unwrap();
    assert_eq!(reports(&world).len(), 2);
}

/// Writes the clock of each record, as it arrives.
struct Clocks;

impl Operator for Clocks {
    type Format = Keyed;
    type State = ValueState<()>;

    fn on_record(&mut self, _: &mut Self::State, _: Input<'_>, scope: &mut Scope<'_>) {
        let clock = scope.clock();
        scope.emit(REPORTS, "", "", 0, |line| line.extend(clock.to_string().bytes()));
    }

    fn on_timer(&mut self, _: &mut Self::State, _: &mut Scope<'_>) {}
}

impl LiveOperator for Clocks {}

#[test]
fn a_stage_that_keeps_no_order_is_given_the_time_of_the_call_that_sent_a_record() {
    let mut graph = Graph::default();
    let priced = graph.add_stage("priced", vec![source("amounts")], || Priced);
    graph.add_stage("clocks", vec![StageInput::stage(priced, ByRemainder(3))], || Clocks);
    let world = super::world(1);
    world.send(0, format!("k1 {T0} 3"));
    world.start_graph(graph, |_| Fault::None).drain().unwrap();
    assert_eq!(reports(&world), [T0, T0 + 1500]);
}
