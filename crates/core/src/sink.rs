//! Sinks, and the batches that they take.
//!
//! Output moves in three steps. A writer is given batches; it is sealed, which ends in everything
//! being delivered or durably staged; and what was staged is published. A service such as
//! OpenSearch stages nothing. Files stage everything, so they appear only when the run, or the
//! checkpoint that covers them, is complete. So does a live job that writes to Kafka exactly once.

use serde::{Deserialize, Serialize};

use super::{BufferPool, DeadLetter, Result};

/// A destination, shared by all the tasks of a run.
pub trait Sink: Send + Sync {
    /// Begins a bounded run: waits for any run that must not write at the same time, and repairs what
    /// one that died has left.
    fn begin(&self) -> Result<()> {
        self.sweep()
    }

    /// A writer for one task. No two open writers share a `task` number.
    fn writer(&self, task: usize) -> Result<Box<dyn SinkWriter>>;

    /// What limits the batches that tasks fill for it. Without one, each task has a batch of the usual size.
    fn batch_pool(&self) -> Option<&BufferPool> {
        None
    }

    /// Makes staged output visible. Publishing twice, in this process or a later one, is harmless.
    /// In a bounded run, the sink may put this off until [`Sink::complete`].
    fn publish(&self, _staged: &[Staged]) -> Result<()> {
        Ok(())
    }

    /// Removes what this job has staged and not published, in this run or in one that died.
    /// It works after cancellation too.
    fn sweep(&self) -> Result<()> {
        Ok(())
    }

    /// Like [`Sink::sweep`], for a run that may have a successor by now. `is_owner` is asked after
    /// a piece of output has been found, and the piece is removed only if it says yes.
    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        if is_owner() { self.sweep() } else { Ok(()) }
    }

    /// Fails a bounded run if this sink has not accepted its output. It is called before [`Sink::publish`].
    fn verify(&self) -> Result<()> {
        Ok(())
    }

    /// Ends a run that has not failed, after all is published: removes the output that this run replaces.
    fn complete(&self) -> Result<()> {
        Ok(())
    }
}

/// Writes one task's output to a [`Sink`].
pub trait SinkWriter: Send {
    /// Starts delivering a batch. It blocks while too much is on its way, which slows the source.
    ///
    /// Gives the records that were refused for good since the last call.
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>>;

    /// Starts to flush all batches so far, without waiting for that. The writer stays usable.
    fn seal(&mut self) -> Result<Seal>;
}

/// Waits, on any thread, until all that preceded a [`SinkWriter::seal`] is delivered or staged.
pub type Seal = Box<dyn FnOnce() -> Result<Flushed> + Send>;

/// The outcome of the batches that a [`Seal`] covers.
#[derive(Debug, Default)]
pub struct Flushed {
    /// Output that waits for [`Sink::publish`].
    pub staged: Vec<Staged>,
    /// Records refused for good, other than those that [`SinkWriter::write`] has given.
    pub refused: Vec<DeadLetter>,
}

/// Durable output that is not yet visible. Only the sink that made it can read the text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged(pub String);

/// One record of a [`Batch`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Item<'a> {
    /// The record, with its closing line feed.
    pub line: &'a [u8],
    /// Its stable id. A later record with the same id replaces it, unless that one has a lower version.
    pub id: &'a str,
    /// The start of the id that related records share; partitioned sinks route by it.
    pub key: &'a str,
    /// The time that the record is about, in ms; indices are chosen by it.
    pub time: i64,
    /// Orders the records of one id. Those of [`Batch::push`] have versions that rise with each
    /// record that a task writes, and from each run to the next.
    pub version: u64,
}

impl<'a> Item<'a> {
    /// A record whose key is the first `key_length` bytes of `id`.
    #[inline]
    pub fn new(line: &'a [u8], id: &'a str, key_length: usize, time: i64, version: u64) -> Self {
        Self { line, id, key: &id[..key_length], time, version }
    }

    /// The record without its line feed.
    #[inline]
    pub fn body(&self) -> &'a [u8] {
        self.line.strip_suffix(b"\n").unwrap_or(self.line)
    }
}

#[derive(Clone, Copy, Debug)]
struct ItemBounds {
    line_end: usize,
    id_end: usize,
    key_len: usize,
    time: i64,
    version: u64,
}

/// Encoded records, one to a line, in one buffer.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    lines: Vec<u8>,
    ids: String,
    bounds: Vec<ItemBounds>,
    next_version: u64,
}

impl Batch {
    /// An empty batch whose records get versions from `first_version` up.
    pub fn new(first_version: u64) -> Self {
        Self { next_version: first_version, ..Self::default() }
    }

    /// Adds a record that `encode` appends, without line breaks. Its id is `key`, then `rest_of_id`.
    #[inline]
    pub fn push(&mut self, key: &str, rest_of_id: &str, time: i64, encode: impl FnOnce(&mut Vec<u8>)) {
        self.push_versioned(key, rest_of_id, time, self.next_version, encode);
        self.next_version += 1;
    }

    /// Like [`Batch::push`], for a record that has a version of its own.
    #[inline]
    pub fn push_versioned(
        &mut self,
        key: &str,
        rest_of_id: &str,
        time: i64,
        version: u64,
        encode: impl FnOnce(&mut Vec<u8>),
    ) {
        encode(&mut self.lines);
        self.lines.push(b'\n');
        self.ids.push_str(key);
        self.ids.push_str(rest_of_id);
        self.bounds.push(ItemBounds {
            line_end: self.lines.len(),
            id_end: self.ids.len(),
            key_len: key.len(),
            time,
            version,
        });
    }

    /// Adds a copy of a record of another batch.
    #[inline]
    pub fn push_item(&mut self, item: &Item<'_>) {
        let rest_of_id = &item.id[item.key.len()..];
        self.push_versioned(item.key, rest_of_id, item.time, item.version, |line| line.extend_from_slice(item.body()));
    }

    /// All the records, each ended by a line feed.
    #[inline]
    pub fn lines(&self) -> &[u8] {
        &self.lines
    }

    /// The number of records.
    #[inline]
    pub fn len(&self) -> usize {
        self.bounds.len()
    }

    /// Whether there is no record.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bounds.is_empty()
    }

    /// The records, in the order of writing.
    #[inline]
    pub fn items(&self) -> impl Iterator<Item = Item<'_>> {
        let mut line_start = 0;
        let mut id_start = 0;
        self.bounds.iter().map(move |bounds| {
            let line = &self.lines[line_start..bounds.line_end];
            let id = &self.ids[id_start..bounds.id_end];
            line_start = bounds.line_end;
            id_start = bounds.id_end;
            Item::new(line, id, bounds.key_len, bounds.time, bounds.version)
        })
    }

    /// The time of each record.
    #[inline]
    pub fn times(&self) -> impl Iterator<Item = i64> {
        self.bounds.iter().map(|bounds| bounds.time)
    }

    /// Whether to hand the batch on now, while it is still in the CPU's cache.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.lines.len() >= 256 << 10
    }

    /// The memory that it takes, in bytes.
    #[inline]
    pub fn allocated(&self) -> usize {
        self.lines.capacity() + self.ids.capacity() + self.bounds.capacity() * size_of::<ItemBounds>()
    }

    /// The version that [`Batch::push`] gives next.
    #[inline]
    pub fn next_version(&self) -> u64 {
        self.next_version
    }

    /// Empties the batch. Versions go on from where they were.
    pub fn clear(&mut self) {
        self.lines.clear();
        self.ids.clear();
        self.bounds.clear();
    }
}
