//! Real players in Chromium: from a page, through `collect`, Kafka and `stats`, into OpenSearch.

mod figures;

use std::ffi::OsStr;
use std::process::Command;
use std::sync::Mutex;
use std::{fs, io};

use figures::{Playback, View};
use serde_json::{Value, json};

use crate::end_to_end::search_api;
use crate::support::live::{Live, Service};
use crate::support::servers::{free_port, opensearch, tool};
use crate::support::streams::Kafka;
use crate::support::stub::Request;
use crate::support::{Sandbox, eventually, repository};

/// Runs a script of this folder. One browser plays at a time, since video is costly.
#[track_caller]
fn in_browser(script: &str, arguments: &[&OsStr]) {
    static TURN: Mutex<()> = Mutex::new(());
    let script = repository("tests/it/players").join(script);
    let output = {
        let _turn = TURN.lock();
        Command::new(tool("browser")).arg(script).args(arguments).output().unwrap()
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Starts `collect`, and gives the port that players report to.
fn collect(sandbox: &Sandbox, target: &str) -> (Service, u16) {
    let port = free_port();
    let service = Service::of(sandbox.spawn(&[
        "collect",
        &format!("-DsourceEndpoint=cmcd://127.0.0.1:{port}"),
        &format!("-DtargetEndpoint={target}"),
        "-Dhttp.address=127.0.0.1:0",
    ]));
    service.until("the collector to be ready", || service.get("/readyz").0 == 200);
    (service, port)
}

fn documents_in_opensearch(prefix: &str) -> Vec<Value> {
    search_api("POST", &format!("/{prefix}_*/_refresh"), Value::Null);
    let answer = search_api("POST", &format!("/{prefix}_*/_search"), json!({"size": 10_000}));
    answer["hits"]["hits"].as_array().unwrap().iter().map(|hit| hit["_source"].clone()).collect()
}

/// `scenarios.cjs` plays, and `figures.rs` has the tolerances. `SYSTOLE_TEST_PLAYERS=dashjs.stall` narrows it down.
#[test]
fn three_players_get_the_figures_of_the_elements_own_events() {
    let kafka = Kafka::with_topics(&["players"], 2);
    let job = Live::new(Sandbox::new(), kafka.endpoint("players"))
        .set("flink.stream.initpos", "TRIM_HORIZON")
        .set("checkpointInterval", 5000)
        .set("emit.interval.millis", 1000)
        .set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", opensearch().port))
        .set("intervalStatsIndexName", "players");
    let (collector, port) = collect(&job.sandbox, &kafka.endpoint("players"));
    let stats = job.start(&[]);

    let url = format!("http://127.0.0.1:{port}/");
    let truth = job.sandbox.path("truth.json");
    let only = std::env::var_os("SYSTOLE_TEST_PLAYERS").unwrap_or_default();
    in_browser("scenarios.cjs", &[url.as_ref(), tool("players").as_ref(), truth.as_ref(), &only]);
    collector.stop();
    stats.stop();
    job.drain();

    let playbacks: Vec<Playback> = serde_json::from_value(job.sandbox.json("truth.json")).unwrap();
    let documents = documents_in_opensearch("players");
    let reports = job.reports();
    let mut differences = Vec::new();
    for playback in &playbacks {
        differences.extend(playback.differences("documents", |viewer| View::of_documents(&documents, viewer)));
        differences.extend(playback.differences("reports", |viewer| View::of_reports(&reports, viewer)));
    }
    assert!(!playbacks.is_empty() && differences.is_empty(), "{}", differences.join("\n"));
    assert_eq!(job.dead_letters(), [Value::Null; 0]);
}

/// `script.cjs` has the cases.
#[test]
fn the_script_reports_a_plain_element_in_valid_cmcd() {
    let sandbox = Sandbox::new();
    in_browser("script.cjs", &[sandbox.path("lines").as_ref()]);
    let lines = fs::read_to_string(sandbox.path("lines")).unwrap();
    assert!(lines.lines().count() > 50);
    for line in lines.lines() {
        let parsed = sfv::Parser::new(line).parse_dictionary_with_visitor(sfv::visitor::Ignored);
        assert!(parsed.is_ok(), "{line}: {parsed:?}");
    }
}

#[test]
fn the_script_is_served_in_under_4_kb_gzipped() {
    let sandbox = Sandbox::new();
    let (collector, port) = collect(&sandbox, "out");
    let mut request = Request::new("GET", "/systole.js", "");
    request.headers.insert("accept-encoding".into(), "gzip".into());
    let served = request.forward(port).body;
    assert!(served.len() < 4000, "{} bytes", served.len());
    let script = io::read_to_string(flate2::read::GzDecoder::new(&served[..])).unwrap();
    assert_eq!(script, fs::read_to_string(repository("crates/connectors/src/cmcd/systole.js")).unwrap());
    collector.stop();
}

#[test]
fn the_lines_in_the_docs_are_those_that_the_test_runs() {
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let page = unindented(&fs::read_to_string(repository("tests/it/players/page.js")).unwrap());
    let docs = fs::read_to_string(repository("docs/how-to/players.md")).unwrap();
    let blocks: Vec<_> = docs.split("```js\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(blocks.len() >= 7);
    for block in blocks {
        assert!(page.contains(&unindented(block)), "page.js lacks:\n{block}");
    }
}

/// `demo.cjs` has the steps.
#[test]
fn the_demos_video_is_played_stalled_broken_and_found_on_the_dashboard() {
    let sandbox = Sandbox::new();
    let demo = Service::of(sandbox.spawn(&["demo", "--live", "--sessions", "60", "--port", "0"]));
    let url = demo.url();
    eventually("the demo to be ready", || (demo.get("/readyz").0 == 200).then_some(()));
    in_browser("demo.cjs", &[url.as_ref()]);
    let output = demo.stop().stdout;
    assert!(output.contains(&format!("{url}demo/")), "{output}");
}
