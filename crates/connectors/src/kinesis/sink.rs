//! Writes records to a stream, in order for each key and at least once.

use aws_config::retry::RetryConfig;
use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::primitives::Blob;
use aws_sdk_kinesis::types::{PutRecordsRequestEntry, PutRecordsResultEntry};
use systole_core::Item;
use xxhash_rust::xxh3::xxh3_64;

use super::KinesisStream;
use crate::aws::{AwsError, AwsErrorKind};
use crate::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};

/// The service keeps no order within a call. It takes 10 MiB in one, and older imitations of it 5.
const LIMITS: RequestLimits = RequestLimits { records: 500, bytes: 4 << 20, ordered: true };

/// Of the data and the key together.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_KEY_CHARS: usize = 256;

pub(crate) struct KinesisSink {
    stream: KinesisStream,
    name: String,
}

impl KinesisSink {
    pub(crate) fn new(mut stream: KinesisStream) -> Self {
        stream.client =
            Client::from_conf(stream.client.config().to_builder().retry_config(RetryConfig::disabled()).build());
        Self { name: stream.to_string(), stream }
    }

    /// Says what the stream is like. A role that may only write cannot ask, and that is no fault.
    pub(crate) async fn describe(&self) -> Result<String, RequestFailure> {
        match self.stream.describe().await {
            Err(fault) if fault.kind == AwsErrorKind::Forbidden => {
                Ok("reached, but the credentials may not describe the stream".into())
            }
            outcome => outcome.map_err(|fault| self.classify(&fault)),
        }
    }

    fn classify(&self, fault: &AwsError) -> RequestFailure {
        match fault.kind {
            _ if fault.status == 413 => RequestFailure::TooLarge,
            AwsErrorKind::Transient => RequestFailure::Transient(fault.to_string()),
            AwsErrorKind::Credentials | AwsErrorKind::Forbidden | AwsErrorKind::Other => {
                RequestFailure::Denied(self.stream.cause(fault))
            }
        }
    }
}

impl Transport for KinesisSink {
    fn name(&self) -> &str {
        &self.name
    }

    fn limits(&self) -> RequestLimits {
        LIMITS
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        let key = match item.key.chars().count() {
            0 => format!("{:016x}", xxh3_64(item.line)),
            1..=MAX_KEY_CHARS => item.key.to_owned(),
            _ => format!("{:016x}", xxh3_64(item.key.as_bytes())),
        };
        match key.len() + item.line.len() {
            ..=MAX_RECORD_BYTES => Ok(key),
            bytes => {
                Err(RecordRefusal::too_large(format!("{bytes} bytes, and Kinesis takes at most {MAX_RECORD_BYTES}")))
            }
        }
    }

    async fn prepare(&self) -> Result<(), RequestFailure> {
        self.describe().await.map(drop)
    }

    /// A record keeps its line feed, so that a Firehose which drains the stream writes JSON lines.
    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let entry = |record: &SinkRecord| {
            PutRecordsRequestEntry::builder().partition_key(&record.head).data(Blob::new(record.line.to_vec())).build()
        };
        let entries = records.iter().map(entry).collect::<Result<_, _>>();
        let entries = entries.map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let request = self.stream.client.put_records().stream_name(&self.stream.name).set_records(Some(entries));
        let answer = request.send().await.map_err(|error| self.classify(&AwsError::from(error).after_acceptance()))?;
        Ok(answer.records().iter().map(verdict).collect())
    }
}

/// Kinesis fails single records only for transient reasons.
fn verdict(entry: &PutRecordsResultEntry) -> Verdict {
    match entry.error_code() {
        None | Some("") => Verdict::Delivered,
        Some(code) => Verdict::Retry(format!("{code}: {}", entry.error_message().unwrap_or("no reason given"))),
    }
}
