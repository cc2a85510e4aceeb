//! Runs that do not end: a [`LiveOperator`] on a [`StreamSource`], with checkpoints.
//!
//! The calling thread reads the source, decodes, and routes batches to the workers. State belongs
//! to *units*, each with a watermark, sinks and a chain of checkpoints of its own. There is one
//! for the whole stream or, if the input is keyed, one for each partition. A unit's keys lie in
//! *shards*, each on one worker.
//!
//! A checkpoint begins with a barrier that follows the records through the workers' queues. Each
//! shard then saves itself as it was at the barrier, between batches, while another thread stores
//! the pieces, makes the checkpoint valid, and publishes the output that it covers.
//!
//! A [`group`] of processes has one such run for each partition, wherever that is assigned.

mod bootstrap;
mod checkpoint;
mod committer;
mod control;
mod crew;
mod event_time;
mod file_clock;
pub mod group;
mod job;
mod keyed;
pub mod metric;
mod parcel;
mod router;
mod run;
mod sample;
mod shard;
mod shared;
mod snapshot;
mod start;
mod survey;
mod table;
mod threads;
mod unit;
mod watermark;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use checkpoint::{CheckpointInspector, CheckpointStore, CheckpointSummary, SavedKey, compare_settings};
pub use control::{Control, KnownWriters};
pub use event_time::EventTime;
use systole_core::{Budget, Context, Result, Split, Start, StreamSource};

use super::{Format, LiveOperator, Sinks};

/// The unit of the whole stream. If the input is keyed it has no keys, and says where the job began.
pub(crate) const WHOLE: &str = "all";

/// The entry of [`LiveOptions::fingerprint`] that says whose state it is. Both sides must agree on it,
/// be it by not having one.
pub const OWNER: &str = "job";

/// How a stream is run.
#[derive(Clone, Debug)]
pub struct LiveOptions {
    /// `workers` is the parallelism. `memory` is for a bootstrap's sort. `spill_dir` serves that
    /// sort, and takes the pieces of a checkpoint while the store is slower than the stream.
    pub budget: Budget,
    /// Where to begin when there is no checkpoint.
    pub start: Start,
    /// How far the watermark lags, in ms.
    pub lag: i64,
    /// Has the watermark follow the times of a format that cuts its texts, and not their arrival.
    pub event_time: Option<EventTime>,
    /// Whether all the records of a key are in one partition, which then is a unit.
    pub keyed: bool,
    /// Whether the source can go back to a position older than the last that was committed.
    /// A log can; a queue, which deletes what is committed, cannot.
    pub rewindable: bool,
    /// The time between writes of what has changed. It is real time, whatever the job's clock does.
    pub emit_interval: Duration,
    /// Whether what [`LiveOperator::on_flush`] writes is seen only with the next checkpoint, as in
    /// files. Changes then gather until shortly before that, and each is written once.
    pub flushes_are_staged: bool,
    /// The time between the starts of checkpoints, in real time too.
    pub checkpoint_interval: Duration,
    /// The settings that positions, state and staged output depend on, by the names that the user
    /// knows. They are stored, so they hold no secret. A restart with another value is refused.
    pub fingerprint: BTreeMap<String, String>,
}

impl LiveOptions {
    /// How long changes may gather once a checkpoint has begun. Two flushes still precede the next.
    fn gathering(&self) -> Duration {
        let rest = self.checkpoint_interval.saturating_sub(2 * self.emit_interval);
        if self.flushes_are_staged { rest } else { Duration::ZERO }
    }
}

/// History to replay before the stream.
pub struct Bootstrap {
    /// The archive. Each split comes with a time, in ms, by which all its records had arrived.
    pub splits: Vec<(Arc<dyn Split>, i64)>,
    /// How long a record may take to show up in the archive, in ms. The stream begins no later
    /// than this much before the newest split, whatever [`LiveOptions::start`] says, so there is no gap.
    pub delay: i64,
    /// For how long after a key's last arrival the operator may still have state for it, in ms.
    /// A key that had been silent for longer when the stream begins is replayed and closed. Any
    /// other is handed over, open.
    pub horizon: i64,
    /// A second source on the same stream, not yet started. It is read only until each partition
    /// has shown its first arrival stamp. Without one, as for a queue, every key is handed over.
    pub probe: Option<Box<dyn StreamSource>>,
}

/// Lists an archive, which is not worth doing unless it is to be replayed.
pub type OpenArchive<'a> = Box<dyn FnOnce() -> Result<Bootstrap> + 'a>;

/// A run over a stream. It keeps the metrics that [`metric`] names.
pub struct Live<'a> {
    /// Cancelling it ends the run without a checkpoint. The run cancels it when it fails.
    pub context: &'a Context,
    pub options: &'a LiveOptions,
    pub control: &'a Control,
    pub store: Arc<dyn CheckpointStore>,
    /// Gives the sinks of the unit of this name, which is [`WHOLE`] or a partition's. A sink that
    /// stages output needs a scope for each unit, since a unit sweeps when it starts. Others may
    /// be shared. It may be asked for a unit more than once.
    pub sinks: &'a (dyn Fn(&str) -> Result<Sinks> + Sync),
    /// Called only if no checkpoint has state yet. It cannot be combined with [`LiveOptions::keyed`].
    pub bootstrap: Option<OpenArchive<'a>>,
}

impl Live<'_> {
    /// Reads ahead in `source`, and fails if the input is not as [`LiveOptions::keyed`] says. It changes nothing.
    ///
    /// A run checks that too, but in a backlog it may have published something by then.
    pub fn check_keyed(&self, source: &mut dyn StreamSource, format: &impl Format) -> Result<()> {
        keyed::check(&job::Job::new(self), source, format)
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
        run::run(&job::Job::new(&self), source, self.bootstrap, format, &new_operator)
    }
}
