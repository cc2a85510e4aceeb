//! The taxi aggregate, on copies of its case.

use std::fs;
use std::os::unix::process::CommandExt;

use fastrand::Rng;

use crate::support::aws::Bucket;
use crate::support::job::gzip;
use crate::support::{Outcome, Sandbox, compressed, files, records, repository, servers, words};

const RUN: &str = "-D dimEndpoint=dim -D sourceEndpoint=input -D targetEndpoint=out -D date=20210310";
const OUTPUTS: [&str; 4] = ["stg1.csv", "stg2.csv", "final.csv", "counts.tsv"];
const LOGS: [&str; 3] = ["input/cdr.csv", "input/jarus_http.csv", "input/jarus_ssl.csv"];

/// The start of 2021-03-10 in Moscow.
const MIDNIGHT: i64 = 1_615_323_600;

/// The files of the case, by their paths in it.
fn case() -> Vec<(String, Vec<u8>)> {
    let root = repository("tests/cases/taxi");
    let entry =
        |file: std::path::PathBuf| (file.strip_prefix(&root).unwrap().display().to_string(), fs::read(file).unwrap());
    files(&root).into_iter().map(entry).collect()
}

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    case().iter().for_each(|(path, bytes)| sandbox.write(path, bytes));
    sandbox
}

fn taxi(sandbox: &Sandbox, more: &str) -> Outcome {
    sandbox.run(&words(format!("taxi --summary summary.json {RUN} {more}").trim()))
}

fn read(sandbox: &Sandbox, folder: &str) -> [String; 4] {
    OUTPUTS.map(|name| fs::read_to_string(sandbox.path(folder).join(name)).unwrap())
}

fn hit(unix: i64, subscriber: impl std::fmt::Display) -> String {
    format!("{unix}\t\t{subscriber}\t\t\t\t100\t1\t4G\tluna.example\t/\n")
}

fn sorted(texts: impl IntoIterator<Item = String>) -> String {
    let text: String = texts.into_iter().collect();
    let mut lines: Vec<_> = text.split_inclusive('\n').collect();
    lines.sort_unstable();
    lines.concat()
}

#[test]
fn the_case_matches_and_every_record_is_accounted_for() {
    let sandbox = sandbox();
    for workers in [1, 2, 5] {
        let outcome = taxi(&sandbox, &format!("-D parallelism={workers}")).succeeds();
        assert_eq!(read(&sandbox, "out"), read(&sandbox, "expected"));
        assert_eq!(fs::read_to_string(sandbox.path("out/_SUCCESS")).unwrap(), "{\"version\":1,\"files\":4}\n");
        assert_eq!(files(sandbox.path("out")).len(), 5);
        assert_eq!(outcome.stderr.matches("warning:").count(), 3, "{}", outcome.stderr);
        assert!(outcome.stdout.contains("unknown_service") && outcome.stdout.contains("out/final.csv"));

        let summary = sandbox.json("summary.json");
        let counts = ["read", "accepted", "filtered", "dead_letters"].map(|name| summary[name].as_u64().unwrap());
        assert_eq!(counts, [114, 76, 30, 8]);
        assert_eq!(summary["filtered_by_fate"]["unknown_service"], 11);
        let lines = read(&sandbox, "out").map(|text| text.lines().count());
        assert!(summary["groups"] == lines[1] && summary["totals"] == lines[2], "{summary}");

        // A rerun replaces them, and each says where its line is.
        let letters = records(sandbox.path("dead-letters"));
        assert_eq!(letters.len(), 8);
        for letter in letters {
            let (file, byte) = letter["origin"].as_str().unwrap().split_once(" byte ").unwrap();
            let text = fs::read_to_string(sandbox.path(file)).unwrap();
            assert_eq!(text[byte.parse().unwrap()..].lines().next(), letter["raw"].as_str());
        }
    }
}

