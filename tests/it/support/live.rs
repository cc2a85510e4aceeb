//! Runs a job on a stream, under a clock that the test moves, and asks it how it is.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;

use super::job::Results;
use super::stub::Request;
use super::{Outcome, Running, Sandbox, eventually, files, records, repository};

pub(crate) const MINUTE: i64 = 60_000;

/// A live job's settings and working folder, which outlast its processes.
pub(crate) struct Live {
    pub sandbox: Sandbox,
    settings: BTreeMap<&'static str, String>,
    shift: AtomicI64,
    /// The words that run the job.
    command: &'static [&'static str],
}

impl Live {
    pub(crate) fn new(sandbox: Sandbox, source: impl Display) -> Self {
        Self::of(&["stats"], sandbox, source)
            .set("intervalLength", 1)
            .set("intervalStatsEndpoint", "out/intervals")
            .set("sessionStatsEndpoint", "out/reports")
    }

    /// A job with one target, the folder `out`: `sql`, or an example, which has no `command`.
    pub(crate) fn pipeline(command: &'static [&'static str], sandbox: Sandbox, source: impl Display) -> Self {
        Self::of(command, sandbox, source).set("targetEndpoint", "out")
    }

    fn of(command: &'static [&'static str], sandbox: Sandbox, source: impl Display) -> Self {
        sandbox.write("clock", "0");
        let sandbox = sandbox.env("SYSTOLE_TEST_CLOCK", "clock");
        Self { sandbox, settings: BTreeMap::new(), shift: AtomicI64::new(0), command }
            .set("sourceEndpoint", source)
            .set("checkpointInterval", 100)
            .set("emit.interval.millis", 50)
            .set("http.address", "127.0.0.1:0")
    }

    /// A job that watches the folder `in`.
    pub(crate) fn watching(sandbox: Sandbox) -> Self {
        Self::new(sandbox, "in").watch()
    }

    /// Has the job watch its source, which is the folder `in`.
    pub(crate) fn watch(self) -> Self {
        fs::create_dir_all(self.sandbox.path("in")).unwrap();
        self.set("source.watch", true).set("source.watch.interval.millis", 50).set("source.watch.delay.millis", 0)
    }

    pub(crate) fn set(mut self, key: &'static str, value: impl Display) -> Self {
        self.settings.insert(key, value.to_string());
        self
    }

    /// The time on the job's clock.
    pub(crate) fn now(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64 + self.shift.load(SeqCst)
    }

    /// Moves the job's clock on.
    pub(crate) fn skip(&self, millis: i64) {
        self.put_dated("clock", (self.shift.fetch_add(millis, SeqCst) + millis).to_string(), self.now());
    }

    /// Makes a file appear whole, dated by the job's clock.
    pub(crate) fn put(&self, path: &str, text: impl AsRef<[u8]>) {
        self.put_dated(path, text, self.now());
    }

    /// Makes a file appear whole, with this modification time.
    pub(crate) fn put_dated(&self, path: &str, text: impl AsRef<[u8]>, time: i64) {
        self.sandbox.write("next", text);
        let file = fs::File::options().write(true).open(self.sandbox.path("next")).unwrap();
        file.set_modified(UNIX_EPOCH + std::time::Duration::from_millis(time as u64)).unwrap();
        fs::create_dir_all(self.sandbox.path(path).parent().unwrap()).unwrap();
        fs::rename(self.sandbox.path("next"), self.sandbox.path(path)).unwrap();
    }

    /// Gives the job the checkpoints of a fixture.
    pub(crate) fn restore(&self, fixture: &str) {
        let root = repository("tests/fixtures").join(fixture);
        for file in files(&root) {
            let name = file.strip_prefix(&root).unwrap().display();
            self.sandbox.write(&format!("checkpoints/default/{name}"), fs::read(&file).unwrap());
        }
    }

    /// The words, with the job's settings before the first flag.
    fn arguments(&self, words: &[&str]) -> Vec<String> {
        let settings = self.settings.iter().map(|(key, value)| format!("-D{key}={value}"));
        let mut arguments: Vec<_> = words.iter().map(ToString::to_string).collect();
        let flags = words.iter().position(|word| word.starts_with('-')).unwrap_or(words.len());
        arguments.splice(flags..flags, settings);
        arguments
    }

    pub(crate) fn run(&self, words: &[&str]) -> Outcome {
        self.sandbox.run(&self.arguments(words))
    }

    /// Starts the job, and does not wait for it.
    pub(crate) fn spawn(&self, flags: &[&str]) -> Running {
        self.sandbox.spawn(&self.arguments(&[self.command, &["--summary", "summary.json"], flags].concat()))
    }

    /// Starts the job, and waits until it is ready.
    pub(crate) fn start(&self, flags: &[&str]) -> Service {
        let service = Service::of(self.spawn(flags));
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
        service
    }

    /// Drains the source, and gives the summary.
    #[track_caller]
    pub(crate) fn drain(&self) -> Value {
        self.spawn(&["--drain"]).wait().succeeds();
        self.summary()
    }

    /// The last run's summary, whose counts must add up.
    #[track_caller]
    pub(crate) fn summary(&self) -> Value {
        let summary = self.sandbox.json("summary.json");
        let sum = |names: &[&str]| names.iter().map(|name| summary[name].as_i64().unwrap_or(0)).sum::<i64>();
        let fates = ["accepted", "duplicates", "filtered", "dead_letters", "held"];
        assert_eq!(sum(&["read", "refused"]), sum(&fates), "{summary}");
        summary
    }

    /// What a pipeline has written, in order of text.
    pub(crate) fn results(&self) -> Vec<Value> {
        let mut results = records(self.sandbox.path("out"));
        results.sort_by_key(Value::to_string);
        results
    }

    pub(crate) fn reports(&self) -> Vec<Value> {
        records(self.sandbox.path("out/reports"))
    }

    pub(crate) fn documents(&self) -> Vec<Value> {
        records(self.sandbox.path("out/intervals"))
    }

    pub(crate) fn dead_letters(&self) -> Vec<Value> {
        records(self.sandbox.path("dead-letters"))
    }
}

