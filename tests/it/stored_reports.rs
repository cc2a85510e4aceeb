//! Players' stored reports as input to the bounded jobs, alone and among heartbeats.

use std::fs;

use serde_json::{Value, json};

use crate::case;
use crate::support::job::{Job, folder_of, gzip, json_lines, lines};
use crate::support::{files, repository};

/// 2026-12-31 00:00 UTC.
const MIDNIGHT: i64 = 1_798_675_200_000;

/// Every line that the real players sent, as the collector stores it.
fn captured() -> Vec<String> {
    let mut stored = Vec::new();
    for file in files(repository("tests/cases/players")).iter().filter(|it| it.extension().unwrap() == "jsonl") {
        for request in fs::read_to_string(file).unwrap().lines() {
            let request: Value = serde_json::from_str(request).unwrap();
            let agent = &request["headers"]["user-agent"];
            let report = |line| json!({"cmcd": line, "received": request["arrival"], "user_agent": agent}).to_string();
            stored.extend(request["body"].as_str().unwrap().lines().map(report));
        }
    }
    stored
}

/// A view that plays from `start` for `ticks` half minutes.
fn view(id: &str, start: i64, ticks: i64) -> Vec<Value> {
    let report = |number: i64| {
        let time = start + if number < 2 { number * 500 } else { (number - 1) * 30_000 };
        let keys = ["e=ps,sta=s", "e=ps,sta=p", "e=t,sta=p"][number.min(2) as usize];
        json!({"cmcd": format!(r#"{keys},sid="{id}",sn={number},ts={time}"#), "received": time + 10})
    };
    (0..ticks + 2).map(report).collect()
}

#[test]
fn reports_among_heartbeats_give_the_results_of_each_alone_whether_sorted_or_not() {
    let reports = captured();
    let alone = case::configured(Job::backfill(folder_of([("a.gz", gzip(json_lines(&reports)))]).path())).run();
    assert_eq!((alone.count("read"), alone.count("reports"), alone.count("views_without_states")), (470, 47, 12));
    let letters = alone.dead_letters();
    assert!(letters.len() == 4 && letters.iter().all(|it| it["detail"].as_str().unwrap().contains("`enabledKeys`")));
    let mut expected = case::expected();
    expected.0.append(&mut alone.results().0);

    let mut mixed = [case::heartbeats(), reports.clone(), reports].concat();
    fastrand::Rng::with_seed(1).shuffle(&mut mixed);
    let source = folder_of(mixed.chunks(1000).enumerate().map(|(name, part)| (name.to_string(), json_lines(part))));
    case::configured(Job::backfill(&source)).run().results().assert_equal(&expected, "backfill");
    let sort = Job::sort(&source, 3).run();
    assert!(lines(&sort.sorted()).iter().all(|line| mixed.contains(line)), "the sorter changed a record");
    case::configured(Job::stats(sort.sorted())).run().results().assert_equal(&expected, "sort, then stats");
}

#[test]
fn a_player_without_states_is_logged_once() {
    let source = folder_of([("a", json_lines(captured()))]);
    let output = Job::backfill(&source).set("parallelism", 2).command().output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert_eq!(log.matches("reports no states").count(), 1, "{log}");
    assert!(log.contains("/systole.js"), "{log}");
}

#[test]
fn a_view_belongs_to_the_day_on_which_it_was_first_received() {
    let views = [view("before", MIDNIGHT - 900_000, 4), view("across", MIDNIGHT - 100, 40), view("after", MIDNIGHT, 4)];
    let all = views.concat();
    let (first, second): (Vec<_>, Vec<_>) = all.iter().partition(|it| it["received"].as_i64().unwrap() < MIDNIGHT);
    let source = folder_of([
        ("year=2026/month=12/day=30/a", json_lines(first)),
        ("year=2026/month=12/day=31/a", json_lines(second)),
    ]);
    let whole = Job::backfill(&source).run().results();
    for (day, ids) in [("2026-12-30", &["across", "before"][..]), ("2026-12-31", &["after"])] {
        let mut expected = whole.clone();
        expected.0.retain(|_, record| ids.contains(&record["session_id"].as_str().unwrap()));
        let dated = |job: Job| job.set("startDate", day).set("endDate", day).run();
        dated(Job::backfill(&source)).results().assert_equal(&expected, day);
        Job::stats(dated(Job::sort(&source, 2)).sorted()).run().results().assert_equal(&expected, day);
    }
}
