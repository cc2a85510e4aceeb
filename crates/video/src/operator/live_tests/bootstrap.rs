//! An archive, and then the stream.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use systole_core::{Collector, Counter, ErrorKind, Origin, Place, Result, Start};
use systole_testkit::live::wait_until;

use super::*;

/// How long a record may take to reach the archive.
const DELAY: i64 = 15 * MINUTE;

/// From a session's last heartbeat until it is forgotten.
const HORIZON: i64 = 9 * MINUTE + HOUR;

struct Object(String, Vec<String>);

impl Split for Object {
    fn name(&self) -> &str {
        &self.0
    }

    fn size(&self) -> u64 {
        self.1.len() as u64
    }

    fn read(&self, collector: &mut dyn Collector, _progress: &Counter) -> Result<()> {
        let origin = |at| Origin { source: &self.0, place: Place::Byte(at) };
        self.1.iter().zip(0..).try_for_each(|(text, at)| collector.record(text.as_bytes(), origin(at)))
    }
}

fn archive(world: &mut World, written: i64, texts: Vec<String>) {
    (world.archive_delay, world.options.deduplication_horizon) = (DELAY, Some(HORIZON));
    world.archive.push((Arc::new(Object(format!("object {}", world.archive.len()), texts)), written));
}

/// Three hours into the evening. The archive lacks the last ten minutes, and the stream has kept
/// the last forty. Gives what is still to come.
fn late_evening() -> (World, Results, Vec<SampleRecord>) {
    let (mut world, now) = (world(2), START + 3 * HOUR);
    let mut arrivals = evening();
    arrivals.retain(|arrival| arrival.text.ends_with('}'));
    let expected = Results::of_backfill(&world, arrivals.iter().map(|arrival| arrival.text.clone()));
    let to_come = arrivals.split_off(arrivals.partition_point(|arrival| arrival.time < now));
    for written in (START..=now - 10 * MINUTE).step_by(5 * MINUTE as usize) {
        let buffered = arrivals.iter().filter(|arrival| (written - 5 * MINUTE..written).contains(&arrival.time));
        archive(&mut world, written, buffered.map(|arrival| arrival.text.clone()).collect());
    }
    for SampleRecord { time, sid, text } in arrivals.into_iter().filter(|arrival| arrival.time >= now - 40 * MINUTE) {
        world.log.push(sid as usize % 2, time, text);
    }
    world.set_clock(now);
    (world, expected, to_come)
}

fn finish(world: &World, run: Run, to_come: &[SampleRecord]) -> Results {
    for SampleRecord { time, sid, text } in to_come {
        world.set_clock(*time);
        world.send(*sid as usize % 2, text);
    }
    run.drain().unwrap();
    Results::of(world)
}

#[test]
fn history_and_stream_together_equal_a_backfill_of_both() {
    for start_at in [Start::Earliest, Start::Latest, Start::At(START + 3 * HOUR - MINUTE)] {
        let (mut world, expected, to_come) = late_evening();
        world.options.start = start_at;
        let run = start(&world);
        wait_until(|| run.count(metric::CHECKPOINTS) > 0);
        run.checkpoint();
        assert!(run.count("duplicates") > 100, "the two overlap");
        assert!(run.gauge(metric::OPEN_KEYS) > 0 && run.gauge(metric::KEYS) < 60, "history is not kept");
        run.kill();
        // Once it is in a checkpoint, the archive is not read again.
        world.archive.clear();
        archive(&mut world, START, vec![beat_of(1000, 0, 0, 0)]);
        assert!(finish(&world, start(&world), &to_come) == expected, "{start_at:?}");
    }
}

#[test]
fn a_bootstrap_that_is_killed_before_its_checkpoint_is_done_again() {
    for step in ["write", "seal", "create all/state", "create all/checkpoint-000000000002"] {
        let (mut world, expected, to_come) = late_evening();
        world.options.start = Start::Latest;
        let dying = start_with(&world, move |name| if name.starts_with(step) { Fault::Die } else { Fault::None });
        dying.join().unwrap_err();
        assert_eq!(closed_sessions(&world), [0; 0]);

        let archive = std::mem::take(&mut world.archive);
        let failure = start(&world).join().unwrap_err();
        assert!(failure.to_string().contains("had not finished replaying its archive"), "{failure}");
        (world.archive, world.options.budget.workers) = (archive, 3);
        assert!(finish(&world, start(&world), &to_come) == expected, "{step}");
        assert_eq!(world.targets[2].staged(), 0);
    }
}

#[test]
fn a_session_that_may_be_running_stays_open_whatever_any_clock_says() {
    let (mut world, day) = (world(1), 24 * HOUR);
    // Two are long over, by their arrival. The clocks of the others are right, behind, ahead, and jump once.
    let over = vec![beat_of(1, 0, 0, 0), beat_of(2, day, 0, 0)];
    let running = [(3, 0), (4, -day), (5, day), (6, 0)];
    let beats = |sequence, age| running.map(|(sid, ahead)| beat_of(sid, ahead, sequence, age)).to_vec();
    let jump = beat_of(6, 0, 9, day);
    archive(&mut world, START - 2 * HOUR, over.clone());
    archive(&mut world, START, [beats(0, 0), vec![jump.clone()]].concat());
    world.set_clock(START + MINUTE);
    let run = start(&world);
    wait_until(|| run.count(metric::CHECKPOINTS) > 0);
    assert_eq!((closed_sessions(&world), world.newest().open_keys), (vec![1, 2], 4));

    beats(1, MINUTE).iter().for_each(|text| world.send(0, text));
    world.set_clock(CLOSE + MINUTE);
    run.stop().unwrap();
    let expected = Results::of_backfill(&world, [over, beats(0, 0), beats(1, MINUTE), vec![jump]].concat());
    assert_eq!(Results::of(&world), expected);
}

#[test]
fn a_stop_gives_a_bootstrap_up() {
    let (world, expected, to_come) = late_evening();
    let released = Arc::new(AtomicBool::new(false));
    let release = released.clone();
    let run = start_with(&world, move |step| {
        wait_until(|| !step.starts_with("write") || released.load(SeqCst));
        Fault::None
    });
    wait_until(|| run.control.not_ready() == Some("replaying the archive"));
    run.control.stop();
    wait_until(|| run.context.check().is_err());
    release.store(true, SeqCst);
    run.join().unwrap();
    assert!(finish(&world, start(&world), &to_come) == expected);
}

#[test]
fn keyed_input_takes_no_archive() {
    let mut world = world(1);
    world.options.keyed = true;
    archive(&mut world, START, Vec::new());
    assert_eq!(start(&world).join().unwrap_err().kind(), ErrorKind::Settings);
    assert!(world.files.lock().is_empty());
}
