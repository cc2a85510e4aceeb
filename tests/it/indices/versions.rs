//! The version that knows more wins, whoever wrote it and when.

use super::*;
use crate::support::live::Service;

/// What one replay of this input leaves in an index of its own.
fn replayed(prefix: &str, input: &str) -> BTreeMap<String, Value> {
    let job = job(prefix);
    job.put("in/1", input);
    replay(&job).succeeds();
    documents(prefix)
}

/// Gives a stream a file, and waits until the index has the documents that it changes.
fn feed(job: &Live, service: &Service, name: &str, input: &str) {
    let count = |name| service.metric(name, &[]).unwrap_or(0.0);
    let read = count("records_read_total") + input.lines().count() as f64;
    job.put(&format!("in/{name}"), input);
    service.reaches("records_read_total", &[], read);
    let emitted = count("interval_documents_total");
    service.reaches("checkpoints_total", &[], count("checkpoints_total") + 3.0);
    service.until("the documents", || count("sink_delivered_total") + count("sink_version_conflicts_total") >= emitted);
}

#[test]
fn a_backfill_of_the_archive_so_far_neither_blocks_the_stream_nor_leaves_false_endings() {
    let whole = replayed("sofarwhole", &beats(0..50, START, 0..12));
    // The archive is behind the stream, level with it, or ahead of it.
    for (prefix, archived) in [("behind", 3), ("level", 6), ("ahead", 9)] {
        let stream = job(prefix).watch();
        let service = stream.start(&[]);
        feed(&stream, &service, "1", &beats(0..50, START, 0..6));
        replayed(prefix, &beats(0..50, START, 0..archived));
        feed(&stream, &service, "2", &beats(0..50, START, 6..12));
        assert!(documents(prefix).values().all(|document| document["eos"].is_null()), "{prefix}");
        service.stop();
        stream.drain();
        assert_eq!(documents(prefix), whole, "{prefix}");
        assert_eq!(replayed(prefix, &beats(0..50, START, 0..archived)), whole, "{prefix}");
    }
}

#[test]
fn a_backfill_that_lacks_a_heartbeat_does_not_replace_what_was_written_with_it() {
    let mut stalled = beat(1, START, 3);
    stalled["ps"] = 6.into();
    let (before, after) = (beats(1..2, START, 0..3), beats(1..2, START, 4..12));
    let stream = job("holed").watch();
    let service = stream.start(&[]);
    feed(&stream, &service, "1", &format!("{before}{stalled}\n{}", beats(1..2, START, 4..6)));
    feed(&stream, &service, "2", &beats(1..2, START, 6..12));
    service.stop();
    stream.drain();
    let whole = documents("holed");
    assert!(whole.values().any(|document| document["rbd"].as_i64() > Some(0)));
    assert_eq!(replayed("holed", &(before + &after)), whole);
}

#[test]
fn a_rerun_with_a_corrected_map_replaces_the_documents_of_a_replay_and_of_a_stream() {
    let run = |name: &str, is_stream: bool| {
        let job = job("remapped").set("cdn.map.location", "cdn.csv");
        job.put("cdn.csv", format!("domain,cdn\nexample.com,{name}\n"));
        if is_stream {
            let job = job.watch();
            let service = job.start(&[]);
            feed(&job, &service, "1", &beats(0..3, START, 0..6));
            feed(&job, &service, "2", &beats(0..3, START, 6..12));
            service.stop();
            job.drain();
        } else {
            job.put("in/1", beats(0..3, START, 0..12));
            replay(&job).succeeds();
        }
        let cdns: Vec<_> = documents("remapped").into_values().map(|mut document| document["cdn"].take()).collect();
        assert_eq!(cdns, [name; 15]);
    };
    for (name, is_stream) in [("First", true), ("Second", false), ("Third", false), ("Fourth", true)] {
        run(name, is_stream);
    }
}

#[test]
fn a_document_with_a_version_from_the_clock_is_replaced() {
    // The first release gave the start of its run, in ms, shifted by 20 bits.
    let version = (job("clocked").now() + 365 * DAY) << 20;
    let path = format!("/clocked_2020.02.24/_doc/1@v@{}?version_type=external&version={version}", START - 30_000);
    search_api("PUT", &path, json!({"sid": 1}));
    let input = beats(1..2, START, 0..1);
    assert_eq!(replayed("clocked", &input), replayed("clockedfresh", &input));
}

#[cfg(feature = "sql")]
#[test]
fn the_result_of_a_part_of_a_window_does_not_replace_that_of_the_whole() {
    let run = |rows: i64, query: &str| {
        let job = Live::pipeline(&["sql"], Sandbox::new(), "in")
            .set("targetEndpoint", endpoint())
            .set("ElasticsearchIndex", "windows")
            .set("schema", "at TIMESTAMP")
            .set("time.field", "at")
            .set("window", "tumbling:1m")
            .set("query", query);
        job.put("in/1", json_lines((0..rows).map(|row| json!({"at": START + row})).collect::<Vec<_>>()));
        replay(&job).succeeds();
        documents("windows").into_values().collect::<Vec<_>>()
    };
    let (count, corrected) = ("SELECT count(*) AS n FROM events", "SELECT 2 * count(*) AS n FROM events");
    for (rows, query, expected) in [(3, count, 3), (5, count, 5), (3, count, 5), (5, corrected, 10)] {
        assert_eq!(run(rows, query), [json!({"n": expected})]);
    }
}
