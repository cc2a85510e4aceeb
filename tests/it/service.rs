//! The live service's routes, and the commands that reload its maps.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};

use crate::support::job::{heartbeat, json_lines};
use crate::support::live::{Live, MINUTE, Service};
use crate::support::streams::Kafka;
use crate::support::stub::{Reply, Stub};
use crate::support::{Sandbox, mmdb, parse_lines, servers};

/// An OpenSearch that takes everything, but for the bulk requests that come while it is `down`.
fn search(down: &Arc<AtomicBool>) -> Stub {
    let down = down.clone();
    Stub::start(move |request| match request.target.starts_with("/_bulk") {
        true if down.load(SeqCst) => Reply::new(503, "{}"),
        true => {
            let items = vec![json!({"index": {"status": 201}}); parse_lines(&request.body).len() / 2];
            Reply::new(200, json!({"items": items}))
        }
        false => Reply::new(200, "{}"),
    })
}

#[test]
fn the_routes_tell_how_the_job_is() {
    let down = Arc::new(AtomicBool::new(true));
    let search = search(&down);
    let job = Live::watching(Sandbox::new())
        .set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", search.port))
        .set("es.flush.backoff.delay.millis", 10);
    let service = job.start(&[]);
    assert_eq!([service.get("/healthz").0, service.get("/readyz").0, service.get("/").0], [200, 200, 404]);

    job.put("in/1", json_lines([1, 1, 2].map(|sid| heartbeat(sid, 0, 1000))) + "junk\n");
    service.reaches("sink_retries_total", &[r#"sink="intervals-1min""#], 2.0);
    assert_eq!(service.get("/readyz"), (503, "default: the sink intervals-1min is failing\n".into()));
    assert_eq!((service.get("/healthz").0, service.metric("ready", &[])), (200, Some(0.0)));

    down.store(false, SeqCst);
    job.skip(2 * MINUTE);
    let watermark = (job.now() - 4 * MINUTE) as f64 / 1000.0;
    for (name, label, value) in [
        ("ready", "", 1.0),
        ("records_read_total", "", 4.0),
        ("records_total", r#"fate="accepted""#, 2.0),
        ("records_total", r#"fate="duplicate""#, 1.0),
        ("dead_letters_total", r#"reason="not_json""#, 1.0),
        ("open_sessions", "", 2.0),
        ("sink_delivered_total", "intervals", 2.0),
    ] {
        service.until(name, || service.metric(name, &[r#"group="default""#, label]) == Some(value));
    }
    service.reaches("watermark_timestamp_seconds", &[], watermark);
    service.reaches("checkpoint_size_bytes", &[], 100.0);
    for name in ["lag_seconds", "checkpoint_age_seconds", "checkpoint_duration_seconds"] {
        service.until(name, || service.metric(name, &[]).is_some_and(|seconds| (0.0..100.0).contains(&seconds)));
    }
    service.stop();
}

#[test]
fn idle_connections_keep_no_probe_waiting() {
    let job = Live::watching(Sandbox::new());
    let service = job.start(&[]);
    let address = service.url().replace("http://", "").replace('/', "");
    let idle: Vec<_> = (0..600).map(|_| std::net::TcpStream::connect(&address).unwrap()).collect();
    assert_eq!(service.get("/healthz").0, 200);
    // It did not wait for them to time out: the oldest has made room, and the newest is still open.
    let is_open = |stream: &std::net::TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.peek(&mut [0]).is_err_and(|cause| cause.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert_eq!([is_open(&idle[0]), is_open(&idle[599])], [false, true]);
}

#[test]
fn a_sink_that_hangs_is_down_before_its_request_has_timed_out() {
    let hangs = Arc::new(AtomicBool::new(true));
    let is_hanging = hangs.clone();
    let sinks = Stub::start(move |request| {
        while request.method == "POST" && is_hanging.load(SeqCst) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        match &*request.method {
            "GET" if request.target.contains("uploads") => Reply::new(200, "<ListMultipartUploadsResult/>"),
            "GET" if request.target.starts_with("/bucket") => Reply::new(200, "<ListBucketResult></ListBucketResult>"),
            _ => Reply::new(200, json!({"items": [{"index": {"status": 201}}]})),
        }
    });
    let job = |sink: String| {
        let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &sinks.url());
        let job = Live::watching(sandbox).set("intervalStatsEndpoint", sink);
        job.put("in/1", json_lines([heartbeat(1, 0, 1000)]));
        job
    };
    let jobs = [job(format!("es://127.0.0.1:{}", sinks.port)), job("s3://bucket/intervals".into())];
    let [search, s3] = jobs.each_ref().map(|job| Service::of(job.spawn(&[])));
    for service in [&search, &s3] {
        service.until("the sink to be down", || service.get("/readyz").1.contains("the sink intervals-1min"));
        assert_eq!(service.metric("sink_retries_total", &[]), Some(0.0));
    }
    drop(s3);
    hangs.store(false, SeqCst);
    search.until("the job to be ready again", || search.get("/readyz").0 == 200);
}

#[test]
fn a_job_that_cannot_start_yet_is_not_ready_and_still_stops_at_a_signal() {
    let job = Live::new(Sandbox::new(), format!("kafka://127.0.0.1:{}/beats", servers::free_port()));
    let service = Service::of(job.spawn(&[]));
    assert_eq!(service.get("/readyz"), (503, "default: starting\n".into()));
    // A process that never gets further can be told from the next only by this.
    let age = job.now() as f64 / 1000.0 - service.metric("start_time_seconds", &[]).unwrap();
    assert!((0.0..300.0).contains(&age), "{age}");
    service.stop();
    assert_eq!(job.summary()["status"], "stopped");
}

#[test]
fn an_address_in_use_stops_the_job_before_it_takes_the_checkpoints() {
    let taken = Stub::start(|_| Reply::new(200, ""));
    let job = Live::watching(Sandbox::new()).set("http.address", format!("127.0.0.1:{}", taken.port));
    job.spawn(&[]).wait().fails(1, &["cannot listen on 127.0.0.1:", "`http.address`"]);
    assert!(!job.sandbox.path("checkpoints").exists());
}

/// Sends a new session's heartbeat, and gives the CDN, the city and the provider in its document.
fn described(job: &Live, service: &Service, sid: i64) -> Value {
    let mut record = heartbeat(sid, 0, 1000);
    (record["url"], record["ip"]) = ("https://cdn.example.net/v/1.m3u8".into(), "203.0.113.7".into());
    job.put(&format!("in/{sid}"), json_lines([record]));
    let document = || job.documents().into_iter().find(|document| document["sid"] == sid);
    service.until("a document", || document().is_some());
    ["cdn", "City", "isp"].iter().map(|field| document().unwrap()[field].clone()).collect()
}

pub(crate) fn map(cdn: &str) -> String {
    format!("domain,cdn\nexample.net,{cdn}\n")
}

#[test]
fn commands_reload_maps_and_databases_for_good_and_a_bad_one_changes_nothing() {
    let job = Live::watching(Sandbox::new())
        .set("cdn.map.location", "cdn.csv")
        .set("appControlEndpoint", "control")
        .set("controlEndpointRescanInterval", 20);
    job.put("cdn.csv", map("FIRST"));
    job.put("control/0", r#"{"code": 9}"#);
    let service = job.start(&[]);
    let commands = |outcome, count| service.reaches("control_commands_total", &[outcome], count);
    commands("ignored", 1.0);
    assert_eq!(described(&job, &service, 1), json!(["FIRST", null, null]));

    job.put("cdn.csv", map("SECOND"));
    job.put("city.mmdb", mmdb::city());
    job.put("isp.mmdb", mmdb::isp());
    job.put("control/1", r#"{"code": 1} {"code": 2, "arg": "city.mmdb"} {"code": 3, "arg": "file://./isp.mmdb"}"#);
    commands("applied", 3.0);
    assert_eq!(described(&job, &service, 2), json!(["SECOND", "Los Angeles", "Example Cable"]));

    job.put("third.csv", map("THIRD"));
    let bad = [r#"{"code": 1, "arg": "gone.csv"}"#, r#"{"code": 2, "arg": "cdn.csv"}"#, r#"{"code": 3}"#, "reload"];
    job.put("control/2", json_lines([r#"{"code": 1, "arg": "third.csv"}"#].iter().chain(&bad)));
    commands("failed", 4.0);
    commands("applied", 4.0);
    assert_eq!(described(&job, &service, 3), json!(["THIRD", "Los Angeles", "Example Cable"]));
    let log = service.stop().stderr;
    assert!(log.contains("control/2 byte") && log.contains("cannot read gone.csv"), "{log}");

    std::fs::remove_dir_all(job.sandbox.path("control")).unwrap();
    std::fs::create_dir(job.sandbox.path("control")).unwrap();
    let service = job.start(&[]);
    assert_eq!(described(&job, &service, 4), json!(["THIRD", "Los Angeles", "Example Cable"]));
    service.stop();

    job.put("fourth.csv", map("FOURTH"));
    let service = job.start(&["-Dcdn.map.location=fourth.csv"]);
    assert_eq!(described(&job, &service, 5), json!(["FOURTH", "Los Angeles", "Example Cable"]));
}

#[test]
fn commands_that_wait_are_obeyed_before_the_first_heartbeat() {
    let job = Live::watching(Sandbox::new()).set("appControlEndpoint", "control");
    job.put("new.csv", map("NEW"));
    job.put("control/1", json_lines(["gone.csv", "new.csv"].map(|file| json!({"code": 1, "arg": file}))));
    let mut record = heartbeat(1, 0, 1000);
    record["url"] = "https://cdn.example.net/v/1.m3u8".into();
    job.put("in/1", json_lines([record]));
    assert_eq!(job.drain()["control_commands_by_outcome"], json!({"applied": 1, "superseded": 1}));
    assert!(job.documents().iter().chain(&job.reports()).all(|record| record["cdn"] == "NEW"));
    assert_eq!(job.reports().len(), 1);
}

#[test]
fn a_command_on_a_stream_is_obeyed_once_even_if_it_came_while_the_job_was_down() {
    let kafka = Kafka::start();
    kafka.create("control", 2);
    let job = Live::watching(Sandbox::new())
        .set("appControlEndpoint", kafka.endpoint("control"))
        .set("flink.stream.initpos", "LATEST");
    let send = |cdn: &str| {
        job.put(cdn, map(cdn));
        kafka.send("control", [(1, job.now(), json!({"code": 1, "arg": cdn}).to_string())]);
    };
    send("BEFORE");
    let service = job.start(&[]);
    assert_eq!(described(&job, &service, 1)[0], "N/A");
    service.stop();
    for (sid, cdn) in [(2, "FIRST"), (3, "SECOND")] {
        send(cdn);
        let service = job.start(&[]);
        service.reaches("control_commands_total", &["applied"], 1.0);
        assert_eq!(described(&job, &service, sid)[0], cdn);
        service.stop();
        assert_eq!(job.summary()["control_commands"], 1);
    }
}
