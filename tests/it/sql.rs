//! `systole sql` on each kind of source and sink but FIWARE's, which `ngsi` has.

use std::ops::Range;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::{Value, json};

use crate::support::aws::{self, Bucket};
use crate::support::job::{gzip, json_lines};
use crate::support::live::Live;
use crate::support::streams::{self, Kafka, Kinesis};
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Sandbox, files, parse_lines, servers};

/// 2020-02-24T00:00:00Z.
const T0: i64 = 1_582_502_400_000;

/// Each of two sensors reads its second's number.
pub(crate) fn readings(seconds: Range<i64>) -> Vec<Value> {
    seconds.flat_map(|second| ["a", "b"].map(|id| json!({"id": id, "at": T0 + second * 1000, "n": second}))).collect()
}

/// What [`job`] makes of all the readings of these tens of seconds.
pub(crate) fn totals(tens: Range<i64>) -> Vec<Value> {
    let total = |id, ten: i64| {
        let start = format!("2020-02-24T00:{:02}:{:02}Z", ten / 6, ten % 6 * 10);
        json!({"id": id, "start": start, "total": ten * 100 + 45})
    };
    ["a", "b"].into_iter().flat_map(|id| tens.clone().map(move |ten| total(id, ten))).collect()
}

pub(crate) fn job(sandbox: Sandbox, source: impl std::fmt::Display) -> Live {
    Live::pipeline(&["sql"], sandbox, source)
        .set("schema", "id VARCHAR, at TIMESTAMP, n BIGINT")
        .set("time.field", "at")
        .set("window", "tumbling:10s")
        .set("query", "SELECT id, window_start AS start, sum(n) AS total FROM events GROUP BY 1, 2")
}

/// The results without their ids, which must be the ones that the manual gives.
fn identified(results: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let mut results: Vec<_> = results.into_iter().collect();
    for result in &mut results {
        let start = T0 + (result["total"].as_i64().unwrap() - 45) * 100;
        let id = format!("{}@{start}-{}#0", result["id"].as_str().unwrap(), start + 10_000);
        assert_eq!(result.as_object_mut().unwrap().remove("result_id"), Some(id.into()));
    }
    results.sort_by_key(Value::to_string);
    results
}

#[test]
fn files_in_any_order_are_checked_without_writing_and_a_rerun_replaces_their_results() {
    let job = job(Sandbox::new(), "in");
    let mut late = readings(0..15);
    late.reverse();
    job.put("in/1.gz", gzip(json_lines(readings(15..30))));
    job.put("in/2", format!("\u{feff}{}\r\njunk\n{{\"id\":\"a\",\"n\":1}}", json_lines(late)));
    let checked = job.run(&["check"]).succeeds().stdout;
    assert!(checked.contains("valid for `sql`") && checked.contains("in: 2 files"), "{checked}");
    assert!(!job.sandbox.path("out").exists());
    for parallelism in ["-Dparallelism=1", "-Dparallelism=3"] {
        job.spawn(&[parallelism]).wait().succeeds();
        assert_eq!(job.results(), totals(0..3));
    }
    let summary = job.summary();
    assert_eq!([&summary["read"], &summary["windows"], &summary["results"]], [62, 3, 6]);
    assert_eq!(summary["dead_letters_by_reason"], json!({"no_time": 1, "not_json": 1}));
}

#[test]
fn files_that_take_each_others_place_add_up_and_a_changed_query_replaces_their_results() {
    let job = job(Sandbox::new(), "in");
    for seconds in [0..30, 30..60] {
        job.put("in/1", json_lines(readings(seconds)));
        job.spawn(&[]).wait().succeeds();
    }
    assert_eq!(job.results(), totals(0..6));
    job.spawn(&["-Dquery=SELECT count(*) AS n FROM events"]).wait().succeeds();
    assert_eq!(job.results(), [totals(0..3), vec![json!({"n": 20}); 3]].concat());
}

#[test]
fn a_window_that_fails_over_files_fails_the_run_and_leaves_the_output_as_it_was() {
    let job = job(Sandbox::new(), "in");
    job.put("in/1", json_lines(readings(0..30)));
    job.spawn(&[]).wait().succeeds();
    let failed = job.spawn(&["-Dquery=SELECT 1 / (n - 25) FROM events"]).wait();
    failed.fails(1, &["the query failed on the window 2020-02-24T00:00:20Z/", "Divide by zero"]);
    assert_eq!(job.results(), totals(0..3));
}

