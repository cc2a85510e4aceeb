//! Each kind of job gives from the service what it gives from the command line.

use std::fs;

use serde_json::json;

use super::{Host, backfill, configure, pick, stream, world};
use crate::support::job::Results;
use crate::support::{Sandbox, case, repository};

#[test]
fn the_sample_runs_as_its_comments_say() {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(repository("tests"), sandbox.path("tests")).unwrap();
    let file = repository("conf/serve.json").display().to_string();
    let checked = sandbox.run(&["check", "-f", &file]).succeeds().stdout;
    assert!(["valid for `serve`", "[Live]", "[Backfill]", "[Taxi]"].iter().all(|it| checked.contains(it)), "{checked}");
    assert!(!sandbox.path("out").exists());

    let host = Host::of(sandbox.spawn(&["serve", "-f", &file, "-Dhttp.address=127.0.0.1:0"]));
    let backfill = host.post("Backfill", json!({}));
    let taxi = host.post("Taxi", json!({"date": "2021-03-10"}));
    let backfill = host.ends(&backfill, "succeeded");
    let counts: serde_json::Value = serde_json::from_slice(&fs::read(case("expected/counts.json")).unwrap()).unwrap();
    assert_eq!(backfill["counts"]["read"], counts["read"]);
    assert_eq!(backfill["dead_letters_by_reason"], counts["dead_letters_by_reason"]);
    fs::remove_dir_all(sandbox.path("out/serve/backfill/dead-letters")).unwrap();
    Results::read(&sandbox.path("out/serve/backfill")).assert_equal(&crate::case::expected(), "a hosted backfill");
    let days = host.post("Backfill", json!({"startDate": "2020-02-24", "endDate": "2020-02-25"}));
    let days = host.ends(&days, "succeeded");
    assert!(days["dead_letters_by_reason"]["wrong_clock"].as_u64() > Some(0), "{days}");

    host.ends(&taxi, "succeeded");
    let read = |path: &str| fs::read_to_string(sandbox.path(path)).unwrap();
    assert_eq!(read("out/serve/taxi/20210310/final.csv"), read("tests/cases/taxi/expected/final.csv"));
    host.job_when("Live", |job| job["records_read"] == counts["read"]);
    assert!(!host.stop().stderr.contains("unknown property"));
}

#[cfg(feature = "sql")]
#[test]
fn rcse_takes_the_date_of_the_request_into_its_own_file_and_over_the_environment() {
    let sandbox = Sandbox::new().env("CONFIG_ENCODINGKEY", "1A2B3C4D5E6F7081").env("CONFIG_PROCESSINGDATE", "20200101");
    std::os::unix::fs::symlink(repository("tests"), sandbox.path("tests")).unwrap();
    let group = json!({"job": "rcse", "config.file": repository("conf/rcse.conf"), "processingDate": "${yesterday}"});
    let host = Host::start(&sandbox, &[("Rcse", group)]);
    // The second day needs the tables of the first, so this holds only if they run in order.
    let runs = ["2020-10-06", "20201007"].map(|day| host.post("Rcse", json!({"processingDate": day})));
    assert_eq!(host.ends(&runs[1], "succeeded")["dates"], json!({"config.processingDate": "2020-10-07"}));
    let read =
        |folder: &str| fs::read(sandbox.path(folder).join("20201007/CPTM_TA_X_RCSE_UAU_D_Daily_20201007.csv")).unwrap();
    assert!(read("out/rcse") == read("tests/cases/rcse/expected"));
}

#[cfg(feature = "sql")]
#[test]
fn sql_is_a_stream_on_notifications_and_a_replay_on_files() {
    use crate::support::stub::Request;
    use crate::support::{eventually, records, servers};

    let (world, port) = (world(), servers::free_port());
    let rooms = json!({
        "job": "sql", "sourceEndpoint": format!("ngsi://127.0.0.1:{port}"), "targetEndpoint": "lows",
        "window": "session:1h", "window.key": "entity_id", "checkpointInterval": 100,
        "query": "SELECT min(value_number) AS low, count(*) AS n FROM events",
    });
    let files = json!({
        "job": "sql", "sourceEndpoint": "archive", "targetEndpoint": "counts", "schema": "sid BIGINT",
        "window": "tumbling:1h", "query": "SELECT count(*) AS n FROM events",
    });
    let groups = [("Rooms", rooms), ("Files", files)];
    let notify = |host: &Host, temperature: f64| {
        let job = host.job_when("Rooms", |job| job["state"] == "running");
        let body = json!({"data": [{"id": "R1", "type": "Room", "temperature": temperature}]});
        assert_eq!((Request::new("POST", "/", body).forward(port).status, &job["kind"]), (204, &json!("stream")));
        job["runs"][0].clone()
    };
    let host = Host::start(&world.sandbox, &groups);
    let run = notify(&host, 18.5);
    // The port and the journal must be free again for the next run in this process.
    host.about("DELETE", &run);
    host.ends(&run, "stopped");
    host.post("Rooms", json!({}));
    notify(&host, 20.5);
    drop(host);

    let host = Host::start(&world.sandbox, &groups);
    notify(&host, 19.5);
    world.skip(2 * 3_600_000);
    assert_eq!(eventually("the window", || records(world.sandbox.path("lows")).pop()), json!({"low": 18.5, "n": 3}));
    assert_eq!(host.ends(&host.post("Files", json!({})), "succeeded")["counts"]["results"], 1);
    assert_eq!(records(world.sandbox.path("counts")), [json!({"n": 1})]);
    assert!(!host.stop().stderr.contains("unknown property"));
}

