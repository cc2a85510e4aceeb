//! Takes what a forwarder reads, and appends each record to the partition of its key.

use std::sync::atomic::Ordering::Relaxed;

use systole_core::routing::hash_key;
use systole_core::{Collector, Context, Counter, DeadLetter, Origin, PartitionId, Rejection, Result, StreamCollector};
use systole_state::checkpoint::SourceSnapshot;

use super::MessageBuffers;
use super::message::{ForwarderProgress, InputPosition, MessageEntry};
use crate::decoder::{Decoder, Records, TextContext};
use crate::graph::Source;
use crate::live::job::ProcessShared;
use crate::live::metric;
use crate::live::source_clock::SourceClock;
use crate::live::watermark::NEVER;
use crate::output::first_version;

/// With the rest of its message, a record of this size is within what a broker takes by default.
pub(super) const RECORD_BYTES: usize = 900_000;

pub(super) struct InputForwarder<'a> {
    context: &'a Context,
    process: &'a ProcessShared,
    source: &'a Source<'a>,
    pub(super) clock: SourceClock,
    decoder: Box<dyn Decoder>,
    records: Records,
    /// The names of the input's partitions. Those of any source but the first follow the source's name.
    partitions: Vec<String>,
    /// The partition of the texts that come next.
    current: usize,
    /// The wall clock, when it was last read.
    now: i64,
    writer: MessageWriter<'a>,
}

/// Gives entries their places, and adds them to the messages.
struct MessageWriter<'a> {
    buffers: &'a MessageBuffers<'a>,
    /// The origin of the last entry, and how many before it had the same.
    origin: String,
    index: u64,
    forwarded: Counter,
}

impl MessageWriter<'_> {
    /// Adds an entry to the message for the key with this hash. The last word of `origin` is the entry's place in
    /// `partition`, and `encode` is given the position that results.
    fn put(
        &mut self,
        hash: u64,
        (partition, origin, stamp): (&str, &str, i64),
        encode: impl FnOnce(InputPosition<'_>, u32, &mut Vec<u8>),
    ) -> Result<()> {
        if self.origin == origin {
            self.index += 1;
        } else {
            origin.clone_into(&mut self.origin);
            self.index = 0;
        }
        let place = format!("{}.{}", origin.rsplit(' ').next().unwrap_or_default(), self.index);
        self.forwarded.add(1);
        self.buffers.put(hash, |job, message| encode(InputPosition { partition, place: &place, stamp }, job, message))
    }
}

impl<'a> InputForwarder<'a> {
    pub(super) fn new(
        context: &'a Context,
        process: &'a ProcessShared,
        buffers: &'a MessageBuffers<'a>,
        source: &'a Source<'a>,
        saved: &SourceSnapshot,
    ) -> Result<Self> {
        let now = context.now();
        let writer = MessageWriter {
            buffers,
            origin: String::new(),
            index: 0,
            forwarded: context.metrics().counter(metric::FORWARDED, ""),
        };
        Ok(Self {
            context,
            process,
            source,
            clock: SourceClock::new(source, saved, None)?,
            decoder: (source.edge.new_decoder)(),
            records: Records::new(TextContext { is_live: true, ..source.text_context(b"", first_version(now)) }),
            partitions: Vec::new(),
            current: 0,
            now,
            writer,
        })
    }

    /// Adds the progress of the forwarder with this number to every message. With nothing to read, it is at the present.
    pub(super) fn send_progress(&mut self, number: usize) {
        let now = self.context.now();
        let clock = self.clock.slowest().unwrap_or(now);
        let progress = ForwarderProgress { clock, sent_until: self.clock.read_until().min(now) };
        self.writer.buffers.put_for_all(&MessageEntry::Progress(number, progress));
        if self.clock.fastest_event_time() != NEVER {
            self.writer.buffers.put_for_all(&MessageEntry::Fastest(self.clock.fastest_event_time()));
        }
    }

