//! Turns an endpoint into a sink.

use std::sync::Arc;

use systole_config::endpoint::Endpoint;
use systole_core::{Error, Result, Sink};

use crate::delivery::{self, Transport};
use crate::files::LineFiles;
use crate::firehose::Firehose;
use crate::kafka::{self, KafkaSink, Topic};
use crate::kinesis::KinesisSink;
use crate::ngsi::Replier;
use crate::opensearch::{IndexLimit, OpenSearch};
use crate::store::Root;
use crate::{Connectors, SinkOptions, dummy};

impl Connectors {
    /// A sink. It fails here, before any work is done, if the endpoint refuses the job.
    pub fn sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        match &options.checkpointing {
            Some(job) => self.live_sink(endpoint, options, job),
            None => self.unshared_sink(endpoint, options),
        }
    }

    /// A sink with clients of its own.
    pub(crate) fn unshared_sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        let name = &endpoint.to_string();
        match endpoint {
            Endpoint::Files(folder) => {
                let store = self.sink_store(folder, &options.name, options.retry, options.live)?;
                Ok(Arc::new(LineFiles::new(&self.context, store, options, &self.datasets, None)))
            }
            Endpoint::OpenSearch { url } => {
                let cluster = self.deliver(OpenSearch::new(self, url, name, options)?, name, options)?;
                let memory = self.memory / 2 / self.workers;
                let pool = options.checkpointing.as_ref().map(|_| self.sink_memory.pending.clone());
                Ok(Arc::new(IndexLimit::new(&self.context, cluster, name, options, memory, pool)))
            }
            Endpoint::Firehose(stream) => self.deliver(Firehose::new(&self.aws()?, stream), name, options),
            Endpoint::Dummy => {
                Ok(Arc::new(dummy::Dummy { delivered: self.context.metrics().counter("delivered", &options.name) }))
            }
            Endpoint::Kinesis(stream) => {
                let stream = self.kinesis(stream, options.kinesis_endpoint.as_deref())?;
                self.deliver(KinesisSink::new(stream), name, options)
            }
            Endpoint::Kafka { brokers, topic } => self.kafka_sink(self.topic(brokers, topic, &options.kafka)?, options),
            Endpoint::Http { url } => self.deliver(Replier::new(url, &options.reply)?, name, options),
            Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. } => Err(no_sink(endpoint)),
        }
    }

    pub(crate) fn kafka_sink(&self, topic: Topic, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        Ok(Arc::new(KafkaSink::new(&self.context, topic, options)?))
    }

    /// A job has up to four sinks, and they send while nothing is being read.
    fn deliver(&self, transport: impl Transport, name: &str, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        // Requests that are blocked may take half as much again.
        let memory = if options.checkpointing.is_some() { self.sink_memory.in_flight / 3 * 2 } else { self.memory / 4 };
        delivery::sink(&self.context, transport, name, options, memory)
    }

    /// Reaches a sink once and gives its name and what is there. It writes nothing.
    pub fn check_sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<String> {
        let name = &endpoint.to_string();
        let found = match endpoint {
            Endpoint::Files(folder) => {
                let store = self.store(folder)?;
                store.check_writable()?;
                String::from(if store.root()? == Root::Folder {
                    "a folder"
                } else {
                    "a folder, made at the first write"
                })
            }
            Endpoint::OpenSearch { url } => self.describe(OpenSearch::new(self, url, name, options)?, name)?,
            Endpoint::Firehose(stream) => self.describe(Firehose::new(&self.aws()?, stream), name)?,
            Endpoint::Dummy => "discards everything".into(),
            Endpoint::Kinesis(stream) => {
                self.describe(KinesisSink::new(self.kinesis(stream, options.kinesis_endpoint.as_deref())?), name)?
            }
            Endpoint::Kafka { brokers, topic } => {
                kafka::check(&self.context, &self.topic(brokers, topic, &options.kafka)?)?
            }
            Endpoint::Http { url } => self.describe(Replier::new(url, &options.reply)?, name)?,
            Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. } => return Err(no_sink(endpoint)),
        };
        Ok(format!("{name}: {found}"))
    }

    fn describe(&self, transport: impl Transport, name: &str) -> Result<String> {
        self.context.wait(async { transport.describe().await.map_err(|failure| failure.at(name)) })
    }
}

fn no_sink(endpoint: &Endpoint) -> Error {
    Error::settings(format!("{endpoint} cannot be written to"))
}
