//! Stands between a source and its router, and has the pool decode while the reader has a backlog.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use systole_core::{
    Collector, DeadLetter, FileArrival, Origin, PartitionId, Place, ReadMessage, Result, StreamCollector,
};

use super::chunk::{Applied, Calls, Chunk, Framing};
use super::{DecodePool, QUEUE, SharedChunk, try_decode};
use crate::live::input_memory::InputMemory;
use crate::live::job::LiveJob;
use crate::live::router::Router;

/// What one reader keeps from poll to poll.
pub(crate) struct Dispatcher<'a> {
    pool: &'a DecodePool,
    chunk_bytes: usize,
    /// The bytes of text that may be in offered chunks.
    window: usize,
    /// The calls that are not yet in a chunk.
    open: Calls,
    /// The chunks that are still to be applied, each with its size. The oldest comes first.
    offered: VecDeque<(SharedChunk, usize)>,
    spare: Vec<SharedChunk>,
    /// The bytes of text in the last poll.
    last_poll_bytes: usize,
}

impl<'a> Dispatcher<'a> {
    /// For one of this many `readers`, which reads the source with this number.
    pub(crate) fn new(job: &LiveJob<'_>, pool: &'a DecodePool, source: usize, readers: usize) -> Self {
        let chunk_bytes = job.options.decoding.chunk_bytes;
        let room = InputMemory::of(&job.options.budget).chunks(readers) / Chunk::GROWTH;
        // Another process has decoded forwarded records already.
        let threads = if job.parts.graph.sources[source].is_forwarded { 0 } else { pool.threads };
        Self {
            pool,
            chunk_bytes,
            window: room.max(chunk_bytes).min(QUEUE * threads * chunk_bytes),
            open: Calls::default(),
            offered: VecDeque::new(),
            spare: Vec::new(),
            last_poll_bytes: 0,
        }
    }

    /// Calls `poll` with a collector. All that it hands over has reached `router` by the end.
    ///
    /// A reader that the workers hold up gains nothing from other threads, and so decodes by itself.
    pub(crate) fn poll(
        &mut self,
        router: &mut Router<'_>,
        is_held_up: bool,
        poll: impl FnOnce(&mut dyn StreamCollector) -> Result<()>,
    ) -> Result<()> {
        if self.window == 0 || is_held_up {
            return poll(router);
        }
        let arrival = router.arrival();
        let mut collector = PollCollector { dispatcher: self, router, arrival, bytes: 0, divides_files: true };
        let outcome = poll(&mut collector).and_then(|()| collector.apply_all());
        self.last_poll_bytes = collector.bytes;
        if outcome.is_err() {
            // In a group, the next poll is of another partition.
            self.discard();
        }
        outcome
    }

    /// Drops the calls that have not been applied.
    fn discard(&mut self) {
        self.open = Calls::default();
        for (chunk, _) in self.offered.drain(..) {
            chunk.lock().clear();
            self.spare.push(chunk);
        }
    }
}

/// A dispatcher during one poll.
struct PollCollector<'p, 'a, 'r> {
    dispatcher: &'p mut Dispatcher<'a>,
    router: &'p mut Router<'r>,
    /// The likely time of arrival of the next text.
    arrival: i64,
    /// The bytes of text so far.
    bytes: usize,
    /// It is cleared once a file's text has been divided in vain.
    divides_files: bool,
}

impl<'r> PollCollector<'_, '_, 'r> {
    /// Once it is true, it stays so for the rest of the poll.
    #[inline]
    fn has_backlog(&self) -> bool {
        self.bytes.max(self.dispatcher.last_poll_bytes) >= self.dispatcher.chunk_bytes
    }

    #[inline]
    fn take(&mut self, read: ReadMessage, text: &[u8], origin: Origin<'_>) -> Result<()> {
        let has_backlog = self.has_backlog();
        self.bytes += text.len();
        if !has_backlog {
            return read(text, origin, self.router);
        }
        self.dispatcher.open.push_text(Framing::Message(read), text, origin, self.arrival);
        if self.dispatcher.open.size() < self.dispatcher.chunk_bytes {
            return Ok(());
        }
        self.offer()?;
        while self.is_window_full() || self.is_oldest_decoded() {
            self.apply_oldest()?;
        }
        Ok(())
    }

    /// Makes a chunk of the open calls, which comes after all others.
    fn close_chunk(&mut self) -> SharedChunk {
        let Dispatcher { open, offered, spare, chunk_bytes, .. } = &mut *self.dispatcher;
        let new_chunk = || Arc::new(Mutex::new(Chunk::new(self.router.new_decoder(), *chunk_bytes)));
        let chunk = spare.pop().unwrap_or_else(new_chunk);
        offered.push_back((chunk.clone(), open.size()));
        std::mem::swap(open, &mut chunk.lock().calls);
        chunk
    }

    fn offer(&mut self) -> Result<()> {
        let chunk = self.close_chunk();
        self.dispatcher.pool.offer(&chunk)
    }

    fn is_window_full(&self) -> bool {
        self.dispatcher.offered.iter().map(|(_, size)| size).sum::<usize>() > self.dispatcher.window
    }

