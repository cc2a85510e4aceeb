//! Time, back-pressure, and the size of state.

use std::time::Duration;

use systole_core::Start;
use systole_runtime::live::metric;
use systole_testkit::live::wait_until;

use super::*;

/// When a key whose last record came at [`T0`] closes.
const CLOSE: i64 = T0 + SILENCE + LAG;

#[test]
fn keys_close_on_time_while_one_partition_is_silent_or_all_are() {
    for keyed in [false, true] {
        let mut world = world(2);
        world.options.keyed = keyed;
        let run = start(&world);
        world.send(0, "a 1");
        let closed_at = |now, record: Option<&str>| {
            world.set_clock(now);
            record.into_iter().for_each(|text| world.send(0, text));
            run.checkpoint();
            reports(&world).len()
        };
        assert_eq!([closed_at(CLOSE - 1, Some("b 2")), closed_at(CLOSE, Some("b 3"))], [0, 1]);
        assert_eq!([closed_at(CLOSE + SILENCE + LAG - 1, None), closed_at(CLOSE + SILENCE + LAG, None)], [1, 2]);
        assert_eq!(run.gauge(metric::WATERMARK), CLOSE + SILENCE);
        run.stop().unwrap();
        assert_eq!(reports(&world), sums([("a", 1), ("b", 5)]));
    }
}

#[test]
fn a_partition_that_cannot_be_reached_holds_back_the_keys_that_it_can_carry() {
    for (keyed, closed) in [(false, sums([])), (true, sums([("a", 1)]))] {
        let mut world = world(2);
        world.options.keyed = keyed;
        let run = start(&world);
        world.send(0, "a 1");
        world.send(1, "b 1");
        run.catch_up();
        world.log.set_down(1, true);
        world.send(1, "b 2");
        world.set_clock(T0 + 60_000);
        run.checkpoint();
        assert_eq!(reports(&world), closed);
        wait_until(|| run.gauge(metric::LAG) == 60_000);
        world.log.set_down(1, false);
        run.checkpoint();
        assert_eq!(reports(&world), sums([("a", 1), ("b", 3)]));
        run.stop().unwrap();
    }
}

#[test]
fn the_watermark_moves_before_a_record_is_applied_and_stamps_are_held_within_bounds() {
    let world = world(1);
    world.set_clock(CLOSE);
    let tomorrow = T0 + 86_400_000;
    for (stamp, text) in [(T0, "a 1"), (CLOSE, "a 2"), (tomorrow, "b 4"), (CLOSE, "a 8"), (0, "c 1"), (0, "c 2")] {
        world.log.push(0, stamp, text.into());
    }
    let run = start(&world);
    run.checkpoint();
    assert_eq!((reports(&world), run.gauge(metric::OPEN_KEYS)), (sums([("a", 1)]), 3));
    world.set_clock(CLOSE + SILENCE + LAG);
    run.stop().unwrap();
    assert_eq!(reports(&world), sums([("a", 10), ("a", 1), ("b", 4), ("c", 3)]));
}

#[test]
fn a_stamp_from_the_future_closes_no_other_key_in_a_backlog() {
    let world = world(1);
    world.set_clock(T0 + 3_600_000);
    for (stamp, text) in [(T0, "a 1"), (T0 + 86_400_000, "b 2"), (T0 + 1, "a 4"), (T0 + 2, "b 8")] {
        world.log.push(0, stamp, text.into());
    }
    start(&world).drain().unwrap();
    assert_eq!(reports(&world), sums([("a", 5), ("b", 10)]));
}

#[test]
fn a_key_may_move_to_another_partition_of_keyed_input_only_once_it_is_forgotten() {
    let mut world = world(2);
    world.options.keyed = true;
    let run = start(&world);
    world.send(0, "a 1");
    world.set_clock(CLOSE);
    run.checkpoint();
    world.send(1, "a 2");
    run.stop().unwrap();

    world.send(0, "a 4");
    let failure = start(&world).join().unwrap_err().to_string();
    assert!(failure.contains("one is in log/0 and log/1") && failure.contains("repartitionEndpoint"), "{failure}");
    assert_eq!(reports(&world), sums([("a", 1)]));
}

