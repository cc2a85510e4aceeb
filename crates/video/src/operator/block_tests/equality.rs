//! Blocks change nothing in the output.

use std::sync::Arc;

use fastrand::Rng;
use serde_json::{Value, json};
use systole_state::State;

use super::*;
use crate::operator::harness::Run;
use crate::operator::{SessionOperator, UnpackedState};
use crate::quality::{Filter, Monitor, MonitorProbe};
use crate::rules::IntervalLength;

/// How often something happens in one session: never, seldom or often.
struct Chance(f64);

impl Chance {
    fn new(rng: &mut Rng) -> Self {
        Self(rng.choice([0.0, 0.0, 0.015, 0.015, 0.2]).unwrap())
    }

    fn hits(&self, rng: &mut Rng) -> bool {
        rng.f64() < self.0
    }
}

/// Heartbeats in order of time. Each kind of irregularity has its own chance, so that long regular stretches occur too.
fn random_heartbeats(rng: &mut Rng) -> Vec<String> {
    let [gap, new_view, overlap, lost, restart, jitter, label, custom, end, error, stray] =
        [(); 11].map(|()| Chance::new(rng));
    let states = rng.choice([&[1, 1, 1, 2, 6, 7, 8, 9, 10, 11][..], &[6, 7, 8, 9, 10, 11, 12, 15], &[1]]).unwrap();
    let (mut time, mut latitude) = (0, 0);
    // The start and the next `hbseq` of each view.
    let mut views = vec![(0, 0)];
    let mut heartbeats = Vec::new();
    for _ in 0..rng.usize(40..140) {
        let step =
            if gap.hits(rng) { rng.choice([0, 239_999, 240_000, 130_000]).unwrap() } else { rng.i64(1..5) * 5000 };
        time += step;
        if new_view.hits(rng) {
            views.push((time - rng.i64(0..=step), 0));
        }
        let back = if overlap.hits(rng) { rng.usize(..views.len().min(3)) } else { 0 };
        let (start, sequence) = views.iter_mut().rev().nth(back).unwrap();
        *sequence = if restart.hits(rng) { rng.i64(0..=*sequence) } else { *sequence + i64::from(lost.hits(rng)) };
        let start = *start - if jitter.hits(rng) { rng.i64(0..1500) } else { 0 };

        let event = |_| {
            let before = if stray.hits(rng) { 5000 * rng.i64(-8..80) } else { rng.i64(0..=step) / 2500 * 2500 };
            let mut event = json!({"seq": rng.u8(..4), "st": time - start - before});
            if end.hits(rng) {
                event["t"] = "CwsSessionEndEvent".into();
            } else if error.hits(rng) {
                (event["err"], event["isFatal"]) = (rng.u8(..3).into(), (rng.u8(..6) == 0).into());
            } else {
                event["new"] = json!({"ps": rng.choice(states), "br": rng.u16(..900)});
            }
            event
        };
        let mut more = format!(r#","sevs":{}"#, Value::from_iter((0..*sequence % 3).map(event)));
        if rng.u8(..4) > 0 {
            more += &format!(r#","ps":{},"afps":{}"#, rng.choice(states).unwrap(), rng.u8(..3) * 25);
        }
        latitude = if label.hits(rng) { rng.u8(..9) } else { latitude };
        more += &format!(r#","lat":{latitude},"long":1"#);
        if custom.hits(rng) {
            more += &format!(r#","{}":{}"#, rng.choice(["version", "tier"]).unwrap(), rng.u8(..3));
        }
        heartbeats.push(heartbeat(start, *sequence, time, &more));
        *sequence += 1;
    }
    // Two with the same time and number are taken for copies, so the results would depend on their order.
    let mut seen = std::collections::HashSet::new();
    heartbeats
        .retain(|text| seen.insert((time_of(text), serde_json::from_str::<Value>(text).unwrap()["hbseq"].as_i64())));
    heartbeats
}

fn time_of(heartbeat: &str) -> i64 {
    let heartbeat: Value = serde_json::from_str(heartbeat).unwrap();
    heartbeat["sst"].as_i64().unwrap() + heartbeat["st"].as_i64().unwrap()
}

/// Holds some heartbeats up, and repeats some.
fn disorder(heartbeats: &[String], rng: &mut Rng) -> Vec<String> {
    let [slightly, far, repeat] = [(); 3].map(|()| Chance::new(rng));
    let mut arrivals = Vec::new();
    for (index, text) in heartbeats.iter().enumerate() {
        let delay = if far.hits(rng) { 100 } else { usize::from(slightly.hits(rng)) * 5 };
        arrivals.push((index + rng.usize(..=delay), text));
        if repeat.hits(rng) {
            arrivals.push((index + rng.usize(..60), text));
        }
    }
    arrivals.sort_by_key(|(place, _)| *place);
    arrivals.into_iter().map(|(_, text)| text.clone()).collect()
}

fn random_rules(rng: &mut Rng) -> SessionRules {
    let lengths = rng.choice([[1, 5], [60, 1], [2, 1440]]).unwrap().map(IntervalLength::new).into();
    SessionRules { lengths, ..if rng.bool() { with_custom_labels() } else { rules() } }
}

fn monitored(rules: &SessionRules) -> (Run, Monitor) {
    let monitor = Monitor::default();
    let run = monitor.begin(rules, Arc::default(), Box::new(|_| unreachable!()), MINUTE);
    let operator = SessionOperator::new(rules.clone(), Arc::default(), true).probed(Some(MonitorProbe::new(&run)));
    let mut run = Run::of(operator, true);
    run.context.set_clock(START + 1440 * MINUTE);
    run.key.advance(0);
    (run, monitor)
}

fn described(run: &mut Run) -> Value {
    let (state, none) = (UnpackedState::decode(&run.key.saved()).unwrap(), Default::default());
    state.describe(run.key.blocks.as_ref().unwrap_or(&none)).unwrap()
}

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..std::env::var("SYSTOLE_TEST_SEEDS").map_or(count, |count| count.parse().unwrap())
}

/// The timers fire as the heartbeats come, so sessions also close on the way and partial views are shown.
#[test]
fn each_write_and_its_version_and_the_monitor_are_the_same_as_without_blocks() {
    let mut with_summaries = 0;
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let rules = random_rules(&mut rng);
        let arrivals = disorder(&random_heartbeats(&mut rng), &mut rng);
        let [(mut stream, monitor), (mut plain, plain_monitor)] = [(); 2].map(|()| monitored(&rules));
        plain.key.blocks = None;
        let flush_chance = rng.choice([1.0, 0.7, 0.05]).unwrap();
        let mut clock = 0;
        for text in &arrivals {
            clock = time_of(text).max(clock);
            let flushes = rng.f64() < flush_chance;
            for run in [&mut stream, &mut plain] {
                run.key.advance(clock - rules.lag);
                run.key.record(text, clock);
            }
            for is_before_flush in [true, false] {
                match rng.u8(..4) {
                    0 => stream.key.restart(),
                    1 => stream.key.state().drop_caches(),
                    _ => {}
                }
                if flushes && is_before_flush {
                    stream.key.flush();
                    plain.key.flush();
                }
            }
        }
        assert_eq!(described(&mut stream), described(&mut plain), "seed {seed}");
        with_summaries += u64::from(stream.key.blocks.as_ref().unwrap().blocks.len() > 2);
        stream.key.advance(i64::MAX);
        plain.key.advance(i64::MAX);

        for (written, expected) in stream.all_writes().iter().zip(plain.all_writes()) {
            assert_eq!((written.0, written.1.to_string()), (expected.0, expected.1.to_string()), "seed {seed}");
        }
        let counts = |run: &Run| ["intervals", "reports", "accepted", "duplicates"].map(|name| run.count(name));
        assert_eq!((counts(&stream), stream.dead_letters()), (counts(&plain), plain.dead_letters()), "seed {seed}");
        let figures = |monitor: &Monitor| json!(monitor.quality(&Filter::default(), i64::MAX));
        assert_eq!(figures(&monitor), figures(&plain_monitor), "seed {seed}");
        assert!(figures(&monitor)["times"][0].is_i64(), "seed {seed}");
        assert_eq!(stream.key.blocks.unwrap().blocks.len(), 0, "seed {seed}: blocks outlast their session");
    }
    assert!(with_summaries > seeds(40).end / 3, "{with_summaries}");
}

/// No session closes before its last heartbeat has come.
#[test]
fn the_final_documents_and_reports_are_those_of_a_replay() {
    for seed in seeds(40) {
        let mut rng = Rng::with_seed(seed);
        let rules = random_rules(&mut rng);
        let arrivals = disorder(&random_heartbeats(&mut rng), &mut rng);
        let (replay, mut stream) = (Run::replay(rules.clone(), &arrivals), Run::new(rules, true));
        for text in &arrivals {
            stream.key.record(text, START);
            match rng.u8(..5) {
                0 => stream.key.restart(),
                _ => stream.key.flush(),
            }
        }
        stream.key.advance(i64::MAX);
        let mut documents = stream.documents().concat();
        documents.retain(|document| document["retracted"] != 1);
        for (document, expected) in documents.iter().zip(replay.documents().concat()) {
            assert_eq!(document.to_string(), expected.to_string(), "seed {seed}");
        }
        assert_eq!(documents.len(), replay.documents().concat().len(), "seed {seed}");
        assert_eq!(stream.last_writes(2), replay.last_writes(2), "seed {seed}");
        replay.assert_replaces(&stream, &format!("seed {seed}"));
    }
}

fn play(run: &mut Run, sequences: std::ops::Range<i64>, more: impl Fn(i64) -> String) -> Vec<String> {
    let texts: Vec<_> = sequences.map(|it| heartbeat(0, it, it * 20_000, &format!(r#","ps":1{}"#, more(it)))).collect();
    for text in &texts {
        run.key.record(text, START);
        run.key.flush();
    }
    texts
}

#[test]
fn the_document_with_the_end_gets_a_replays_version_although_heartbeats_go_on() {
    let mut stream = Run::new(rules(), true);
    let end = |sequence| if sequence == 3 { r#","sevs":[{"st":60000,"t":"CwsSessionEndEvent"}]"# } else { "" }.into();
    let replay = Run::replay(rules(), &play(&mut stream, 0..100, end));
    stream.key.advance(i64::MAX);
    let with_end = |run: &Run| run.last_writes(0).into_values().find(|(_, document)| document["eos"].is_i64()).unwrap();
    assert_eq!(with_end(&stream), with_end(&replay));
}

#[test]
fn a_restart_with_other_lengths_makes_its_summaries_anew() {
    let longer = || SessionRules { lengths: [1, 60].map(IntervalLength::new).into(), ..rules() };
    let mut stream = Run::new(rules(), true);
    let mut texts = play(&mut stream, 0..50, |_| String::new());
    stream.key.replace_operator(SessionOperator::new(longer(), Arc::default(), true));
    texts.extend(play(&mut stream, 50..60, |_| String::new()));
    stream.key.advance(i64::MAX);
    assert_eq!(stream.documents()[1][0], Run::replay(longer(), &texts).documents()[1][0]);
}

#[test]
fn a_session_without_blocks_moves_into_them() {
    let mut stream = Run::new(rules(), true);
    let blocks = stream.key.blocks.take();
    let mut texts = play(&mut stream, 0..50, |sequence| format!(r#","lat":{sequence}"#));
    stream.key.blocks = blocks;
    texts.push(heartbeat(0, 50, 50 * 20_000, r#","ps":1"#));
    stream.key.record(&texts[50], START);
    stream.key.restart();
    stream.key.flush();
    assert!(stream.key.saved().len() < 700, "{}", stream.key.saved().len());
    stream.key.advance(i64::MAX);
    assert_eq!(stream.documents(), Run::replay(rules(), &texts).documents());
}

#[test]
fn a_block_that_cannot_be_read_fails_the_run() {
    let mut stream = Run::new(rules(), true);
    play(&mut stream, 0..50, |_| String::new());
    stream.key.blocks.as_mut().unwrap().blocks.clear();
    stream.key.record(&heartbeat(0, 99, 30_000, ""), START);
    assert!(stream.key.try_flush().unwrap_err().to_string().contains("is missing"));
}
