//! Amazon Data Firehose. Delivery is at least once: a request without an answer is sent again.

use aws_config::SdkConfig;
use aws_config::retry::RetryConfig;
use aws_sdk_firehose::Client;
use aws_sdk_firehose::primitives::Blob;
use aws_sdk_firehose::types::{self, PutRecordBatchResponseEntry};
use systole_core::Item;

use super::aws::{AwsError, AwsErrorKind};
use super::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};

const LIMITS: RequestLimits = RequestLimits { records: 500, bytes: 4 << 20, ordered: false };

/// With the line feed.
const MAX_RECORD_BYTES: usize = 1_024_000;

pub(super) struct Firehose {
    client: Client,
    stream: String,
    name: String,
}

impl Firehose {
    pub(super) fn new(aws: &SdkConfig, stream: &str) -> Self {
        let config = aws_sdk_firehose::config::Builder::from(aws).retry_config(RetryConfig::disabled());
        Self { client: Client::from_conf(config.build()), stream: stream.into(), name: format!("firehose://{stream}") }
    }

    /// Says in what state the stream is. A role that may only write cannot ask, which is not an error.
    pub(super) async fn describe(&self) -> Result<String, RequestFailure> {
        let answer = self.client.describe_delivery_stream().delivery_stream_name(&self.stream).send().await;
        match answer.map_err(AwsError::from) {
            Ok(answer) => {
                let stream = answer.delivery_stream_description();
                let status = stream.map_or("there", |stream| stream.delivery_stream_status().as_str());
                Ok(format!("the delivery stream is {}", status.to_lowercase()))
            }
            Err(fault) if fault.kind == AwsErrorKind::Forbidden => {
                Ok("reached, but the credentials may not describe the stream".into())
            }
            Err(fault) => Err(self.classify(&fault)),
        }
    }

    fn classify(&self, fault: &AwsError) -> RequestFailure {
        match fault.kind {
            _ if fault.status == 413 => RequestFailure::TooLarge,
            _ if fault.code == "ResourceNotFoundException" => {
                let region = self.client.config().region().map(ToString::to_string).unwrap_or_default();
                RequestFailure::Denied(format!("no such delivery stream in region {region}"))
            }
            AwsErrorKind::Transient => RequestFailure::Transient(fault.to_string()),
            AwsErrorKind::Credentials | AwsErrorKind::Forbidden | AwsErrorKind::Other => {
                RequestFailure::Denied(fault.to_string())
            }
        }
    }
}

impl Transport for Firehose {
    fn name(&self) -> &str {
        &self.name
    }

    fn limits(&self) -> RequestLimits {
        LIMITS
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        match item.line.len() {
            ..=MAX_RECORD_BYTES => Ok(String::new()),
            bytes => {
                Err(RecordRefusal::too_large(format!("{bytes} bytes, and Firehose takes at most {MAX_RECORD_BYTES}")))
            }
        }
    }

    async fn prepare(&self) -> Result<(), RequestFailure> {
        self.describe().await.map(drop)
    }

    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let entry = |record: &SinkRecord| types::Record::builder().data(Blob::new(record.line.to_vec())).build();
        let entries = records.iter().map(entry).collect::<Result<_, _>>();
        let entries = entries.map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let request = self.client.put_record_batch().delivery_stream_name(&self.stream).set_records(Some(entries));
        let answer = request.send().await.map_err(|error| self.classify(&AwsError::from(error).after_acceptance()))?;
        Ok(answer.request_responses().iter().map(verdict).collect())
    }
}

/// Firehose fails single records only for transient reasons.
fn verdict(entry: &PutRecordBatchResponseEntry) -> Verdict {
    match entry.error_code() {
        None | Some("") => Verdict::Delivered,
        Some(code) => Verdict::Retry(format!("{code}: {}", entry.error_message().unwrap_or("no reason given"))),
    }
}
