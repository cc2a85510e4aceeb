//! Turns an endpoint into a sink.

use std::sync::Arc;

use systole_config::endpoint::Endpoint;
use systole_core::{Error, Result, Sink};

use crate::delivery::{self, Transport};
use crate::files::LineFiles;
use crate::firehose::Firehose;
use crate::kafka::{self, KafkaSink};
use crate::kinesis::KinesisSink;
use crate::ngsi::Replier;
use crate::opensearch::{IndexLimit, OpenSearch};
use crate::store::Root;
use crate::{Connectors, SinkOptions, dummy};

impl Connectors {
    /// A sink. It fails here, before any work is done, if the endpoint refuses the job.
    pub fn sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        match endpoint {
            Endpoint::Files(folder) => {
                let store = self.retrying_store(folder, &options.name, options.retry, options.live)?;
                store.check_writable()?;
                Ok(Arc::new(LineFiles::new(&self.context, store, options, &self.datasets)))
            }
            Endpoint::OpenSearch { url } => {
                let cluster = self.deliver(OpenSearch::new(self, url, options)?, options)?;
                let memory = self.memory / 2 / self.workers;
                Ok(Arc::new(IndexLimit::new(&self.context, cluster, &endpoint.to_string(), options, memory)))
            }
            Endpoint::Firehose(stream) => self.deliver(Firehose::new(&self.aws()?, stream), options),
            Endpoint::Dummy => {
                Ok(Arc::new(dummy::Dummy { delivered: self.context.metrics().counter("delivered", &options.name) }))
            }
            Endpoint::Kinesis(name) => {
                self.deliver(KinesisSink::new(self.kinesis(name, options.kinesis_endpoint.as_deref())?), options)
            }
            Endpoint::Kafka { brokers, topic } => {
                Ok(Arc::new(KafkaSink::new(&self.context, self.topic(brokers, topic, &options.kafka)?, options)?))
            }
            Endpoint::Http { url } => self.deliver(Replier::new(url, &options.reply)?, options),
            Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. } => Err(no_sink(endpoint)),
        }
    }

    /// A job has up to four sinks, and they send while nothing is being read.
    fn deliver(&self, transport: impl Transport, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        delivery::sink(&self.context, transport, options, self.memory / 4)
    }

    /// Reaches a sink once and says what is there. It writes nothing.
    pub fn check_sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<String> {
        let failed = |failure: delivery::RequestFailure| failure.at(&endpoint.to_string());
        match endpoint {
            Endpoint::Files(folder) => {
                let store = self.store(folder)?;
                store.check_writable()?;
                Ok(if store.root()? == Root::Folder { "a folder" } else { "a folder, made at the first write" }.into())
            }
            Endpoint::OpenSearch { url } => {
                let cluster = OpenSearch::new(self, url, options)?;
                self.context.wait(async { cluster.describe().await.map_err(failed) })
            }
            Endpoint::Firehose(stream) => {
                let firehose = Firehose::new(&self.aws()?, stream);
                self.context.wait(async { firehose.describe().await.map_err(failed) })
            }
            Endpoint::Dummy => Ok("discards everything".into()),
            Endpoint::Kinesis(name) => {
                let kinesis = KinesisSink::new(self.kinesis(name, options.kinesis_endpoint.as_deref())?);
                self.context.wait(async { kinesis.describe().await.map_err(failed) })
            }
            Endpoint::Kafka { brokers, topic } => {
                kafka::check(&self.context, &self.topic(brokers, topic, &options.kafka)?)
            }
            Endpoint::Http { url } => {
                let replier = Replier::new(url, &options.reply)?;
                self.context.wait(async { replier.describe().await.map_err(failed) })
            }
            Endpoint::Sqs(_) | Endpoint::Ngsi { .. } | Endpoint::Cmcd { .. } => Err(no_sink(endpoint)),
        }
    }
}

fn no_sink(endpoint: &Endpoint) -> Error {
    Error::settings(format!("{endpoint} cannot be written to"))
}
