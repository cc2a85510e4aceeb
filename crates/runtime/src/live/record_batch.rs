//! Decoded records on their way from a reader or a stage to one shard.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{DeadLetter, Origin, Place};

use crate::{Input, Record};

/// A batch is sent once it has this many records or bytes.
const RECORDS: usize = 1024;
const BYTES: usize = 256 << 10;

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
        }
    }

    /// Takes what it holds, and keeps room for as much again.
    pub(super) fn take(&mut self, watermark: i64) -> Self {
        let records = Vec::with_capacity(self.records.len());
        let bytes = Vec::with_capacity(self.bytes.len().min(BYTES));
        let taken = std::mem::replace(self, Self { records, bytes, watermark, ..Self::new() });
        Self { watermark, ..taken }
    }

    /// `new` says that no earlier record has `shared`.
    #[inline]
    pub(super) fn push(&mut self, routing: Routing, shared: Arc<[u8]>, new: bool, own: &[u8], origin: Origin<'_>) {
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
    pub(super) fn is_full(&self) -> bool {
        self.records.len() >= RECORDS || self.bytes.len() + self.other_bytes >= BYTES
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