/// A process that serves HTTP.
pub(crate) struct Service {
    pub process: Running,
    port: u16,
}

impl Service {
    /// Waits until the process has said where it listens.
    pub(crate) fn of(process: Running) -> Self {
        let port = eventually("the job to listen", || {
            let log = process.stderr();
            assert!(!tells_of_failure(&log), "{log}");
            log.split_once("metrics are at http://127.0.0.1:")?.1.split_once('\n')?.0.parse().ok()
        });
        Self { process, port }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}/", self.port)
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> (u16, String) {
        let reply = Request::new("GET", path, "").forward(self.port);
        (reply.status, String::from_utf8(reply.body).unwrap())
    }

    /// The sum of the samples whose lines hold all of these words. None if there is no such sample.
    pub(crate) fn metric(&self, name: &str, labels: &[&str]) -> Option<f64> {
        let (page, start) = (self.get("/metrics").1, format!("systole_{name}{{"));
        let samples = page.lines().filter(|line| line.starts_with(&start) && labels.iter().all(|it| line.contains(it)));
        samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).reduce(|a, b| a + b)
    }

    /// Waits until a metric has this value or a higher one.
    #[track_caller]
    pub(crate) fn reaches(&self, name: &str, labels: &[&str], value: f64) {
        self.until(&format!("{name}{labels:?} to reach {value}"), || self.metric(name, labels) >= Some(value));
    }

    /// Waits until `holds` does, for as long as the job has not failed.
    #[track_caller]
    pub(crate) fn until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        eventually(what, || {
            let log = self.process.stderr();
            assert!(!tells_of_failure(&log), "while waiting for {what}: {log}");
            holds().then_some(())
        });
    }

    /// Sends SIGTERM, which must end the job with 0.
    #[track_caller]
    pub(crate) fn stop(self) -> Outcome {
        self.process.signal(libc::SIGTERM);
        self.process.wait().succeeds()
    }
}

/// Whether a line has the level `error:`, which follows the time. A warning may quote a library's words, such as
/// "Meta data fetch error: …" when a process wakes up.
fn tells_of_failure(log: &str) -> bool {
    log.lines().any(|line| line.split(' ').take(2).any(|word| word == "error:"))
}

/// The last version of each document and each report, without the fields that change from run to
/// run. No report may come twice.
#[track_caller]
pub(crate) fn settled(records: impl IntoIterator<Item = Value>) -> Results {
    let mut last = BTreeMap::new();
    for mut record in records {
        record.as_object_mut().unwrap().retain(|name, _| name != "lastupdatets" && name != "kdaVer");
        match (record["id"].as_str(), record["report_id"].as_str()) {
            (Some(id), _) => drop(last.insert(format!("{id} {}min", record["intervalLength"]), record)),
            (_, id) => {
                let id = id.unwrap().to_owned();
                assert!(last.insert(id.clone(), record).is_none(), "the report {id} was written twice");
            }
        }
    }
    Results(last)
}
