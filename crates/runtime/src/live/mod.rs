//! Runs a [`Graph`] on streams, with checkpoints.
//!
//! *Readers* each poll a share of a source's partitions, decode, and route batches to the *workers* of a stage. Those
//! send on to the workers of the next stages. State belongs to *checkpoint scopes*, each with sinks and a chain of
//! checkpoints of its own. (The command line calls them units.) There is one for the whole job or, if the input is
//! keyed, one for each partition. A scope's keys lie in *shards*, each on one worker.
//!
//! The calling thread coordinates checkpoints. Each reader sends a barrier after its records. A worker takes nothing
//! more from an input that has given its barrier, until all its inputs have. Its shards then save themselves as they
//! are at that point, between batches, while the coordinator stores what has changed, makes the checkpoint valid, and
//! publishes the output that it covers.
//!
//! In a [`group`] of processes, scopes come and go with the assignment, and each takes its checkpoints alone.

mod bootstrap;
mod broadcast;
mod chain;
mod checkpoint_scope;
mod control;
mod coordinator;
mod decode_pool;
mod file_clock;
pub mod group;
mod in_flight;
mod input_memory;
mod job;
mod key_access;
mod key_check;
mod key_locator;
mod key_owners;
pub mod metric;
mod options;
mod overlap;
mod part_table;
mod reader;
mod reader_progress;
mod record_batch;
mod restore;
mod retry;
mod router;
mod run;
mod sample;
mod shard;
mod shard_gauges;
mod shard_queues;
mod shard_state;
mod shared;
mod snapshot;
mod source_clock;
mod start;
mod survey;
mod text_decoder;
mod watermark;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use broadcast::{BroadcastInput, BroadcastRecord, BroadcastState};
pub use control::{Control, KnownWriters};
use job::LiveJob;
pub use options::{Archive, Decoding, LiveOptions, OpenArchive, OpenSinks, OpenSource};
use systole_core::store::Store;
use systole_core::{Context, Result, Share};

use crate::{Deployment, Graph};

/// A run over streams. It keeps the metrics that [`metric`] names.
pub struct Live<'a> {
    /// Cancelling it ends the run without a checkpoint. The run cancels it when it fails.
    pub context: &'a Context,
    pub options: &'a LiveOptions,
    pub control: &'a Control,
    pub graph: &'a Graph<'a>,
    /// The place of the checkpoints.
    pub store: Arc<dyn Store>,
    pub sources: OpenSource<'a>,
    pub sinks: OpenSinks<'a>,
    /// History to replay first. It is opened only if no checkpoint has state yet.
    pub archive: Option<OpenArchive<'a>>,
    pub broadcast: Option<BroadcastInput<'a>>,
}

impl<'a> Live<'a> {
    /// Resumes from the newest checkpoint, or starts, and runs until [`Control`] ends the run.
    pub fn run(self) -> Result<()> {
        let has_archive = self.archive.is_some();
        self.graph.check(Deployment { is_keyed: self.options.keyed, repartitions: false, has_archive })?;
        let options = self.options_with(&self.options.fingerprint);
        let job = self.job(&options);
        // The sources are opened before anything else, because a sender may not repeat what it could not deliver.
        let streams = job.open_sources()?;
        broadcast::during(&job, self.broadcast.as_ref(), || {
            if self.options.keyed {
                key_check::check(&job, &mut *(self.sources)(&self.context.branch(), 0, Share::ALL)?)?;
            }
            run::run(&job, streams)
        })
    }

    /// The options, with these settings and the shape of the graph as their fingerprint.
    fn options_with(&self, settings: &BTreeMap<String, String>) -> LiveOptions {
        let mut fingerprint = settings.clone();
        fingerprint.extend(self.graph.fingerprint.clone());
        LiveOptions { fingerprint, ..self.options.clone() }
    }

    fn job<'j>(&'j self, options: &'j LiveOptions) -> LiveJob<'j> {
        let Self { context, control, graph, sources, sinks, archive, .. } = *self;
        let parts = job::JobParts { graph, store: self.store.clone(), sources, sinks, archive };
        LiveJob::new(context, options, control, parts, Arc::new(job::ProcessShared::new(&options.budget)))
    }
}
