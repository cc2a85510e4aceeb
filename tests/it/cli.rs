//! The command line: settings, messages, summaries and exit codes.

use std::process::Stdio;

use serde_json::json;

use crate::support::stub::{Reply, Stub};
use crate::support::{Outcome, Sandbox, case, eventually, files, records, repository};

/// A session that starts at 2020-02-24T10:00:30Z.
const HEARTBEAT: &str = r#"{"sid":1,"vid":"a","hbseq":0,"sst":1582538430000,"st":1000,"ps":1}"#;

const LOCAL: &str = "-D sourceEndpoint=in -D intervalLength=1 -D intervalStatsEndpoint=out";

/// A sandbox with one heartbeat in `in`, under the prefix of its day.
fn small() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in/year=2020/month=02/day=24/beats", HEARTBEAT);
    sandbox
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Runs a command with the settings of [`LOCAL`], and then `rest`.
fn local(sandbox: &Sandbox, command: &str, rest: &str) -> Outcome {
    sandbox.run(&words(&format!("{command} {LOCAL} {rest}")))
}

#[test]
fn the_summary_accounts_for_every_record() {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(case("input"), sandbox.path("in")).unwrap();
    let run = local(&sandbox, "backfill", "-D intervalLength=1,5 -D sessionStatsEndpoint=reports --summary new/s.json");
    let (stdout, summary) = (run.succeeds().stdout, sandbox.json("new/s.json"));
    for (name, count) in records(case("expected/counts.json"))[0].as_object().unwrap() {
        assert_eq!(&summary[name], count, "{name}");
    }
    assert_eq!(summary["status"], "done");
    let lines: Vec<_> = stdout.lines().map(|line| words(line).join(" ")).collect();
    for line in [
        "records read 4,850",
        "accepted 4,777",
        "duplicates 26",
        "unusable 47",
        "interval documents 2,167 in out",
        "session reports 154 in reports",
        "dead letters 47 in ./dead-letters",
        "not_json 36",
    ] {
        assert!(lines.contains(&line.to_owned()), "{line:?} is not in {stdout}");
    }
}

