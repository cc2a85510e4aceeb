//! The main job on servers: an archive in SeaweedFS, documents in OpenSearch, reports in moto's Firehose.

use std::collections::BTreeMap;
use std::fs;

use aws_sdk_firehose::types::{CompressionFormat, ExtendedS3DestinationConfiguration};
use serde_json::{Value, json};

use crate::support::aws::{self, Bucket};
use crate::support::stub::Request;
use crate::support::{Sandbox, case, files, parse_lines, records, repository, servers, sessions, words};

#[track_caller]
pub(crate) fn search_api(method: &str, target: &str, body: Value) -> Value {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let reply = Request::new(method, target, body).forward(servers::opensearch().port);
    let answer = serde_json::from_slice(&reply.body).unwrap();
    assert!((200..300).contains(&reply.status), "{method} {target}: {answer}");
    answer
}

/// Every hit of `query` in the indices of `prefix`, with its version.
fn hits(prefix: &str, query: Value) -> Vec<Value> {
    search_api("POST", &format!("/{prefix}_*/_refresh"), Value::Null);
    let search = json!({"size": 10_000, "version": true, "query": query});
    let mut answer = search_api("POST", &format!("/{prefix}_*/_search"), search);
    serde_json::from_value(answer["hits"]["hits"].take()).unwrap()
}

pub(crate) fn all_hits(prefix: &str) -> Vec<Value> {
    hits(prefix, json!({"match_all": {}}))
}

fn search_endpoint() -> String {
    format!("-D intervalStatsEndpoint=es://127.0.0.1:{}", servers::opensearch().port)
}

/// Makes a delivery stream, and gives the bucket that it delivers to.
fn delivery_stream(name: &str) -> Bucket {
    let url = servers::moto().url();
    let bucket = Bucket::create(&url, name);
    let destination = ExtendedS3DestinationConfiguration::builder()
        .compression_format(CompressionFormat::Uncompressed)
        .role_arn("arn:aws:iam::123456789012:role/firehose")
        .bucket_arn(format!("arn:aws:s3:::{name}"));
    let create = aws_sdk_firehose::Client::new(&aws::config(&url)).create_delivery_stream().delivery_stream_name(name);
    bucket.block_on(create.extended_s3_destination_configuration(destination.build().unwrap()).send()).unwrap();
    bucket
}

/// Asserts that the records are the expected ones, each once, but for what changes from run to run.
#[track_caller]
fn assert_same(found: impl IntoIterator<Item = Value>, expected: &[Value], id: &str) {
    let mut missing: BTreeMap<_, _> = expected.iter().map(|record| (record[id].to_string(), record)).collect();
    for mut record in found {
        record.as_object_mut().unwrap().retain(|name, _| name != "lastupdatets" && name != "kdaVer");
        assert_eq!(Some(&record), missing.remove(&record[id].to_string()));
    }
    assert_eq!(missing.keys().next(), None, "{} are missing", missing.len());
}

/// The case's results for one-minute intervals and the dates in `conf/preprocess.json`.
fn expected() -> (Vec<Value>, Vec<Value>) {
    let [mut intervals, mut reports] =
        ["intervals", "reports"].map(|name| records(case(&format!("expected/{name}.jsonl.gz"))));
    let dates = 1_582_502_400_000..1_582_675_200_000;
    intervals.retain(|it| it["intervalLength"] == 1 && dates.contains(&it["sst"].as_i64().unwrap()));
    reports.retain(|it| it["start_time"].as_str().unwrap().starts_with("2020-02-2"));
    assert_eq!(reports.len(), 150);
    (intervals, reports)
}

/// Each of these queries gives the right answer only if its field has the right type.
fn assert_types(intervals: &[Value]) {
    let mapping = search_api("GET", "/sessions_2020.02.24/_mapping", Value::Null);
    let fields = &mapping["sessions_2020.02.24"]["mappings"]["properties"];
    for (kind, names) in [
        ("date", "timestamp lastupdatets intervalStartTS sst eos"),
        ("ip", "ip"),
        ("keyword", "id an cdn lat"),
        ("long", "sid bits"),
        ("double", "rbr br"),
        ("boolean", "lv"),
    ] {
        words(names).iter().for_each(|name| assert_eq!(fields[name]["type"], kind, "{name}"));
    }
    let text = |document: &Value, name: &str| document[name].as_str().unwrap_or_default().to_owned();
    let finds = |query: Value, is_wanted: &dyn Fn(&Value) -> bool| {
        let wanted = intervals.iter().filter(|document| is_wanted(document)).count();
        assert!((1..intervals.len()).contains(&wanted), "{query} tells nothing");
        assert_eq!(hits("sessions", query.clone()).len(), wanted, "{query}");
    };
    let low_half =
        |it: &Value| text(it, "ip").strip_prefix("203.0.113.").is_some_and(|last| last.parse::<u8>().unwrap() < 128);
    finds(json!({"term": {"ip": "203.0.113.0/25"}}), &low_half);
    finds(json!({"term": {"an": "Silent League"}}), &|it| it["an"] == "Silent League");
    for field in ["timestamp", "intervalStartTS"] {
        let query = json!({"range": {field: {"gte": "2020-02-25T00:00:00Z||+30m"}}});
        finds(query, &|it| &*text(it, "timestamp") >= "2020-02-25T00:30:00");
    }
}

