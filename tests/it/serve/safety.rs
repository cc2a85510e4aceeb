//! Who may ask, what a request may say, and what no answer may.

use std::fs;

use serde_json::json;

use super::{Host, backfill, configure, stream, world};
use crate::support::stub::{Reply, Stub};
use crate::support::{SECRET_KEY, files, servers};

const ROUTES: [(&str, &str); 9] = [
    ("GET", "/"),
    ("GET", "/metrics"),
    ("GET", "/api/v1/openapi.json"),
    ("GET", "/api/v1/jobs"),
    ("GET", "/api/v1/jobs/Old/runs"),
    ("POST", "/api/v1/jobs/Old/runs"),
    ("GET", "/api/v1/runs/1"),
    ("DELETE", "/api/v1/runs/1"),
    ("GET", "/no/such/route"),
];

#[test]
fn off_loopback_it_does_not_start_without_a_token() {
    let sandbox = world().sandbox;
    configure(&sandbox, &[("Old", backfill(json!({})))]);
    for (address, token) in [("0.0.0.0:0", "-Dhttp.token="), ("[::]:0", "-Dhttp.token= "), ("0.0.0.0:0", "-q")] {
        let outcome = sandbox.run(&["serve", "-f", "app.json", &format!("-Dhttp.address={address}"), token]);
        outcome.fails(2, &["`http.address`", "`http.token` must be set"]);
    }
    let sandbox = sandbox.env("TOKEN", " ");
    sandbox
        .run(&["serve", "-f", "app.json", "-Dhttp.token=${TOKEN}"])
        .fails(2, &["`http.token`: its variable is empty"]);
    let help = sandbox.run(&["serve", "--help"]).succeeds().stdout;
    assert!(help.contains("where to listen [default: 127.0.0.1:8081]"), "{help}");
}

#[test]
fn with_a_token_only_the_health_routes_are_open() {
    let sandbox = world().sandbox.env("TOKEN", "open-sesame");
    configure(&sandbox, &[("Left out", backfill(json!({"http.token": "${TOKEN}"}))), ("Old", backfill(json!({})))]);
    let host = Host::of(sandbox.spawn(&["serve", "-f", "app.json", "-gOld", "-Dhttp.address=127.0.0.1:0"]));
    for (method, path) in ROUTES {
        for headers in [&[][..], &[("authorization", "Bearer open-sesam")]] {
            let reply = host.send(method, path, headers, "");
            assert_eq!(reply.status, 401, "{method} {path}");
            assert!(reply.headers["www-authenticate"].starts_with("Basic"));
        }
    }
    assert_eq!([host.text("/healthz").0, host.text("/readyz").0], [200, 200]);
    let ask = |method, path, value| host.send(method, path, &[("authorization", value)], "").status;
    assert_eq!(ask("GET", "/api/v1/runs/1", "Bearer open-sesame"), 404, "no refused request has begun a run");
    assert_eq!(ask("POST", "/api/v1/jobs/Old/runs", "Bearer open-sesame"), 202);
    assert_eq!(ask("GET", "/metrics", "Basic bWU6b3Blbi1zZXNhbWU="), 200);
}

#[test]
fn another_site_can_neither_start_a_run_nor_read_an_answer() {
    let sandbox = world().sandbox;
    let host = Host::start(&sandbox, &[("Service", json!({"http.hosts": "jobs.test"})), ("Old", backfill(json!({})))]);
    let rebound = [("host", "other.test"), ("origin", "http://other.test"), ("sec-fetch-site", "same-origin")];
    for (method, path) in ROUTES {
        for headers in [&rebound[..], &[("origin", "http://other.test")], &[("sec-fetch-site", "cross-site")]] {
            let reply = host.send(method, path, headers, "");
            assert_eq!(reply.status, 403, "{method} {path} {headers:?}");
            assert!(!reply.headers.contains_key("access-control-allow-origin"));
        }
    }
    assert_eq!(host.job("Old")["runs"], json!([]));
    let own = host.send("POST", "/api/v1/jobs/Old/runs", &[("host", "jobs.test"), ("origin", "https://jobs.test")], "");
    assert_eq!((own.status, own.headers["location"].as_str()), (202, "/api/v1/runs/1"));
    assert!(own.headers["content-security-policy"].contains("frame-ancestors 'none'"));
}