#[test]
fn groups_sorts_joins_and_results_spill() {
    const ROWS: i64 = 20_000;
    let job = job(Sandbox::new(), "in").set("memory.limit.mb", 8).set("spill.dir", "spill");
    job.put("in/1", json_lines((0..ROWS).map(|n| json!({"id": format!("{n:0300}"), "at": T0, "n": n}))));
    for query in [
        "SELECT id, sum(n) AS n FROM events GROUP BY id",
        "SELECT id, n FROM events ORDER BY id DESC",
        "SELECT a.id, b.n FROM events a JOIN events b ON a.id = b.id",
    ] {
        job.spawn(&[&format!("-Dquery={query}")]).wait().succeeds();
        let results = job.results();
        assert_eq!(results.len() as i64, ROWS, "{query}");
        assert!(results.iter().zip(0..).all(|(it, n)| *it == json!({"id": format!("{n:0300}"), "n": n})), "{query}");
        assert_eq!(std::fs::read_dir(job.sandbox.path("spill")).unwrap().count(), 0);
    }
}

#[test]
fn a_unix_time_may_be_in_any_unit_in_a_column_of_any_type() {
    let seconds = T0 / 1000 + 1;
    let times = [json!(seconds), json!(seconds.to_string()), json!(T0), json!(T0 * 1000), json!(T0 * 1_000_000)];
    for kind in ["TIMESTAMP", "BIGINT", "DOUBLE", "VARCHAR"] {
        let job = job(Sandbox::new(), "in").set("schema", format!("id VARCHAR, at {kind}, n BIGINT"));
        job.put("in/1", json_lines(times.iter().map(|at| json!({"id": "a", "at": at, "n": "9"}))));
        job.spawn(&[]).wait().succeeds();
        assert_eq!(job.results(), totals(0..1)[..1], "{kind}");
    }
}

#[test]
fn a_wrong_query_fails_before_anything_is_reached_or_written() {
    let job = job(Sandbox::new(), "ngsi://127.0.0.1:0");
    for command in ["sql", "check"] {
        job.run(&[command, "-Dquery=SELECT total FROM events"]).fails(2, &["`query`", "No field named total"]);
        job.run(&[command, "-Dquery=COPY events TO 'copy.csv'"]).fails(2, &["only a SELECT"]);
    }
    assert_eq!(files(job.sandbox.path("")), [job.sandbox.path("clock")]);
}

#[test]
fn a_stop_and_a_kill_lose_no_open_window_and_a_late_record_can_be_replayed() {
    let job = job(Sandbox::new(), "in").watch();
    job.put("in/1", json_lines(readings(0..15)));
    let service = job.start(&[]);
    service.reaches("results_total", &[], 2.0);
    assert!(service.stop().stdout.contains("sql stopped after"));
    assert_eq!((job.results(), &job.summary()["open_keys"]), (totals(0..1), &json!(1)));

    assert!(job.run(&["check"]).succeeds().stdout.contains("the job resumes, with 1 open keys"));
    let verified = job.run(&["state", "verify"]).succeeds();
    assert!(verified.stdout.contains("tumbling:10s") && !verified.stderr.contains("unknown"), "{verified:?}");
    job.run(&["state", "show", "a"]).fails(1, &["the checkpoints of `sql`"]);
    job.spawn(&["-Dwindow=tumbling:20s"]).wait().fails(2, &["window is `tumbling:20s`", "`tumbling:10s`"]);
    job.run(&["stats", "-DintervalLength=1", "-DintervalStatsEndpoint=intervals"]).fails(2, &["another kind of job"]);

    for (name, seconds) in [("in/2", 15..27), ("in/3", 27..44), ("in/4", 44..46)] {
        let service = job.start(&[]);
        job.put(name, json_lines(readings(seconds)));
        service.reaches("records_read_total", &[], 1.0);
    }
    job.put("in/5", json_lines([readings(46..50), readings(3..4)].concat()));
    assert_eq!(job.drain()["dead_letters_by_reason"], json!({"late": 2}));
    assert_eq!(job.results(), totals(0..5));

    let again = job.set("sourceEndpoint", "dead-letters").set("source.watch", false).set("targetEndpoint", "again");
    again.spawn(&["-DdeadLetterEndpoint=dummy://"]).wait().succeeds();
    assert_eq!(again.summary()["accepted"], 2);
}

#[test]
fn kafka_to_kafka_with_a_partition_that_is_far_behind() {
    let kafka = Kafka::start();
    [("in", 2), ("out", 1)].into_iter().for_each(|(topic, count)| kafka.create(topic, count));
    let job = job(Sandbox::new(), kafka.endpoint("in")).set("targetEndpoint", kafka.endpoint("out"));
    for (partition, seconds) in [(0, 20..40), (1, 0..20)] {
        kafka.send("in", readings(seconds).iter().map(|reading| (partition, job.now(), reading.to_string())));
    }
    assert_eq!(job.drain()["accepted"], 80);
    let keyed = kafka.read("out", 0).into_iter().inspect(|(key, result)| assert_eq!(result["id"], **key));
    assert_eq!(identified(keyed.map(|(_, result)| result)), totals(0..4));
}

