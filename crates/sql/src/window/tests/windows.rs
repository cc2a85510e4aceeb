//! Windows on a stream, held to a plain model.

use std::collections::BTreeMap;

use fastrand::Rng;
use systole_runtime::live::metric;

use super::*;
use crate::window::assigner::Window;
use crate::window::state::WindowState;

const TOTALS: &str = "query=SELECT k, CAST(window_start AS BIGINT) AS start, CAST(window_end AS BIGINT) AS stop, \
                      sum(v) AS total FROM events GROUP BY 1, 2, 3";
const LAG: i64 = 40;

/// Key, time and value.
type Event = (char, i64, i64);

fn text((k, t, v): Event) -> String {
    json!({"k": k, "t": t, "v": v}).to_string()
}

/// The spans that hold `time`, of a key that has rows at `times`.
fn spans(window: Window, time: i64, times: &[i64]) -> Vec<(i64, i64)> {
    match window {
        Window::Sliding { size, step } => {
            (time - size + 1..=time).filter(|start| start % step == 0).map(|start| (start, start + size)).collect()
        }
        Window::Session { gap } => {
            let (mut first, mut last) = (time, time);
            while let Some(&near) =
                times.iter().find(|&&it| (it < first || it > last) && it > first - gap && it < last + gap)
            {
                (first, last) = (first.min(near), last.max(near));
            }
            vec![(first, last + gap)]
        }
    }
}

fn totals(window: Window, events: &[Event]) -> Vec<Value> {
    totals_after(window, events, &vec![i64::MIN; events.len()])
}

/// Each event counts only in the windows that end after its watermark.
fn totals_after(window: Window, events: &[Event], watermarks: &[i64]) -> Vec<Value> {
    let mut totals = BTreeMap::new();
    for (&(key, time, value), &watermark) in events.iter().zip(watermarks) {
        let times: Vec<_> = events.iter().filter(|it| it.0 == key).map(|it| it.1).collect();
        for span in spans(window, time, &times).into_iter().filter(|span| span.1 > watermark) {
            *totals.entry((key, span)).or_insert(0) += value;
        }
    }
    let result = |((k, (start, stop)), total)| json!({"k": k, "start": start, "stop": stop, "total": total});
    sorted(totals.into_iter().map(result).collect())
}

#[test]
fn every_kind_of_window_equals_the_model_through_kills_at_any_parallelism() {
    let kinds = [("tumbling:100ms", ""), ("sliding:100ms/30ms", ""), ("sliding:90ms/30ms", "k"), ("session:50ms", "k")];
    for (seed, (kind, key)) in (0..12).zip(kinds.into_iter().cycle()) {
        let own = [format!("window={kind}"), format!("window.key={key}"), format!("time.lag={LAG}ms")];
        let settings = read(&[TOTALS, "time.field=t", &own[0], &own[1], &own[2]]).unwrap();
        let (window, mut rng, mut world) = (settings.rules.window, Rng::with_seed(seed), world(2));
        let (mut highest, mut time, mut accepted, mut late) = ([-10_000; 2], -300, Vec::new(), Vec::new());
        let mut watermarks = Vec::new();
        let mut run = start(&world, &settings);
        for _ in 0..30 {
            for _ in 0..rng.usize(..12) {
                time += rng.i64(0..20);
                let (partition, event) =
                    (rng.usize(..2), (rng.char('a'..='c'), time - rng.i64(0..180), rng.i64(1..1000)));
                let decisive = match window {
                    Window::Sliding { .. } => spans(window, event.1, &[]).last().unwrap().1 - 1,
                    Window::Session { .. } => event.1,
                };
                if decisive < highest[partition] - LAG {
                    late.push(text(event))
                } else {
                    accepted.push(event);
                    watermarks.push(highest[partition] - LAG);
                }
                highest[partition] = highest[partition].max(event.1);
                world.send(partition, text(event));
            }
            match rng.u8(..8) {
                0..5 => run.checkpoint(),
                action => {
                    run.catch_up();
                    if action == 7 {
                        run.stop().unwrap()
                    } else {
                        run.kill()
                    }
                    world.options.budget.workers = rng.usize(1..4);
                    run = start(&world, &settings);
                }
            }
        }
        run.checkpoint();
        assert!(!world.targets[0].records().is_empty(), "{kind}: no window closes before the drain");
        run.drain().unwrap();
        assert_eq!(
            sorted(world.targets[0].records()),
            totals_after(window, &accepted, &watermarks),
            "{kind}, seed {seed}"
        );
        assert_eq!(world.targets[0].documents().len(), world.targets[0].records().len(), "two results share an id");
        let letters = world.targets[1].records();
        let mut kept: Vec<_> = letters.iter().map(|letter| letter["raw"].as_str().unwrap()).collect();
        kept.sort_unstable();
        late.sort_unstable();
        assert!(!late.is_empty() && kept == late, "{kind}, seed {seed}: {kept:?} for {late:?}");
    }
}

