//! Daily backfills add up to one backfill of all the days.

use std::collections::BTreeMap;

use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::job::{Job, Results, folder_of, json_lines};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;

/// A record, and when it arrived.
type Arrival = (i64, Value);

fn at(time: &str) -> i64 {
    format!("{time}Z").parse::<Timestamp>().unwrap().as_millisecond()
}

/// A heartbeat every three minutes of `minutes`, from a player whose clock is `off`.
fn session(sid: i64, start: &str, minutes: std::ops::Range<i64>, off: i64) -> Vec<Arrival> {
    let heartbeat = |minute: i64| {
        let sst = at(start) + off;
        let record = json!({"sid": sid, "vid": "v", "hbseq": minute / 3, "sst": sst, "st": minute * MINUTE, "ps": 1});
        (at(start) + minute * MINUTE, record)
    };
    minutes.step_by(3).map(heartbeat).collect()
}

/// The same from a player that reports in CMCD.
fn view(start: &str, minutes: i64) -> Vec<Arrival> {
    let report = |number: i64| {
        let time = at(start) + number * 3 * MINUTE;
        (time, json!({"cmcd": format!(r#"e=t,sid="{start}",sn={number},sta=p,ts={time}"#), "received": time}))
    };
    (0..minutes / 3).map(report).collect()
}

/// As Firehose writes them: an object has the records of 15 minutes, and lies under the day on which it was opened.
fn archive(sessions: &[Vec<Arrival>], timed_names: bool, week_years: bool) -> TempDir {
    let mut records = sessions.concat();
    records.sort_by_key(|record| record.0);
    let mut objects = BTreeMap::<i64, Vec<Value>>::new();
    for (time, record) in records {
        let open = objects.keys().next_back().copied().filter(|opened| time < opened + 15 * MINUTE);
        objects.entry(open.unwrap_or(time)).or_default().push(record);
    }
    folder_of(objects.into_iter().map(|(opened, records)| {
        let time = Timestamp::from_millisecond(opened).unwrap().in_tz("UTC").unwrap().datetime();
        let saturday = time + i64::from(6 - time.weekday().to_sunday_zero_offset()).days();
        let year = if week_years { saturday.year() } else { time.year() };
        let name =
            if timed_names { time.strftime("beats-1-%Y-%m-%d-%H-%M-%S-x").to_string() } else { opened.to_string() };
        (format!("year={year}/{}/{name}", time.strftime("month=%m/day=%d")), json_lines(records))
    }))
}

fn backfill(source: &TempDir, start: &str, end: &str) -> Job {
    Job::backfill(source).set("intervalLength", 60).set("startDate", start).set("endDate", end)
}

/// The results of a run for each day, of which no two may share a record, and the reasons of their dead letters.
fn daily(source: &TempDir, days: &[&str]) -> (Results, Vec<Value>) {
    let (mut all, mut reasons) = (BTreeMap::new(), Vec::new());
    for day in days {
        let job = backfill(source, day, day).run();
        for (id, record) in job.results().0 {
            assert!(all.insert(id.clone(), record).is_none(), "{id} is in two runs");
        }
        reasons.extend(job.dead_letters().iter().map(|letter| letter["reason"].clone()));
    }
    (Results(all), reasons)
}

fn everything(source: &TempDir) -> Results {
    Job::backfill(source).set("intervalLength", 60).run().results()
}

#[test]
fn sessions_at_borders_and_long_ones_are_each_whole_in_one_run() {
    let sessions = [
        session(1, "2020-02-24T23:59:00", 0..9, 0),
        // It lies in the object that the one before has opened.
        session(2, "2020-02-25T00:01:00", 0..9, 0),
        session(3, "2020-02-24T23:20:00", 0..9, HOUR),
        session(4, "2020-02-24T22:00:00", 0..30 * 60, 0),
        // It is resumed two days later, and runs on for longer than a day.
        session(5, "2020-02-24T10:00:00", 0..9, 0),
        session(5, "2020-02-24T10:00:00", 60 * 60..90 * 60, 0),
        view("2020-02-25T23:00:00", 27 * 60),
        session(6, "2020-02-27T12:00:00", 0..9, 0),
    ];
    for timed_names in [true, false] {
        let source = archive(&sessions, timed_names, false);
        let whole = everything(&source);
        assert_eq!(whole.reports().len(), sessions.len());
        let (results, reasons) = daily(&source, &["2020-02-24", "2020-02-25", "2020-02-26", "2020-02-27"]);
        results.assert_equal(&whole, format_args!("names with times: {timed_names}"));
        assert_eq!(reasons, [] as [Value; 0]);
    }
}

#[test]
fn repeats_and_open_pages_do_not_move_a_view_to_another_run_or_out_of_all() {
    let report = |time: i64, delay: i64, keys: String| {
        (time + delay, json!({"cmcd": format!(r#"sid="a",ts={time},{keys}"#), "received": time + delay}))
    };
    let video = |start: i64, first: i64, delay: i64| -> Vec<_> {
        let state =
            |(index, state)| report(start + index * 9000, delay, format!("e=ps,sn={},sta={state}", first + index));
        (0..).zip(["s", "p", "e"]).map(state).collect()
    };
    let (first, second) = (at("2020-02-24T23:58:00"), at("2020-02-26T12:00:00"));
    let ticks = (1..720).map(|tick| report(first + tick * 3 * MINUTE, 0, format!("e=t,sn={},sta=e", 2 + tick)));
    let records = [video(first, 0, 0), video(first, 0, 5 * MINUTE), ticks.collect(), video(second, 722, 0)];
    let source = archive(&records, true, false);
    let (results, _) = daily(&source, &["2020-02-24", "2020-02-25", "2020-02-26"]);
    assert_eq!(results.reports().len(), 2);
    results.assert_equal(&everything(&source), "daily runs");
}

#[test]
fn a_bound_that_the_user_has_set_cuts_a_session() {
    let source = archive(&[session(1, "2020-02-24T22:00:00", 0..30 * 60, 0)], true, false);
    let played = |job: Job| job.run().results().reports()[0]["playing_time"].as_i64().unwrap() / HOUR;
    assert_eq!(played(backfill(&source, "2020-02-24", "2020-02-24")), 29);
    assert_eq!(played(backfill(&source, "2020-02-24", "2020-02-24").set("sessionTTL", 24)), 25);
}

#[test]
fn the_days_around_new_year_are_found_under_either_kind_of_year() {
    let days = ["2024-12-27", "2024-12-28", "2024-12-29", "2024-12-30", "2024-12-31", "2025-01-01", "2025-12-29"];
    let sessions: Vec<_> =
        (0..).zip(days).map(|(sid, day)| session(sid, &format!("{day}T12:00:00"), 0..9, 0)).collect();
    for (timed_names, week_years) in [(true, true), (false, true), (false, false)] {
        let source = archive(&sessions, timed_names, week_years);
        let job = backfill(&source, "2024-12-27", "2025-01-01").run();
        assert_eq!((job.count("reports"), job.count("dead_letters")), (6, 0));
        let (results, reasons) = daily(&source, &["2024-12-29", "2025-12-29"]);
        assert_eq!((results.reports().len(), reasons.len()), (2, 0));
    }
}

#[test]
fn a_clock_that_is_days_off_gives_dead_letters_in_one_run() {
    let days = ["2020-02-23", "2020-02-24", "2020-02-25", "2020-02-26", "2020-02-27"];
    let mut sessions: Vec<_> =
        (0..).zip(days).map(|(sid, day)| session(sid, &format!("{day}T06:00:00"), 0..9, 0)).collect();
    sessions.push(session(10, "2020-02-25T12:00:00", 0..9, -48 * HOUR));
    sessions.push(session(11, "2020-02-25T12:00:00", 0..9, 48 * HOUR));
    for timed_names in [true, false] {
        let source = archive(&sessions, timed_names, false);
        let (results, reasons) = daily(&source, &days);
        assert_eq!((results.reports().len(), reasons), (5, vec![json!("wrong_clock"); 6]));
        backfill(&source, days[0], days[4]).run().results().assert_equal(&everything(&source), "one run of all days");
    }
}
