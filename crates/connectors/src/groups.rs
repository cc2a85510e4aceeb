//! Turns endpoints into what a group of processes shares.

use systole_config::endpoint::Endpoint;
use systole_core::{Context, Error, Result};
use systole_runtime::live::group::{LogProducer, SharedConsumer, SharedLog};

use super::kafka::{GROUP_ID, KafkaLog, KafkaSink, SharedKafkaConsumer};
use super::kinesis::SharedKinesisConsumer;
use super::{Connectors, SinkOptions, StreamOptions};

impl Connectors {
    /// A topic, shared by the group that `options` name. With `whole_messages`, each is one record.
    pub fn shared_log(
        &self,
        endpoint: &Endpoint,
        options: &StreamOptions,
        whole_messages: bool,
    ) -> Result<Box<dyn SharedLog>> {
        let Endpoint::Kafka { brokers, topic } = endpoint else { return Err(no_log(endpoint)) };
        Ok(Box::new(KafkaLog::new(&self.context, self.topic(brokers, topic, &options.kafka)?, whole_messages)?))
    }

    /// A consumer for the shares of a stream that one thread of a group forwards. It works in `context`.
    pub fn shared_consumer(
        &self,
        context: &Context,
        endpoint: &Endpoint,
        options: &StreamOptions,
    ) -> Result<Box<dyn SharedConsumer>> {
        match endpoint {
            Endpoint::Kafka { brokers, topic } => {
                let topic = self.topic(brokers, topic, &options.kafka)?;
                Ok(Box::new(SharedKafkaConsumer::new(context, topic, &options.group)))
            }
            Endpoint::Kinesis(name) => {
                let stream = self.kinesis(name, options.kinesis_endpoint.as_deref())?;
                Ok(Box::new(SharedKinesisConsumer::new(context, stream)))
            }
            _ => Err(Error::settings(format!("{endpoint} cannot be shared"))),
        }
    }

    /// The producer for the topic through which a group repartitions.
    pub fn log_producer(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<Box<dyn LogProducer>> {
        let Endpoint::Kafka { brokers, topic } = endpoint else { return Err(no_log(endpoint)) };
        let mut options = SinkOptions { name: "repartition".into(), live: true, ..options.clone() };
        // Forbid gaps, or the receiver drops a retried record as a duplicate.
        options.kafka.insert("enable.gapless.guarantee".into(), "true".into());
        if !options.kafka.keys().any(|key| key.contains("compression.")) {
            options.kafka.insert("compression.type".into(), "lz4".into());
        }
        Ok(Box::new(KafkaSink::new(&self.context, self.topic(brokers, topic, &options.kafka)?, &options)?))
    }
}

impl StreamOptions {
    /// Commits offsets under a group id of their own. This is for a stream that `group` reads without sharing it,
    /// since Kafka would refuse those offsets under the id of `group`.
    pub fn with_separate_group(mut self, group: &str, purpose: &str) -> Self {
        self.kafka.insert(GROUP_ID.into(), format!("{group}-{purpose}"));
        self
    }
}

fn no_log(endpoint: &Endpoint) -> Error {
    Error::settings(format!("{endpoint} cannot be shared by a group; expected kafka://"))
}
