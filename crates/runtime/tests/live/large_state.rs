//! State beyond the memory limit, and checkpoints that are too large to restore at the start.

use systole_runtime::live::metric;
use systole_testkit::live::wait_until;

use super::*;

const KEYS: u64 = 3000;
const MEMORY: usize = 100_000;

/// A world whose keys have had a record each, and do not fit its memory.
fn large_world() -> World {
    let mut world = world(1);
    world.options.budget.memory = MEMORY;
    (0..KEYS).for_each(|key| world.send(0, format!("key{key} 3")));
    world
}

fn total(world: &World) -> (usize, u64) {
    (reports(world).len(), reports(world).iter().map(|report| report["sum"].as_u64().unwrap()).sum())
}

#[test]
fn keys_and_timers_move_to_the_disk_and_come_back() {
    let mut world = large_world();
    // A key is flushed as it first leaves memory. The second time, it waits for the stop.
    world.options.emit_interval = std::time::Duration::from_secs(3600);
    (0..KEYS).for_each(|key| world.send(0, format!("key{key} 4")));
    let run = start(&world);
    run.checkpoint();
    assert_eq!((run.gauge(metric::OPEN_KEYS), world.newest().open_keys), (KEYS as i64, KEYS));
    assert!(run.gauge(metric::KEYS_ON_DISK) > 2700 && run.gauge(metric::STATE_MEMORY) < MEMORY as i64 / 2);
    run.stop().unwrap();
    let flushed = world.targets[SUMS].documents();
    assert!(flushed.len() == KEYS as usize && flushed.values().all(|document| document["sum"] == 7));

    let run = start(&world);
    world.set_clock(T0 + 60_000);
    wait_until(|| run.gauge(metric::KEYS) == 0 && run.count(metric::CHECKPOINTS) == 0 && !run.control.is_starting());
    run.stop().unwrap();
    assert_eq!((total(&world), world.newest().bytes), ((KEYS as usize, 7 * KEYS), 0));
}

#[test]
fn a_restart_takes_records_and_checkpoints_before_it_has_read_all_state() {
    let mut world = large_world();
    start(&world).stop().unwrap();
    let (whole, parts) = (world.newest().bytes, world.files.lock().len());
    world.options.budget.workers = 3;
    world.send(0, "key7 10");
    let slowly = |step: &str| {
        if step.starts_with("get all/state") {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        Fault::None
    };
    let run = start_with(&world, slowly);
    wait_until(|| world.targets[SUMS].documents()["key7"]["sum"] == 13);
    run.checkpoint();
    assert!(parts > 50 && run.gauge(metric::STATE_TO_RESTORE) > 0);
    assert_eq!((run.gauge(metric::OPEN_KEYS), world.newest().open_keys), (KEYS as i64, KEYS));
    assert!(run.count(metric::CHECKPOINT_WRITTEN) < whole / 100);
    run.kill();
    start(&world).drain().unwrap();
    assert_eq!(total(&world), (KEYS as usize, 3 * KEYS + 10));
}

#[test]
fn a_restore_waits_for_a_store_that_is_down() {
    let (world, down) = (large_world(), Switch::default());
    start(&world).stop().unwrap();
    let outage = down.clone();
    let claimed = std::sync::Once::new();
    let fails = down.causes("get all/state", Fault::Fail);
    let run = start_with(&world, move |step| {
        if step.starts_with("create all/checkpoint") {
            claimed.call_once(|| outage.set(true));
        }
        fails(step)
    });
    wait_until(|| run.control.not_ready() == Some("the checkpoints cannot be read"));
    down.set(false);
    run.drain().unwrap();
    assert_eq!(total(&world), (KEYS as usize, 3 * KEYS));
}

#[test]
fn damage_that_is_found_after_the_start_ends_the_run_and_costs_no_older_checkpoint() {
    let world = large_world();
    start(&world).stop().unwrap();
    let sound = world.files.lock().clone();
    for (_, bytes) in world.files.lock().iter_mut().filter(|(key, _)| key.contains("state")) {
        bytes[0] ^= 1;
    }
    // The first ranges are read at the start, so those are put back.
    let first = world.checkpoints().list().unwrap().len();
    loop {
        let message = start(&world).join().unwrap_err().to_string();
        if message.starts_with("cannot restore all of the state: store/all/state-") {
            break;
        }
        let file = message.split_once("store/").unwrap().1.split_once(' ').unwrap().0;
        world.files.lock().insert(file.into(), sound[file].clone());
    }
    (0..4).for_each(|_| drop(start(&world).join().unwrap_err()));
    assert_eq!(world.checkpoints().list().unwrap().len(), first + 5);
    world.files.lock().extend(sound);
    start(&world).drain().unwrap();
    assert_eq!(total(&world), (KEYS as usize, 3 * KEYS));
}
