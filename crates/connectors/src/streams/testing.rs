//! For the tests of streams: a stand-in for AWS, and stored positions.

use std::collections::BTreeMap;
use std::time::Duration;

use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::SharedCredentialsProvider;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use systole_core::{Batch, Context, Positions};
use systole_testkit::collector::record;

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

/// The position that release 1 stored for this kind of source.
pub(crate) fn stored(kind: &str) -> Positions {
    let all = include_str!("../../../../tests/fixtures/stream-positions-v1.json");
    serde_json::from_str::<BTreeMap<String, Positions>>(all).unwrap().remove(kind).unwrap()
}
