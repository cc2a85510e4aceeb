//! Indices that refuse, and clocks that are wrong.

use std::collections::BTreeSet;

use super::*;
use crate::support::parse_lines;
use crate::support::stub::{Reply, Stub};

#[test]
fn a_replay_keeps_what_one_index_refuses_as_dead_letters() {
    for (prefix, method, path, body) in [
        ("readonly", "PUT", "_settings", json!({"index.blocks.write": true})),
        ("closed", "POST", "_close", Value::Null),
        ("strictold", "PUT", "_mapping", json!({"dynamic": "strict"})),
    ] {
        search_api("PUT", &format!("/{prefix}_2019.01.20"), json!({}));
        search_api(method, &format!("/{prefix}_2019.01.20/{path}"), body);
        let job = job(prefix);
        job.put("in/1", beats(0..31, START, 0..1) + &beats(31..32, WRONG_START, 0..1));
        let log = replay(&job).succeeds().stderr;
        assert!(log.contains(&format!("the index {prefix}_2019.01.20 refuses")), "{log}");
        assert_eq!(job.summary()["dead_letters_by_reason"], json!({"refused_by_index": 1}));
        search_api("DELETE", &format!("/{prefix}_2019.01.20"), Value::Null);
        assert_eq!(documents(prefix).len(), 31);
    }
}

#[test]
fn a_stream_goes_on_past_an_index_that_refuses_even_if_that_is_all_it_has_met() {
    search_api("PUT", "/passed_2019.01.20", json!({"settings": {"index.blocks.write": true}}));
    let job = job("passed").watch();
    let service = job.start(&[]);
    // These are more requests than a sink has on their way at once.
    for sid in 0..12 {
        job.put(&format!("in/wrong-{sid:02}"), beats(sid..sid + 1, WRONG_START, 0..1));
        service.reaches("interval_documents_total", &[], sid as f64 + 1.0);
    }
    service.reaches("sink_retries_total", &[], 12.0);
    assert_eq!(service.metric("dead_letters_total", &[]).unwrap_or(0.0), 0.0);
    job.put("in/x", beats(100..131, job.now(), 0..1));
    service.reaches("sink_delivered_total", &[], 31.0);
    service.until("the dead letters", || job.dead_letters().len() == 12);
    service.until("the job to be ready", || service.get("/readyz").0 == 200);
    service.stop();
    assert_eq!(documents("passed").len(), 31);
    assert!(job.dead_letters().iter().all(|letter| letter["reason"] == "refused_by_index"));
}

#[test]
fn a_fault_of_the_index_fails_a_replay_which_publishes_only_its_dead_letters() {
    let limit = json!({"settings": {"index.mapping.total_fields.limit": 5}});
    for (prefix, template, cause) in [
        ("sorted", json!({"settings": {"index.sort.field": "missing"}}), "unknown index sort field"),
        ("strict", json!({"mappings": {"dynamic": "strict"}}), "strict_dynamic_mapping_exception"),
        ("limited", limit, "Limit of total fields"),
        ("routed", json!({"mappings": {"_routing": {"required": true}}}), "routing_missing_exception"),
        ("mistyped", json!({"mappings": {"properties": {"vid": {"type": "long"}}}}), "mapper_parsing_exception"),
    ] {
        user_template(prefix, template);
        let job = job(prefix);
        job.put("in/1", beats(0..3, START, 0..1));
        replay(&job).fails(1, &["it has refused 3 of 3 records", cause]);
        assert_eq!((job.reports().len(), job.dead_letters().len()), (0, 3), "{prefix}");
    }
}

#[test]
fn a_fault_of_the_index_holds_a_stream_until_it_is_mended() {
    user_template("held", json!({"mappings": {"dynamic": "strict"}}));
    let job = job("held").watch();
    let service = job.start(&[]);
    job.put("in/1", beats(0..20, START, 0..1));
    service.reaches("sink_retries_total", &[], 3.0);
    assert_eq!(service.get("/readyz").0, 503);
    assert!(service.process.stderr().contains("the index held_2020.02.24 refuses documents: HTTP 400: strict_dyn"));
    search_api("PUT", "/held_2020.02.24/_mapping", json!({"dynamic": true}));
    service.reaches("sink_delivered_total", &[], 20.0);
    service.stop();
    assert_eq!((documents("held").len(), job.dead_letters()), (20, vec![]));
}

/// Runs a job against a stub that takes everything, and gives the indices that it has written to.
fn indices_of(job: Live, command: &[&str]) -> (Live, BTreeSet<String>) {
    let stub = Stub::start(|request| {
        let items = vec![json!({"index": {"status": 201}}); parse_lines(&request.body).len() / 2];
        Reply::new(200, json!({"items": items}))
    });
    let job = job.set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", stub.port));
    job.run(&[command, &["--summary", "summary.json"]].concat()).succeeds();
    let lines = stub.requests().into_iter().flat_map(|request| parse_lines(&request.body));
    (job, lines.filter_map(|line| line["index"]["_index"].as_str().map(str::to_owned)).collect())
}

#[test]
fn wrong_clocks_make_only_so_many_indices() {
    for is_stream in [false, true] {
        let job = Live::new(Sandbox::new(), "in").set("parallelism", 2);
        let job = if is_stream { job.watch() } else { job };
        let wrong: String = (1..=300).map(|sid| beats(sid..sid + 1, START - sid * DAY, 0..1)).collect();
        job.put("in/1", wrong + &beats(1000..1031, START, 0..1));
        let (job, indices) = indices_of(job, if is_stream { &["stats", "--drain"] } else { &["stats"] });
        assert_eq!(indices.len(), 1 + 30);
        assert!(indices.contains("sessions_2020.02.24"));
        let letters = job.dead_letters();
        assert!(letters.iter().all(|letter| letter["reason"] == "too_many_indices"));
        let ids: BTreeSet<_> = letters.iter().map(|letter| letter["address"]["id"].to_string()).collect();
        assert_eq!(ids.len(), 270);
    }
}

#[test]
fn an_archive_of_many_days_gets_all_its_indices() {
    let dated = ["backfill", "-s", "2020-02-24", "-e", "2020-06-30", "-DfilePathPrefix=all/"];
    for (sessions_a_day, command) in [(6, &["backfill"][..]), (1, &dated)] {
        let job = Live::new(Sandbox::new(), "in").set("parallelism", 2);
        let day = |day: i64| beats(day * 10..day * 10 + sessions_a_day, START + day * DAY, 0..4);
        job.put("in/all/1", (0..100).map(day).collect::<String>());
        let (job, indices) = indices_of(job, command);
        assert_eq!((indices.len(), job.dead_letters()), (100, vec![]));
        assert_eq!(job.summary()["delivered_by_sink"]["intervals-1min"], job.summary()["intervals"]);
    }
}