#[test]
fn dictionaries_and_logs_may_be_as_windows_saves_them() {
    let sandbox = sandbox();
    let text = |file: &str| fs::read_to_string(sandbox.path(file)).unwrap().replace('\u{feff}', "");
    for (file, separator) in [("dim/phones.tsv", '\t'), ("dim/dim_host_jarus.csv", ';'), ("dim/region_bs.csv", ',')] {
        let saved = text(file).replace(separator, ";");
        sandbox.write(file, encoding_rs::WINDOWS_1251.encode(&saved).0);
    }
    sandbox.write("dim/ips.tsv", compressed::zip(&[("ips.tsv", text("dim/ips.tsv").as_bytes())]));
    for log in LOGS {
        sandbox
            .write(log, format!("\u{feff}{}", text(log)).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    }
    taxi(&sandbox, "").succeeds();
    assert_eq!(read(&sandbox, "out"), read(&sandbox, "expected"));
}

/// The case as Spark writes it with every field in quotes: each file is a folder of parts, with a header in each.
fn case_from_spark() -> Vec<(String, Vec<u8>)> {
    let mut all = Vec::new();
    for (path, bytes) in case() {
        let separator = match path.as_str() {
            "input/cdr.csv" => "|",
            "dim/dim_host_jarus.csv" => ";",
            "dim/region_bs.csv" => ",",
            "dim/phones.tsv" | "dim/ips.tsv" | "input/jarus_http.csv" | "input/jarus_ssl.csv" => "\t",
            _ => continue,
        };
        let quoted = |field: &str| {
            let is_number = !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
            format!("\"{}{}\"", field.replace('"', "\\\""), if is_number { ".0" } else { "" })
        };
        let text = String::from_utf8(bytes).unwrap().replace('\u{feff}', "");
        let lines = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
        let lines = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split(separator).map(quoted)).join(separator)));
        let header = Vec::from_iter((0..40).map(|column| format!("_c{column}"))).join(separator);
        for (number, part) in lines.chunks(lines.len().div_ceil(2)).chain([&[][..]]).enumerate() {
            let text = format!("{header}\n{}", part.join("\n"));
            all.push((format!("{path}/part-{number}"), if number == 1 { gzip(text) } else { text.into_bytes() }));
        }
        for (marker, text) in [("_SUCCESS", ""), (".part-0.crc", "crc"), ("_committed_1", "{}"), ("part-9", "")] {
            all.push((format!("{path}/{marker}"), text.into()));
        }
        all.push((format!("{path}_$folder$"), Vec::new()));
    }
    all
}

#[test]
fn folders_of_parts_with_headers_quotes_and_decimals_give_what_the_clean_files_give() {
    let (bucket, sandbox) = (Bucket::fresh(), sandbox().env("AWS_ENDPOINT_URL_S3", &servers::s3().url()));
    case_from_spark().iter().for_each(|(path, bytes)| sandbox.write(&format!("spark/{path}"), bytes));
    bucket.put_all(case_from_spark());
    for (root, out) in [("spark/".to_owned(), "local"), (bucket.url(""), "s3")] {
        let root = root.trim_end_matches('/');
        taxi(&sandbox, &format!("-DdimEndpoint={root}/dim -DsourceEndpoint={root}/input -DtargetEndpoint={out}"))
            .succeeds();
        assert_eq!(read(&sandbox, out), read(&sandbox, "expected"));
        assert_eq!(sandbox.json("summary.json")["filtered_by_fate"]["header"], 9);
    }
}

#[cfg(feature = "sql")]
#[test]
fn folders_of_parts_are_read_on_a_cluster() {
    let (sandbox, (cluster, _executors)) = (sandbox(), crate::support::cluster::Cluster::of_two(Sandbox::new));
    case_from_spark().iter().for_each(|(path, bytes)| sandbox.write(&format!("spark/{path}"), bytes));
    taxi(&sandbox, &format!("-DdimEndpoint=spark/dim -DsourceEndpoint=spark/input -Dcluster={}", cluster.url()))
        .succeeds();
    assert_eq!(read(&sandbox, "out"), read(&sandbox, "expected"));
}

