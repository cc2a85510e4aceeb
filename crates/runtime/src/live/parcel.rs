//! Decoded records on their way from the reader to one shard.

use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{DeadLetter, Origin, Place};

use crate::{Input, Record};

/// A parcel is sent once it has this many records or bytes.
const RECORDS: usize = 1024;
const BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) struct Routing {
    /// Of the record's key.
    pub(super) hash: u64,
    /// When the record arrived or, on event time, the watermark of its partition.
    pub(super) clock: i64,
    /// Where the watermark stands when the record is applied.
    pub(super) watermark: i64,
}

pub(super) struct Parcel {
    /// Each with its shared part.
    records: Vec<(Routing, Arc<[u8]>)>,
    /// For each record: the index of its source, its place there, and its own part.
    bytes: Vec<u8>,
    sources: Vec<String>,
    /// Records that could not be decoded.
    pub(super) dead_letters: Vec<DeadLetter>,
    /// The bytes in dead letters and in shared parts that were made for this parcel.
    other_bytes: usize,
    /// Where the watermark stands after the last record.
    pub(super) watermark: i64,
}

impl Parcel {
    pub(super) fn new() -> Self {
        let (records, bytes, sources, dead_letters) = Default::default();
        Self { records, bytes, sources, dead_letters, other_bytes: 0, watermark: i64::MIN }
    }

    /// Takes what it holds, and keeps room for as much again.
    pub(super) fn take(&mut self, watermark: i64) -> Self {
        let (records, bytes) =
            (Vec::with_capacity(self.records.len()), Vec::with_capacity(self.bytes.len().min(BYTES)));
        Self { watermark, ..std::mem::replace(self, Self { records, bytes, watermark, ..Self::new() }) }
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
        self.other_bytes += if new { shared.len() } else { 0 };
        self.records.push((routing, shared));
    }

    pub(super) fn push_dead(&mut self, letter: DeadLetter) {
        self.other_bytes += size_of::<DeadLetter>() + letter.bytes.len();
        self.dead_letters.push(letter);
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
