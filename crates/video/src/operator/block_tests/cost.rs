//! What a heartbeat costs, counted in bytes and in documents.

use systole_state::State;

use super::*;
use crate::operator::harness::Run;
use crate::rules::IntervalLength;

const PERIOD: i64 = 20_000;

/// The heartbeats of an hour.
const HOUR: i64 = 180;

#[derive(Debug, Default)]
struct Work {
    /// A flush visits no more heartbeats than are in the saved state and in the blocks that it reads.
    saved: usize,
    read: usize,
    appended: usize,
    documents: usize,
}

/// Sends these heartbeats of a session, with a flush, a save and a load after each.
fn work(run: &mut Run, numbers: std::ops::Range<i64>, heartbeat: impl Fn(i64) -> String) -> Work {
    let so_far = |run: &Run| {
        let blocks = run.key.blocks.as_ref().unwrap();
        (blocks.bytes_read.get(), blocks.bytes_appended, run.count("intervals") as usize)
    };
    let (before, mut saved) = (so_far(run), 0);
    for number in numbers {
        run.key.advance(START + number * PERIOD - rules().lag);
        run.key.record(&heartbeat(number), START + number * PERIOD);
        run.key.flush();
        saved += run.key.saved().len();
        run.key.restart();
    }
    let after = so_far(run);
    Work { saved, read: after.0 - before.0, appended: after.1 - before.1, documents: after.2 - before.2 }
}

fn playing(number: i64, more: &str) -> String {
    heartbeat(0, number, number * PERIOD, &format!(r#","ps":1,"br":3000,"afps":30{more}"#))
}

fn event(time: i64, fields: &str) -> String {
    format!(r#","sevs":[{{"st":{time},{fields}}}]"#)
}

fn views_of(length: i64, first_sequence: i64) -> impl Fn(i64) -> String {
    move |it| heartbeat((it - it % length) * PERIOD, first_sequence + it % length, it * PERIOD, r#","ps":1"#)
}

#[test]
fn the_seventh_hour_of_a_session_costs_what_the_second_does() {
    let daily = || SessionRules { lengths: [1, 1440].map(IntervalLength::new).into(), ..rules() };
    let only_in = |number: i64, wanted: i64, more: String| playing(number, if number == wanted { &more } else { "" });
    type HeartbeatByNumber<'a> = &'a dyn Fn(i64) -> String;
    let kinds: [(&str, SessionRules, HeartbeatByNumber<'_>); 14] = [
        ("plain", rules(), &|it| playing(it, "")),
        ("daily documents", daily(), &|it| playing(it, "")),
        ("a custom label", with_custom_labels(), &|it| playing(it, r#","version":1"#)),
        ("a moving custom label", with_custom_labels(), &|it| playing(it, &format!(r#","version":{it}"#))),
        ("a moving position", rules(), &|it| playing(it, &format!(r#","lat":1.{it},"long":2.{it}"#))),
        ("many views", daily(), &views_of(5, 0)),
        ("many partial views", rules(), &views_of(5, 1)),
        ("one partial view", rules(), &|it| playing(it + 1, "")),
        ("two views at once", rules(), &|it| heartbeat(it % 2 * PERIOD, it / 2, it * PERIOD, r#","ps":1"#)),
        ("late heartbeats", with_custom_labels(), &|it| playing(it - it % 6 + [0, 2, 3, 4, 5, 1][it as usize % 6], "")),
        ("late events", rules(), &|it| playing(it, &event((it - 3) * PERIOD, r#""new":{"ps":6}"#))),
        ("errors", daily(), &|it| playing(it, &event(it * PERIOD, r#""err":"E","isFatal":true"#))),
        ("an early end", rules(), &|it| only_in(it, 2, event(PERIOD, r#""t":"CwsSessionEndEvent""#))),
        ("numbers that start again", rules(), &|it| heartbeat(0, it % 50, it * PERIOD, r#","ps":1"#)),
    ];
    for (kind, rules, heartbeat) in kinds {
        let mut run = Run::new(rules, true);
        let hours: Vec<_> = (0..7).map(|hour| work(&mut run, hour * HOUR..(hour + 1) * HOUR, heartbeat)).collect();
        let (young, old) = (&hours[1], &hours[6]);
        println!("{kind}: {young:?} {old:?}");
        let bytes = |work: &Work| work.saved + work.read + work.appended;
        assert!(10 * bytes(old) <= 12 * bytes(young), "{kind}: {old:?} against {young:?}");
        assert!((1..=young.documents + 6).contains(&old.documents), "{kind}: {old:?} against {young:?}");
    }
}

#[test]
fn a_usual_session_saves_little_and_reads_no_block_although_it_is_loaded_for_each_heartbeat() {
    let overtaken = |it: i64| playing(it - it % 10 + [0, 1, 2, 4, 5, 3, 6, 7, 8, 9][it as usize % 10], "");
    let work = work(&mut Run::new(rules(), true), 0..HOUR, overtaken);
    assert_eq!(work.read, 0);
    assert!(work.saved / HOUR as usize <= 300, "{work:?}");
}

#[test]
fn a_late_heartbeat_reads_only_as_far_back_as_it_lies() {
    let mut run = Run::new(rules(), true);
    // A backlog, which one flush covers.
    (0..24 * HOUR).for_each(|number| run.key.record(&playing(number, ""), START));
    run.key.flush();
    let all = run.key.blocks.as_ref().unwrap().bytes_appended;
    run.key.record(&heartbeat(0, 23 * HOUR, 23 * HOUR * PERIOD + 1, ""), START);
    run.key.flush();
    let read = run.key.blocks.as_ref().unwrap().bytes_read.get();
    assert!((1..all / 12).contains(&read), "{read} of {all}");
}

#[test]
fn a_label_that_moves_takes_a_small_difference_for_each_heartbeat_also_before_a_flush() {
    let mut run = Run::new(rules(), true);
    let moving = |it| playing(it, &format!(r#","lat":1.{it},"long":2.{it}"#));
    (0..2 * HOUR).for_each(|number| run.key.record(&moving(number), START));
    let of_each = |bytes: usize| bytes / (2 * HOUR) as usize;
    assert!(of_each(run.key.state().heap_size().unwrap()) < LABELS.len() / 3);
    run.key.flush();
    assert!(of_each(run.key.blocks.as_ref().unwrap().bytes_appended) < LABELS.len() / 4);
    assert!(run.key.state().heap_size().unwrap() < 1500);
}

#[test]
fn huge_labels_count_as_memory_until_the_cache_is_dropped() {
    const SIZE: usize = 1 << 20;
    let mut run = Run::new(rules(), true);
    run.key.record(&playing(0, &format!(r#","dn":"{}""#, "x".repeat(SIZE))), START);
    for _ in 0..2 {
        assert!((SIZE..SIZE + SIZE / 5).contains(&run.key.state().heap_size().unwrap()));
        run.key.flush();
    }
    run.key.state().drop_caches();
    assert!(run.key.state().heap_size().unwrap() < 200);
}
