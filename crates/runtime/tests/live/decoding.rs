//! Whichever thread decodes a text, the operator is given the same records with the same clocks in the same order.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use systole_codec::framing::json::Scanner;
use systole_codec::framing::{PushFramer, read_message};
use systole_runtime::live::Decoding;
use systole_runtime::{Decoder, Graph, Keyed, Records, SourceTime, StageInput, Timing, text_of};
use systole_state::ValueState;
use systole_testkit::live::{HandOver, Log, wait_until};

use super::*;

/// Counts the texts that the pool's threads decode.
#[derive(Clone, Default)]
struct PoolCount(Arc<AtomicUsize>);

impl PoolCount {
    /// A reader is slow until the pool has joined in, so that it does so on a loaded machine too.
    fn note_text(&self) {
        if std::thread::current().name().is_some_and(|name| name.starts_with("decoder")) {
            self.0.fetch_add(1, SeqCst);
        } else if self.0.load(SeqCst) == 0 {
            std::thread::sleep(Duration::from_micros(20));
        }
    }
}

/// Makes a record of each number in `{"n":[...]}`. It rejects 13 as a part, and the whole text at a 7.
#[derive(Clone)]
struct Numbers(PoolCount);

impl Decoder for Numbers {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        self.0.note_text();
        let unlucky = || Rejection { reason: "unlucky", detail: String::new() };
        for number in serde_json::from_slice::<Value>(text).unwrap()["n"].as_array().into_iter().flatten() {
            let body = format!("{number} arrived at {}", out.arrived());
            match number.as_i64().unwrap() {
                7 => return Err(unlucky()),
                13 => out.reject(unlucky(), body.into()),
                number => out.push(&[number as u8 % 5], out.arrived() - 10 * number, |it| it.extend(body.bytes())),
            }
        }
        Ok(())
    }
}

/// A format that finds the end of an object by itself, and has the first number in it as its key.
#[derive(Clone)]
struct Objects(PoolCount);

impl Format for Objects {
    fn decode(&mut self, text: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        self.0.note_text();
        let mut scanner = Scanner::new(text, 0);
        if scanner.object(|scanner, _| scanner.value().map(drop)).is_err() || text[6..].starts_with(b"7") {
            return Err(Rejection { reason: "unlucky", detail: String::new() });
        }
        parts.shared.extend(&text[..7]);
        parts.own.extend(&text[7..scanner.at()]);
        Ok(Decoded { length: scanner.at(), time: (text[6] != b']').then_some(0) })
    }

    fn key(record: Record<'_>) -> &[u8] {
        record.shared
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend([record.shared, record.own].concat());
    }
}

/// Writes all that it is told of each record, with the record's place among those of its key.
struct Trace<F>(std::marker::PhantomData<F>);

impl<F: Format> Operator for Trace<F> {
    type Format = F;
    type State = ValueState<u64>;

    fn on_record(&mut self, count: &mut Self::State, input: Input<'_>, scope: &mut Scope<'_>) {
        count.0 += 1;
        let text = String::from_utf8(text_of::<F>(input.record)).unwrap();
        let line = json!([input.origin.to_string(), text, input.record.own, count.0, scope.clock()]);
        scope.emit(REPORTS, "", "", 0, |out| out.extend(line.to_string().bytes()));
        scope.set_timer(scope.clock() + SILENCE);
    }

    fn on_timer(&mut self, count: &mut Self::State, scope: &mut Scope<'_>) {
        let line = json!([scope.key(), count.0, scope.clock()]);
        scope.emit(REPORTS, "", "", 0, |out| out.extend(line.to_string().bytes()));
    }
}

impl<F: Format> LiveOperator for Trace<F> {}

/// Some objects, parted as writers part them. One in `damage` is cut short, or has what looks like the start of another.
fn objects(rng: &mut Rng, count: usize, damage: usize) -> String {
    let object = |_| {
        let numbers: Vec<_> = (0..rng.u8(..4)).map(|_| rng.choice([1, 2, 3, 4, 5, 13, 21, 22, 30]).unwrap()).collect();
        let text = match rng.usize(..4 * damage) {
            0 => "{\"n\":[1,".into(),
            1 => "{\"n\":[2],\"in\":\n{\"n\":[3]},\"text\":\"}{\"}".into(),
            2 => "{\"n\":[7]}".into(),
            3 => "{\"n\":[1,7]}".into(),
            _ => json!({ "n": numbers }).to_string(),
        };
        text + rng.choice(["", "\n", "\n", " \r\n"]).unwrap()
    };
    (0..count).map(object).collect()
}

