//! Replay jobs: their queue, their schedules and their history.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{Gate, Host, backfill, pick, stream, world};
use crate::support::job::{heartbeat, json_lines, leftovers};
use crate::support::{eventually, files, records};

fn day() -> Value {
    json!({"startDate": "2020-02-24", "endDate": "2020-02-24"})
}

#[test]
fn replays_wait_for_memory_in_order_while_a_stream_goes_on() {
    let (world, gate) = (world(), Gate::shut());
    let groups = [
        ("Service", json!({"replay.memory.limit.mb": 100})),
        ("Slow", gate.backfill(json!({}))),
        ("Large", backfill(json!({}))),
        ("Small", backfill(json!({"memory.limit.mb": 16}))),
        ("Live", stream(json!({}))),
    ];
    let host = Host::start(&world.sandbox, &groups);
    let slow = host.post("Slow", day());
    gate.reached();
    host.ends(&host.post("Small", day()), "succeeded");
    let [again, large, small] = ["Slow", "Large", "Small"].map(|group| host.post(group, day()));
    let waiting = [&again, &large, &small].map(|run| pick(run, &["state", "waiting_for"]));
    let reasons = ["an earlier run of this job", "64 MB of the memory for replays", "16 MB of the memory for replays"];
    assert_eq!(waiting, reasons.map(|reason| json!(["queued", reason])));
    assert_eq!(host.api("GET", "jobs", "").1["replay_memory_used_mb"], 64);
    assert_eq!(host.metric(r#"active_runs{group="Large",state="queued"}"#), Some(1.0));
    let running = host.about("GET", &slow).1;
    assert_eq!(pick(&running, &["state", "counts/read"]), json!(["running", 2]));
    assert!(running["progress"]["stage"].is_string(), "{running}");

    world.put("in/1", json_lines([heartbeat(7, 0, 1000)]));
    eventually("the stream's document", || world.documents().pop());
    assert_eq!(host.text("/readyz").0, 200);

    gate.open();
    let [slow, again, large] = [slow, again, large].map(|run| host.ends(&run, "succeeded"));
    let before = |first: &Value, second: &Value| first["ended_at"].as_str() <= second["started_at"].as_str();
    assert!(before(&slow, &again) && before(&again, &large), "{slow} {again} {large}");
    host.ends(&small, "succeeded");
    assert_eq!(host.metric(r#"runs_total{group="Slow",state="succeeded"}"#), Some(2.0));
    assert_eq!(host.metric(r#"records_read_total{group="Slow"}"#), Some(4.0));
    assert!(host.metric(r#"last_success_timestamp_seconds{group="Slow"}"#) > Some(1.6e9));
}

#[test]
fn two_jobs_that_would_sweep_each_others_files_take_turns() {
    let (world, gate, letters) = (world(), Gate::shut(), json!({"deadLetterEndpoint": "dead-letters"}));
    let host = Host::start(&world.sandbox, &[("A", gate.backfill(letters.clone())), ("B", backfill(letters))]);
    let first = host.post("A", day());
    gate.reached();
    host.ends(&host.post("B", json!({})), "succeeded");
    let second = host.post("B", day());
    assert_eq!(second["waiting_for"], "a run of another job that writes the same files");
    gate.open();
    host.ends(&first, "succeeded");
    host.ends(&second, "succeeded");
}

#[test]
fn a_run_that_is_stopped_leaves_no_file() {
    let (world, gate) = (world(), Gate::shut());
    let outputs = json!({"sessionStatsEndpoint": "out/reports", "deadLetterEndpoint": "out/dead-letters"});
    let host = Host::start(&world.sandbox, &[("Slow", gate.backfill(outputs))]);
    let [running, queued] = [(); 2].map(|()| host.post("Slow", day()));
    gate.reached();
    assert!(!files(world.sandbox.path("out")).is_empty(), "it has begun a file of dead letters");
    let (status, stopped) = host.about("DELETE", &queued);
    assert_eq!((status, pick(&stopped, &["state", "started_at"])), (202, json!(["stopped", null])));
    assert_eq!(host.about("DELETE", &running).0, 202);
    assert_eq!(pick(&host.ends(&running, "stopped"), &["error", "cut_off", "stopping"]), json!([null, false, false]));
    assert_eq!(files(world.sandbox.path("out")), [] as [std::path::PathBuf; 0]);
    assert_eq!((host.about("DELETE", &running).0, &host.job("Slow")["state"]), (409, &json!("idle")));
}

#[test]
fn a_run_that_fails_says_why_and_harms_nothing() {
    let world = world();
    let groups = [("Late", backfill(json!({"sourceEndpoint": "late"}))), ("Live", stream(json!({})))];
    let host = Host::start(&world.sandbox, &groups);
    host.job_when("Live", |job| job["state"] == "running");
    let failed = host.ends(&host.post("Late", json!({})), "failed");
    assert!(failed["error"].as_str().unwrap().contains("late"), "{failed}");
    assert_eq!(pick(&host.job("Late"), &["state", "last_error/message"]), json!(["failed", failed["error"]]));
    assert_eq!(pick(&host.job("Live"), &["state", "restarts"]), json!(["running", 0]));
    assert_eq!((host.text("/readyz").0, host.metric(r#"runs_total{group="Late",state="failed"}"#)), (200, Some(1.0)));

    world.put("late/1", json_lines([heartbeat(1, 0, 1000)]));
    host.ends(&host.post("Late", json!({})), "succeeded");
    assert_eq!(pick(&host.job("Late"), &["state", "last_error"]), json!(["idle", null]));
    assert!(host.stop().stderr.contains("error: [Late] run 2 failed"));
}

#[test]
fn a_day_that_failed_stays_undone_until_a_run_for_that_day_succeeds() {
    let (world, empty) = (world(), json!({"startDate": "2019-01-01", "endDate": "2019-01-01"}));
    let host = Host::start(&world.sandbox, &[("Old", backfill(json!({})))]);
    host.ends(&host.post("Old", empty.clone()), "failed");
    host.ends(&host.post("Old", empty.clone()), "failed");
    let later: Vec<_> = (0..10).map(|_| host.post("Old", day())).collect();
    host.ends(&later[9], "succeeded");
    assert_eq!(pick(&host.job("Old"), &["state", "undone_runs", "runs/10/id"]), json!(["idle", ["2"], "2"]));

    let mut beat = heartbeat(5, 0, 1000);
    beat["sst"] = 1_546_344_000_000_i64.into();
    world.put("archive/year=2019/month=01/day=01/1", json_lines([beat]));
    host.ends(&host.post("Old", empty), "succeeded");
    assert_eq!(host.job("Old")["undone_runs"], json!([]));
}

#[test]
fn the_history_outlasts_a_crash_and_a_signal_and_what_was_cut_off_can_run_again() {
    let (world, gate) = (world(), Gate::shut());
    let groups =
        [("Quick", backfill(json!({}))), ("Slow", gate.backfill(json!({"sessionStatsEndpoint": "out/reports"})))];
    let host = Host::start(&world.sandbox, &groups);
    let done = host.ends(&host.post("Quick", day()), "succeeded");
    let [running, queued] = [(); 2].map(|()| host.post("Slow", day()));
    gate.reached();
    let second = world.sandbox.run(&["serve", "-f", "app.json", "-Dhttp.address=127.0.0.1:0"]);
    second.fails(1, &["another service is using `history.dir`"]);
    drop(host);

    let host = Host::start(&world.sandbox, &groups);
    assert_eq!(host.about("GET", &done).1, done);
    for (run, when) in [(&running, "while it ran"), (&queued, "before it began")] {
        let story = pick(&host.about("GET", run).1, &["state", "cut_off", "dates", "error"]);
        assert_eq!(story, json!(["failed", true, day(), format!("cut off: the service ended {when}")]));
    }
    assert_eq!(host.job("Slow")["state"], "failed");
    let signalled = host.post("Slow", day());
    host.stop();

    gate.open();
    let host = Host::start(&world.sandbox, &groups);
    let signalled = host.about("GET", &signalled).1;
    assert_eq!(pick(&signalled, &["id", "state", "cut_off"]), json!(["4", "stopped", true]));
    host.ends(&host.post("Slow", signalled["dates"].clone()), "succeeded");
    assert_eq!((leftovers(world.sandbox.path("out")).len(), world.reports().len()), (0, 1));
    let runs = host.api("GET", "jobs/Slow/runs", "").1;
    assert_eq!(pick(&runs, &["runs/0/id", "runs/1/id", "runs/2/id", "runs/3/id"]), json!(["5", "4", "3", "2"]));
}

#[test]
fn a_schedule_runs_its_job_for_the_day_before_in_its_own_zone() {
    let world = world();
    let nightly = json!({
        "schedule": "30 2 * * *", "schedule.zone": "Asia/Tokyo", "startDate": "${yesterday}", "endDate": "${yesterday}",
        "sessionStatsEndpoint": "out/${yesterday_compact}",
    });
    let groups = [("Nightly", backfill(nightly))];
    let host = Host::start(&world.sandbox, &groups);
    let next = || host.job("Nightly")["schedule"]["next_run_at"].as_str().unwrap().parse::<Timestamp>().unwrap();
    let due = next() + SignedDuration::from_hours(24);
    // Half past two in Tokyo is on the day before in UTC.
    assert_eq!(due.strftime("%T").to_string(), "17:30:00");
    let mut beat = heartbeat(5, 0, 1000);
    beat["sst"] = (due.as_millisecond() - 60_000).into();
    world.put(&due.strftime("archive/year=%Y/month=%m/day=%d/1").to_string(), json_lines([beat]));

    world.skip(due.as_millisecond() - world.now());
    let job = host.job_when("Nightly", |job| job["runs"].as_array().unwrap().len() == 2);
    let (run, date) = (host.ends(&job["runs"][0], "succeeded"), due.strftime("%F").to_string());
    assert_eq!(pick(&run, &["trigger", "dates"]), json!(["schedule", {"startDate": date, "endDate": date}]));
    assert_eq!(records(world.sandbox.path(&due.strftime("out/%Y%m%d").to_string())).len(), 1);
    assert_eq!(next(), due + SignedDuration::from_hours(24));
    host.stop();

    assert_eq!(Host::start(&world.sandbox, &groups).job("Nightly")["last_error"], json!(null));
    world.skip(25 * 3_600_000);
    let missed = Host::start(&world.sandbox, &groups).job("Nightly")["last_error"]["message"].take();
    let start = format!("the service was down at {:.3}", due + SignedDuration::from_hours(24));
    assert!(missed.as_str().unwrap().starts_with(&start), "{missed}");
}

#[cfg(target_os = "linux")]
#[test]
fn the_threads_of_a_replay_give_way_to_those_of_a_stream() {
    let (world, gate) = (world(), Gate::shut());
    let host = Host::start(&world.sandbox, &[("Live", stream(json!({}))), ("Slow", gate.backfill(json!({})))]);
    host.post("Slow", day());
    gate.reached();
    let niceness = |name: &str| -> i32 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", host.process.id())).unwrap();
        let stats = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok());
        let mut own = stats.filter_map(|stat| Some(stat.split_once(&format!("({name}) "))?.1.to_owned()));
        own.next().unwrap().split(' ').nth(16).unwrap().parse().unwrap()
    };
    assert_eq!((niceness("run-1"), niceness("run-2")), (niceness("systole"), (niceness("systole") + 10).min(19)));
}

#[test]
#[cfg(feature = "sql")]
fn a_replay_may_run_on_a_cluster() {
    let (world, cluster) = (world(), crate::support::cluster::Cluster::start());
    let executor = cluster.executor(crate::support::Sandbox::new());
    let more = json!({"cluster": cluster.url(), "sessionStatsEndpoint": "out/${today}", "deadLetterEndpoint": "dead"});
    let host = Host::start(&world.sandbox, &[("Far", backfill(more))]);
    host.ends(&host.post("Far", day()), "succeeded");
    assert!(executor.tasks() > 0);
    assert_eq!(["out", "dead"].map(|folder| records(world.sandbox.path(folder)).len()), [1, 1]);
}
