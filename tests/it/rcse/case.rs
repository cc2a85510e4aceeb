//! The same files, however a day is run.

use std::process::Command;

use super::*;
use crate::support::aws::Bucket;
use crate::support::cluster::Cluster;
use crate::support::{records, servers};

#[test]
fn the_case_matches_regime_by_regime_and_every_line_is_accounted_for() {
    let sandbox = sandbox();
    for (day, counts) in DAYS.into_iter().zip([[16, 14, 1, 1], [12, 11, 1, 0]]) {
        for regime in REGIMES {
            rcse(&sandbox, &on(day, &format!("{regime} -Dparallelism=1"))).succeeds();
            let summary = sandbox.json("summary.json");
            let counted = ["read", "accepted", "filtered", "dead_letters"].map(|name| summary[name].as_u64().unwrap());
            assert_eq!(counted, if regime == "events" { counts } else { [0; 4] });
        }
        assert_day(&sandbox, day);
    }
    let letters = records(sandbox.path("dead-letters"));
    assert_eq!((letters.len(), letters[0]["reason"].as_str()), (1, Some("bad_integer")));
    assert!(letters[0]["raw"].as_str().unwrap().starts_with("20201006120000|not-a-number|"));
}

#[test]
fn a_repeated_day_gives_the_same_bytes_on_any_number_of_workers() {
    let sandbox = sandbox();
    rcse(&sandbox, "all --through 20201007 -Dparallelism=2").succeeds();
    assert_eq!(sandbox.json("summary.json")["days"], 2);
    let stage = contents(sandbox.path("stage"));
    for (day, workers) in [(DAYS[0], 3), (DAYS[1], 4)] {
        assert_day(&sandbox, day);
        rcse(&sandbox, &on(day, &format!("all -Dparallelism={workers}"))).succeeds();
        assert_day(&sandbox, day);
        assert!(contents(sandbox.path("stage")) == stage);
    }
    assert_eq!(records(sandbox.path("dead-letters")).len(), 1);
}

#[test]
fn the_case_matches_when_superseded_events_force_a_spill() {
    let sandbox = sandbox();
    let earlier = format!("20201001000000|99900000001||DM|1|1|2|||{}|9|x|y|z\r\n", "long".repeat(200));
    for day in DAYS {
        sandbox.write(&format!("input/TMD_earlier_{day}.csv"), earlier.repeat(30_000));
    }
    rcse(&sandbox, "all --through 20201007 -Dmemory.limit.mb=32 -Dparallelism=3 -Dspill.dir=spill").succeeds();
    DAYS.iter().for_each(|day| assert_day(&sandbox, day));
    assert!(sandbox.json("summary.json")["spilled_bytes"].as_u64().unwrap() > 0);
    assert_eq!(fs::read_dir(sandbox.path("spill")).unwrap().count(), 0);
}

/// A folder with made-up days, and the files that `model.py` expects of them.
fn modelled(seed: u32, subscribers: u32) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("rcse.conf", SETTINGS.replace("20201006", "20201230").replace("tac.csv", "stage/tac.csv"));
    let mut model = Command::new("python3");
    model.arg(repository("tests/it/rcse/model.py")).arg(sandbox.path(""));
    assert!(model.args([seed, subscribers].map(|number| number.to_string())).status().unwrap().success());
    sandbox
}

#[test]
fn awkward_days_give_what_a_plain_model_gives() {
    for (seed, subscribers) in [(1, 20), (2, 60), (3, 400)] {
        let sandbox = modelled(seed, subscribers);
        rcse(&sandbox, "all --through 20210102").succeeds();
        ["20201230", "20201231", "20210101", "20210102"].iter().for_each(|day| assert_day(&sandbox, day));
    }
}

#[test]
fn awkward_days_give_the_same_on_a_cluster() {
    let (sandbox, (cluster, _executors)) = (modelled(3, 400), Cluster::of_two(Sandbox::new));
    rcse(&sandbox, &format!("all --through 20210101 -Dcluster={}", cluster.url())).succeeds();
    // Either kind of run goes on from the tables of the other.
    rcse(&sandbox, &on("20210102", "all")).succeeds();
    ["20201230", "20201231", "20210101", "20210102"].iter().for_each(|day| assert_day(&sandbox, day));
}

