//! The settings of a live run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use systole_core::{Budget, Result, Split, Start, StreamSource};

use super::event_time::EventTime;

/// The entry of [`LiveOptions::fingerprint`] that names the kind of job. A checkpoint and the job that
/// restores it must have the same value, or both have none.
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
    /// Whether all the records of a key are in one partition, which then is a scope.
    pub keyed: bool,
    /// Whether the source can go back to a position older than the last that was committed.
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

impl LiveOptions {
    /// How long changes may gather once a checkpoint has begun. Two flushes still precede the next.
    pub(super) fn gathering(&self) -> Duration {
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
