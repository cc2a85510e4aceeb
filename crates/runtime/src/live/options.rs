//! The settings of a live run, and the ways in which it reaches the outside.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use systole_core::{Budget, Context, Result, Share, Split, Start, StreamSource};
use systole_state::checkpoint::Expected;

use crate::{Sinks, SplitSource};

/// Gives a share of the graph's source with this number, not yet started. It works in the given context.
pub type OpenSource<'a> = &'a (dyn Fn(&Context, usize, Share) -> Result<Box<dyn StreamSource>> + Sync);

/// Gives the sinks of the checkpoint scope of this name, which is `all` or a partition's. A sink that stages output
/// must keep each scope's apart, since a scope sweeps when it starts. It may be called for a scope more than once.
pub type OpenSinks<'a> = &'a (dyn Fn(&str) -> Result<Sinks> + Sync);

/// Lists an archive, which is not worth doing unless it is to be replayed.
pub type OpenArchive<'a> = &'a (dyn Fn() -> Result<Archive> + Sync);

/// How a graph is run on streams.
#[derive(Clone, Debug)]
pub struct LiveOptions {
    /// `workers` is each stage's parallelism. `memory` is for the state and the records in flight, and `spill_dir` for the
    /// state beyond it.
    pub budget: Budget,
    /// The most readers of one source.
    pub readers: usize,
    /// How readers get help with a backlog.
    pub decoding: Decoding,
    /// Where to begin when there is no checkpoint.
    pub start: Start,
    /// Whether all the records of a key are in one partition, which then is a scope.
    pub keyed: bool,
    /// What messages call a key, as in "keyed by session".
    pub key_name: &'static str,
    /// It is set if the operator drops repeated records. For this long after a key's last arrival, in ms, the operator
    /// may still have state for it.
    pub deduplication_horizon: Option<i64>,
    /// Whether every source can go back to a position older than the last that was committed.
    /// A log can; a queue, which deletes what is committed, cannot.
    pub rewindable: bool,
    /// The time between writes of what has changed. It is real time, whatever the job's clock does.
    pub emit_interval: Duration,
    /// Whether what [`on_flush`](crate::LiveOperator::on_flush) writes is seen only with the next checkpoint, as in
    /// files. Changes then gather until shortly before that, and each is written once.
    pub flushes_are_staged: bool,
    /// The time between the starts of checkpoints, in real time too.
    pub checkpoint_interval: Duration,
    /// The settings that positions, state and staged output depend on, by the names that the user
    /// knows. They are stored, so they hold no secret. A restart with another value is refused.
    pub fingerprint: BTreeMap<String, String>,
}

/// The threads that decode for the readers.
#[derive(Clone, Copy, Debug)]
pub struct Decoding {
    /// How many there are, besides the readers.
    pub threads: usize,
    /// The bytes of text that a thread takes at once. A reader decodes a smaller poll by itself.
    pub chunk_bytes: usize,
}

impl Decoding {
    /// One worker's share of the machine goes to the reader, and one to the source's client and the workers.
    pub fn for_workers(workers: usize) -> Self {
        Self { threads: workers.saturating_sub(2), chunk_bytes: 64 << 10 }
    }
}

impl LiveOptions {
    /// How long changes may gather once a checkpoint has begun. Two flushes still precede the next.
    pub(super) fn gathering(&self) -> Duration {
        let rest = self.checkpoint_interval.saturating_sub(2 * self.emit_interval);
        if self.flushes_are_staged { rest } else { Duration::ZERO }
    }

    pub(super) fn expected(&self) -> Expected<'_> {
        Expected { settings: &self.fingerprint, keyed: self.keyed, rewindable: self.rewindable }
    }
}

/// History to replay before the streams.
#[derive(Clone, Default)]
pub struct Archive {
    pub splits: Vec<Arc<dyn Split>>,
    /// For each split, its source and a time by which all its records had arrived.
    pub sources: Vec<SplitSource>,
    /// How long a record may take to show up in the archive, in ms.
    pub delay: i64,
}

impl Archive {
    /// When the last split of this source was written.
    pub(super) fn end_of(&self, source: usize) -> Option<i64> {
        self.sources.iter().filter(|split| split.source == source).map(|split| split.written).max()
    }

    /// Where a source begins. That is at `start`, or earlier if the archive may lack something before that.
    pub(super) fn start_without_gap(&self, source: usize, start: Start, now: i64) -> Start {
        let Some(end) = self.end_of(source) else { return start };
        let complete_until = end.min(now).saturating_sub(self.delay);
        match start {
            Start::Earliest => Start::Earliest,
            Start::Latest => Start::At(complete_until),
            Start::At(time) => Start::At(time.min(complete_until)),
        }
    }
}