#[test]
fn numbers_that_a_spreadsheet_has_rounded_are_named() {
    let sandbox = sandbox();
    sandbox.write(LOGS[1], hit(MIDNIGHT, "7.9E+10"));
    taxi(&sandbox, "").succeeds();
    let letters = records(sandbox.path("dead-letters"));
    let letter = letters.iter().find(|letter| letter["reason"] == "rounded_number").unwrap();
    assert!(letter.to_string().contains("the subscriber's number is in scientific notation"), "{letter}");

    sandbox.write("dim/phones.tsv", "A\tB\t7,00011E+10\nA\tC\t7,00012E+10\nA\tD\t0707\n");
    taxi(&sandbox, "").fails(1, &["cannot use dim/phones.tsv: in 2 lines", "a spreadsheet has rounded"]);
}

#[test]
fn a_file_in_a_binary_format_fails_the_run_and_names_it() {
    for file in ["dim/phones.tsv", LOGS[0]] {
        let sandbox = sandbox();
        sandbox.write(file, b"Obj\x01\x04\x16avro.schema");
        taxi(&sandbox, "").fails(1, &[file, "it is Avro"]);
    }
}

#[test]
fn another_date_does_not_go_to_the_folder_of_the_files_date() {
    let sandbox = sandbox().env("DAY", "20210310");
    let group =
        r#"{"date": "${DAY}", "targetEndpoint": "out/${DAY}", "dimEndpoint": "dim", "sourceEndpoint": "input"}"#;
    sandbox.write("app.json", format!(r#"[{{"PropertyGroupId": "Taxi", "PropertyMap": {group}}}]"#));
    sandbox.run(&words("taxi -f app.json")).succeeds();
    sandbox.run(&words("taxi -f app.json -Ddate=20210311")).fails(2, &["targetEndpoint", "a path of 20210310"]);
    assert_eq!(read(&sandbox, "out/20210310"), read(&sandbox, "expected"));
}

#[test]
fn a_week_is_its_seven_days_put_together() {
    let (sandbox, mut rng) = (sandbox(), Rng::with_seed(1));
    let hits: String = (0..3000).map(|_| hit(MIDNIGHT + rng.i64(-3 * 86_400..6 * 86_400), rng.u8(..9))).collect();
    sandbox.write(LOGS[1], hits);
    let calls = fs::read_to_string(sandbox.path(LOGS[0])).unwrap();
    sandbox.write(
        LOGS[0],
        (7..16).map(|day| calls.replace("20210310", &format!("202103{day:02}")) + "\n").collect::<String>(),
    );
    let daily = |day| {
        taxi(&sandbox, &format!("-D date=202103{day:02}")).succeeds();
        read(&sandbox, "out")
    };
    let days: Vec<_> = (8..15).map(daily).collect();
    taxi(&sandbox, "-D date=20210308 -D days=7").succeeds();
    for (stage, week) in read(&sandbox, "out")[..3].iter().enumerate() {
        assert!(days.iter().all(|day| !day[stage].is_empty()));
        assert!(*week == sorted(days.iter().map(|day| day[stage].clone())), "{}", OUTPUTS[stage]);
    }
}

#[test]
fn a_large_file_is_cut_up_and_spilled_and_comes_out_sorted() {
    let (sandbox, mut rng) = (sandbox(), Rng::with_seed(1));
    let (mut hits, mut events) = (String::new(), Vec::new());
    for _ in 0..120_000 {
        let (second, start) = (rng.i64(0..86_400), rng.choice(["", "+7900", "id-", "790055500001"]).unwrap());
        let subscriber = format!("{start}{}", rng.u16(..5000));
        hits += &hit(MIDNIGHT + second, &subscriber);
        let time = format!("{:02}{:02}{:02}", second / 3600, second / 60 % 60, second % 60);
        events.push(format!("{subscriber}\t20210310{time}\tЛуна\t-99\tСеверный край\t1\n"));
    }
    LOGS.iter().zip(["", &hits, ""]).for_each(|(log, text)| sandbox.write(log, text));
    taxi(&sandbox, "-D memory.limit.mb=8 -D parallelism=2 -D spill.dir=spill").succeeds();
    assert!(sandbox.json("summary.json")["spilled_bytes"].as_u64() > Some(0));
    let spilled = read(&sandbox, "out");
    assert!(spilled[0] == sorted(events) && spilled[1] == sorted([spilled[1].clone()]));
    assert_eq!(spilled[2], "20210310\tЛуна\t1\t-99\tСеверный край\t120000\n");

    sandbox.write(LOGS[1], gzip(hits));
    taxi(&sandbox, "").succeeds();
    assert!(read(&sandbox, "out") == spilled);
}

#[test]
fn gaps_are_true_when_the_clocks_are_put_back() {
    let sandbox = sandbox();
    // In Berlin, 00:00 UTC was 02:00, and so was 01:00 UTC.
    let hits = [0, 50, 70, 121].map(|minutes| hit(1_635_638_400 + 60 * minutes, 7)).concat();
    sandbox.write(LOGS[1], hits);
    taxi(&sandbox, "-D date=20211031 -D time_zone=Europe/Berlin -D online_trips=windows").succeeds();
    let [events, groups, ..] = read(&sandbox, "out");
    assert_eq!(events.lines().map(|line| &line[10..14]).collect::<Vec<_>>(), ["0200", "0210", "0250", "0301"]);
    assert_eq!(groups, "7\t20211031\tЛуна\t-99\tСеверный край\t1\t1\t2\n");
}

#[test]
fn a_failed_run_leaves_the_earlier_output() {
    let sandbox = sandbox();
    taxi(&sandbox, "").succeeds();
    let unchanged = || {
        assert_eq!((read(&sandbox, "out"), files(sandbox.path("out")).len()), (read(&sandbox, "expected"), 5));
    };
    let dictionaries = ["dim/phones.tsv", "dim/dim_host_jarus.csv", "dim/ips.tsv", "dim/region_bs.csv"];
    for file in LOGS.iter().chain(&dictionaries) {
        fs::rename(sandbox.path(file), sandbox.path("away")).unwrap();
        taxi(&sandbox, "-D calls=both").fails(1, &[file, "no such file"]);
        sandbox.run(&words(&format!("check {RUN}"))).fails(1, &["cannot use"]);
        fs::rename(sandbox.path("away"), sandbox.path(file)).unwrap();
        unchanged();
    }
    for bad in ["date=20210230", "date=2021-03-10", "date=99991231", "days=0", "time_zone=Mars/Olympus", "calls=all"] {
        let (key, value) = bad.split_once('=').unwrap();
        taxi(&sandbox, &format!("-D {bad}")).fails(2, &[key, value]);
    }

    // Stage 1 is the one file that is larger than this.
    let mut command = sandbox.command();
    let limit = libc::rlimit { rlim_cur: 4096, rlim_max: 4096 };
    // SAFETY: `setrlimit` is a bare system call, which is safe between fork and exec.
    unsafe { command.pre_exec(move || Ok(_ = libc::setrlimit(libc::RLIMIT_FSIZE, &limit))) };
    let output = command.args(words(&format!("taxi {RUN} -D calls=both"))).output().unwrap();
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("stg1.csv"),
        "{output:?}"
    );
    unchanged();

    sandbox.write(LOGS[0], &gzip(fs::read(sandbox.path(LOGS[0])).unwrap())[..200]);
    taxi(&sandbox, "").fails(1, &[LOGS[0]]);
    assert_eq!(sandbox.json("summary.json")["status"], "failed");
    unchanged();
}

#[test]
fn input_of_no_use_gives_empty_stages_and_a_warning() {
    let sandbox = sandbox();
    let warns = |more: &str, words: &str| {
        let stderr = taxi(&sandbox, more).succeeds().stderr;
        assert!(stderr.lines().any(|line| line.contains("NOT ONE RECORD") && line.contains(words)), "{stderr}");
    };
    warns("-D date=20200101", "none is of 20200101; check `date`");
    assert_eq!(read(&sandbox, "out").map(|text| text.lines().count()), [0, 0, 0, 24]);
    sandbox.write("dim/region_bs.csv", "");
    warns("-D min_call=9999", "min_call");
    warns("", "region_bs.csv");
    sandbox.write(LOGS[1], [-2, -1, 0].map(|second| hit(MIDNIGHT + second, 1)).concat());
    warns("", "2 of 3 are not of 20210310, so check `date`; of the rest, none");
    sandbox.write(LOGS[0], format!("a,b,c\n{}\n", "|".repeat(3 << 20)));
    warns("", "with `|` between fields");
    assert_eq!(sandbox.json("summary.json")["dead_letters_by_reason"]["too_long"], 1);
    assert!(read(&sandbox, "out")[3].contains("cdr.csv\tmalformed\t2\n"));
    LOGS.iter().for_each(|log| sandbox.write(log, ""));
    warns("", "are empty");
}

#[test]
fn a_rerun_without_events_fails_and_leaves_the_earlier_output() {
    let sandbox = sandbox();
    taxi(&sandbox, "").succeeds();
    taxi(&sandbox, "-D date=20200101").fails(1, &["out is left as it was", "check `date`"]);
    for text in ["", "junk\n"] {
        LOGS.iter().for_each(|log| sandbox.write(log, text));
        taxi(&sandbox, "").fails(1, &["out is left as it was"]);
    }
    assert_eq!(read(&sandbox, "out"), read(&sandbox, "expected"));
    taxi(&sandbox, "-D targetEndpoint=new").fails(1, &["malformed"]);
}

#[test]
fn the_example_file_is_checked_without_writing_and_then_runs() {
    let (sandbox, file) = (sandbox(), repository("conf/taxi.json").display().to_string());
    let run = |command| sandbox.run(&[vec![command, "-f", &file], words(RUN)].concat()).succeeds();
    let checked = run("check");
    assert!(checked.stdout.contains("valid for `taxi`") && checked.stdout.contains("4 towers"), "{}", checked.stdout);
    assert!(!checked.stderr.contains("unknown property") && !sandbox.path("out").exists());
    run("taxi");
    assert_eq!(read(&sandbox, "out"), read(&sandbox, "expected"));
}

#[test]
fn all_folders_may_be_on_s3() {
    let (bucket, sandbox) = (Bucket::fresh(), sandbox().env("AWS_ENDPOINT_URL_S3", &servers::s3().url()));
    bucket.put_all(case());
    // Long unused fields make a file that is read in several ranges.
    let calls = fs::read_to_string(sandbox.path(LOGS[0])).unwrap();
    bucket.put(LOGS[0], calls.replace("x{1}", &"x".repeat(90_000)));
    let keys = [("dim", "dim"), ("source", "input"), ("target", "out"), ("deadLetter", "dead")];
    let places = keys.map(|(key, folder)| format!("-D {key}Endpoint={}", bucket.url(folder))).join(" ");
    let outputs = || OUTPUTS.map(|name| String::from_utf8(bucket.get(&format!("out/{name}"))).unwrap());

    taxi(&sandbox, &format!("{places} -D date=20200101")).succeeds();
    assert_eq!(outputs()[0], "");
    taxi(&sandbox, &places).succeeds();
    assert_eq!(outputs(), read(&sandbox, "expected"));
    assert_eq!((bucket.keys("out/").len(), bucket.open_uploads().len()), (5, 0));
    assert!(!bucket.keys("dead/").is_empty());
    let elsewhere = format!("{places} -D sourceEndpoint={}", bucket.url("none"));
    taxi(&sandbox, &elsewhere).fails(1, &["none/cdr.csv: no such file"]);
}