#[test]
#[cfg(feature = "sql")]
fn a_load_takes_the_file_of_the_date_that_is_asked_for() {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(repository("tests/cases/table-loads"), sandbox.path("case")).unwrap();
    let source = "case/input/assets_${yesterday}.csv";
    let named =
        json!({"job": "load", "sourceEndpoint": source, "targetEndpoint": "t", "mode": "delta", "keys": "site,tag"});
    let mut dated = named.clone();
    dated["filedate"] = "${yesterday}".into();
    let host = Host::start(&sandbox, &[("Named", named), ("Dated", dated)]);
    // Both groups write one table, so their runs take turns.
    let runs = [
        host.post("Dated", json!({"filedate": "2024-01-01"})),
        host.post("Named", json!({"today": "2024-01-03"})),
        host.post("Dated", json!({"filedate": "20240103"})),
        host.post("Named", json!({"today": "2024-01-05"})),
    ];
    for (run, appended) in runs.iter().zip([11, 8, 6, 6]) {
        assert_eq!(host.ends(run, "succeeded")["counts"]["appended"], appended);
    }
    assert_eq!(host.api("POST", "jobs/Named/runs", r#"{"filedate": "2024-01-05"}"#).0, 400);
    let current = sandbox.run(&["table", "current", "-f", "app.json", "-gNamed"]).succeeds();
    assert_eq!(current.stdout, fs::read_to_string(sandbox.path("case/expected/current.csv")).unwrap());
}

#[test]
fn only_groups_with_a_job_are_hosted_and_g_narrows_them_down() {
    let sandbox = world().sandbox;
    let sort = json!({"job": "sort", "sourceEndpoint": "archive", "targetEndpoint": "sorted", "parallelism": 1});
    let files = backfill(json!({"job": "stats", "sourceEndpoint": "sorted"}));
    let groups = [("Sort", sort), ("Notes", json!({"a": 1})), ("Files", files), ("Live", stream(json!({})))];
    configure(&sandbox, &groups);
    let host = Host::of(sandbox.spawn(&["serve", "-f", "app.json", "-gFiles", "-gSort", "-Dhttp.address=127.0.0.1:0"]));
    let list = host.api("GET", "jobs", "").1;
    let jobs: Vec<_> =
        list["jobs"].as_array().unwrap().iter().map(|it| pick(it, &["group", "kind", "state"])).collect();
    assert_eq!(json!(jobs), json!([["Sort", "replay", "idle"], ["Files", "replay", "idle"]]));
    host.ends(&host.post("Sort", json!({})), "succeeded");
    assert_eq!(host.ends(&host.post("Files", json!({})), "succeeded")["counts"]["intervals"], 1);

    let outcome = sandbox.run(&["sort", "-f", "app.json", "-gSort"]).succeeds();
    assert!(!outcome.stderr.contains("unknown property"), "{}", outcome.stderr);
}

#[test]
fn wrong_settings_stop_the_service_before_anything_runs() {
    let (sandbox, live) = (world().sandbox, || ("Live", stream(json!({}))));
    for (group, words) in [
        (backfill(json!({"job": "backfil"})), ["app.json:1: `job` = `backfil`", "expected one of"]),
        (backfill(json!({"schedule": "61 * * * *"})), ["`schedule` = `61 * * * *`", "`30 2 * * *`"]),
        (backfill(json!({"startDate": "${yesterdy}"})), ["group `Other`", "yesterdy"]),
        (stream(json!({"checkpointEndpoint": "checkpoints/Live"})), ["`Live` and `Other`", "`checkpointEndpoint`"]),
    ] {
        configure(&sandbox, &[live(), ("Other", group)]);
        sandbox.run(&["serve", "-f", "app.json", "-Dhttp.address=127.0.0.1:0"]).fails(2, &words);
    }
    configure(&sandbox, &[("Plain", json!({"sourceEndpoint": "in"}))]);
    sandbox.run(&["serve", "-f", "app.json"]).fails(2, &["no group has a `job` property"]);
    assert!(!sandbox.path("checkpoints").exists() && !sandbox.path("runs").exists());

    configure(&sandbox, &[live(), ("Other", backfill(json!({"sourceEndpoint": "gone"})))]);
    let checked = sandbox.run(&["check", "serve", "-f", "app.json"]).fails(1, &["cannot use sourceEndpoint"]).stdout;
    assert!(checked.lines().any(|line| line.starts_with("FAILED") && line.contains("[Other]")), "{checked}");
}