#[test]
fn a_wrong_request_gets_a_reason_and_begins_nothing() {
    let sandbox = world().sandbox;
    let host = Host::start(&sandbox, &[("Old", backfill(json!({}))), ("a/b <i>", backfill(json!({})))]);
    let huge = format!(r#"{{"startDate": "{}"}}"#, "9".repeat(3_000_000));
    for (request, body, status, reason) in [
        ("POST jobs/Nobody/runs", "", 404, "no job is named `Nobody`; the jobs are `Old`"),
        ("POST jobs/%FF/runs", "", 400, "UTF-8"),
        ("GET runs/1", "", 404, "no run has the id `1`"),
        ("DELETE runs/..%2F1", "", 404, "no run has the id"),
        ("PUT jobs", "", 405, "another method"),
        ("GET job", "", 404, "openapi.json"),
        ("POST jobs/Old/runs", "startDate=2020-02-24", 400, "expected a JSON object"),
        ("POST jobs/Old/runs", "[]", 400, "expected a JSON object"),
        ("POST jobs/Old/runs", r#"{"sourceEndpoint": "in"}"#, 400, "may set only `startDate` and `endDate`"),
        ("POST jobs/Old/runs", r#"{"startDate": "2020-02-30"}"#, 400, "`startDate` = `2020-02-30`"),
        ("POST jobs/Old/runs", r#"{"startDate": "${HOME}"}"#, 400, "`${HOME}`: expected a real date"),
        ("POST jobs/Old/runs", r#"{"startDate": ""}"#, 400, "expected a real date"),
        ("POST jobs/Old/runs", r#"{"startDate": null}"#, 400, "expected a real date"),
        ("POST jobs/Old/runs", r#"{"startDate": 20200225, "endDate": "2020-02-24"}"#, 400, "after the end date"),
        ("POST jobs/Old/runs", r#"{"startDate": "0000-01-01", "endDate": "9999-12-31"}"#, 400, "Date` = `"),
        ("POST jobs/Old/runs", &huge, 413, "over 4096 bytes"),
    ] {
        let (method, route) = request.split_once(' ').unwrap();
        let answer = host.api(method, route, body);
        assert!(answer.0 == status && answer.1["error"].as_str().unwrap().contains(reason), "{request}: {answer:?}");
    }
    let run = host.post("a%2Fb%20%3Ci%3E", json!({}));
    assert_eq!((&run["id"], &run["group"]), (&json!("1"), &json!("a/b <i>")));
}

#[test]
fn no_secret_is_in_an_answer_the_history_or_the_log() {
    const SECRET: &str = "hunter2-hunter2";
    let (sandbox, refusing) = (world().sandbox, Stub::start(|_| Reply::new(401, "who are you?")));
    let search = json!({
        "intervalStatsEndpoint": format!("es://127.0.0.1:{}", refusing.port), "es.username": "me",
        "es.password": SECRET, "es.flush.backoff.retrynumber": 0,
    });
    let kafka = json!({
        "sourceEndpoint": format!("kafka://127.0.0.1:{}/beats", servers::free_port()), "source.watch": null,
        "kafka.security.protocol": "SASL_PLAINTEXT", "kafka.sasl.mechanism": "PLAIN", "kafka.sasl.username": "me",
        "kafka.sasl.password": SECRET,
    });
    let groups = [("Service", json!({"http.token": SECRET})), ("Old", backfill(search)), ("Live", stream(kafka))];
    let (host, token) = (Host::start(&sandbox, &groups), format!("Bearer {SECRET}"));
    let ask = |method, path| String::from_utf8(host.send(method, path, &[("authorization", &token)], "").body).unwrap();
    let mut seen = ask("POST", "/api/v1/jobs/Old/runs");
    servers::eventually("the failure", || ask("GET", "/api/v1/runs/2").contains("401").then_some(()));
    seen.extend(ROUTES.iter().chain(&[("GET", "/readyz")]).filter(|it| it.0 == "GET").map(|it| ask(it.0, it.1)));
    seen += &host.stop().stderr;
    seen.extend(files(sandbox.path("runs")).iter().map(|file| fs::read_to_string(file).unwrap()));
    assert!(seen.contains("history_version") && !seen.contains(&SECRET[..7]) && !seen.contains(SECRET_KEY), "{seen}");
}