    fn is_oldest_decoded(&self) -> bool {
        let oldest = self.dispatcher.offered.front().and_then(|(chunk, _)| chunk.try_lock());
        oldest.is_some_and(|chunk| !chunk.is_waiting())
    }

    /// While another thread has the oldest chunk, the reader decodes the newest ones.
    fn apply_oldest(&mut self) -> Result<Applied> {
        let Dispatcher { offered, spare, .. } = &mut *self.dispatcher;
        let Some((oldest, _)) = offered.pop_front() else { return Ok(Applied::default()) };
        while oldest.is_locked() && offered.iter().rev().any(|(newer, _)| try_decode(newer)) {}
        let mut chunk = oldest.lock();
        let applied = chunk.apply(self.router);
        chunk.clear();
        spare.push(oldest.clone());
        applied
    }

    fn apply_all(&mut self) -> Result<()> {
        if !self.dispatcher.open.is_empty() {
            self.close_chunk();
        }
        while !self.dispatcher.offered.is_empty() {
            self.apply_oldest()?;
        }
        Ok(())
    }

    /// Makes a call that is not worth a place in a chunk, once the router has had all the calls before it.
    fn in_turn<T>(&mut self, call: impl FnOnce(&mut Router<'r>) -> T) -> T {
        if let Err(failure) = self.apply_all() {
            self.dispatcher.discard();
            self.router.fail(failure);
        }
        let outcome = call(self.router);
        self.arrival = self.router.arrival();
        outcome
    }

    /// Takes the objects that a file's `text` begins with, and gives their length. `start` is its place in the file.
    ///
    /// Only decoding finds the end of an object, so the text is cut where one seems to begin. A chunk counts only if
    /// the one before it has been read to its very end, which proves that cut right.
    fn take_objects(&mut self, text: &[u8], source: &str, start: u64) -> Result<usize> {
        self.in_turn(|_| ());
        let mut cut = 0;
        let mut taken = 0;
        while taken < text.len() {
            while cut < text.len() && !self.is_window_full() {
                let end = likely_object_start(text, cut + self.dispatcher.chunk_bytes);
                let origin = Origin { source, place: Place::Byte(start + cut as u64) };
                self.dispatcher.open.push_text(Framing::Objects, &text[cut..end], origin, self.arrival);
                // The reader itself has the first.
                if cut == 0 {
                    drop(self.close_chunk())
                } else {
                    self.offer()?
                }
                cut = end;
            }
            let applied = self.apply_oldest()?;
            taken += applied.bytes;
            if applied.is_cut_short {
                break;
            }
        }
        self.dispatcher.discard();
        self.divides_files = taken == text.len();
        Ok(taken)
    }
}

/// The first `{` from `from` on that follows a line break or a `}`, or else the end of the text.
fn likely_object_start(text: &[u8], from: usize) -> usize {
    let mut openers = memchr::memchr_iter(b'{', text.get(from..).unwrap_or_default()).map(|at| from + at);
    openers.find(|&at| matches!(text[..at].last(), Some(b'\n' | b'}'))).unwrap_or(text.len())
}

impl Collector for PollCollector<'_, '_, '_> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.take(|bytes, origin, collector| collector.record(bytes, origin), bytes, origin)
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.in_turn(|router| router.broken(dead_letter))
    }

    /// It only counts, so it need not wait for its turn.
    fn filtered(&mut self) {
        self.router.filtered();
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        if !self.router.finds_end() {
            return Ok(None);
        }
        let is_worth_dividing = self.divides_files && text.len() >= 2 * self.dispatcher.chunk_bytes;
        if is_worth_dividing
            && let Place::Byte(start) = origin.place
            && let taken @ 1.. = self.take_objects(text, origin.source, start)?
        {
            return Ok(Some(taken));
        }
        self.in_turn(|router| router.recognise(text, origin))
    }
}

impl StreamCollector for PollCollector<'_, '_, '_> {
    fn message(&mut self, bytes: &[u8], origin: Origin<'_>, read: ReadMessage) -> Result<()> {
        self.take(read, bytes, origin)
    }

    fn foresee(&mut self, bytes: &[u8]) {
        if !self.has_backlog() {
            self.router.foresee(bytes);
        }
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        self.arrival = stamp;
        if self.has_backlog() {
            self.dispatcher.open.push_arrival(partition, stamp);
        } else {
            self.router.arrived(partition, stamp);
        }
    }

    fn partition(&mut self, name: &str) -> PartitionId {
        self.in_turn(|router| router.partition(name))
    }

    fn file_arrived(&mut self, partition: PartitionId, file: FileArrival) {
        self.in_turn(|router| router.file_arrived(partition, file));
    }

    fn hold_watermark(&mut self, partition: PartitionId, until: i64) {
        self.in_turn(|router| router.hold_watermark(partition, until));
    }

    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.in_turn(|router| router.arrived_with_doubtful_stamp(partition, stamp));
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        self.in_turn(|router| router.caught_up(partition, as_of));
    }

    fn finished(&mut self, partition: PartitionId) {
        self.in_turn(|router| router.finished(partition));
    }
}