#[test]
fn what_firehose_failed_on_is_skipped_with_a_note() {
    let sandbox = small();
    for folder in ["beats-processing-failed", "errors/result=format-conversion-failed"] {
        sandbox.write(&format!("in/{folder}/2020/a"), r#"{"rawData":"e30="}"#);
    }
    let stderr = local(&sandbox, "backfill", "--summary s.json").succeeds().stderr;
    assert!(stderr.contains("are skipped: 2, the first is in/beats-processing-failed/2020/a"), "{stderr}");
    assert_eq!(sandbox.json("s.json")["read"], 1);
}

#[test]
fn a_property_file_may_have_any_line_ends_but_not_any_size() {
    let sandbox = small();
    sandbox.write("app.json", "// Ours.\r[{\"PropertyGroupId\": \"G\",\r\"PropertyMap\": {\"parallelism\": \"x\"}}]");
    local(&sandbox, "stats", "-f app.json").fails(2, &["app.json:3: `parallelism` = `x`"]);
    local(&sandbox, "stats", "-f /dev/zero").fails(2, &["/dev/zero", "over 16 MiB"]);
    sandbox.write("app.json", "[".repeat(1_000_000));
    local(&sandbox, "stats", "-f app.json").fails(2, &["app.json:1:", "nesting"]);
}

#[test]
fn wrong_settings_replace_the_summary_of_an_earlier_run() {
    let sandbox = small();
    local(&sandbox, "backfill", "--summary s.json").succeeds();
    local(&sandbox, "backfill", "--summary s.json -D intervalLength=x").fails(2, &["intervalLength"]);
    let summary = sandbox.json("s.json");
    assert_eq!(
        [&summary["summary_version"], &summary["command"], &summary["status"], &summary["read"]],
        [&json!(1), &json!("backfill"), &json!("failed"), &json!(0)]
    );
    assert!(summary["error"].as_str().unwrap().contains("intervalLength"));
}

#[test]
fn a_failed_run_replaces_the_summary_of_an_earlier_one() {
    let sandbox = small();
    local(&sandbox, "backfill", "--summary s.json").succeeds();
    local(&sandbox, "backfill", "--summary s.json -s 2021-03-01 -e 2021-03-01")
        .fails(1, &["no input in the date range", "year=2021/month=03/day=01/", "year=2021/month=03/day=02/"]);
    let summary = sandbox.json("s.json");
    assert_eq!(
        [&summary["status"], &summary["read"], &summary["dead_letters"]],
        [&json!("failed"), &json!(0), &json!(0)]
    );
}

#[test]
fn flags_beat_defines_which_beat_the_file() {
    let sandbox = small();
    let map = r#"{"sourceEndpoint": "${ARCHIVE}", "targetEndpoint": "a", "startDate": "2021-01-01", "parallelism": 3}"#;
    let file =
        format!("\u{feff}[{{\"PropertyGroupId\": \"Parameters\", \"PropertyMap\": {map},}}] // from Windows\r\n");
    sandbox.write("app.json", file.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let sandbox = sandbox.env("ARCHIVE", "in");
    sandbox.run(&words("sort -f app.json -s 2020-02-24:10 -D startDate=2022-01-01 -D targetEndpoint=b")).succeeds();
    assert_eq!(files(sandbox.path("b")), ["1.gz", "2.gz", "3.gz", "_SUCCESS"].map(|file| sandbox.path("b").join(file)));
    assert_eq!(records(sandbox.path("b")).len(), 1);
}

#[test]
fn wrong_usage_and_settings_exit_with_2_and_write_nothing() {
    let sandbox = small();
    sandbox.write("bad.json", "[\n  {\"PropertyGroupId\" \"A\"}]");
    let before = files(sandbox.path(""));
    for (rest, expected) in [
        ("--frobnicate", &["--frobnicate"][..]),
        ("-g Reprocess", &["--property-file"]),
        ("-f none.json", &["none.json", "No such file"]),
        ("-f bad.json", &["bad.json:2:22"]),
        ("-D parallelism", &["KEY=VALUE"]),
        ("-D intervalLength=soon", &["intervalLength", "soon", "minutes"]),
        ("-D intervalLength= -D intervalLenght=1", &["did you mean `intervalLength`", "`intervalLength` is not set"]),
        ("-D sourceEndpoint=${UNSET}", &["sourceEndpoint", "UNSET"]),
        ("-s 24.02.2020", &["--start-date", "24.02.2020", "2020-02-24"]),
        ("--end-date=", &["--end-date is empty"]),
        ("-D intervalStatsEndpoint=./in/out", &["intervalStatsEndpoint", "inside the source"]),
        ("-D sourceEndpoint=. -D intervalStatsEndpoint=_out", &["deadLetterEndpoint", "inside the source"]),
        ("--summary in", &["cannot write the summary to in"]),
    ] {
        assert_eq!(local(&sandbox, "backfill", rest).fails(2, expected).stdout, "");
    }
    assert_eq!(files(sandbox.path("")), before);
}

#[test]
fn a_password_reaches_no_output() {
    let (sandbox, cluster) = (small(), Stub::start(|_| Reply::new(401, "Unauthorized")));
    let login = format!("-D intervalStatsEndpoint=es://127.0.0.1:{} -D es.username=me", cluster.port);
    for (rest, code) in [
        (format!("{login} -D es.password=hunter2"), 1),
        (format!("{login} -D es.pasword=hunter2"), 2),
        (format!("{login} -D es.password:hunter2"), 2),
        (format!("-D intervalStatsEndpoint=es://me:hunter2@127.0.0.1:{}", cluster.port), 2),
    ] {
        for command in ["stats", "check"] {
            let outcome = local(&sandbox, command, &format!("-v {rest}")).fails(code, &[]);
            assert!(!format!("{outcome:?}").contains("hunter2"), "{outcome:?}");
        }
    }
}

#[test]
fn useless_runs_fail_and_doubtful_ones_succeed_with_a_warning() {
    let sandbox = small();
    sandbox.write("csv/beats", "sid,vid\n1,a\n");
    let refused = r#"{"dead_letter":1,"reason":"refused_by_sink","detail":"","origin":"","output":true,"raw":"{}"}"#;
    sandbox.write("refused/letters", refused);
    sandbox.write("mixed/letters", format!("{refused}\njunk"));
    sandbox.write("cdn.csv", "example..net,A\nexample.com,B\n");
    sandbox.write("dma.csv", "code,name\n");
    sandbox.write("seconds/beats", r#"{"sid":1,"vid":"v","sst":1700000000,"hbseq":0,"st":0,"ps":3}"#);
    for (source, cause) in [
        ("csv", "it is CSV, not JSON"),
        ("seconds", "every record is a dead letter"),
        ("refused", "refused holds only output that a sink refused"),
        ("mixed", "every record is filtered out or a dead letter"),
    ] {
        local(&sandbox, "stats", &format!("-D sourceEndpoint={source}")).fails(1, &[cause]);
    }
    for (command, rest, warning) in [
        ("stats", "-D cdn.map.location=cdn.csv", "`example..net` is no domain, so line 1 is taken for the header"),
        ("stats", "-D dma.map.location=dma.csv", "no rows below its header"),
        ("backfill", "-s 2020-02-24", "still running as expired"),
        ("stats", "-D endDate=2020-01-01", "`endDate` has no effect on `stats`"),
    ] {
        let stderr = local(&sandbox, command, rest).succeeds().stderr;
        assert!(stderr.contains(warning), "{stderr}");
    }
    let flink = "-q -D checkpointMode=EXACTLY_ONCE -D kpl.RecordTtl=1 -D targetEndpoint=x -s 2020-02-24 -e 2020-02-24";
    assert_eq!(local(&sandbox, "backfill", flink).succeeds().stderr, "");
}

#[test]
fn a_rerun_replaces_its_output_however_the_source_is_spelled() {
    let sandbox = small();
    local(&sandbox, "backfill", "").succeeds();
    local(&sandbox, "stats", "-D sourceEndpoint=file://./in/").succeeds();
    assert_eq!(records(sandbox.path("out")).len(), 1);
}

#[test]
fn check_tries_every_place_and_writes_nothing() {
    let sandbox = small();
    sandbox.write("cdn.csv", "domain,cdn\nexample.net,EXAMPLE\n");
    let before = files(sandbox.path(""));
    let verdicts = |outcome: Outcome| Vec::from_iter(outcome.stdout.lines().map(|line| words(line)[..2].join(" ")));
    let good = local(&sandbox, "check", "-D cdn.map.location=cdn.csv -D spill.dir=spill").succeeds();
    assert!(verdicts(good).iter().all(|line| line.starts_with("ok ")));
    let rest = "-D sourceEndpoint=none -D cdn.map.location=cdn.csv -D maxMindCityEndpoint=cdn.csv -D spill.dir=cdn.csv";
    assert_eq!(
        verdicts(local(&sandbox, "check", rest).fails(1, &["sourceEndpoint"])),
        [
            "ok settings",
            "FAILED sourceEndpoint",
            "ok intervalStatsEndpoint",
            "ok cdn.map.location",
            "FAILED maxMindCityEndpoint",
            "ok deadLetterEndpoint",
            "FAILED spill.dir",
        ]
    );
    assert_eq!(files(sandbox.path("")), before);
    assert!(["out", "spill", "dead-letters"].iter().all(|folder| !sandbox.path(folder).exists()));
}

#[test]
fn either_signal_stops_a_run_that_waits_for_a_sink() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        let (sandbox, cluster) = (small(), Stub::start(|_| Reply::new(503, "{}")));
        let line = format!("stats {LOCAL} -D intervalStatsEndpoint=es://127.0.0.1:{} --summary s.json", cluster.port);
        let running = sandbox.spawn(&words(&line));
        eventually("a request", || {
            assert!(!running.stderr().contains("panicked"), "{}", running.stderr());
            cluster.requests().pop()
        });
        running.signal(signal);
        running.wait().fails(1, &["interrupted"]);
        assert_eq!(sandbox.json("s.json")["status"], "interrupted");
    }
}

#[test]
fn closed_output_streams_do_no_harm() {
    let sandbox = small();
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let mut command = sandbox.command();
    command.args(words(&format!("stats {LOCAL}"))).stdout(closed()).stderr(closed());
    assert_eq!(command.status().unwrap().code(), Some(0));
    assert_eq!(records(sandbox.path("out")).len(), 1);
}

#[test]
fn help_lists_the_properties_of_its_command() {
    let help = |command| Sandbox::new().run(&[command, "--help"]).succeeds().stdout;
    let (sort, stats) = (help("sort"), help("stats"));
    assert!(sort.contains("gzip.level") && !sort.contains("intervalLength"), "{sort}");
    assert!(stats.contains("intervalStatsIndexName") && !stats.contains("gzip.level"), "{stats}");
}

#[test]
fn the_first_example_of_the_readme_runs() {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap().replace("\\\n", "");
    let example = readme.lines().find_map(|line| line.strip_prefix("systole ")).unwrap();
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(repository("tests"), sandbox.path("tests")).unwrap();
    sandbox.run(&words(example)).succeeds();
    assert!(!records(sandbox.path("out/reports")).is_empty());
}

#[test]
#[cfg(not(feature = "sql"))]
fn a_build_without_sql_says_which_commands_need_it() {
    Sandbox::new().run(&["rcse", "all", "-Dconfig.processingDate=20201007"]).fails(2, &["needs the feature `sql`"]);
    Sandbox::new().run(&["encode", "values"]).fails(2, &["needs the feature `sql`"]);
    for line in ["load -Dmode=full --dry-run", "table current out", "check load", "check -Dmode=full"] {
        Sandbox::new().run(&words(line)).fails(2, &["needs the feature `sql`"]);
    }
    for line in ["cluster scheduler", "sort -DsourceEndpoint=in -DtargetEndpoint=out -Dcluster=df://127.0.0.1:1"] {
        Sandbox::new().run(&words(line)).fails(2, &["needs the feature `sql`"]);
    }
}
