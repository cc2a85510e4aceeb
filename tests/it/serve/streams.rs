//! Streams: how they start, stop and come back.

use std::fs;

use serde_json::{Value, json};

use super::{Host, pick, stream, world};
use crate::support::eventually;
use crate::support::job::{heartbeat, json_lines};
use crate::support::live::{Live, MINUTE};
use crate::support::stub::{Reply, Stub};

fn is_running(job: &Value) -> bool {
    job["state"] == "running"
}

/// Sends the next heartbeat of session 1, and waits until a checkpoint has published its document.
fn play(world: &Live, hbseq: i64) {
    world.put(&format!("in/{hbseq}"), json_lines([heartbeat(1, hbseq, 1000 + 5000 * hbseq)]));
    eventually("a document", || world.documents().into_iter().find(|document| document["seq_end"] == hbseq));
}

#[test]
fn a_stream_goes_on_from_its_checkpoint_after_a_request_a_signal_and_a_crash() {
    let (world, groups) = (world(), [("Live", stream(json!({})))]);
    let host = Host::start(&world.sandbox, &groups);
    play(&world, 0);
    let job = host.job_when("Live", |job| job["checkpoint_age_seconds"].is_number() && job["lag_seconds"].is_number());
    let run = &job["runs"][0];
    assert_eq!(pick(run, &["state", "trigger", "counts/read"]), json!(["running", "startup", 1]));
    assert_eq!((host.api("POST", "jobs/Live/runs", "").0, host.metric(r#"ready{group="Live"}"#)), (409, Some(1.0)));

    assert_eq!(host.about("DELETE", run).0, 202);
    host.ends(run, "stopped");
    assert_eq!((host.text("/readyz").0, host.metric(r#"ready{group="Live"}"#)), (200, Some(0.0)));
    host.post("Live", json!({}));
    play(&world, 1);
    assert_eq!(
        host.metric(r#"records_read_total{group="Live"}"#),
        Some(2.0),
        "counts go on, and nothing is read twice"
    );
    host.stop();

    let host = Host::start(&world.sandbox, &groups);
    play(&world, 2);
    drop(host);

    let host = Host::start(&world.sandbox, &groups);
    play(&world, 3);
    world.skip(10 * MINUTE);
    eventually("the report", || world.reports().pop());
    let runs = host.job("Live")["runs"].take();
    let stories: Value = runs.as_array().unwrap().iter().map(|run| pick(run, &["state", "cut_off"])).collect();
    assert_eq!(stories, json!([["running", false], ["failed", true], ["stopped", false], ["stopped", false]]));
    host.stop();
    let reports: Vec<_> = world.reports().iter().map(|report| report["playing_time"].as_f64()).collect();
    assert_eq!((reports, world.dead_letters().len()), (vec![Some(15_000.0)], 0));
}

#[test]
fn a_stream_that_fails_rests_longer_each_time_and_leaves_its_neighbour_alone() {
    let world = world();
    let broken = json!({"sourceEndpoint": "late", "intervalStatsEndpoint": "dummy://", "sessionStatsEndpoint": null});
    let host = Host::start(&world.sandbox, &[("Broken", stream(broken)), ("Live", stream(json!({})))]);
    let time = |time: &Value| time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond();
    let mut restarts = 0;
    while restarts < 6 {
        let job =
            host.job_when("Broken", |job| job["state"] == "restarting" && job["restarts"].as_i64() >= Some(restarts));
        restarts = job["restarts"].as_i64().unwrap();
        let rest = time(&job["restart_at"]) - time(&job["last_error"]["at"]);
        assert_eq!(rest, (1000 << restarts).min(MINUTE), "{job}");
        assert!(job["last_error"]["message"].as_str().unwrap().starts_with("cannot watch"), "{job}");
        world.skip(rest);
        restarts += 1;
    }
    play(&world, 0);
    eventually("the answer", || {
        (host.text("/readyz") == (503, "Broken: restarting after a failure\n".into())).then_some(())
    });
    assert_eq!((host.text("/healthz").0, host.metric(r#"restarts_total{group="Live"}"#)), (200, Some(0.0)));

    fs::create_dir(world.sandbox.path("late")).unwrap();
    world.skip(MINUTE);
    let job = host.job_when("Broken", is_running);
    assert_eq!((job["runs"].as_array().unwrap().len(), host.text("/readyz").0), (1, 200));
    assert_eq!(host.metric(r#"restarts_total{group="Broken"}"#), job["restarts"].as_f64());
    assert!(host.stop().stderr.contains("error: [Broken] cannot watch"));
}

#[test]
fn a_stream_that_no_restart_can_help_stays_failed() {
    let (world, groups) = (world(), [("Live", stream(json!({"checkpointEndpoint": "checkpoints/default"})))]);
    let host = Host::start(&world.sandbox, &groups);
    play(&world, 0);
    // To start again would take the checkpoints back from this successor.
    let successor = world.start(&[]);
    play(&world, 1);
    let job = host.job_when("Live", |job| job["state"] == "failed");
    assert_eq!((&job["restarts"], host.text("/readyz")), (&json!(0), (503, "Live: failed\n".into())));
    successor.stop();
    host.stop();

    let changed = stream(json!({"checkpointEndpoint": "checkpoints/default", "intervalLength": 5}));
    let job = Host::start(&world.sandbox, &[("Live", changed)]).job_when("Live", |job| job["state"] == "failed");
    assert!(job["restarts"] == 0 && job["last_error"]["message"].as_str().unwrap().contains("intervalLength"), "{job}");
}

#[test]
fn a_restart_leaves_the_checkpoints_to_whoever_took_them_over_meanwhile() {
    let world = world();
    let host = Host::start(&world.sandbox, &[("Live", stream(json!({"checkpointEndpoint": "checkpoints/default"})))]);
    play(&world, 0);
    fs::remove_dir_all(world.sandbox.path("dead-letters")).ok();
    world.sandbox.write("dead-letters", "in the way");
    world.put("in/junk", "junk\n");
    // It fails until its rest is a minute long.
    while host.job_when("Live", |job| job["state"] == "restarting")["restarts"].as_u64() < Some(6) {
        world.skip(5000);
        std::thread::sleep(std::time::Duration::from_millis(50));
    }

    fs::remove_file(world.sandbox.path("dead-letters")).unwrap();
    let successor = world.start(&[]);
    play(&world, 1);
    world.skip(MINUTE);
    let job = host.job_when("Live", |job| job["state"] == "failed");
    assert!(job["last_error"]["message"].as_str().unwrap().starts_with("another copy"), "{job}");
    play(&world, 2);
    successor.stop();
}

#[test]
fn a_sink_that_is_down_is_the_bottleneck_and_a_second_request_stops_its_stream() {
    let world = world();
    let down = Stub::start(|request| Reply::new(if request.target.starts_with("/_bulk") { 503 } else { 200 }, "{}"));
    let sink =
        json!({"intervalStatsEndpoint": format!("es://127.0.0.1:{}", down.port), "es.flush.backoff.delay.millis": 10});
    let host = Host::start(&world.sandbox, &[("Live", stream(sink))]);
    world.put("in/1", json_lines([heartbeat(1, 0, 1000)]));
    let job = host.job_when("Live", |job| job["troubles"] == json!(["the sink intervals-1min is failing"]));
    assert_eq!((&job["bottleneck"]["stage"], host.text("/readyz").0), (&json!("sink"), 503));

    let run = &job["runs"][0];
    assert_eq!(pick(&host.about("DELETE", run).1, &["state", "stopping"]), json!(["running", true]));
    assert_eq!(host.job("Live")["state"], "stopping");
    host.about("DELETE", run);
    host.ends(run, "stopped");
}
