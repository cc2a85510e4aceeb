//! Kinesis Data Streams.

mod aggregate;
mod lineage;
mod metadata;
mod pages;
mod reader;
mod resends;
mod sink;
mod source;
#[cfg(test)]
mod tests;

use std::fmt;

use aws_config::SdkConfig;
use aws_sdk_kinesis::Client;
use lineage::KinesisShard;
pub(crate) use sink::KinesisSink;
pub(crate) use source::{KinesisSource, SharedKinesisConsumer};
use systole_core::{Context, Error, Result};

use super::aws::AwsError;

const LEAST_RETENTION_HOURS: i32 = 24;

/// One stream, and the client that reaches it.
#[derive(Clone)]
pub(crate) struct KinesisStream {
    client: Client,
    name: String,
}

impl KinesisStream {
    /// `endpoint` is a host or a URL, in place of the region's.
    pub(crate) fn new(aws: &SdkConfig, endpoint: Option<&str>, name: &str) -> Self {
        let mut config = aws_sdk_kinesis::config::Builder::from(aws);
        if let Some(endpoint) = endpoint {
            let scheme = if endpoint.contains("://") { "" } else { "https://" };
            config = config.endpoint_url(format!("{scheme}{endpoint}"));
        }
        Self { client: Client::from_conf(config.build()), name: name.to_owned() }
    }

    /// Says what the stream is like, and reads no record.
    pub(crate) fn check(&self, context: &Context) -> Result<String> {
        context.wait(async { self.describe().await.map_err(|fault| self.unreachable(fault)) })
    }

    async fn describe(&self) -> Result<String, AwsError> {
        let (shards, hours) = self.summary().await?;
        Ok(format!("{shards} open shards, kept for {hours} hours"))
    }

    /// The number of open shards, and the hours for which records are kept.
    async fn summary(&self) -> Result<(i32, i32), AwsError> {
        let answer = self.client.describe_stream_summary().stream_name(&self.name).send().await?;
        let summary = answer.stream_description_summary;
        Ok(summary.map_or((0, LEAST_RETENTION_HOURS), |it| (it.open_shard_count(), it.retention_period_hours())))
    }

    /// Every shard that has not expired.
    async fn shards(&self) -> Result<Vec<KinesisShard>, AwsError> {
        let mut shards = Vec::new();
        let mut request = self.client.list_shards().stream_name(&self.name);
        loop {
            let page = request.send().await?;
            shards.extend(page.shards().iter().map(|shard| {
                let hashes = shard.hash_key_range().and_then(|range| {
                    Some(range.starting_hash_key().parse().ok()?..=range.ending_hash_key().parse().ok()?)
                });
                let parents = [shard.parent_shard_id(), shard.adjacent_parent_shard_id()];
                KinesisShard {
                    id: shard.shard_id().to_owned(),
                    parents: parents.into_iter().flatten().map(str::to_owned).collect(),
                    hashes: hashes.unwrap_or(0..=u128::MAX),
                    closed: shard.sequence_number_range().is_some_and(|range| range.ending_sequence_number.is_some()),
                }
            }));
            // The token stands for the stream, and the service refuses both together.
            let Some(token) = page.next_token else { return Ok(shards) };
            request = self.client.list_shards().next_token(token);
        }
    }

    fn explain(&self, error: impl Into<AwsError>) -> AwsError {
        error.into().naming_missing("stream", self.client.config().region())
    }

    fn unreachable(&self, fault: AwsError) -> Error {
        Error::failed(format!("cannot read {self}: {}", self.explain(fault)))
    }
}

impl fmt::Display for KinesisStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kinesis://{}", self.name)
    }
}
