//! Sources that do not end: logs, queues and folders that keep growing.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Collector, DeadLetter, Origin, Result};

/// Where each partition stands, by its name. Only the source that wrote a position can read it.
pub type Positions = BTreeMap<String, String>;

/// How far a service's clock may be ahead of ours, in ms. A stamp that is further ahead is wrong.
pub const MAX_CLOCK_SKEW: i64 = 5 * 60_000;

/// Where a source begins when there is no checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// At the oldest record that it still has.
    Earliest,
    /// With the records that arrive from now on.
    Latest,
    /// With the records that arrived at or after this time, in ms.
    At(i64),
}

/// A subset of a log's partitions. Checkpoints depend on which partitions it has, so that must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    /// Which part this is, from 0.
    pub index: usize,
    /// The number of parts.
    pub of: usize,
}

impl Default for Share {
    fn default() -> Self {
        Self::ALL
    }
}

impl Share {
    /// The whole log.
    pub const ALL: Self = Self { index: 0, of: 1 };

    /// The part that has this one partition.
    pub fn only(partition: usize) -> Self {
        Self { index: partition, of: usize::MAX }
    }

    /// Whether the partition with this number is in this part.
    #[inline]
    pub fn has(self, partition: usize) -> bool {
        partition % self.of == self.index
    }

    /// The same, where partitions are ranges of hashes. `hash` is in the middle of one.
    #[inline]
    pub fn has_hash(self, hash: u64) -> bool {
        crate::routing::part_of(hash, self.of) == self.index
    }
}

/// A stream. One thread calls it; it may fetch ahead in the background, within a fixed amount of memory.
pub trait StreamSource: Send {
    /// How many readers could share the stream, each with a [`Share`] of its partitions. It is asked before the start.
    fn splits(&mut self) -> Result<usize> {
        Ok(1)
    }

    /// Limits the bytes that it fetches ahead, as far as its service allows. It is called before the start.
    fn limit_prefetch(&mut self, _bytes: usize) {}

    /// Connects, and declares every partition that there is to `collector`.
    ///
    /// With `resume`, reading goes on from those positions, a partition that they do not name is
    /// read from its start, and `start` plays no part. A position that is gone is an error.
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()>;

    /// Hands over what has arrived, a few MB at most. It waits up to `wait` if there is nothing.
    ///
    /// A fault that may pass, such as a broker that is down, is retried inside and is no error.
    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()>;

    /// The positions just after the last record handed over. Called between polls; it does no I/O.
    fn mark(&mut self) -> Mark;

    /// Called when a drain begins. A push source must stop accepting records, since they would stay unread.
    fn close_intake(&mut self) {}

    /// How much further than usual the watermark must lag, in ms, since records show up this late.
    fn delay(&self) -> i64 {
        0
    }

    /// Whether it has one partition, and hands records over with [`StreamCollector::file_arrived`].
    fn delivers_files(&self) -> bool {
        false
    }
}

/// How a file, or the new part of one, reached a stream. Times are in ms since the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileArrival {
    /// Its modification time. Files are handed over in this order, unless they appear late.
    pub modified: i64,
    /// When it became visible, as far as the source can tell. It is no earlier than `modified`.
    pub appeared: i64,
    /// Whether its writer may now be silent for as long a time as the file's records cover.
    pub periodic: bool,
}

/// A source's part in a checkpoint.
pub struct Mark {
    /// What [`StreamSource::start`] needs to go on from here.
    pub positions: Positions,
    /// Called on another thread once the checkpoint is valid, to commit offsets or delete messages.
    /// Its failure costs no data, and is only logged.
    pub commit: Box<dyn FnOnce() -> Result<()> + Send>,
}

/// A partition that has been declared to a [`StreamCollector`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PartitionId(pub usize);

/// Hands the records in a message's bytes to a collector, all with the message's origin.
pub type ReadMessage = fn(&[u8], Origin<'_>, &mut dyn Collector) -> Result<()>;

/// Receives what a stream reads. Any call may block, which is how a slow sink slows the source.
pub trait StreamCollector: Collector {
    /// Declares a partition, under the name that it has in [`Positions`]. From now on it holds the
    /// watermark back. Declaring it again gives the same id.
    fn partition(&mut self, name: &str) -> PartitionId;

    /// The records that follow are from `partition`, and arrived there at `stamp`, in ms.
    fn arrived(&mut self, partition: PartitionId, stamp: i64);

    /// Takes a message whose records `read` finds. The collector may have another thread do that.
    fn message(&mut self, bytes: &[u8], origin: Origin<'_>, read: ReadMessage) -> Result<()> {
        read(bytes, origin, &mut Unsized(self))
    }

    /// Shows a message that is a few calls away, so that what decoding it needs can be fetched from memory meanwhile.
    fn foresee(&mut self, _bytes: &[u8]) {}

    /// The records that follow are from a file. It says nothing of the records that are still to come.
    fn file_arrived(&mut self, partition: PartitionId, file: FileArrival) {
        self.arrived(partition, file.modified);
    }

    /// A source of files is back from an outage, and its writers have until this wall-clock time to catch up.
    fn hold_watermark(&mut self, _partition: PartitionId, _until: i64) {}

    /// As [`StreamCollector::arrived`], for a stamp that may be far too late. It moves no watermark.
    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.arrived(partition, stamp);
    }

    /// Every record that had arrived at `partition` by the wall-clock time `as_of` has been handed
    /// over. `as_of` is when the service was *asked*, however long the answer has waited since, so
    /// neither a blocked sink nor a lost connection can pass for silence. A source says this again
    /// about once a second for as long as it can confirm it.
    fn caught_up(&mut self, partition: PartitionId, as_of: i64);

    /// The partition has ended and is read whole. Those that carry on from it are declared first.
    fn finished(&mut self, partition: PartitionId);
}

/// Makes a `dyn Collector` of a collector whose size is not known.
struct Unsized<'a, C: ?Sized>(&'a mut C);

impl<C: Collector + ?Sized> Collector for Unsized<'_, C> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.0.record(bytes, origin)
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        self.0.broken(letter)
    }

    fn filtered(&mut self) {
        self.0.filtered();
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        self.0.recognise(text, origin)
    }
}
