//! The outside systems that records come from and go to.
//!
//! [`Connectors`] turns endpoints into sources and sinks. All its calls block, so none may be made
//! on the I/O runtime.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod archive;
mod archive_writer;
pub mod aws;
mod checkpoints;
pub mod client_address;
pub mod cmcd;
mod delivery;
mod dummy;
mod files;
mod firehose;
pub mod formats;
mod groups;
mod kafka;
mod kinesis;
pub mod lines;
pub mod listener;
pub mod ngsi;
pub mod opensearch;
pub mod parts;
mod receiver;
mod sqs;
pub mod store;
mod streams;
mod task;
#[cfg(test)]
pub mod testing;
mod throttle;
mod watch;
mod web;

use std::collections::BTreeMap;
use std::sync::Arc;

use aws_config::SdkConfig;
use delivery::{Health, Transport};
use files::{BucketFiles, Datasets, LineFiles};
pub use files::{FOLDER_LOCK, FileSet, Lock, OutputLineage, RecordIdentity, RecordKind, Rerun, Span};
use firehose::Firehose;
pub use groups::GROUP_ID;
use kafka::KafkaSink;
use kinesis::KinesisSink;
use ngsi::Replier;
use opensearch::{IndexLimit, OpenSearch};
use store::{LocalStore, Patience, Root, S3Store, Store};
pub use streams::StreamOptions;
use systole_codec::gzip;
use systole_config::endpoint::{Endpoint, Location};
use systole_core::{Context, Error, Result, RetryPolicy, Sink, Split};
use tokio::sync::OnceCell;

/// How a sink is to behave, whatever its endpoint. It has no `Debug`, since `kafka` may hold secrets.
#[derive(Clone, Default)]
pub struct SinkOptions {
    /// Such as `reports`. It starts the names of files, and labels metrics.
    pub name: String,
    /// The job, its source and its dates. Runs of one scope take turns, and share the ends of their files' names.
    pub scope: String,
    pub lineage: OutputLineage,
    /// Whether the job runs until stopped. Then a failing service is tried for ever.
    pub live: bool,
    /// Whether records with one key may overtake each other, which lets Kinesis take them in one request.
    pub any_order: bool,
    /// In a run on a cluster, the time in the name of the one file that this process writes.
    pub stamp: Option<i64>,
    pub opensearch: opensearch::OpenSearchOptions,
    pub retry: RetryPolicy,
    /// Settings of librdkafka, without `kafka.` in front.
    pub kafka: BTreeMap<String, String>,
    /// A host or URL in place of the region's.
    pub kinesis_endpoint: Option<String>,
    pub reply: ngsi::ReplyOptions,
}

/// One job's way to the outside. Clones share their connections.
#[derive(Clone)]
pub struct Connectors {
    context: Context,
    region: Option<String>,
    memory: usize,
    workers: usize,
    aws: Arc<OnceCell<SdkConfig>>,
    datasets: Datasets,
    retry: RetryPolicy,
}

impl Connectors {
    /// `memory` is the bytes for all buffers together, and `workers` the threads that use them.
    pub fn new(context: &Context, region: Option<&str>, memory: usize, workers: usize) -> Self {
        let (context, region) = (context.clone(), region.map(str::to_owned));
        let (aws, datasets, retry) = Default::default();
        Self { context, region, memory, workers: workers.max(1), aws, datasets, retry }
    }

    /// Sets how an outage of S3 is waited out while reading splits or writing sorted files.
    pub fn with_retry(self, retry: RetryPolicy) -> Self {
        Self { retry, ..self }
    }

