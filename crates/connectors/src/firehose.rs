//! Amazon Data Firehose. Delivery is at least once: a request without an answer is sent again.

use aws_config::SdkConfig;
use aws_config::retry::RetryConfig;
use aws_sdk_firehose::Client;
use aws_sdk_firehose::primitives::Blob;
use aws_sdk_firehose::types::Record;
use systole_core::Item;

use super::aws::AwsError;
use super::delivery::aws::{check_size, undescribed, verdict};
use super::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};

const LIMITS: RequestLimits = RequestLimits { records: 500, bytes: 4 << 20, ordered: false };

/// With the line feed.
const MAX_RECORD_BYTES: usize = 1_024_000;

pub(super) struct Firehose {
    client: Client,
    stream: String,
}

impl Firehose {
    pub(super) fn new(aws: &SdkConfig, stream: &str) -> Self {
        let config = aws_sdk_firehose::config::Builder::from(aws).retry_config(RetryConfig::disabled());
        Self { client: Client::from_conf(config.build()), stream: stream.into() }
    }

    fn explain(&self, error: impl Into<AwsError>) -> AwsError {
        error.into().naming_missing("delivery stream", self.client.config().region())
    }
}

impl Transport for Firehose {
    fn limits(&self) -> RequestLimits {
        LIMITS
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        check_size(item.line.len(), MAX_RECORD_BYTES, "Firehose").map(|()| String::new())
    }

    async fn describe(&self) -> Result<String, RequestFailure> {
        let answer = match self.client.describe_delivery_stream().delivery_stream_name(&self.stream).send().await {
            Ok(answer) => answer,
            Err(error) => return undescribed(self.explain(error)),
        };
        let status = answer.delivery_stream_description().map_or("there", |it| it.delivery_stream_status().as_str());
        Ok(format!("the delivery stream is {}", status.to_lowercase()))
    }

    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let entry = |record: &SinkRecord| Record::builder().data(Blob::new(record.line.to_vec())).build();
        let entries = records.iter().map(entry).collect::<Result<_, _>>();
        let entries = entries.map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let request = self.client.put_record_batch().delivery_stream_name(&self.stream).set_records(Some(entries));
        let answer = request.send().await.map_err(|error| self.explain(error).after_acceptance())?;
        Ok(answer.request_responses().iter().map(|entry| verdict(entry.error_code(), entry.error_message())).collect())
    }
}
