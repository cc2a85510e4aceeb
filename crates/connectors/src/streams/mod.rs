//! Turns an endpoint into a source that does not end, and holds what those sources share.

mod outage;
pub(super) mod position;
#[cfg(test)]
pub(super) mod testing;

use std::collections::BTreeMap;
use std::time::Duration;

pub(super) use outage::Outage;
use systole_config::endpoint::{Endpoint, Location};
use systole_core::{Error, Result, StreamSource};

use super::kafka::{self, KafkaSource};
use super::kinesis::{KinesisSource, Stream};
use super::ngsi::{self, ReceiverOptions};
use super::sqs::{self, SqsSource};
use super::watch::{self, WatchSource};
use super::{Connectors, cmcd};

/// How a stream is to be read, whatever its endpoint. It has no `Debug`, since `kafka` may hold secrets.
#[derive(Clone)]
pub struct StreamOptions {
    /// The consumer group that Kafka offsets are committed under, unless `kafka` names one.
    pub group: String,
    /// Settings of librdkafka, without `kafka.` in front.
    pub kafka: BTreeMap<String, String>,
    /// A host or URL in place of the region's.
    pub kinesis_endpoint: Option<String>,
    /// How late a watched file may appear.
    pub watch_delay: Duration,
    /// Whether the user has set that. If not, a file that covers a longer time is waited for longer.
    pub watch_delay_is_set: bool,
    /// Whether the job counts a repeated record once. A copy of an old file is then not read at all.
    pub drops_duplicates: bool,
    /// The rest between two listings of a watched folder. With none, it is read once and then finished.
    pub rescan: Option<Duration>,
    /// Without these, the job cannot read from `ngsi://`.
    pub ngsi: Option<ReceiverOptions>,
    /// The same for `cmcd://`.
    pub cmcd: Option<cmcd::SourceOptions>,
}

impl StreamOptions {
    fn collector(&self, endpoint: &Endpoint) -> Result<&cmcd::SourceOptions> {
        self.cmcd.as_ref().ok_or_else(|| no_source(endpoint))
    }
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self {
            group: "systole".into(),
            kafka: BTreeMap::new(),
            kinesis_endpoint: None,
            watch_delay: Duration::from_secs(900),
            watch_delay_is_set: false,
            drops_duplicates: false,
            rescan: Some(Duration::from_secs(1)),
            ngsi: None,
            cmcd: None,
        }
    }
}

impl Connectors {
    /// A stream; a folder or an S3 prefix is watched. Nothing is reached before it is started,
    /// but `ngsi://` and `cmcd://` listen from now on, since a broker or a beacon sends nothing twice.
    pub fn stream(&self, endpoint: &Endpoint, options: &StreamOptions) -> Result<Box<dyn StreamSource>> {
        let (context, receiver) = (&self.context, || options.ngsi.as_ref().ok_or_else(|| no_source(endpoint)));
        Ok(match endpoint {
            Endpoint::Kafka { brokers, topic } => {
                Box::new(KafkaSource::new(context, self.topic(brokers, topic, &options.kafka)?, &options.group))
            }
            Endpoint::Kinesis(name) => {
                Box::new(KinesisSource::new(context, self.kinesis(name, options.kinesis_endpoint.as_deref())?))
            }
            Endpoint::Sqs(name) => Box::new(SqsSource::new(context, self.aws()?, name)),
            Endpoint::Files(root) => Box::new(WatchSource::new(context, self.store(root)?, is_local(root), options)),
            Endpoint::Ngsi { address } => Box::new(ngsi::listen(context, address, receiver()?)?),
            Endpoint::Cmcd { address } => Box::new(cmcd::listen(context, address, options.collector(endpoint)?)?),
            Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
                return Err(no_source(endpoint));
            }
        })
    }

    /// Reaches a stream once and says what is there. It reads no record, and changes nothing.
    pub fn check_stream(&self, endpoint: &Endpoint, options: &StreamOptions) -> Result<String> {
        let (context, receiver) = (&self.context, || options.ngsi.as_ref().ok_or_else(|| no_source(endpoint)));
        match endpoint {
            Endpoint::Kafka { brokers, topic } => kafka::check(context, &self.topic(brokers, topic, &options.kafka)?),
            Endpoint::Kinesis(name) => self.kinesis(name, options.kinesis_endpoint.as_deref())?.check(context),
            Endpoint::Sqs(name) => sqs::check(context, &self.aws()?, name),
            Endpoint::Files(root) => watch::check(&*self.store(root)?, is_local(root)),
            Endpoint::Ngsi { address } => ngsi::check(address, receiver()?),
            Endpoint::Cmcd { address } => cmcd::check(address, options.collector(endpoint)?),
            Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
                Err(no_source(endpoint))
            }
        }
    }

    pub(super) fn kinesis(&self, name: &str, endpoint: Option<&str>) -> Result<Stream> {
        Ok(Stream::new(&self.aws()?, endpoint, name))
    }
}

fn is_local(root: &Location) -> bool {
    matches!(root, Location::Local(_))
}

fn no_source(endpoint: &Endpoint) -> Error {
    Error::settings(format!("{endpoint} cannot be read from"))
}
