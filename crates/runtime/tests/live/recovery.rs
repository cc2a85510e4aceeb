//! Restarts, damage, and a second copy.

use systole_core::ErrorKind;
use systole_runtime::live::metric;
use systole_testkit::live::wait_until;

use super::*;

const LATER: i64 = T0 + 60_000;
const FENCED: &str = "another copy of this job is using the checkpoints in store/, so this one stops";

#[track_caller]
fn assert_fenced(run: Run) {
    let message = run.join().unwrap_err().to_string();
    assert!(message.starts_with(FENCED), "{message}");
}

/// Flips a bit of the last file whose key begins with `prefix`, and gives its location.
fn damage(world: &World, prefix: &str) -> String {
    let mut files = world.files.lock();
    let (key, bytes) = files.iter_mut().rfind(|(key, _)| key.starts_with(prefix)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    format!("store/{key}")
}

/// Deletes what an error says to delete.
fn follow_advice(world: &World, message: &str) {
    let places = message.split_once("or delete ").unwrap().1.split_once(" to ").unwrap().0;
    for place in places.split(" and ") {
        world.files.lock().retain(|key, _| !format!("store/{key}").starts_with(place));
    }
}

#[test]
fn a_timer_fires_after_a_restart_though_its_key_never_appears_again() {
    let mut world = world(1);
    world.send(0, "a 1");
    start(&world).stop().unwrap();
    world.set_clock(LATER);
    world.options.budget.workers = 5;
    start(&world).stop().unwrap();
    assert_eq!(reports(&world), sums([("a", 1)]));
}

#[test]
fn a_run_whose_clock_is_behind_keeps_the_watermark_and_outranks_the_run_before() {
    let world = world(1);
    world.set_clock(LATER);
    world.send(0, "a 1");
    let run = start(&world);
    run.checkpoint();
    // The versions of these writes are in no checkpoint.
    for sum in 2..20 {
        world.send(0, "a 1");
        wait_until(|| world.targets[SUMS].documents().values().any(|document| document["sum"] == sum));
    }
    run.kill();
    world.set_clock(T0);
    world.send(0, "a 100");
    start(&world).stop().unwrap();
    assert_eq!(world.targets[SUMS].documents()["a"]["sum"], 119);
    assert_eq!(world.newest().watermark, Some(LATER - LAG));
}

#[test]
fn output_appears_once_after_death_before_publishing_or_halfway_through_a_clean_up() {
    let deaths = [("create all/checkpoint", 0), ("delete all/checkpoint", 1), ("delete all/state", 1)];
    for (step, published) in deaths {
        let (world, dying) = (world(1), Switch::default());
        let run = start_with(&world, dying.causes(step, Fault::DieAfter));
        for _ in 0..4 {
            world.send(0, "a 2");
            run.checkpoint();
        }
        world.set_clock(LATER);
        dying.set(true);
        run.checkpoint();
        run.join().unwrap_err();
        assert_eq!(reports(&world).len(), published, "{step}");
        let run = start(&world);
        (0..3).for_each(|_| run.checkpoint());
        run.stop().unwrap();
        assert_eq!((reports(&world), world.files.lock().len()), (sums([("a", 8)]), 3), "{step}");
    }
}

#[test]
fn a_store_that_is_down_holds_checkpoints_up_and_costs_nothing() {
    let (world, down) = (world(1), Switch::default());
    let run = start_with(&world, down.causes("create", Fault::Fail));
    world.send(0, "a 1");
    run.catch_up();
    assert_eq!(run.control.not_ready(), None);
    down.set(true);
    run.control.checkpoint();
    wait_until(|| run.count(metric::CHECKPOINT_RETRIES) > 3);
    assert_eq!(run.control.not_ready(), Some("checkpoints are failing"));
    world.send(0, "a 2");
    world.set_clock(LATER);
    wait_until(|| !world.targets[PICKY].records().is_empty() && run.gauge(metric::CHECKPOINT_AGE) == 60_000);
    assert_eq!((reports(&world).len(), world.log.committed()), (0, 0));
    down.set(false);
    wait_until(|| run.control.not_ready().is_none());
    run.stop().unwrap();
    assert_eq!((reports(&world), world.log.committed()), (sums([("a", 3)]), 2));

    down.set(true);
    let failure = start_with(&world, down.causes("list", Fault::Fail)).join().unwrap_err();
    assert!(failure.to_string().starts_with("cannot list"), "at the start it fails at once");
}

#[test]
fn a_setting_that_no_longer_fits_is_named_and_stops_no_other_copy() {
    let mut world = world(1);
    world.options.fingerprint.insert("length".into(), "1".into());
    let first = start(&world);
    first.catch_up();
    world.options.keyed = true;
    let message = start(&world).join().unwrap_err().to_string();
    assert!(message.starts_with("the job is set for keyed input, but"), "{message}");
    world.options.keyed = false;
    world.options.fingerprint.insert("length".into(), "5".into());
    let failure = start(&world).join().unwrap_err();
    assert!(failure.to_string().starts_with("length is `5`, but the checkpoints in store/ were taken with `1`"));
    assert_eq!(failure.kind(), ErrorKind::Settings);
    first.stop().unwrap();
}

/// Two checkpoints of one key, with or without output between them.
fn two_checkpoints(with_output: bool) -> World {
    let mut world = world(1);
    world.options.emit_interval = std::time::Duration::from_secs(3600);
    let run = start(&world);
    world.send(0, "a 1");
    run.checkpoint();
    world.send(0, "a 2");
    world.send(0, if with_output { "broken" } else { "a 0" });
    run.checkpoint();
    run.kill();
    world
}

#[test]
fn a_damaged_checkpoint_is_passed_over_if_that_repeats_nothing() {
    let world = two_checkpoints(false);
    let file = damage(&world, "all/state");
    let damages: Vec<_> = world.checkpoints().verify(|_| Ok(())).unwrap().into_iter().map(|it| it.damage).collect();
    assert_eq!(damages, [None, None, Some(format!("{file} is damaged: it does not match its checksum"))]);
    start(&world).drain().unwrap();
    assert_eq!(reports(&world), sums([("a", 3)]));
}

#[test]
fn otherwise_the_damaged_file_is_named_with_advice_that_works() {
    for (with_output, rewindable, prefix) in
        [(true, true, "all/state"), (false, false, "all/state"), (false, true, "all/checkpoint")]
    {
        let mut world = two_checkpoints(with_output);
        world.options.rewindable = rewindable;
        let (file, before) = (damage(&world, prefix), world.files.lock().clone());
        let message = start(&world).join().unwrap_err().to_string();
        assert!(message.starts_with(&format!("cannot resume from checkpoint 3: {file} is damaged")), "{message}");
        assert!(message.contains("delete store/all/checkpoint-000000000003 to go on from checkpoint 2"), "{message}");
        assert_eq!((message.contains("are lost"), &*world.files.lock()), (!rewindable, &before));
        follow_advice(&world, &message);
        start(&world).drain().unwrap();
        assert_eq!(reports(&world), sums([("a", 3)]));
    }
}

#[test]
fn with_no_sound_checkpoint_the_advice_is_to_start_afresh() {
    let world = world(1);
    world.send(0, "a 1");
    start(&world).stop().unwrap();
    for _ in 0..2 {
        let run = start(&world);
        run.catch_up();
        run.kill();
    }
    world.files.lock().retain(|key, _| !key.contains("state"));
    let message = start(&world).join().unwrap_err().to_string();
    assert!(message.contains("is missing, and no earlier checkpoint is sound"), "{message}");
    follow_advice(&world, &message);
    start(&world).drain().unwrap();
    assert_eq!(reports(&world), sums([("a", 1)]));
}

#[test]
fn a_checkpoint_of_a_later_format_is_not_taken_for_damage() {
    let world = two_checkpoints(false);
    let head = format!("systole-checkpoint 3 {:016x}\n", xxhash_rust::xxh3::xxh3_64_with_seed(b"new", 3));
    world.files.lock().insert("all/checkpoint-000000000004".into(), (head + "new").into());
    let message = start(&world).join().unwrap_err().to_string();
    assert_eq!(message, "store/all/checkpoint-000000000004 is of format 3, but this release reads up to format 2");
}

#[test]
fn a_second_copy_takes_over_and_the_first_stops_however_far_behind_it_is() {
    // After four checkpoints, the number that the first copy wants is free again.
    for (keyed, checkpoints) in [(false, 0), (false, 4), (true, 0), (true, 4)] {
        let mut world = world(2);
        world.options.keyed = keyed;
        let first = start(&world);
        world.send(0, "a 1");
        first.checkpoint();
        let second = start(&world);
        second.catch_up();
        world.send(0, "a 2");
        world.set_clock(LATER);
        (0..checkpoints).for_each(|_| second.checkpoint());
        first.checkpoint();
        assert_fenced(first);
        second.stop().unwrap();
        start(&world).drain().unwrap();
        assert_eq!(reports(&world), sums([("a", 3)]));
    }
}

#[test]
fn of_two_copies_that_start_together_one_stops() {
    let (world, held) = (world(1), Switch::default());
    let first = start_with(&world, held.holds("create"));
    wait_until(|| held.is_on());
    let second = start(&world);
    second.catch_up();
    held.set(false);
    assert_fenced(first);
    second.stop().unwrap();
}

#[test]
fn a_copy_that_was_held_up_does_not_sweep_what_its_successor_has_staged() {
    let (world, sweeping, publishing) = (world(1), Switch::default(), Switch::default());
    let first = start_with(&world, sweeping.holds("sweep"));
    wait_until(|| sweeping.is_on());
    let second = start_with(&world, publishing.holds("publish"));
    world.send(0, "a 1");
    world.set_clock(LATER);
    second.catch_up();
    second.control.checkpoint();
    wait_until(|| publishing.is_on());
    sweeping.set(false);
    first.checkpoint();
    assert_fenced(first);
    publishing.set(false);
    second.stop().unwrap();
    assert_eq!(reports(&world), sums([("a", 1)]));
}
