//! Decoded records on their way from a reader or a stage to one shard.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{DeadLetter, Origin, Place};

use super::in_flight::InFlightBytes;
use crate::{Input, Record};

/// A batch is sent once it has this many records, if it is not full of bytes before.
const RECORDS: usize = 1024;

/// Larger batches would save nothing.
pub(super) const MOST_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) struct Routing {
    /// The hash of the record's key.
    pub(super) hash: u64,
    /// When the record arrived or, on event time, the watermark of its partition.
    pub(super) clock: i64,
    /// Where the sender's watermark stands when the record is applied.
    pub(super) watermark: i64,
}

pub(super) struct RecordBatch {
    /// Each record's routing and shared part.
    records: Vec<(Routing, Arc<[u8]>)>,
    /// For each record: the index of its source, its place there, and its own part.
    bytes: Vec<u8>,
    sources: Vec<String>,
    /// Records that could not be decoded.
    pub(super) dead_letters: Vec<DeadLetter>,
    /// The bytes in dead letters and in shared parts that were made for this batch.
    other_bytes: usize,
    /// Where the sender's watermark stands after the last record.
    pub(super) watermark: i64,
    /// The records and bytes that the batch before it had. Room for as many is made with the first record.
    expected: (usize, usize),
    /// Once it has been sent, it counts against its sender's limit until it is dropped.
    pub(super) in_flight: Option<InFlightBytes>,
}

impl RecordBatch {
    pub(super) fn new() -> Self {
        Self {
            records: Vec::new(),
            bytes: Vec::new(),
            sources: Vec::new(),
            dead_letters: Vec::new(),
            other_bytes: 0,
            watermark: i64::MIN,
            expected: (0, 0),
            in_flight: None,
        }
    }

    /// Takes what it holds.
    pub(super) fn take(&mut self, watermark: i64) -> Self {
        let expected = (self.records.len(), self.bytes.len().min(MOST_BYTES));
        let taken = std::mem::replace(self, Self { expected, watermark, ..Self::new() });
        Self { watermark, ..taken }
    }

    /// `new` says that no earlier record has `shared`.
    #[inline]
    pub(super) fn push(&mut self, routing: Routing, shared: Arc<[u8]>, new: bool, own: &[u8], origin: Origin<'_>) {
        if self.records.is_empty() {
            let (records, bytes) = self.expected;
            self.records.reserve_exact(RECORDS.min(records + records / 8));
            self.bytes.reserve_exact(bytes + bytes / 8);
        }
        if self.sources.last().is_none_or(|last| last != origin.source) {
            self.sources.push(origin.source.to_owned());
        }
        self.bytes.put_u64(self.sources.len() as u64 - 1);
        origin.place.encode(&mut self.bytes);
        self.bytes.put_bytes(own);
        if new {
            self.other_bytes += shared.len();
        }
        self.records.push((routing, shared));
    }

    pub(super) fn push_dead_letter(&mut self, dead_letter: DeadLetter) {
        self.other_bytes += size_of::<DeadLetter>() + dead_letter.bytes.len();
        self.dead_letters.push(dead_letter);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.dead_letters.is_empty()
    }

    #[inline]
    pub(super) fn is_full(&self, most_bytes: usize) -> bool {
        self.records.len() >= RECORDS
            || size_of_val(&self.records[..]) + self.bytes.len() + self.other_bytes >= most_bytes
    }

    /// The memory that it takes.
    pub(super) fn size(&self) -> usize {
        self.records.capacity() * size_of::<(Routing, Arc<[u8]>)>() + self.bytes.capacity() + self.other_bytes
    }

    /// Each record's hash, with its shared part.
    #[inline]
    pub(super) fn hashes(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.records.iter().map(|(routing, shared)| (routing.hash, &**shared))
    }

    #[inline]
    pub(super) fn records(&self) -> impl Iterator<Item = (Routing, Input<'_>)> {
        let mut reader = Reader::new(&self.bytes);
        self.records.iter().map(move |(routing, shared)| {
            let origin = Origin { source: &self.sources[reader.usize()], place: Place::decode(&mut reader) };
            (*routing, Input { record: Record { shared, own: reader.bytes() }, origin, holder: Some(shared) })
        })
    }
}