#[test]
fn queries_that_spill_give_the_same() {
    let sandbox = modelled(4, 20_000);
    rcse(&sandbox, "all -Dmemory.limit.mb=32").succeeds();
    for regime in REGIMES {
        rcse(&sandbox, &on("20201231", &format!("{regime} -Dmemory.limit.mb=32"))).succeeds();
        let spilled = sandbox.json("summary.json")["spilled_bytes"].as_u64().unwrap();
        assert!(spilled > 0 || !["conf", "activeUsers"].contains(&regime), "{regime}");
    }
    assert_day(&sandbox, "20201231");
}

#[test]
fn the_files_of_encode_stand_in_for_the_key() {
    let sandbox = sandbox();
    sandbox.write("values", "\u{feff}99900000001\r\n\n 1\n#");
    assert_eq!(
        sandbox.run(&["encode", "values"]).succeeds().stdout,
        "C428E0E6BB5B3CEE06F838A3B59EB369,99900000001\n--- ERROR ---,\n7FD231D1CCF3C055, 1\nB30E57C8D946C62F,#\n"
    );
    sandbox.write("values", b"\xff\xfe#\0\r\0\n\0");
    assert_eq!(sandbox.run(&["encode", "values"]).succeeds().stdout, "B30E57C8D946C62F,#\n");
    sandbox.write("values", b"1\0\n\0");
    sandbox.run(&["encode", "values"]).fails(1, &["values:1: not a line of plain text"]);
    for (name, start) in [("msisdn", "999000000"), ("imsi", "0010100000000")] {
        // The last subscriber appears on the second day.
        sandbox.write("values", (1..=12).map(|number| format!("{start}{number:02}\n")).collect::<String>());
        sandbox.write(&format!("stage/{name}_encoded.csv"), sandbox.run(&["encode", "values"]).succeeds().stdout);
    }
    let sandbox = sandbox.env("CONFIG_ENCODINGKEY", "");
    sandbox.run(&["encode", "values"]).fails(2, &["`config.encodingKey` is not set"]);
    let failed = rcse(&sandbox, "all --through 20201007").fails(1, &["msisdn_encoded.csv has no code for a value"]);
    assert!(!failed.stderr.contains("99900000013"), "{failed:?}");
    assert_day(&sandbox, DAYS[0]);
}

#[test]
fn a_group_of_a_property_file_is_over_the_hocon_file_and_under_a_define() {
    let sandbox = sandbox().env("CONFIG_ENCODINGKEY", "").env("SECRET", KEY);
    fs::rename(sandbox.path("rcse.conf"), sandbox.path("site.conf")).unwrap();
    let properties = serde_json::json!([{"PropertyGroupId": "Daily", "PropertyMap": {
        "config.encodingKey": "${SECRET}", "stageFiles.stagePath": "group/",
        "config.maxDate": "no date", "config.maxDat": "1",
    }}]);
    sandbox.write("app.json", properties.to_string());
    let outcome = rcse(&sandbox, "all -f site.conf -f app.json -g Daily -Dconfig.maxDate=47121231").succeeds();
    assert!(outcome.stderr.contains("`config.maxDat` is ignored; did you mean `config.maxDate`?"), "{outcome:?}");
    assert_day(&sandbox, DAYS[0]);
    assert!(sandbox.path("group").exists() && !sandbox.path("stage").exists());
}

#[test]
fn the_example_file_is_checked_without_writing_and_then_runs() {
    let sandbox = Sandbox::new().env("CONFIG_ENCODINGKEY", KEY);
    copy("tests/cases/rcse", &sandbox, "tests/cases/rcse");
    copy("tests/cases/rcse/expected", &sandbox, "expected");
    let file = repository("conf/rcse.conf").display().to_string();
    let report = sandbox.run(&["check", "rcse", "-f", &file]).succeeds().stdout;
    assert!(report.contains("3 current codes") && !report.contains(KEY) && !sandbox.path("out").exists(), "{report}");
    let outcome = sandbox.run(&["rcse", "all", "-f", &file, "--through", DAYS[1]]).succeeds();
    assert!(!outcome.stderr.contains("warning"), "{}", outcome.stderr);
    for day in DAYS {
        fs::rename(sandbox.path("out/rcse").join(day), sandbox.path("out").join(day)).unwrap();
        assert_day(&sandbox, day);
    }
}

