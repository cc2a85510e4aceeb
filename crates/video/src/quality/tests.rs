//! The monitor on the live engine, held against the documents that the engine delivers.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use systole_testkit::live as testing;
use systole_testkit::live::{Fault, Target, World, wait_until};

use super::sessions::SessionSource;
use super::table::{AHEAD, MAX_NAMES, SHOWN};
use super::*;
use crate::enrich::CdnMap;
use crate::operator::SessionOperator;
use crate::rules::IntervalLength;
use crate::sample;
use crate::wire::Wire;

const START: i64 = 1_741_978_800_000;
const BIG: i64 = (1 << 53) + 1;

/// The sink of one-minute documents. The longer interval comes first, and must not be the one that counts.
const MINUTES: usize = 1;

fn world() -> World {
    World::new(2, vec![Target::service(), Target::service(), Target::files(), Target::files()], 4 * MINUTE, START)
}

fn start(world: &World, monitor: &Monitor) -> testing::Run {
    let lengths = vec![IntervalLength::new(5), IntervalLength::new(1)];
    let rules = SessionRules {
        lengths,
        lifetime: i64::MAX,
        time_traveller: None,
        lag: 4 * MINUTE,
        closed_memory: 60 * MINUTE,
        custom_labels: Default::default(),
        redaction: Default::default(),
    };
    let cdn_map = Some(Arc::new(CdnMap::parse(&sample::cdn_map()).unwrap()));
    let enrichment = Arc::new(RwLock::new(Enrichment { cdn_map, ..Enrichment::default() }));
    let views = Mutex::new([(); 8].map(|()| world.checkpoints()).into_iter());
    let run = monitor.begin(&rules, enrichment.clone(), Box::new(move |_| Ok(views.lock().next().unwrap())), MINUTE);
    let operator =
        move || SessionOperator::new(rules.clone(), enrichment.clone(), true).probed(Some(MonitorProbe::new(&run)));
    world.start(Wire::new(0..=i64::MAX), operator, |_| Fault::None)
}

fn beat(sid: i64, vid: &str, sequence: i64, age: i64, more: Value) -> String {
    let mut beat = json!({"sid": sid, "vid": vid, "hbseq": sequence, "sst": START, "st": age, "ps": 1});
    beat.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
    beat.to_string()
}

/// Every figure that is not 0, by field, name, time and figure.
type ViewFigures = BTreeMap<(&'static str, String, i64, &'static str), i64>;

fn shown(quality: &Quality) -> ViewFigures {
    let groups = [("", std::slice::from_ref(&quality.total)), ("cdn", &quality.cdns), ("pt", &quality.platforms)];
    let mut figures = ViewFigures::new();
    for (field, it) in groups.into_iter().flat_map(|(field, all)| all.iter().map(move |series| (field, series))) {
        let names = ["viewers", "pd", "rbd", "starts", "vst", "vsf", "vpf"];
        let (failed, stalled) = (&it.start_failures, &it.rebuffering_ms);
        let columns = [&it.viewers, &it.play_ms, stalled, &it.starts, &it.startup_ms, failed, &it.playback_failures];
        for (figure, column) in names.into_iter().zip(columns) {
            let values = quality.times.iter().zip(column).filter(|(_, value)| **value != 0);
            let name = it.name.clone().unwrap_or_default();
            figures.extend(values.map(|(&time, &value)| ((field, name.clone(), time, figure), value)));
        }
    }
    figures
}

/// The same from the last version of each document that is `wanted`.
fn written(world: &World, wanted: impl Fn(i64, &Value) -> bool) -> ViewFigures {
    let mut figures = ViewFigures::new();
    for document in world.targets[MINUTES].documents().into_values() {
        let number = |name: &str| document[name].as_i64().unwrap_or(0).max(0);
        let (time, copied) = (number("intervalStartTS"), ["pd", "rbd", "vst", "vsf", "vpf"].map(|it| (it, number(it))));
        let values = copied.into_iter().chain([("viewers", 1), ("starts", number("vst").min(1))]);
        for (figure, value) in values.filter(|(_, value)| *value != 0 && wanted(time, &document)) {
            for field in ["", "cdn", "pt"] {
                let name = document[field].as_str().unwrap_or(if field.is_empty() { "" } else { "N/A" });
                *figures.entry((field, name.to_owned(), time, figure)).or_default() += value;
            }
        }
    }
    figures
}