#[test]
fn kinesis_to_kinesis() {
    let kinesis = Kinesis::start();
    ["in", "out"].into_iter().for_each(|stream| kinesis.create(stream));
    let job = job(Sandbox::new(), "kinesis://in")
        .set("kpl.endpoint", kinesis.server.url())
        .set("targetEndpoint", "kinesis://out");
    kinesis.put("in", &readings(0..20));
    job.drain();
    assert_eq!(identified(kinesis.read("out")), totals(0..2));
}

#[test]
fn sqs_to_firehose() {
    let (url, runtime) = (servers::moto().url(), streams::runtime());
    let sqs = aws_sdk_sqs::Client::new(&aws::config(&url));
    let queue = runtime.block_on(sqs.create_queue().queue_name("readings").send()).unwrap().queue_url.unwrap();
    let message = sqs.send_message().queue_url(&queue).message_body(json_lines(readings(0..20)));
    runtime.block_on(message.send()).unwrap();
    let entries = |request: &Request| parse_lines(&request.body)[0]["Records"].as_array().cloned().unwrap_or_default();
    let firehose = Stub::start(move |request| {
        let answers = vec![json!({"RecordId": "id"}); entries(request).len()];
        Reply::new(200, json!({"FailedPutCount": 0, "RequestResponses": answers}))
    });
    let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &url).env("AWS_ENDPOINT_URL_FIREHOSE", &firehose.url());
    job(sandbox, "sqs://readings").set("targetEndpoint", "firehose://out").drain();
    let results = |entry: Value| parse_lines(&BASE64.decode(entry["Data"].as_str().unwrap()).unwrap());
    assert_eq!(identified(firehose.requests().iter().flat_map(entries).flat_map(results)), totals(0..2));
}

#[test]
fn s3_holds_the_source_the_results_and_the_open_windows() {
    let (bucket, sandbox) = (Bucket::fresh(), Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()));
    let job = job(sandbox, bucket.url("in")).watch();
    let job = job.set("targetEndpoint", bucket.url("out")).set("checkpointEndpoint", bucket.url("checkpoints"));
    bucket.put("in/1", json_lines(readings(0..15)));
    let service = job.start(&[]);
    service.reaches("results_total", &[], 2.0);
    service.stop();
    bucket.put("in/2", json_lines(readings(15..20)));
    assert_eq!(job.drain()["read"], 10);
    let mut results: Vec<_> = bucket.keys("out/results").iter().flat_map(|key| parse_lines(&bucket.get(key))).collect();
    results.sort_by_key(Value::to_string);
    assert_eq!(results, totals(0..2));
}

#[test]
fn opensearch_gets_each_result_under_its_id_in_the_index_of_its_window() {
    let stub = Stub::start(|request| {
        let items = vec![json!({"index": {"status": 201}}); parse_lines(&request.body).len() / 2];
        Reply::new(200, json!({"items": items}))
    });
    let job = job(Sandbox::new(), "in").set("targetEndpoint", format!("es://127.0.0.1:{}", stub.port));
    job.put("in/1", json_lines(readings(0..20)));
    job.spawn(&[]).wait().succeeds();
    let bulks = stub.requests().into_iter().filter(|request| request.target.starts_with("/_bulk"));
    let lines: Vec<_> = bulks.flat_map(|request| parse_lines(&request.body)).collect();
    let document = |pair: &[Value]| {
        assert_eq!(pair[0]["index"]["_index"], "results_2020.02.24");
        let mut document = pair[1].clone();
        document["result_id"] = pair[0]["index"]["_id"].clone();
        document
    };
    assert_eq!(identified(lines.chunks(2).map(document)), totals(0..2));
}

/// Two open sessions of NGSI rows. One is stored whole, and then as a change that adds a row.
#[test]
fn windows_of_version_1_give_their_results() {
    let job = Live::pipeline(&["sql"], Sandbox::new(), "ngsi://127.0.0.1:0")
        .set("ngsi.journal.missing", "ignore")
        .set("time.field", "observed_at")
        .set("window", "session:1m")
        .set("window.key", "entity_id")
        .set(
            "query",
            "SELECT service, entity_id, window_end, array_agg(value_number) AS n FROM events GROUP BY 1, 2, 3",
        );
    job.restore("sql-windows-v1");
    job.drain();
    let session = |id, end, n| json!({"service": "city", "entity_id": id, "window_end": end, "n": n});
    let expected = [
        session("urn:a", "2020-02-24T00:01:20Z", json!([1.5, 3.5])),
        session("urn:b", "2020-02-24T00:01:10Z", json!([2.5])),
    ];
    assert_eq!(job.results(), expected);
}
