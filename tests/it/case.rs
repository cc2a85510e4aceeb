//! The messy archive of `tests/cases/heartbeats`, down every path that must give its results.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::job::{Job, Results, folder_of, gzip, heartbeat, json_lines, lines};
use crate::support::{case, files, mmdb};

const HOUR: i64 = 3_600_000;
const FEBRUARY_25: i64 = 1_582_588_800_000;

pub(crate) fn input() -> PathBuf {
    case("input").into()
}

pub(crate) fn expected() -> Results {
    Results::read(Path::new(&case("expected")))
}

/// Gives `job` the settings that the expected results were computed with.
pub(crate) fn configured(job: Job) -> Job {
    job.set("intervalLength", "1,5").set("cdn.map.location", case("input/_cdn.csv"))
}

/// The archive's records that are heartbeats, as they were received.
pub(crate) fn heartbeats() -> Vec<String> {
    lines(&Job::sort(input(), 1).run().sorted())
}

fn expected_counts() -> Value {
    serde_json::from_slice(&fs::read(case("expected/counts.json")).unwrap()).unwrap()
}

fn assert_expected_counts(job: &Job) {
    for (name, count) in expected_counts().as_object().unwrap() {
        assert_eq!(&job.summary()[name], count, "{name}");
    }
}

/// A number that may be quoted.
fn number<T: std::str::FromStr<Err: std::fmt::Debug>>(value: &Value) -> T {
    value.to_string().trim_matches('"').parse().unwrap()
}

#[test]
fn backfill_matches_at_any_number_of_workers() {
    for workers in [1, 2, 7] {
        let job = configured(Job::backfill(input())).set("parallelism", workers).run();
        job.results().assert_equal(&expected(), format_args!("{workers} workers"));
        assert_expected_counts(&job);
        assert_eq!(job.count("spilled_bytes"), 0);
    }
}

#[test]
fn sort_then_stats_matches_at_any_number_of_buckets_and_workers() {
    for (buckets, workers) in [(1, 3), (4, 1), (16, 4)] {
        let sort = Job::sort(input(), buckets).run();
        let stats = configured(Job::stats(sort.sorted())).set("parallelism", workers).run();
        stats.results().assert_equal(&expected(), format_args!("{buckets} buckets, {workers} workers"));

        let counts = expected_counts();
        assert_eq!(sort.count("read"), counts["read"]);
        assert_eq!(stats.count("read"), sort.count("accepted"));
        assert_eq!(sort.count("dead_letters") + stats.count("dead_letters"), counts["dead_letters"]);
        for name in ["accepted", "duplicates", "intervals", "reports"] {
            assert_eq!(stats.count(name), counts[name], "{name}");
        }
    }
}