    pub fn retry(&self) -> RetryPolicy {
        self.retry
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    /// The AWS configuration. It is loaded on first use, so a local run never looks for it.
    pub fn aws(&self) -> Result<SdkConfig> {
        self.context.wait(async { self.aws.get_or_try_init(|| aws::load(self.region.clone())).await.cloned() })
    }

    /// The store at `root`. All that it writes is durable.
    pub fn store(&self, root: &Location) -> Result<Arc<dyn Store>> {
        self.store_for(root, || None)
    }

    /// The same for the tables of a bounded run, which wait out an outage as its sinks do.
    pub fn table_store(&self, root: &Location) -> Result<Arc<dyn Store>> {
        self.store_for(root, || Some(Patience::new(Health::new(&self.context, "tables"), self.retry, false)))
    }

    /// The store of the splits under `root`.
    pub fn source_store(&self, root: &Location) -> Result<Arc<dyn Store>> {
        self.patient_store(root, "source", self.retry, false)
    }

    /// The store of a job's source or sink, which waits out an outage and counts it under `name`.
    fn patient_store(&self, root: &Location, name: &str, retry: RetryPolicy, live: bool) -> Result<Arc<dyn Store>> {
        self.store_for(root, || Some(Patience::new(Health::new(&self.context, name), retry, live)))
    }

    fn store_for(&self, root: &Location, patience: impl FnOnce() -> Option<Patience>) -> Result<Arc<dyn Store>> {
        Ok(match root {
            Location::Local(path) => Arc::new(LocalStore::new(path)),
            Location::S3 { bucket, key } => {
                let buffer = self.memory / self.workers / 2;
                Arc::new(S3Store::new(&self.context, &self.aws()?, (bucket, key), buffer, patience()))
            }
        })
    }

    /// The bytes of one file, as they are stored.
    pub fn read_file(&self, file: &Location) -> Result<Vec<u8>> {
        self.store(file)?.get("")?.ok_or_else(|| Error::failed(format!("cannot read {file}: no such file")))
    }

    /// A split for each file that [`archive::find`] finds, with its path from `root`. There may be none.
    pub fn keyed_splits(&self, root: &Location, prefixes: &[String]) -> Result<Vec<(String, Arc<dyn Split>)>> {
        let store = self.patient_store(root, "source", self.retry, false)?;
        let files = self.find_inputs(&store, prefixes)?;
        Ok(files.into_iter().map(|file| (file.key.clone(), archive::split(&store, file))).collect())
    }

    /// The files that [`archive::find`] finds. They are noted as the job's input, by which its output is known.
    fn find_inputs(&self, store: &Arc<dyn Store>, prefixes: &[String]) -> Result<Vec<store::Object>> {
        let files = archive::find(&**store, prefixes)?;
        files::refuse_half_replaced(&**store, &files)?;
        files.iter().for_each(|file| self.datasets.inputs.note(store, file));
        Ok(files)
    }

    /// A split for each file under `root`, with the time at which it was written.
    pub fn dated_splits(&self, root: &Location) -> Result<Vec<(Arc<dyn Split>, i64)>> {
        let store = self.patient_store(root, "source", self.retry, false)?;
        let files = self.find_inputs(&store, &[])?;
        Ok(files.into_iter().map(|file| (archive::split(&store, file.clone()), file.modified)).collect())
    }

    /// The splits of the text lines of `name` in `folder`, which is a file or a folder of parts.
    pub fn line_splits(&self, folder: &Location, name: &str) -> Result<Vec<Arc<dyn Split>>> {
        lines::splits(&self.patient_store(folder, "source", self.retry, false)?, name, self.workers)
    }

    /// The sorter's sink: `1.gz` to `<buckets>.gz`.
    pub fn bucket_files(&self, folder: &Location, buckets: usize, level: gzip::Level) -> Result<Arc<dyn Sink>> {
        let store = self.patient_store(folder, "sorted", self.retry, false)?;
        store.check_writable()?;
        Ok(Arc::new(BucketFiles::new(&self.context, store, buckets, level)))
    }

    /// The store of a folder for a [`FileSet`]. It fails if that cannot be written to.
    pub fn output_store(&self, folder: &Location) -> Result<Arc<dyn Store>> {
        let store = self.patient_store(folder, "output", self.retry, false)?;
        store.check_writable().map(|()| store)
    }

    /// A sink. It fails here, before any work is done, if the endpoint turns the job away.
    pub fn sink(&self, endpoint: &Endpoint, options: &SinkOptions) -> Result<Arc<dyn Sink>> {
        match endpoint {
            Endpoint::Files(folder) => {
                let store = self.patient_store(folder, &options.name, options.retry, options.live)?;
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
        let failed = |failure: delivery::Failure| failure.at(&endpoint.to_string());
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