#[test]
fn changes_that_only_a_checkpoint_shows_gather_while_other_output_flows() {
    let mut world = world(1);
    world.options.flushes_are_staged = true;
    let run = start(&world);
    world.send(0, "a 1");
    world.set_clock(T0 + SILENCE / 2);
    world.send(0, "b 2");
    run.catch_up();
    world.set_clock(CLOSE);
    // The report of `a` is passed on at an emit interval, which `b` sits out.
    wait_until(|| !world.targets[PICKY].records().is_empty());
    world.send(0, "b 4");
    run.stop().unwrap();
    let of_b: Vec<_> = world.targets[SUMS].records().into_iter().filter(|sum| sum["key"] == "b").collect();
    assert_eq!(of_b, sums([("b", 6)]));
}

#[test]
fn changes_are_written_without_a_checkpoint_and_once_for_many_records() {
    let mut world = world(1);
    let run = start(&world);
    world.send(0, "a 1");
    wait_until(|| world.targets[SUMS].records() == sums([("a", 1)]));
    run.stop().unwrap();

    world.options.emit_interval = Duration::from_secs(3600);
    let run = start(&world);
    ["a 2", "a 0", "a b", "a 4"].into_iter().for_each(|text| world.send(0, text));
    run.checkpoint();
    assert_eq!(["read", "filtered", "dead_letters"].map(|name| run.count(name)), [4, 1, 1]);
    assert_eq!(world.targets[DEAD].records()[0]["origin"], "log/0 offset 3");
    run.kill();
    // That the change is still to be written is in the checkpoint.
    start(&world).stop().unwrap();
    assert_eq!(world.targets[SUMS].records(), sums([("a", 1), ("a", 7)]));
}

#[test]
fn a_blocked_sink_slows_the_source_and_nothing_is_taken_for_idle() {
    const RECORDS: u64 = 100_000;
    let (mut world, blocked) = (world(2), Switch::default());
    world.options.emit_interval = Duration::from_micros(1);
    let run = start_with(&world, blocked.holds("write"));
    world.send(0, "a 1");
    wait_until(|| blocked.is_on());
    // No gap is long enough for the key to close, but together they last a hundred times that.
    for record in 1..RECORDS {
        world.set_clock(T0 + record as i64);
        world.send(record as usize % 2, "a 1");
    }
    let mut read = 0;
    wait_until(|| {
        std::thread::sleep(Duration::from_millis(100));
        std::mem::replace(&mut read, run.count("read")) == read
    });
    assert!(read < 12_000, "{read} records were taken in");
    world.set_clock(T0 + 3_600_000);
    blocked.set(false);
    run.stop().unwrap();
    assert_eq!(reports(&world), sums([("a", RECORDS)]));
}

#[test]
fn state_and_checkpoints_shrink_after_many_one_off_keys() {
    let world = world(1);
    (0..100_000).for_each(|key| world.send(0, format!("{key} 1")));
    let run = start(&world);
    run.checkpoint();
    assert_eq!((run.gauge(metric::KEYS), world.newest().keys), (100_000, 100_000));
    assert!(run.gauge(metric::CHECKPOINT_SIZE) > 1_000_000);
    world.set_clock(CLOSE);
    world.send(0, "other 1");
    (0..3).for_each(|_| run.checkpoint());
    assert_eq!((run.gauge(metric::KEYS), world.newest().keys), (1, 1));
    assert!(world.files.lock().values().map(Vec::len).sum::<usize>() < 3_000);
    world.send(0, "other 2");
    run.drain().unwrap();
    assert_eq!(world.targets[SUMS].documents()["other"]["sum"], 3);
}

#[test]
fn a_checkpoint_writes_what_has_changed_and_its_chain_stays_short() {
    let mut world = world(1);
    (world.options.budget.workers, world.options.emit_interval) = (1, Duration::from_secs(3600));
    world.send(0, "gone 2");
    world.set_clock(T0 + 500);
    (0..1000).for_each(|key| world.send(0, format!("{key} 2")));
    let run = start(&world);
    let written = |text: Option<&str>| {
        let before = run.count(metric::CHECKPOINT_WRITTEN);
        text.into_iter().for_each(|text| world.send(0, text));
        run.checkpoint();
        run.count(metric::CHECKPOINT_WRITTEN) - before
    };
    let (full, idle, one) = (written(None), written(None), written(Some("7 2")));
    assert!(full > 10_000 && idle == 0 && one < 20, "{full}, {idle}, {one}");
    assert!((0..20).all(|_| written(Some("7 2")) == one));
    assert!(world.files.lock().len() < 16);

    let saved = |key: &str| world.checkpoints().find(key.as_bytes()).unwrap().pop();
    assert_eq!(saved("gone").unwrap().timer, T0 + SILENCE);
    world.set_clock(CLOSE);
    assert!(written(None) < 50);
    assert!(saved("gone").is_none());
    assert_eq!(Reader::new(&saved("7").unwrap().state).u64(), 44);
    run.kill();
    start(&world).drain().unwrap();
    let total: u64 = reports(&world).iter().map(|report| report["sum"].as_u64().unwrap()).sum();
    assert_eq!((reports(&world).len(), total), (1001, 2044));
}