#[test]
fn a_date_in_the_environment_reaches_every_path() {
    let sandbox = sandbox();
    rcse(&sandbox, "all").succeeds();
    let sandbox = sandbox.env("CONFIG_PROCESSINGDATE", DAYS[1]);
    rcse(&sandbox, "all").succeeds();
    DAYS.iter().for_each(|day| assert_day(&sandbox, day));
}

/// The lines as Spark writes a data frame whose numbers are doubles, with every field in quotes.
fn from_spark(lines: &[&str], separator: &str, numbers: &[usize]) -> String {
    let quoted = |(index, field): (usize, &str)| {
        let is_number = numbers.contains(&index) && field.parse::<u64>().is_ok();
        format!("\"{}{}\"", field.replace("b2/eu", "b2|eu"), if is_number { ".0" } else { "" })
    };
    let line = |line: &&str| {
        let line = line.replace("\"b2|eu\"", "b2/eu");
        Vec::from_iter(line.split(separator).enumerate().map(quoted)).join(separator) + "\n"
    };
    lines.iter().map(line).collect()
}

#[test]
fn folders_of_parts_with_headers_quotes_and_decimals_give_what_the_clean_files_give() {
    let (cluster, _executors) = Cluster::of_two(|| Sandbox::new().env("CONFIG_ENCODINGKEY", KEY));
    for second_day in ["all".to_owned(), format!("all -Dcluster={}", cluster.url())] {
        let sandbox = sandbox();
        let header = Vec::from_iter((0..14).map(|column| format!("_c{column}"))).join("|");
        let events = contents(sandbox.path("input")).into_keys().filter(|name| name.ends_with(".csv"));
        for path in events.map(|name| format!("input/{name}")).chain(["tac.csv".into()]) {
            let text = fs::read_to_string(sandbox.path(&path)).unwrap();
            let mut lines = Vec::from_iter(text.lines().filter(|line| !line.is_empty()));
            let (header, separator, numbers): (_, _, &[usize]) = match path.as_str() {
                "tac.csv" => (lines.remove(0), ",", &[0, 1]),
                _ => (header.as_str(), "|", &[0, 1, 2, 4, 5, 6, 7]),
            };
            fs::remove_file(sandbox.path(&path)).unwrap();
            for (number, part) in lines.chunks(2).chain([&[][..]]).enumerate() {
                let part = from_spark(&[&[header], part].concat(), separator, numbers);
                sandbox.write(&format!("{path}/part-{number}"), part);
            }
            add_markers(&sandbox, &path);
        }
        rcse(&sandbox, "all").succeeds();
        let stderr = rcse(&sandbox, &on(DAYS[1], &second_day)).succeeds().stderr;
        DAYS.iter().for_each(|day| assert_day(&sandbox, day));
        assert!(!stderr.contains("warning"), "{stderr}");
        assert_eq!(records(sandbox.path("dead-letters")).len(), 1);
    }
}

#[test]
fn all_folders_may_be_on_s3() {
    let (bucket, sandbox) = (Bucket::fresh(), sandbox().env("AWS_ENDPOINT_URL_S3", &servers::s3().url()));
    bucket.put_all(contents(sandbox.path("input")).into_iter().map(|(name, bytes)| (format!("in/{name}"), bytes)));
    bucket.put("a 100%/tac.csv", fs::read(sandbox.path("tac.csv")).unwrap());
    let settings = SETTINGS.replace("\"input/", &format!("\"{}", bucket.url("in/")));
    let settings = settings.replace("stage/", &bucket.url("a 100%/")).replace("out/", &bucket.url("out/"));
    sandbox.write("rcse.conf", settings.replace("tac.csv", &bucket.url("a 100%/tac.csv")));
    rcse(&sandbox, &format!("all --through 20201007 -DdeadLetterEndpoint={}", bucket.url("dead"))).succeeds();
    rcse(&sandbox, &on(DAYS[1], "all")).succeeds();
    bucket.keys("out/").iter().for_each(|key| sandbox.write(key, bucket.get(key)));
    DAYS.iter().for_each(|day| assert_day(&sandbox, day));
    assert_eq!((bucket.keys("dead/dead-letters").len(), bucket.open_uploads().len()), (1, 0));
    rcse(&sandbox, &on("20201009", "conf")).fails(1, &["dm of 2020-10-09 is missing (s3://"]);
}