/// Plays an evening, out of order, in which some players change their CDN and platform as they go.
fn play(world: &World, part: std::ops::Range<usize>, mut now_and_then: impl FnMut()) {
    let mut arrivals = sample::SampleEvening { seed: 5, sessions: 90, start: START }.arrivals();
    let mut rng = fastrand::Rng::with_seed(5);
    for arrival in &mut arrivals {
        arrival.time += if rng.u8(..10) == 0 { rng.i64(0..3 * MINUTE) } else { 0 };
        if arrival.sid % 7 == 0 && rng.bool() {
            arrival.text = arrival.text.replace("example.net", "example.org").replace("Roku", "Fire TV");
        }
    }
    arrivals.sort_by_key(|arrival| arrival.time);
    let tenth = arrivals.len().div_ceil(10);
    for (index, arrival) in arrivals.iter().enumerate().take(part.end * tenth).skip(part.start * tenth) {
        world.set_clock(arrival.time);
        world.send(index % 2, &arrival.text);
        if index % 25 == 0 {
            now_and_then();
        }
    }
}

/// Has every change written.
fn settle(world: &World, run: &testing::Run) {
    run.catch_up();
    wait_until(|| {
        let before = run.count("intervals");
        std::thread::sleep(5 * world.options.emit_interval);
        run.count("intervals") == before
    });
}

fn quality(monitor: &Monitor, world: &World) -> Quality {
    monitor.quality(&Filter::default(), world.now())
}

#[test]
fn the_figures_equal_the_last_version_of_each_document() {
    let (world, monitor) = (world(), Monitor::default());
    let run = start(&world, &monitor);
    play(&world, 0..8, || settle(&world, &run));
    let (documents, writes) = (world.targets[MINUTES].documents().len(), world.targets[MINUTES].records().len());
    assert!(writes > documents + documents / 10, "documents are written again: {documents} in {writes} writes");
    run.drain().unwrap();

    let all = quality(&monitor, &world);
    let first = all.times[0];
    assert_eq!((all.times.len(), all.cdns.len(), all.platforms.len()), (SHOWN, 4, 6));
    assert_eq!(shown(&all), written(&world, |time, _| time >= first));
    let filter = Filter { cdn: Some("Boreal".into()), platform: Some("Roku".into()) };
    let some = monitor.quality(&filter, world.now());
    assert_eq!(shown(&some), written(&world, |time, it| time >= first && it["cdn"] == "Boreal" && it["pt"] == "Roku"));
    assert!(some.total.viewers.iter().any(|&viewers| viewers > 0));
}

#[test]
fn after_a_crash_only_whole_intervals_are_shown() {
    let (world, monitor) = (world(), Monitor::default());
    let run = start(&world, &monitor);
    play(&world, 0..4, || run.catch_up());
    settle(&world, &run);
    run.checkpoint();
    let checkpoint = world.now();
    play(&world, 4..5, || run.catch_up());
    run.kill();
    let run = start(&world, &monitor);
    play(&world, 5..8, || run.catch_up());
    run.drain().unwrap();

    let quality = quality(&monitor, &world);
    let first = quality.times[0];
    // An interval of which the checkpoint has left every document unwritten is whole too.
    assert!((checkpoint - 5 * MINUTE..checkpoint + 5 * MINUTE).contains(&first), "{first}, {checkpoint}");
    assert_eq!(shown(&quality), written(&world, |time, _| time >= first));
}

#[test]
fn names_and_intervals_are_bounded_whatever_players_send() {
    let (world, monitor) = (world(), Monitor::default());
    world.set_clock(START + 400 * MINUTE);
    for sid in 0..100 {
        let platform = format!("{sid}{}", "é".repeat(500));
        world.send(0, beat(sid, "v", 0, 0, json!({"pt": platform, "sst": world.now()})));
        // Wrong clocks, a year apart.
        world.send(0, beat(sid, "wrong", 0, 0, json!({"sst": START + (sid - 50) * 525_600 * MINUTE + MINUTE})));
    }
    (0..400).for_each(|minute| world.send(1, beat(BIG, "long", minute, minute * MINUTE, json!({}))));
    start(&world, &monitor).drain().unwrap();

    let quality = quality(&monitor, &world);
    let newest = |series: &figures::Series| series.viewers[SHOWN - 1];
    assert_eq!((quality.times[SHOWN - 1], newest(&quality.total)), (world.now(), 100));
    assert_eq!((quality.platforms.len(), quality.platforms.iter().map(newest).sum::<i64>()), (MAX_NAMES + 1, 100));
    assert!(quality.platforms.iter().all(|series| series.name.as_ref().is_none_or(|name| name.len() <= 64)));
    assert_eq!(monitor.run.read().as_ref().unwrap().table.lock().intervals.len(), SHOWN + AHEAD);
}

