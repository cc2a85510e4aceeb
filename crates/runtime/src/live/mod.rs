//! Runs that do not end: a [`LiveOperator`] on a [`StreamSource`], with checkpoints.
//!
//! The calling thread reads the source, decodes, and routes batches to the workers. State belongs to
//! *checkpoint scopes*, each with a watermark, sinks and a chain of checkpoints of its own. (The
//! command line calls them units.) There is one for the whole stream or, if the input is keyed, one
//! for each partition. A scope's keys lie in *shards*, each on one worker.
//!
//! A checkpoint begins with a barrier that follows the records through the workers' queues. Each
//! shard then saves itself as it was at the barrier, between batches, while another thread stores
//! the pieces, makes the checkpoint valid, and publishes the output that it covers.
//!
//! A [`group`] of processes has one such run for each partition, wherever that is assigned.

mod bootstrap;
mod checkpoint;
mod checkpoint_scope;
mod committer;
mod control;
mod dispatcher;
mod event_time;
mod file_clock;
pub mod group;
mod job;
mod key_owners;
mod keyed;
pub mod metric;
mod options;
mod record_batch;
mod router;
mod run;
mod sample;
mod shard;
mod shared;
mod snapshot;
mod start;
mod survey;
mod table;
mod watermark;
mod worker;

use std::sync::Arc;

pub use checkpoint::{CheckpointInspector, CheckpointStore, CheckpointSummary, SavedKey, compare_settings};
pub use control::{Control, KnownWriters};
pub use event_time::EventTime;
use job::LiveJob;
pub use options::{Bootstrap, LiveOptions, OWNER, OpenArchive};
use systole_core::{Context, Result, StreamSource};

use super::{Format, LiveOperator, Sinks};

/// A run over a stream. It keeps the metrics that [`metric`] names.
pub struct Live<'a> {
    /// Cancelling it ends the run without a checkpoint. The run cancels it when it fails.
    pub context: &'a Context,
    pub options: &'a LiveOptions,
    pub control: &'a Control,
    pub store: Arc<dyn CheckpointStore>,
    /// Gives the sinks of the checkpoint scope of this name, which is `all` or a partition's. A sink
    /// that stages output must keep each scope's apart, since a scope sweeps when it starts. Others
    /// may be shared. It may be called for a scope more than once.
    pub sinks: &'a (dyn Fn(&str) -> Result<Sinks> + Sync),
    /// Called only if no checkpoint has state yet. It cannot be combined with [`LiveOptions::keyed`].
    pub bootstrap: Option<OpenArchive<'a>>,
}

impl<'a> Live<'a> {
    /// Reads ahead in `source`, and fails if the input is not as [`LiveOptions::keyed`] says. It changes nothing.
    ///
    /// A run checks that too, but in a backlog it may have published something by then.
    pub fn check_keyed(&self, source: &mut dyn StreamSource, format: &impl Format) -> Result<()> {
        keyed::check(&self.job(), source, format)
    }

    /// Resumes from the newest checkpoint, or starts, and runs until [`Control`] ends the run.
    ///
    /// `source` must not have been started. Each shard gets an operator from `new_operator`.
    pub fn run<O: LiveOperator>(
        self,
        source: &mut dyn StreamSource,
        format: &O::Format,
        new_operator: impl Fn() -> O,
    ) -> Result<()> {
        run::run(&self.job(), source, self.bootstrap, format, &new_operator)
    }

    fn job(&self) -> LiveJob<'a> {
        LiveJob::new(self.context, self.options, self.control, self.store.clone(), self.sinks)
    }
}