/// The sorter packs the archive into less than the smallest budget, so each record is given an
/// unknown field that no other has.
#[test]
fn results_are_the_same_when_the_budget_forces_spills() {
    let pad = |(index, line): (usize, &String)| format!(r#"{{"pad":"{index:02000}",{}"#, &line[1..]);
    let padded: Vec<_> = heartbeats().iter().enumerate().map(pad).collect();
    let source = folder_of(padded.chunks(700).enumerate().map(|(name, part)| (name.to_string(), json_lines(part))));
    let tight = |job: Job| {
        let job = job.set("memory.limit.mb", 8).run();
        assert!(job.count("spilled_bytes") > 0, "{}", job.summary());
        assert_eq!(files(job.path("out/spill")), [] as [PathBuf; 0]);
        job
    };

    let sort = tight(Job::sort(&source, 4));
    assert!(lines(&sort.sorted()) == lines(&Job::sort(&source, 4).run().sorted()), "spilling changed the sorted files");
    for (job, workers) in [(Job::backfill(&source), 1), (Job::backfill(&source), 3), (Job::stats(sort.sorted()), 2)] {
        let job = tight(configured(job).set("parallelism", workers));
        job.results().assert_equal(&expected(), format_args!("{workers} workers"));
        for name in ["accepted", "duplicates", "intervals", "reports"] {
            assert_eq!(job.count(name), expected_counts()[name], "{name}");
        }
    }
}

#[test]
fn each_sorted_file_is_in_order_and_holds_whole_sessions() {
    let sort = Job::sort(input(), 5).run();
    let mut homes = BTreeMap::new();
    for file in (1..=5).map(|bucket| sort.sorted().join(format!("{bucket}.gz"))) {
        let rank = |line: String| {
            let record: Value = serde_json::from_str(&line).unwrap();
            let time = (number::<f64>(&record["sst"]) + number::<f64>(&record["st"])) as i64;
            let session = (number::<i64>(&record["sid"]), record["vid"].as_str().unwrap().to_owned());
            (time, session, number::<i32>(&record["hbseq"]), line)
        };
        let ranks: Vec<_> = lines(&file).into_iter().map(rank).collect();
        assert!(ranks.len() > 100 && ranks.is_sorted(), "{}", file.display());
        for (_, session, ..) in ranks {
            assert_eq!(*homes.entry(session).or_insert_with(|| file.clone()), file);
        }
    }
    assert_eq!(lines(&sort.sorted()).len() as u64, sort.count("accepted"));
}

#[test]
fn the_sorter_keeps_bytes_and_copies_breaks_ties_and_writes_empty_buckets() {
    let ordered = [
        r#"{"sid":10,"vid":"z","sst":999.9,"st":"0.05"}"#,
        r#"{ "sid" : "9", "vid":"b", "sst":1e3, "unknown":[1.50,"\u00e9\/"], "evs":[] }"#,
        r#"{"sid":10,"vid":"Z","sst":1000,"hbseq":7}"#,
        r#"{"sid":10,"vid":"a","sst":1000,"hbseq":2,"an":"x"}"#,
        r#"{"sid":10,"vid":"a","sst":1000,"hbseq":2,"an":"x"}"#,
        r#"{"sid":10,"vid":"a","sst":1000,"hbseq":2,"an":"y"}"#,
        r#"{"sid":10,"vid":"a","sst":1000,"hbseq":10}"#,
        r#"{"sid":1,"vid":"a","sst":1,"st":1000}"#,
    ];
    let source =
        folder_of([("a", json_lines(ordered.iter().rev().map(|line| line.replace(r#""vid""#, "\r\n\"vid\""))))]);
    assert_eq!(lines(&Job::sort(&source, 1).run().sorted()), ordered);

    let sort = Job::sort(&source, 12).run();
    let mut names: Vec<_> = (1..=12).map(|bucket| sort.sorted().join(format!("{bucket}.gz"))).collect();
    names.sort();
    assert_eq!(files(sort.sorted()), [&names[..], &[sort.sorted().join("_SUCCESS")]].concat());
    assert!(names.iter().all(|name| fs::read(name).unwrap().starts_with(&[0x1f, 0x8b])));
    assert_eq!(lines(&sort.sorted()).len(), ordered.len());
}

#[test]
fn a_date_range_selects_sessions_by_their_start() {
    for (start, end, starts) in [
        ("2020-02-24", "2020-02-24", FEBRUARY_25 - 24 * HOUR..FEBRUARY_25),
        ("2020-02-24:23", "2020-02-25:00", FEBRUARY_25 - HOUR..FEBRUARY_25 + HOUR),
        ("2020-02-25", "", FEBRUARY_25..i64::MAX),
    ] {
        let mut wanted = expected();
        wanted.0.retain(|id, record| {
            let sst = record["sst"].as_i64().or_else(|| id.rsplit('@').next()?.parse().ok());
            starts.contains(&sst.unwrap())
        });
        let dated = |job: Job| job.set("startDate", start).set("endDate", end).run();
        let backfill = dated(configured(Job::backfill(input())));
        backfill.results().assert_equal(&wanted, format_args!("backfill from {start} to {end}"));
        assert!(backfill.count("filtered") > 0);

        let sort = dated(Job::sort(input(), 2));
        assert_eq!(sort.count("filtered"), backfill.count("filtered"));
        configured(Job::stats(sort.sorted())).run().results().assert_equal(&wanted, format_args!("sort from {start}"));
    }
}

#[test]
fn only_the_prefixes_from_the_start_to_the_session_ttl_are_read() {
    let day = |day: i64| (format!("year=2020/month=02/day={day}/a"), heartbeat(day, 0, 0).to_string());
    let source = folder_of([23, 24, 25, 27].map(day));
    for (ttl, days) in [(0, &[24][..]), (1, &[24, 25]), (48, &[24, 25]), (49, &[24, 25, 27])] {
        let dated = Job::sort(&source, 1).set("startDate", "2020-02-24").set("endDate", "2020-02-24");
        let wanted: Vec<_> = days.iter().map(|&sid| day(sid).1).collect();
        assert_eq!(lines(&dated.set("sessionTTL", ttl).run().sorted()), wanted, "sessionTTL {ttl}");
    }
}

#[test]
fn stats_reads_an_archive_that_was_never_sorted() {
    let job = configured(Job::stats(input())).run();
    job.results().assert_equal(&expected(), "unsorted");
    assert_expected_counts(&job);
}

/// Flink's sorter encodes each record anew: it drops unknown fields, renames aliases, quotes 64-bit
/// integers, and has a hash of its own.
#[test]
fn stats_reads_the_files_of_flinks_sorter() {
    let mut buckets = vec![String::new(); 4];
    for line in heartbeats() {
        let mut record: serde_json::Map<String, Value> = serde_json::from_str(&line).unwrap();
        record.retain(|name, _| name != "pver" && name != "caps");
        for (alias, name) in [("sves", "sevs"), ("evs", "sevs"), ("daid", "deviceAdID"), ("lt", "launchType")] {
            record.remove(alias).map(|value| record.insert(name.into(), value));
        }
        for name in ["sid", "bl", "cl", "pht"] {
            if let Some(value) = record.get_mut(name).filter(|value| value.is_number()) {
                *value = value.to_string().into();
            }
        }
        buckets[number::<usize>(&record["sid"]) % 3] += &json_lines([Value::from(record)]);
    }
    let source = folder_of(buckets.iter().zip(1..).map(|(text, name)| (format!("{name}.gz"), gzip(text))));
    configured(Job::stats(&source)).run().results().assert_equal(&expected(), "Flink's files");
}

#[test]
fn geo_ip_reaches_documents_and_reports() {
    let from = |sid, ip: &str, lat: f64| {
        let mut record = heartbeat(sid, 0, 1000);
        (record["ip"], record["lat"], record["long"]) = (ip.into(), lat.into(), 2.5.into());
        record
    };
    let records = [from(1, "203.0.113.7", 0.0), from(2, "2001:db8::1", 48.0), from(3, "10.0.0.1", 0.0)];
    let source = folder_of([
        ("heartbeats", json_lines(records).into_bytes()),
        ("_city.mmdb", mmdb::city()),
        ("_isp.mmdb", mmdb::isp()),
        ("_dma.csv", "\u{feff}code,name\r\n803,Los Angeles DMA\r\n".into()),
    ]);
    let results = Job::backfill(&source)
        .set("maxMindCityEndpoint", source.path().join("_city.mmdb").display())
        .set("maxMindISPEndpoint", source.path().join("_isp.mmdb").display())
        .set("dma.map.location", source.path().join("_dma.csv").display())
        .run()
        .results();

    let expected = json!({
        "1@viewer@1582538400000 1min": {
            "Country": "US", "State": "CA", "City": "Los Angeles", "Zip": "90009", "lat": "34.05", "long": "-118.24",
            "isp": "Example Cable", "ASN": 64500, "ASO": "Example Backbone", "dma_code": 803, "dma": "Los Angeles DMA",
        },
        "1@viewer@1582538430000": {
            "country": "US", "state": "CA", "city": "Los Angeles", "zip": "90009", "geolocation": "34.05 -118.24",
            "isp": "Example Cable", "asn": 64500, "aso": "Example Backbone", "dma_code": 803, "dma": "Los Angeles DMA",
        },
        "2@viewer@1582538400000 1min": {"Country": "GB", "State": "WSM", "lat": "48", "ip": null, "isp": null},
        "3@viewer@1582538430000": {"country": null, "isp": "NA", "geolocation": "0 2.5", "ip_address": "10.0.0.1"},
    });
    for (id, fields) in expected.as_object().unwrap() {
        for (name, value) in fields.as_object().unwrap() {
            assert_eq!(&results.0[id][name], value, "`{name}` of {id}");
        }
    }
}