#[test]
fn a_fast_clock_does_not_become_the_present_of_a_stream_that_is_behind() {
    let (world, monitor) = (world(), Monitor::default());
    (0..30).for_each(|sid| world.send(0, beat(sid, "v", 0, 0, json!({}))));
    world.send(0, beat(BIG, "fast", 0, 0, json!({"sst": START + 2 * MINUTE})));
    start(&world, &monitor).drain().unwrap();
    assert_eq!(monitor.quality(&Filter::default(), START + 3 * MINUTE).total.viewers, [30]);
}

#[test]
fn a_session_is_found_in_a_checkpoint_then_followed_and_kept_once_closed() {
    let (world, monitor) = (world(), Monitor::default());
    let find = |id: &str| monitor.sessions(&world.context(), &id.parse().unwrap(), world.now()).unwrap();
    let run = start(&world, &monitor);
    let stall = json!({"br": 800, "sevs": [{"st": 5000, "new": {"ps": 6}}, {"st": 8000, "new": {"ps": 1}}]});
    for (sid, vid) in [(BIG, "a@b"), (BIG - 1, "neighbour"), (BIG * 10, "longer"), (7, "one"), (7, "two")] {
        world.send(0, beat(sid, vid, 0, 1000, json!({"br": 3000, "an": "<b>"})));
    }
    settle(&world, &run);
    run.checkpoint();
    let found = find(&BIG.to_string());
    let [story] = &found[..] else { panic!("{} sessions", found.len()) };
    assert_eq!((&*story.sid, &*story.vid, story.source), ("9007199254740993", "a@b", SessionSource::Checkpoint));
    assert_eq!((&*story.labels["an"], story.startup_ms, story.outcome), ("<b>", Some(1000), None));
    assert_eq!((find("7").len(), find("7@two").len(), find("7@tw").len()), (2, 1, 0));

    world.send(0, beat(BIG, "a@b", 1, 20_000, stall));
    wait_until(|| find(&BIG.to_string())[0].heartbeats == 2);
    let story = serde_json::to_value(&find(&BIG.to_string())[0]).unwrap();
    let state = |age: i64, ps: u8| json!({"time": START + age, "ps": ps, "rebuffering": ps == 6});
    assert_eq!(story["states"], json!([state(1000, 1), state(5000, 6), state(8000, 1)]));
    assert_eq!(story["bitrates"], json!([{"time": START + 1000, "br": 3000}, {"time": START + 20_000, "br": 800}]));
    assert_eq!([&story["source"], &story["rebuffering_ms"]], [&json!("live"), &json!(3000)]);

    world.set_clock(START + 20 * MINUTE);
    run.checkpoint();
    let story = find(&(BIG - 1).to_string()).remove(0);
    assert_eq!((&*story.vid, story.source, story.outcome), ("neighbour", SessionSource::Closed, Some("eop")));
    run.stop().unwrap();
    assert!(["", " ", &"x".repeat(65)].iter().all(|id| id.parse::<SessionId>().is_err()));
    assert_eq!(" 5d2a ".parse::<SessionId>().unwrap().key(), Some("-4680709179287358187@5d2a"));
}

#[test]
fn checkpoints_that_cannot_be_read_are_not_tried_at_each_request() {
    let (copies, id, mut tries) = (SessionCopies::new(MINUTE), "7".parse().unwrap(), 0);
    for now in (0..10 * MINUTE).step_by(2000) {
        let unreadable = || {
            tries += 1;
            Err(systole_core::Error::failed("damaged"))
        };
        assert_eq!(copies.find(&id, now, unreadable).err().unwrap().to_string(), "damaged");
    }
    assert_eq!(tries, 3);
}
