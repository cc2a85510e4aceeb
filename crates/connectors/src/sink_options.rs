//! The settings of a sink.

use std::collections::BTreeMap;

use systole_config::endpoint::Location;
use systole_core::RetryPolicy;
use systole_runtime::live::Control;

use crate::files::OutputLineage;
use crate::ngsi::ReplyOptions;
use crate::opensearch::OpenSearchOptions;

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
    /// It is set if the job is live and takes checkpoints.
    pub checkpointing: Option<Checkpointing>,
    /// Whether records with one key may overtake each other, which lets Kinesis take them in one request.
    pub any_order: bool,
    /// In a run on a cluster, the time in the name of the one file that this process writes.
    pub stamp: Option<i64>,
    pub opensearch: OpenSearchOptions,
    pub retry: RetryPolicy,
    /// Settings of librdkafka, without `kafka.` in front.
    pub kafka: BTreeMap<String, String>,
    /// A host or URL in place of the region's.
    pub kinesis_endpoint: Option<String>,
    pub reply: ReplyOptions,
}

/// What a sink needs to know of a job that takes checkpoints.
#[derive(Clone)]
pub struct Checkpointing {
    /// Tells a sink that holds the job up when that is to stop.
    pub control: Control,
    pub checkpoints: Location,
    pub guarantee: DeliveryGuarantee,
    /// The start of the transactional ids of Kafka sinks.
    pub transactional_id_prefix: String,
}

/// How a live job writes to Kafka.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeliveryGuarantee {
    /// In transactions, after each checkpoint.
    ExactlyOnce,
    /// As records come. A restart repeats those since the last checkpoint.
    AtLeastOnce,
}