#[test]
fn records_flow_while_the_store_is_slow_and_the_checkpoint_has_the_state_at_its_barrier() {
    // Long keys make more changes than may wait in memory.
    const KEYS: u64 = 4_000;
    let (mut world, slow, dead) = (world(1), Switch::default(), Switch::default());
    (world.options.budget.workers, world.options.emit_interval) = (1, Duration::from_secs(3600));
    let send_all = || (0..KEYS).for_each(|key| world.send(0, format!("{key:08000} 2")));
    let (hold, die) = (slow.holds("create all/state"), dead.causes("create all/checkpoint", Fault::DieAfter));
    let run = start_with(&world, move |step| [hold(step), die(step)][1]);
    send_all();
    run.catch_up();
    dead.set(true);
    run.control.checkpoint();
    wait_until(|| slow.is_on());
    send_all();
    world.send(0, "new 1");
    wait_until(|| run.gauge(metric::KEYS) == KEYS as i64 + 1 && run.count("read") == 2 * KEYS + 1);
    slow.set(false);
    run.join().unwrap_err();
    let sums = std::cell::Cell::new(0);
    let add = |saved: &[u8]| {
        sums.set(sums.get() + Reader::new(saved).u64());
        Ok(())
    };
    assert!(world.checkpoints().verify(add).unwrap().iter().all(|summary| summary.damage.is_none()));
    assert_eq!((sums.get(), &world.newest().positions["log/0"]), (2 * KEYS, &KEYS.to_string()));
}

#[test]
fn latest_is_pinned_at_the_first_start() {
    for keyed in [false, true] {
        let mut world = world(2);
        (world.options.start, world.options.keyed) = (Start::Latest, keyed);
        (0..2).for_each(|partition| world.send(partition, "before 1"));
        let dying = Switch::default();
        dying.set(true);
        start_with(&world, dying.causes("create all/checkpoint", Fault::DieAfter)).join().unwrap_err();
        world.send(1, "between 1");
        start(&world).drain().unwrap();
        assert_eq!(reports(&world), sums([("between", 1)]));
    }
}

#[test]
fn a_new_partition_is_read_and_becomes_a_unit_if_the_input_is_keyed() {
    for (keyed, units) in [(false, &["all"][..]), (true, &["all", "log/0", "log/1"])] {
        let mut world = world(1);
        world.options.keyed = keyed;
        let run = start(&world);
        run.catch_up();
        world.log.add_partition();
        world.send(1, "a 1");
        run.stop().unwrap();
        let newest = world.checkpoints().list().unwrap().into_iter().filter(|summary| summary.newest);
        assert_eq!(newest.map(|summary| summary.unit).collect::<Vec<_>>(), units);
        assert_eq!(world.checkpoints().find(b"a").unwrap()[0].unit, units[units.len() - 1]);
        world.send(1, "a 2");
        start(&world).drain().unwrap();
        assert_eq!(reports(&world), sums([("a", 3)]));
    }
}

#[test]
fn checkpoints_come_by_themselves() {
    let mut world = world(1);
    world.options.checkpoint_interval = Duration::from_millis(1);
    let run = start(&world);
    world.send(0, "a 1");
    world.set_clock(CLOSE);
    wait_until(|| reports(&world) == sums([("a", 1)]) && world.log.committed() == 1);
    run.stop().unwrap();
}

#[test]
fn a_sink_that_fails_ends_the_run_with_its_own_message() {
    for _ in 0..20 {
        let (mut world, broken) = (world(1), Switch::default());
        world.options.checkpoint_interval = Duration::ZERO;
        broken.set(true);
        let run = start_with(&world, broken.causes("write", Fault::Fail));
        world.send(0, "a 1");
        assert_eq!(run.join().unwrap_err().to_string(), "cannot write all");
    }
}
