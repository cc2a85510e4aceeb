//! The dashboard and its routes, on a service that hosts a watched folder, and on `demo --live`.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::live::{Live, MINUTE, Service};
use crate::support::servers::tool;
use crate::support::{Sandbox, eventually, repository};

/// One more than 2^53, which a JavaScript number cannot tell from it.
const SID: i64 = 9_007_199_254_740_993;

/// What players and files may say, and the page must show as it is.
const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// Hosts a stream on the folder `in`, a backfill of it, and a backfill whose source is missing.
fn serve(job: &Live) -> Service {
    let group = |name: &str, properties: Value| json!({"PropertyGroupId": name, "PropertyMap": properties});
    let backfill = |source: &str| json!({"job": "backfill", "sourceEndpoint": source, "intervalLength": "1", "intervalStatsEndpoint": "dummy://"});
    let live = json!({
        "job": "stats", "sourceEndpoint": "in", "source.watch": "true", "source.watch.interval.millis": "50",
        "source.watch.delay.millis": "0", "intervalLength": "1", "intervalStatsEndpoint": "out/intervals",
        "checkpointInterval": "200", "emit.interval.millis": "50",
    });
    let groups = [group("Live/1", live), group("Backfill", backfill("in")), group("Broken", backfill(MARKUP))];
    job.sandbox.write("app.json", json!(groups).to_string());
    let service = Service::of(job.sandbox.spawn(&["serve", "-f", "app.json", "-Dhttp.address=127.0.0.1:0"]));
    service.until("the service to be ready", || service.get("/readyz").0 == 200);
    service
}

fn get(service: &Service, route: &str) -> (u16, Value) {
    let (status, body) = service.get(&format!("/api/v1/jobs/{route}"));
    (status, serde_json::from_str(&body).unwrap())
}

/// Sends two sessions with neighbouring ids, a heartbeat at a time, so that their documents are written again.
/// One stalls for 3 s. A broken record follows.
fn send(job: &Live, service: &Service) {
    let start = job.now() / MINUTE * MINUTE - 2 * MINUTE;
    let stall = json!([{"st": 5000, "new": {"ps": 6}}, {"st": 8000, "new": {"ps": 1}, "err": MARKUP}]);
    for (sequence, age) in [1000, 20_000, 50_000, 70_000].into_iter().enumerate() {
        let beat = |sid: i64, platform: &str| {
            let events = if sid == SID && sequence == 1 { &stall } else { &json!([]) };
            json!({
                "sid": sid, "vid": MARKUP, "an": MARKUP, "pt": platform, "sst": start, "hbseq": sequence, "st": age,
                "ps": 1, "br": 3000, "sevs": events,
            })
        };
        job.put(&format!("in/{sequence}"), format!("{}\n{}\n", beat(SID, MARKUP), beat(SID - 1, "web")));
        let is_written = |document: &Value| document["sid"] == SID && document["seq_end"] == sequence;
        service.until("the documents", || job.documents().iter().any(is_written));
    }
    job.put("in/broken", format!("{MARKUP}\n"));
    service.until("a sample", || get(service, "Live%2F1/dead-letters").1["samples"]["not_json"].is_array());
}

#[test]
fn the_routes_give_figures_sessions_and_samples_and_refuse_with_a_reason() {
    let job = Live::watching(Sandbox::new());
    let service = serve(&job);
    assert_eq!(get(&service, "Live%2F1/quality").1["times"], json!([]));
    send(&job, &service);

    let total = || get(&service, "Live%2F1/quality").1["total"].take();
    service.until("both sessions' last documents", || total()["play_ms"] == json!([115_000, 20_000]));
    let figures = ["viewers", "rebuffering_ms", "starts", "startup_ms"].map(|name| total()[name].take());
    assert_eq!(json!(figures), json!([[2, 2], [3000, 0], [2, 0], [2000, 0]]));
    assert!(job.documents().len() >= 8, "four documents were written in eight versions or more");
    assert_eq!(get(&service, "Live%2F1/quality?platform=web").1["total"]["play_ms"], json!([59_000, 10_000]));

    let sessions = || get(&service, &format!("Live%2F1/sessions?id={SID}")).1["sessions"].take();
    service.until("the whole session", || sessions()[0]["heartbeats"] == 4);
    assert_eq!((sessions().as_array().unwrap().len(), &sessions()[0]["sid"]), (1, &json!("9007199254740993")));
    job.skip(10 * MINUTE);
    service.until("the session to close", || sessions()[0]["source"] == "closed");
    assert_eq!(get(&service, "Live%2F1/dead-letters").1["samples"]["not_json"][0]["raw"], MARKUP);

    for (route, status, reason) in [
        ("Nobody/quality", 404, "Nobody"),
        ("Backfill/quality", 404, "on a stream"),
        ("Live%2F1/quality?cnd=x", 400, "cnd"),
        ("Live%2F1/sessions", 400, "id"),
        ("Live%2F1/sessions?id=%20", 400, "`session_id`"),
    ] {
        let answer = get(&service, route);
        assert!(answer.0 == status && answer.1["error"].as_str().unwrap().contains(reason), "{route}: {answer:?}");
    }
    assert_eq!(get(&service, "Backfill/dead-letters"), (200, json!({"samples": {}})));
    let document = service.get("/api/v1/openapi.json").1;
    assert!(["/quality", "/sessions", "/dead-letters", "\"Series\""].iter().all(|it| document.contains(it)));
    service.stop();
}

/// `page.cjs` has the steps. One browser serves for both services, since it is slow to start.
#[test]
fn the_page_works_in_chromium() {
    let (job, clock) = (Live::watching(Sandbox::new()), Live::new(Sandbox::new(), "unused"));
    let service = serve(&job);
    send(&job, &service);

    let demo = Service::of(clock.sandbox.spawn(&["demo", "--live", "--sessions", "900", "--port", "0"]));
    clock.sandbox.run(&["demo"]).fails(2, &["is in use by another demo"]);
    eventually("the demo's history", || {
        Some(get(&demo, "Live/quality").1).filter(|it| it["settled"].as_u64() > Some(35))
    });
    clock.skip(2 * MINUTE);

    let script = repository("tests/it/dashboard/page.cjs");
    let browser = Command::new(tool("browser")).arg(script).args([service.url(), demo.url()]).output().unwrap();
    assert!(browser.status.success(), "{}", String::from_utf8_lossy(&browser.stderr));
    demo.stop();
    service.stop();
}
