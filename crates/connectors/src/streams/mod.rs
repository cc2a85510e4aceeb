//! Turns an endpoint into a source that does not end, and holds what those sources share.

mod options;
mod outage;
pub(super) mod position;
#[cfg(test)]
pub(super) mod testing;

pub use options::StreamOptions;

pub(super) use outage::SourceOutage;
use systole_config::endpoint::{Endpoint, Location};
use systole_core::{Context, Error, Result, Share, StreamSource};

use super::kafka::{self, KafkaSource};
use super::kinesis::{KinesisSource, KinesisStream};
use super::ngsi::{self, ReceiverOptions};
use super::sqs::{self, SqsSource};
use super::watch::{self, WatchSource};
use super::{Connectors, cmcd};

impl StreamOptions {
    fn receiver(&self, endpoint: &Endpoint) -> Result<&ReceiverOptions> {
        self.ngsi.as_ref().ok_or_else(|| no_source(endpoint))
    }

    fn collector(&self, endpoint: &Endpoint) -> Result<&cmcd::SourceOptions> {
        self.cmcd.as_ref().ok_or_else(|| no_source(endpoint))
    }
}

impl Connectors {
    /// A stream; a folder or an S3 prefix is watched. Nothing is reached before it is started,
    /// but `ngsi://` and `cmcd://` listen from now on, since a broker or a beacon sends nothing twice.
    pub fn stream(&self, endpoint: &Endpoint, options: &StreamOptions) -> Result<Box<dyn StreamSource>> {
        self.share(&self.context, endpoint, options, Share::ALL)
    }

    /// The same for a share of a stream, which works in `context`. Only Kafka and Kinesis can be shared.
    pub fn share(
        &self,
        context: &Context,
        endpoint: &Endpoint,
        options: &StreamOptions,
        share: Share,
    ) -> Result<Box<dyn StreamSource>> {
        Ok(match endpoint {
            Endpoint::Kafka { brokers, topic } => Box::new(
                KafkaSource::new(context, self.topic(brokers, topic, &options.kafka)?, &options.group).within(share),
            ),
            Endpoint::Kinesis(name) => Box::new(
                KinesisSource::new(context, self.kinesis(name, options.kinesis_endpoint.as_deref())?).within(share),
            ),
            _ if share != Share::ALL => return Err(Error::settings(format!("{endpoint} cannot be shared"))),
            Endpoint::Sqs(name) => Box::new(SqsSource::new(context, self.aws()?, name)),
            Endpoint::Files(root) => Box::new(WatchSource::new(context, self.store(root)?, is_local(root), options)),
            Endpoint::Ngsi { address } => Box::new(ngsi::listen(context, address, options.receiver(endpoint)?)?),
            Endpoint::Cmcd { address } => Box::new(cmcd::listen(context, address, options.collector(endpoint)?)?),
            Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
                return Err(no_source(endpoint));
            }
        })
    }

    /// Reaches a stream once and says what is there. It reads no record, and changes nothing.
    pub fn check_stream(&self, endpoint: &Endpoint, options: &StreamOptions) -> Result<String> {
        let context = &self.context;
        match endpoint {
            Endpoint::Kafka { brokers, topic } => kafka::check(context, &self.topic(brokers, topic, &options.kafka)?),
            Endpoint::Kinesis(name) => self.kinesis(name, options.kinesis_endpoint.as_deref())?.check(context),
            Endpoint::Sqs(name) => sqs::check(context, &self.aws()?, name),
            Endpoint::Files(root) => watch::check(&*self.store(root)?, is_local(root)),
            Endpoint::Ngsi { address } => ngsi::check(address, options.receiver(endpoint)?),
            Endpoint::Cmcd { address } => cmcd::check(address, options.collector(endpoint)?),
            Endpoint::OpenSearch { .. } | Endpoint::Firehose(_) | Endpoint::Http { .. } | Endpoint::Dummy => {
                Err(no_source(endpoint))
            }
        }
    }

    pub(super) fn kinesis(&self, name: &str, endpoint: Option<&str>) -> Result<KinesisStream> {
        Ok(KinesisStream::new(&self.aws()?, endpoint, name))
    }
}

fn is_local(root: &Location) -> bool {
    matches!(root, Location::Local(_))
}

fn no_source(endpoint: &Endpoint) -> Error {
    Error::settings(format!("{endpoint} cannot be read from"))
}
