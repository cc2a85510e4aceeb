//! Writes records to a stream, in order for each key and at least once.

use aws_config::retry::RetryConfig;
use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::primitives::Blob;
use aws_sdk_kinesis::types::PutRecordsRequestEntry;
use systole_core::Item;
use xxhash_rust::xxh3::xxh3_64;

use super::KinesisStream;
use crate::delivery::aws::{check_size, undescribed, verdict};
use crate::delivery::{RecordRefusal, RequestFailure, RequestLimits, SinkRecord, Transport, Verdict};

/// The service keeps no order within a call. It takes 10 MiB in one, and older imitations of it 5.
const LIMITS: RequestLimits = RequestLimits { records: 500, bytes: 4 << 20, ordered: true };

/// Of the data and the key together.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_KEY_CHARS: usize = 256;

pub(crate) struct KinesisSink {
    stream: KinesisStream,
}

impl KinesisSink {
    pub(crate) fn new(mut stream: KinesisStream) -> Self {
        stream.client =
            Client::from_conf(stream.client.config().to_builder().retry_config(RetryConfig::disabled()).build());
        Self { stream }
    }
}

impl Transport for KinesisSink {
    fn limits(&self) -> RequestLimits {
        LIMITS
    }

    fn head(&self, item: &Item<'_>) -> Result<String, RecordRefusal> {
        let key = match item.key.chars().count() {
            0 => format!("{:016x}", xxh3_64(item.line)),
            1..=MAX_KEY_CHARS => item.key.to_owned(),
            _ => format!("{:016x}", xxh3_64(item.key.as_bytes())),
        };
        check_size(key.len() + item.line.len(), MAX_RECORD_BYTES, "Kinesis").map(|()| key)
    }

    async fn describe(&self) -> Result<String, RequestFailure> {
        self.stream.describe().await.or_else(|fault| undescribed(self.stream.explain(fault)))
    }

    /// A record keeps its line feed, so that a Firehose which drains the stream writes JSON lines.
    async fn send(&self, records: &[SinkRecord]) -> Result<Vec<Verdict>, RequestFailure> {
        let entry = |record: &SinkRecord| {
            PutRecordsRequestEntry::builder().partition_key(&record.head).data(Blob::new(record.line.to_vec())).build()
        };
        let entries = records.iter().map(entry).collect::<Result<_, _>>();
        let entries = entries.map_err(|cause| RequestFailure::Denied(cause.to_string()))?;
        let request = self.stream.client.put_records().stream_name(&self.stream.name).set_records(Some(entries));
        let answer = request.send().await.map_err(|error| self.stream.explain(error).after_acceptance())?;
        Ok(answer.records().iter().map(|entry| verdict(entry.error_code(), entry.error_message())).collect())
    }
}
