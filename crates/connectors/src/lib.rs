//! The outside systems that records come from and go to.
//!
//! [`Connectors`] turns endpoints into sources and sinks. All its calls block, so none may be made
//! on the I/O runtime.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod archive;
mod archive_writer;
pub mod aws;
mod chunk_reader;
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
mod live_output;
mod live_sinks;
pub mod ngsi;
pub mod opensearch;
pub mod parts;
mod receiver;
mod sink_options;
mod sinks;
mod sqs;
mod staging;
pub mod store;
mod streams;
mod task;
#[cfg(test)]
pub mod testing;
mod throttle;
mod watch;
mod web;

use std::collections::HashMap;
use std::sync::Arc;

use aws_config::SdkConfig;
use delivery::SinkHealth;
use files::{BucketFiles, Datasets};
pub use files::{FOLDER_LOCK, FileSet, Lock, OutputLineage, RecordIdentity, RecordKind, Rerun, Span};
pub use kafka::GROUP_ID;
use live_output::SinkMemory;
use parking_lot::Mutex;
pub use sink_options::{Checkpointing, DeliveryGuarantee, SinkOptions};
use store::{LocalStore, S3Retrier, S3Store, Store};
pub use streams::StreamOptions;
use systole_codec::gzip;
use systole_config::common::Machine;
use systole_config::endpoint::Location;
use systole_core::{Context, Error, Result, RetryPolicy, Sink, Split};
use tokio::sync::OnceCell;

/// Gives a checkpoint scope its sink, on clients that all scopes share.
type OpenScopeSink = Box<dyn Fn(&SinkOptions) -> Arc<dyn Sink> + Send>;

/// Makes one job's sources, sinks and stores. Clones share their connections.
#[derive(Clone)]
pub struct Connectors {
    context: Context,
    region: Option<String>,
    memory: usize,
    workers: usize,
    aws: Arc<OnceCell<SdkConfig>>,
    datasets: Datasets,
    retry: RetryPolicy,
    sink_memory: SinkMemory,
    /// By the endpoint and the name of a live job's sink.
    live_sinks: Arc<Mutex<HashMap<(String, String), OpenScopeSink>>>,
}

impl Connectors {
    /// `memory` is the bytes for all buffers together, and `workers` the threads that use them.
    pub fn new(context: &Context, region: Option<&str>, memory: usize, workers: usize) -> Self {
        Self {
            context: context.clone(),
            region: region.map(str::to_owned),
            memory,
            workers: workers.max(1),
            aws: Arc::default(),
            datasets: Datasets::default(),
            retry: RetryPolicy::default(),
            sink_memory: SinkMemory::new(memory),
            live_sinks: Arc::default(),
        }
    }

    /// The connectors of a run, within their share of `machine`.
    pub fn on(context: &Context, machine: &Machine) -> Self {
        Self::new(context, machine.region.as_deref(), machine.connector_memory(), machine.workers)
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
        self.retrying_store(root, "tables", self.retry, false)
    }

    /// The store of the splits under `root`.
    pub fn source_store(&self, root: &Location) -> Result<Arc<dyn Store>> {
        self.retrying_store(root, "source", self.retry, false)
    }

    /// The store of a job's source or sink, which waits out an outage and counts it under `name`.
    fn retrying_store(&self, root: &Location, name: &str, retry: RetryPolicy, live: bool) -> Result<Arc<dyn Store>> {
        self.store_for(root, || Some(S3Retrier::new(SinkHealth::new(&self.context, name), retry, live)))
    }

    /// The same for a sink. It fails if `root` cannot be written to.
    fn sink_store(&self, root: &Location, name: &str, retry: RetryPolicy, live: bool) -> Result<Arc<dyn Store>> {
        let store = self.retrying_store(root, name, retry, live)?;
        store.check_writable()?;
        Ok(store)
    }

    fn store_for(&self, root: &Location, retrier: impl FnOnce() -> Option<S3Retrier>) -> Result<Arc<dyn Store>> {
        Ok(match root {
            Location::Local(path) => Arc::new(LocalStore::new(path)),
            Location::S3 { bucket, key } => {
                let buffer = self.memory / self.workers / 2;
                Arc::new(S3Store::new(&self.context, &self.aws()?, (bucket, key), buffer, retrier()))
            }
        })
    }

    /// The bytes of one file, as they are stored.
    pub fn read_file(&self, file: &Location) -> Result<Vec<u8>> {
        self.store(file)?.get("")?.ok_or_else(|| Error::failed(format!("cannot read {file}: no such file")))
    }

    /// A split for each file that [`archive::find`] finds, with its path from `root`. There may be none.
    pub fn keyed_splits(&self, root: &Location, prefixes: &[String]) -> Result<Vec<(String, Arc<dyn Split>)>> {
        let store = self.source_store(root)?;
        let files = self.find_inputs(&store, prefixes)?;
        Ok(files.into_iter().map(|file| (file.key.clone(), archive::split(&store, file))).collect())
    }

    /// The files that [`archive::find`] finds. They are noted as the job's input, by which its output is known.
    fn find_inputs(&self, store: &Arc<dyn Store>, prefixes: &[String]) -> Result<Vec<store::Object>> {
        let files = archive::find(&**store, prefixes)?;
        files::refuse_half_replaced(&**store, &files)?;
        for file in &files {
            self.datasets.inputs.note(store, file);
        }
        Ok(files)
    }

    /// A split for each file under `root`, with the time at which it was written.
    pub fn dated_splits(&self, root: &Location) -> Result<Vec<(Arc<dyn Split>, i64)>> {
        let store = self.source_store(root)?;
        let files = self.find_inputs(&store, &[])?;
        Ok(files.into_iter().map(|file| (archive::split(&store, file.clone()), file.modified)).collect())
    }

    /// The splits of the text lines of `name` in `folder`, which is a file or a folder of parts.
    pub fn line_splits(&self, folder: &Location, name: &str) -> Result<Vec<Arc<dyn Split>>> {
        lines::splits(&self.source_store(folder)?, name, self.workers)
    }

    /// The sorter's sink: `1.gz` to `<buckets>.gz`.
    pub fn bucket_files(&self, folder: &Location, buckets: usize, level: gzip::Level) -> Result<Arc<dyn Sink>> {
        let store = self.sink_store(folder, "sorted", self.retry, false)?;
        Ok(Arc::new(BucketFiles::new(&self.context, store, buckets, level)))
    }

    /// The store of a folder for a [`FileSet`]. It fails if that cannot be written to.
    pub fn output_store(&self, folder: &Location) -> Result<Arc<dyn Store>> {
        self.sink_store(folder, "output", self.retry, false)
    }
}