/// What comes of a backlog in one partition, whose stamps leap and fall back: records, dead letters and counts.
fn trace(graph: Graph<'static>, hand_over: HandOver, texts: &[String], decoding: Decoding) -> [Vec<Value>; 3] {
    let mut world = world(1);
    world.log = Log::with(1, hand_over);
    world.options.decoding = decoding;
    let mut rng = Rng::with_seed(3);
    for (text, step) in texts.iter().zip(0..) {
        let error = if rng.u8(..30) == 0 { rng.choice([-5000, 2000, 86_400_000]).unwrap() } else { 0 };
        world.log.push(0, T0 + 50 * step + error, text.clone());
    }
    world.set_clock(T0 + 3_600_000);
    let run = world.start_graph(graph, |_| Fault::None);
    let context = run.context.clone();
    run.drain().unwrap();
    let counts = ["read", "filtered"].map(|name| json!(context.metrics().total(name)));
    [reports(&world), world.targets[DEAD].records(), counts.into()]
}

fn assert_threads_change_nothing(graph: impl Fn(PoolCount) -> Graph<'static>, hand_over: HandOver, texts: &[String]) {
    let no_wait = PoolCount(Arc::new(1.into()));
    let alone = trace(graph(no_wait), hand_over, texts, Decoding { threads: 0, chunk_bytes: 1 });
    assert!(alone[0].len() > 500 && alone[1].len() > 10);
    for (threads, chunk_bytes) in [(1, 100), (3, 400), (8, 30)] {
        let count = PoolCount::default();
        let with_threads = trace(graph(count.clone()), hand_over, texts, Decoding { threads, chunk_bytes });
        assert!(with_threads == alone, "{threads} threads with chunks of {chunk_bytes} bytes");
        assert!(count.0.load(SeqCst) > 0, "{threads} threads have decoded nothing");
    }
}

const MESSAGE: HandOver = |text, origin, collector| collector.message(text, origin, read_message);
const FILE: HandOver = |text, origin, collector| PushFramer::new(0).push(text, true, &origin.to_string(), collector);

fn messages() -> Vec<String> {
    let mut rng = Rng::with_seed(1);
    (0..800).map(|number| objects(&mut rng, [1, 1, 0, 2, 1, 9][number % 6], 20)).collect()
}

fn files() -> Vec<String> {
    let mut rng = Rng::with_seed(2);
    [5, 50, 500, 50_000].repeat(2).into_iter().map(|damage| objects(&mut rng, 300, damage)).collect()
}

fn of_numbers(timing: Timing) -> impl Fn(PoolCount) -> Graph<'static> {
    move |count| {
        let mut graph = Graph::default();
        let input = StageInput::source("numbers", SourceTime { timing, lag: LAG }, Numbers(count));
        graph.add_stage("trace", vec![input], || Trace::<Keyed>(Default::default()));
        graph
    }
}

fn of_objects(count: PoolCount) -> Graph<'static> {
    Graph::with_format(Objects(count), LAG, || Trace::<Objects>(Default::default())).0
}

#[test]
fn messages_give_the_same_with_any_number_of_threads() {
    for timing in [Timing::Ingestion, Timing::Event { most_behind: None }] {
        assert_threads_change_nothing(of_numbers(timing), MESSAGE, &messages());
    }
    assert_threads_change_nothing(of_objects, MESSAGE, &messages());
}

#[test]
fn files_give_the_same_wherever_they_are_cut() {
    assert_threads_change_nothing(of_numbers(Timing::Ingestion), FILE, &files());
    assert_threads_change_nothing(of_objects, FILE, &files());
}

#[derive(Clone)]
struct Panics;

impl Decoder for Panics {
    fn decode(&mut self, text: &[u8], _: &mut Records) -> Result<(), Rejection> {
        assert!(text != b"500", "a faulty decoder");
        Ok(())
    }
}

#[test]
fn a_panic_of_a_decoder_fails_the_run_on_any_thread() {
    let mut world = world(1);
    world.options.decoding = Decoding { threads: 3, chunk_bytes: 100 };
    (0..1000).for_each(|number| world.send(0, number.to_string()));
    let mut graph = Graph::default();
    let input = StageInput::source("in", SourceTime { timing: Timing::Ingestion, lag: LAG }, Panics);
    graph.add_stage("trace", vec![input], || Trace::<Keyed>(Default::default()));
    let failure = world.start_graph(graph, |_| Fault::None).drain().unwrap_err().to_string();
    assert!(failure.contains("a faulty decoder"), "{failure}");
}

#[test]
fn large_records_that_wait_for_blocked_workers_keep_to_their_share_of_memory() {
    const RECORD: usize = 100_000;
    let (mut world, blocked) = (world(1), Switch::default());
    world.options.budget.memory = 16 << 20;
    world.options.emit_interval = Duration::from_micros(1);
    world.options.budget.workers = 1;
    let run = start_with(&world, blocked.holds("write"));
    world.send(0, "a 1");
    wait_until(|| blocked.is_on());
    (0..40).for_each(|key| world.send(0, format!("{key}{} 1", "k".repeat(RECORD))));
    wait_until(|| run.gauge(systole_runtime::live::metric::READER_WAITING) == 1);
    let read = run.count("read") as usize - 1;
    assert!(read * RECORD <= (16 << 20) / 25 + 2 * RECORD, "{read} records were taken in");
    blocked.set(false);
    run.drain().unwrap();
    assert_eq!(reports(&world).len(), 41);
}
