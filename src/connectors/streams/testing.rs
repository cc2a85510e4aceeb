//! For the tests of streams: a collector that remembers what it was told, and a stand-in for AWS.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::SharedCredentialsProvider;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::engine::*;

/// What a stand-in for an AWS service answers, or the code of its error.
pub(crate) type Answer = Result<Value, &'static str>;

/// Serves AWS's JSON protocol on loopback, and gives the configuration that reaches it.
/// `answer` is given the operation and its input.
pub(crate) fn serve(
    context: &Context,
    answer: impl Fn(&str, &Value) -> Answer + Clone + Send + Sync + 'static,
) -> SdkConfig {
    let listener = context.runtime().block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let handler = move |headers: HeaderMap, body: String| async move {
        let (_, operation) = headers["x-amz-target"].to_str().unwrap().split_once('.').unwrap();
        let answer = answer(operation, &serde_json::from_str(&body).unwrap());
        // A client that asks without pause must not starve the test.
        tokio::time::sleep(Duration::from_millis(5)).await;
        match answer {
            Ok(output) => (StatusCode::OK, output.to_string()),
            Err(code) => (StatusCode::BAD_REQUEST, json!({"__type": code, "message": "stub"}).to_string()),
        }
    };
    let router = axum::Router::new().fallback(handler).layer(axum::extract::DefaultBodyLimit::disable());
    context.runtime().spawn(axum::serve(listener, router).into_future());
    SdkConfig::builder()
        .behavior_version(BehaviorVersion::latest())
        .http_client(aws_smithy_http_client::Builder::new().build_http())
        .credentials_provider(SharedCredentialsProvider::new(Credentials::new("test", "testtest", None, None, "test")))
        .region(Region::new("us-east-1"))
        .retry_config(RetryConfig::disabled())
        .endpoint_url(url)
        .build()
}

/// A batch of numbered records, each under the key that `key` gives it.
pub(crate) fn batch(numbers: std::ops::Range<u64>, key: impl Fn(u64) -> String) -> Batch {
    let mut batch = Batch::new(0);
    numbers.for_each(|number| batch.push(&key(number), "", 0, |out| out.extend(record(number).bytes())));
    batch
}

#[derive(Default)]
pub(crate) struct Seen {
    pub(crate) partitions: Vec<String>,
    /// The `n` of each record.
    pub(crate) numbers: Vec<u64>,
    pub(crate) stamps: Vec<i64>,
    pub(crate) origins: Vec<String>,
    pub(crate) broken: Vec<DeadLetter>,
    pub(crate) filtered: usize,
    /// For each partition, the latest `as_of`.
    pub(crate) caught_up: BTreeMap<String, i64>,
    pub(crate) finished: Vec<String>,
    stamp: Option<i64>,
}

/// The record with this number.
pub(crate) fn record(number: u64) -> String {
    format!(r#"{{"n":{number}}}"#)
}

/// The position that release 1 stored for this kind of source.
pub(crate) fn stored(kind: &str) -> Positions {
    let all = include_str!("../../../tests/fixtures/stream-positions-v1.json");
    serde_json::from_str::<BTreeMap<String, Positions>>(all).unwrap().remove(kind).unwrap()
}

/// Waits for something that another thread brings about.
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Seen {
    pub(crate) fn start(source: &mut dyn StreamSource, start: Start, resume: Option<&Positions>) -> Self {
        let mut seen = Self::default();
        source.start(start, resume, &mut seen).unwrap();
        seen
    }

    pub(crate) fn until(&mut self, source: &mut dyn StreamSource, done: impl Fn(&Self) -> bool) {
        eventually("the source", || {
            done(self) || {
                source.poll(Duration::from_millis(20), self).unwrap();
                done(self)
            }
        });
    }

    /// Reads until every open partition is confirmed as of `time`, and gives the numbers, sorted.
    pub(crate) fn drain(&mut self, source: &mut dyn StreamSource, time: i64) -> Vec<u64> {
        self.until(source, |seen| {
            let settled = |name| seen.finished.contains(name) || seen.caught_up.get(name) >= Some(&time);
            seen.partitions.iter().all(settled)
        });
        let mut numbers = self.numbers.clone();
        numbers.sort();
        numbers
    }

    /// Polls for a while, to show that something does not happen.
    pub(crate) fn linger(&mut self, source: &mut dyn StreamSource, millis: u64) {
        let end = Instant::now() + Duration::from_millis(millis);
        self.until(source, |_| Instant::now() >= end);
    }

    /// Polls until the source stops, and gives its message.
    pub(crate) fn failure(&mut self, source: &mut dyn StreamSource) -> String {
        let mut error = None;
        eventually("the source to fail", || {
            error = source.poll(Duration::from_millis(20), self).err();
            error.is_some()
        });
        error.unwrap().to_string()
    }
}

impl Collector for Seen {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.numbers.push(serde_json::from_slice::<serde_json::Value>(bytes).unwrap()["n"].as_u64().unwrap());
        self.stamps.push(self.stamp.expect("a record follows its partition and stamp"));
        self.origins.push(origin.to_string());
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        assert!(self.stamp.is_some(), "a dead letter follows its partition and stamp");
        self.broken.push(letter);
        Ok(())
    }

    fn filtered(&mut self) {
        self.filtered += 1;
    }
}

impl StreamCollector for Seen {
    fn partition(&mut self, name: &str) -> PartitionId {
        let known = self.partitions.iter().position(|known| known == name);
        PartitionId(known.unwrap_or_else(|| {
            self.partitions.push(name.to_owned());
            self.partitions.len() - 1
        }))
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        assert!(!self.finished.contains(&self.partitions[partition.0]));
        self.stamp = Some(stamp);
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.caught_up.insert(self.partitions[partition.0].clone(), as_of);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.finished.push(self.partitions[partition.0].clone());
    }
}