    /// The wall clock. It is read again only if `time` is ahead of it.
    fn now_for(&mut self, time: i64) -> i64 {
        if time > self.now {
            self.now = self.context.now();
        }
        self.now
    }

    /// Decodes the text that `text` begins with, and forwards its records.
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<(), Rejection>> {
        self.records.context.arrived = self.clock.arrival();
        if let Err(rejection) = self.records.decode(&mut *self.decoder, text, None) {
            return Ok(Err(rejection));
        }
        let Some(newest) = self.records.newest_time() else {
            self.filtered();
            return Ok(Ok(()));
        };
        let text = &text[..self.records.length];
        let payloads = || self.records.iter().map(|(_, own)| if self.source.is_keyed_format { own } else { text });
        if let Some(payload) = payloads().find(|payload| payload.len() > RECORD_BYTES) {
            return Ok(Err(too_long(payload.len())));
        }
        let position = (&*self.partitions[self.current], &*origin.to_string(), self.clock.record_clock());
        for (hash, payload) in self.records.key_hashes(&*self.decoder).zip(payloads()) {
            self.writer.put(hash, position, |position, job, message| {
                MessageEntry::Record(position, origin, payload).encode(job, message)
            })?;
        }
        self.clock.after_text(newest);
        while let Some(dead_letter) = self.records.next_dead_letter(origin) {
            self.broken(dead_letter)?;
        }
        Ok(Ok(()))
    }
}

fn too_long(bytes: usize) -> Rejection {
    Rejection {
        reason: "too_long",
        detail: format!("it has {bytes} bytes, and at most {RECORD_BYTES} can be repartitioned"),
    }
}

impl Collector for InputForwarder<'_> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        let taken = if bytes.len() > RECORD_BYTES { Err(too_long(bytes.len())) } else { self.take(bytes, origin)? };
        match taken {
            Ok(()) => Ok(()),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        let is_taken = self.decoder.finds_end() && self.take(text, origin)?.is_ok();
        Ok(is_taken.then_some(self.records.length))
    }

    fn broken(&mut self, mut dead_letter: DeadLetter) -> Result<()> {
        dead_letter.bytes.truncate(RECORD_BYTES);
        let origin = dead_letter.origin.clone();
        let position = (&*self.partitions[self.current], &*origin, self.clock.record_clock());
        self.writer.put(hash_key(&dead_letter.bytes), position, |position, job, message| {
            MessageEntry::DeadLetter(position, dead_letter).encode(job, message)
        })
    }

    fn filtered(&mut self) {
        self.context.metrics().counter("read", "").add(1);
        self.context.metrics().counter("filtered", "").add(1);
    }
}

impl StreamCollector for InputForwarder<'_> {
    fn partition(&mut self, name: &str) -> PartitionId {
        let is_first_source = self.source.edge.input == 0;
        let full_name = if is_first_source { name.to_owned() } else { format!("{}/{name}", self.source.name) };
        PartitionId(self.partitions.iter().position(|known| *known == full_name).unwrap_or_else(|| {
            self.partitions.push(full_name);
            self.clock.declare(name)
        }))
    }

    fn arrived(&mut self, partition: PartitionId, stamp: i64) {
        self.current = partition.0;
        let now = self.now_for(stamp);
        self.clock.arrived(partition.0, stamp, now);
    }

    fn arrived_with_doubtful_stamp(&mut self, partition: PartitionId, stamp: i64) {
        self.current = partition.0;
        let now = self.now_for(stamp);
        self.clock.arrived_with_doubtful_stamp(partition.0, stamp, now);
    }

    fn caught_up(&mut self, partition: PartitionId, as_of: i64) {
        let now = self.now_for(as_of);
        self.clock.caught_up(partition.0, as_of, now, self.process.fastest_clock.load(Relaxed));
    }

    fn finished(&mut self, partition: PartitionId) {
        self.clock.finished(partition.0);
    }
}