#[test]
fn the_files_in_conf_run_one_after_the_other_and_as_one_backfill() {
    let s3 = servers::s3().url();
    let (archive, work) = (Bucket::create(&s3, "archive.example.com"), Bucket::create(&s3, "work.example.com"));
    archive.put_all(files(case("input")).iter().map(|file| {
        let key = file.strip_prefix(case("input")).unwrap().display();
        (format!("heartbeats/{key}"), fs::read(file).unwrap())
    }));
    work.put("maps/cdn.csv", fs::read(case("input/_cdn.csv")).unwrap());
    let delivered = delivery_stream("example-session-reports");
    let sandbox =
        Sandbox::new().env("AWS_ENDPOINT_URL_S3", &s3).env("AWS_ENDPOINT_URL_FIREHOSE", &servers::moto().url());
    std::os::unix::fs::symlink(repository("conf"), sandbox.path("conf")).unwrap();
    let (search, both) =
        (search_endpoint(), "-f conf/preprocess.json -f conf/reprocess.json -g Preprocess -g Reprocess");
    let (intervals, reports) = expected();

    let checked = sandbox.run(&words(&format!("check {both} {search}"))).succeeds().stdout;
    assert!(checked.contains("OpenSearch 3.") && checked.contains("the delivery stream is active"), "{checked}");
    assert_eq!((work.keys(""), all_hits("sessions")), (vec!["maps/cdn.csv".into()], vec![]));

    sandbox.run(&words("sort -f conf/preprocess.json -g Preprocess")).succeeds();
    assert_eq!(work.keys("sorted/").len(), 16 + 1);

    let mut seen = Vec::new();
    for command in ["stats -f conf/reprocess.json -g Reprocess".to_owned(), format!("backfill {both}")] {
        sandbox.run(&words(&format!("{command} {search} --summary summary.json"))).succeeds();
        let counts = &sandbox.json("summary.json")["delivered_by_sink"];
        assert_eq!([&counts["intervals-1min"], &counts["reports"]], [intervals.len(), reports.len()]);

        let hits = all_hits("sessions");
        assert_same(hits.iter().map(|hit| hit["_source"].clone()), &intervals, "id");
        for hit in &hits {
            let day = hit["_source"]["timestamp"].as_str().unwrap()[..10].replace('-', ".");
            assert!(hit["_id"] == hit["_source"]["id"] && hit["_index"] == format!("sessions_{day}"), "{hit}");
        }
        let versions = hits.iter().map(|hit| hit["_version"].as_u64().unwrap());
        assert!(versions.min().unwrap() >= 1 << 62, "no version comes from the clock");

        let new: Vec<_> = delivered.keys("").into_iter().filter(|key| !seen.contains(key)).collect();
        assert_same(new.iter().flat_map(|key| parse_lines(&delivered.get(key))), &reports, "report_id");
        seen.extend(new);
    }
    assert_types(&intervals);
    assert_eq!(work.open_uploads(), [""; 0]);
}

#[test]
fn a_real_cluster_keeps_newer_documents_and_the_users_template_and_refuses_what_does_not_fit() {
    let fields = json!({"an": {"type": "integer"}, "sst": {"type": "long"}, "pd": {"type": "keyword"}});
    let own = json!({"index_patterns": ["faults_*"], "mappings": {"properties": fields}});
    search_api("PUT", "/_template/of-the-user", own);
    let backfill = |input: String| {
        let sandbox = Sandbox::new();
        sandbox.write("in/beats", input);
        let line = format!(
            "backfill -D sourceEndpoint=in -D intervalLength=1 -D intervalStatsIndexName=faults -D parallelism=1 \
             -D es.flush.size.mb=8 --summary summary.json {}",
            search_endpoint()
        );
        sandbox.run(&words(&line)).succeeds();
        sandbox
    };
    backfill(sessions(1, |_| None));
    let mapping = search_api("GET", "/faults_2020.02.24/_mapping", Value::Null);
    let kind = |field| &mapping["faults_2020.02.24"]["mappings"]["properties"][field]["type"];
    assert_eq!(["sst", "pd", "eos", "ip", "vid"].map(kind), ["long", "keyword", "date", "ip", "keyword"]);
    let newer = format!("/faults_2020.02.24/_doc/1@v@1582538400000?version_type=external&version={}", i64::MAX);
    search_api("PUT", &newer, json!({"sid": 1, "cdn": "newer"}));
    // Together these are more than the server takes at once, and each label is more than it can index.
    let sandbox = backfill(sessions(8, |sid| match sid {
        1 => None,
        2 => Some(("an", "no number".into())),
        _ => Some(("dn", "x".repeat(400_000))),
    }));
    let summary = sandbox.json("summary.json");
    let counts = [&summary["delivered_by_sink"]["intervals-1min"], &summary["version_conflicts"], &summary["refused"]];
    assert_eq!(counts, [6, 1, 1]);
    assert!(records(sandbox.path("dead-letters"))[0]["detail"].as_str().unwrap().contains("mapper_parsing_exception"));
    assert_eq!([all_hits("faults").len(), hits("faults", json!({"term": {"cdn": "newer"}})).len()], [7, 1]);
}