#[test]
fn a_row_that_is_late_for_one_of_sixty_windows_is_in_the_other_fifty_nine() {
    let settings = read(&[TOTALS, "time.field=t", "time.lag=0", "window=sliding:1m/1s", "window.key=k"]).unwrap();
    let world = world(1);
    [('a', 101_000, 1), ('b', 100_500, 2)].into_iter().for_each(|event| world.send(0, text(event)));
    let run = start(&world, &settings);
    run.checkpoint();
    assert_eq!([run.count("accepted"), run.count("partly_late_rows")], [2, 1]);
    run.drain().unwrap();
    let results = world.targets[0].records();
    let mut ends: Vec<_> = results.iter().filter(|it| it["k"] == "b").map(|it| it["stop"].as_i64().unwrap()).collect();
    ends.sort_unstable();
    assert_eq!(ends, Vec::from_iter((102..=160).map(|second| second * 1000)));
    assert!(world.targets[1].records().is_empty());
}

#[test]
fn a_partly_late_row_in_state_of_version_2_stays_out_of_the_windows_that_it_missed() {
    let mut open = WindowState::default();
    // Rows at 5 and 6 ms. The second came at the watermark 12.
    let never = b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01";
    open.load(&[&b"sql\x02"[..], never, never, never, b"\x00\x0a\x01a", b"\x0c\x03\xff\x18b"].concat()).unwrap();
    let window = "sliding:30ms/10ms".parse().unwrap();
    let mut windows = Vec::new();
    while let Some(times) = open.next(window, None).unwrap() {
        let closed = open.close(window, times, None).unwrap();
        windows.push((closed.end, closed.rows(0..closed.len()).flat_map(|(_, row)| row.to_vec()).collect::<Vec<_>>()));
    }
    assert_eq!(windows, [(10, b"a".to_vec()), (20, b"ab".to_vec()), (30, b"ab".to_vec())]);
}

#[test]
fn by_arrival_the_clock_closes_a_window_and_a_drained_one_never_opens_again() {
    let settings = read(&[TOTALS, "time.lag=0"]).unwrap();
    let world = world(1);
    let run = start(&world, &settings);
    let closed_at = |now| {
        world.set_clock(NOW + now);
        run.checkpoint();
        world.targets[0].records().len()
    };
    world.send(0, text(('a', 0, 1)));
    assert_eq!([999, 1000].map(closed_at), [0, 1]);
    world.send(0, text(('a', 0, 2)));
    run.drain().unwrap();
    world.send(0, text(('a', 0, 4)));
    start(&world, &settings).drain().unwrap();
    assert_eq!(world.targets[0].records(), totals(settings.rules.window, &[('a', NOW, 1), ('a', NOW + 1000, 2)]));
    let letters = world.targets[1].records();
    assert!(reasons(&letters) == ["late"] && letters[0]["detail"].to_string().contains("a drain"), "{letters:?}");
}

#[test]
fn a_time_that_is_missing_or_far_ahead_makes_no_other_record_late() {
    let events = [('a', NOW + 3_600_001, 1), ('a', NOW + 60_000, 2), ('a', NOW, 4)];
    let records = events.map(text).into_iter().chain([r#"{"k":"a"}"#.into()]);
    let (results, letters) = outcome(&[TOTALS, "time.field=t"], records);
    assert_eq!(sorted(results), totals("tumbling:1s".parse().unwrap(), &events[1..]));
    assert_eq!(reasons(&letters), ["future_time", "no_time"]);
}

#[test]
fn on_event_time_a_quiet_stream_closes_its_windows_only_if_it_is_told_to() {
    for (behind, closed) in [("time.max.behind=", 0), ("time.max.behind=1m", 1)] {
        let settings = read(&[TOTALS, "time.field=t", behind]).unwrap();
        let world = world(1);
        world.send(0, text(('a', NOW, 1)));
        world.set_clock(NOW + 63_000);
        let run = start(&world, &settings);
        run.checkpoint();
        assert_eq!(world.targets[0].records().len(), closed, "{behind}");
        run.stop().unwrap();
    }
}

#[test]
fn a_checkpoint_writes_only_the_rows_that_are_new() {
    let settings = read(&[TOTALS]).unwrap();
    let world = world(1);
    let run = start(&world, &settings);
    for _ in 0..10 {
        (0..100).for_each(|_| world.send(0, json!({"k": "k".repeat(500), "v": 1}).to_string()));
        run.checkpoint();
    }
    let written = run.count(metric::CHECKPOINT_WRITTEN);
    // Compaction writes them once more, each time that they have doubled. To save them all each time would take 2.8 MB.
    assert!((500_000..1_200_000).contains(&written), "{written}");
    run.kill();
    start(&world, &settings).drain().unwrap();
    assert_eq!(world.targets[0].records()[0]["total"], 1000);
}

#[test]
fn state_of_a_later_version_or_another_job_or_cut_short_is_refused() {
    let (mut open, mut saved) = (WindowState::default(), Vec::new());
    open.add(5, b"row");
    open.encode(&mut saved);
    let refusal = |saved: &[u8]| WindowState::default().load(saved).unwrap_err().to_string();
    assert!(refusal(&saved[..saved.len() - 1]).contains("cut short"));
    assert!(refusal(b"sql\x03").contains("of version 3") && refusal(b"job\x01").contains("another kind of job"));
}
