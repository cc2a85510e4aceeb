//! `systole serve`, through its API.

mod document;
mod jobs;
mod replays;
mod safety;
mod streams;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::job::{heartbeat, json_lines};
use crate::support::live::Live;
use crate::support::stub::{Reply, Request, Stub};
use crate::support::{Outcome, Running, Sandbox, eventually, parse_lines};

/// A folder with a clock that the test moves, an empty `in`, and an `archive` of one session and a broken line.
fn world() -> Live {
    let world = Live::watching(Sandbox::new());
    world.put("archive/year=2020/month=02/day=24/1", json_lines([heartbeat(1, 0, 1000)]) + "junk\n");
    world
}

/// `base`, with the fields of `more` over its own.
fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A stream on the folder `in`, which writes where [`Live`] looks.
fn stream(more: Value) -> Value {
    let base = json!({
        "job": "stats", "sourceEndpoint": "in", "source.watch": true, "source.watch.interval.millis": 50,
        "source.watch.delay.millis": 0, "intervalLength": 1, "intervalStatsEndpoint": "out/intervals",
        "sessionStatsEndpoint": "out/reports", "checkpointInterval": 100, "emit.interval.millis": 50,
    });
    with(base, more)
}

/// A backfill of `archive` that keeps nothing.
fn backfill(more: Value) -> Value {
    let base = json!({
        "job": "backfill", "sourceEndpoint": "archive", "intervalLength": 1, "intervalStatsEndpoint": "dummy://",
        "deadLetterEndpoint": "dummy://", "memory.limit.mb": 64,
    });
    with(base, more)
}

/// Writes `app.json`.
fn configure(sandbox: &Sandbox, groups: &[(&str, Value)]) {
    let group = |(name, map): &(&str, Value)| json!({"PropertyGroupId": name, "PropertyMap": map});
    sandbox.write("app.json", groups.iter().map(group).collect::<Value>().to_string());
}

/// An OpenSearch that answers no bulk request until it is opened, and so keeps a run running.
struct Gate {
    stub: Stub,
    open: Arc<AtomicBool>,
}

impl Gate {
    fn shut() -> Self {
        let open = Arc::new(AtomicBool::new(false));
        let is_open = open.clone();
        let stub = Stub::start(move |request| {
            if !request.target.starts_with("/_bulk") {
                return Reply::new(200, "{}");
            }
            while !is_open.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(10));
            }
            let items = vec![json!({"index": {"status": 201}}); parse_lines(&request.body).len() / 2];
            Reply::new(200, json!({"items": items}))
        });
        Self { stub, open }
    }

    fn open(&self) {
        self.open.store(true, SeqCst);
    }

    /// A backfill that writes its documents here.
    fn backfill(&self, more: Value) -> Value {
        backfill(with(json!({"intervalStatsEndpoint": format!("es://127.0.0.1:{}", self.stub.port)}), more))
    }

    /// Waits until a run is held up.
    fn reached(&self) {
        eventually("a bulk request", || self.stub.requests().into_iter().find(|it| it.target.starts_with("/_bulk")));
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open();
    }
}

/// A running service. To drop it is a `kill -9`.
struct Host {
    process: Running,
    port: u16,
}

impl Host {
    fn start(sandbox: &Sandbox, groups: &[(&str, Value)]) -> Self {
        configure(sandbox, groups);
        Self::of(sandbox.spawn(&["serve", "-v", "-f", "app.json", "-Dhttp.address=127.0.0.1:0"]))
    }

    fn of(mut process: Running) -> Self {
        let port = eventually("the service to listen", || {
            assert!(!process.has_ended(), "{}", process.stderr());
            process
                .stderr()
                .split_once("metrics are at http://")?
                .1
                .split_once('\n')?
                .0
                .rsplit_once(':')?
                .1
                .parse()
                .ok()
        });
        Self { process, port }
    }

    fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let mut request = Request::new(method, path, body);
        request.headers.insert("host".into(), format!("127.0.0.1:{}", self.port));
        request.headers.extend(headers.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        request.forward(self.port)
    }

    fn text(&self, path: &str) -> (u16, String) {
        let reply = self.send("GET", path, &[], "");
        (reply.status, String::from_utf8(reply.body).unwrap())
    }

    /// Asks a route below `/api/v1/`.
    #[track_caller]
    fn api(&self, method: &str, route: &str, body: &str) -> (u16, Value) {
        let reply = self.send(method, &format!("/api/v1/{route}"), &[], body);
        (reply.status, serde_json::from_slice(&reply.body).unwrap())
    }

    #[track_caller]
    fn job(&self, group: &str) -> Value {
        let list = self.api("GET", "jobs", "").1;
        list["jobs"].as_array().unwrap().iter().find(|job| job["group"] == group).unwrap().clone()
    }

    /// Waits until this holds of a job.
    #[track_caller]
    fn job_when(&self, group: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the job {group}"), || Some(self.job(group)).filter(&holds))
    }

    /// Asks for a run, which must be accepted.
    #[track_caller]
    fn post(&self, group: &str, dates: Value) -> Value {
        let (status, run) = self.api("POST", &format!("jobs/{group}/runs"), &dates.to_string());
        assert_eq!(status, 202, "{run}");
        run
    }

    /// Asks the route of a run.
    #[track_caller]
    fn about(&self, method: &str, run: &Value) -> (u16, Value) {
        self.api(method, &format!("runs/{}", run["id"].as_str().unwrap()), "")
    }

    /// Waits for the end of a run, which must leave it in `state`.
    #[track_caller]
    fn ends(&self, run: &Value, state: &str) -> Value {
        let has_ended = |run: &Value| run["state"] != "queued" && run["state"] != "running";
        let run = eventually("the end of a run", || Some(self.about("GET", run).1).filter(has_ended));
        assert_eq!(run["state"], state, "{run}");
        run
    }

    /// The value of a sample, given as in `runs_total{group="a",state="failed"}`.
    fn metric(&self, sample: &str) -> Option<f64> {
        let page = self.text("/metrics").1;
        page.lines().find_map(|line| line.strip_prefix("systole_")?.strip_prefix(sample)?.trim().parse().ok())
    }

    /// Sends SIGTERM, which must end the service with 0.
    #[track_caller]
    fn stop(self) -> Outcome {
        self.process.signal(libc::SIGTERM);
        self.process.wait().succeeds()
    }
}

/// Some fields of an object, as an array.
fn pick(object: &Value, fields: &[&str]) -> Value {
    fields.iter().map(|field| object.pointer(&format!("/{field}")).expect(field).clone()).collect()
}
