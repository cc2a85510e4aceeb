//! Some calls that a source has made, on their way to a decoding thread and back to the router.

use std::ops::Range;

use systole_core::binary::Reader;
use systole_core::prefetch::{MESSAGES_AHEAD, prefetch_shared};
use systole_core::thread::guarded;
use systole_core::{Collector, Origin, PartitionId, Place, ReadMessage, Result, StreamCollector};

use super::decoded::DecodedCalls;
use crate::live::router::Router;
use crate::live::text_decoder::TextDecoder;

/// How the bytes of a call become texts.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    Message(ReadMessage),
    /// A stretch of a file. It is read for as long as the collector recognises one object after another.
    Objects,
}

impl Framing {
    /// Gives the number of bytes that it has read.
    #[inline]
    pub(super) fn read(self, bytes: &[u8], origin: Origin<'_>, collector: &mut dyn Collector) -> Result<usize> {
        match self {
            Self::Message(read) => read(bytes, origin, collector).map(|()| bytes.len()),
            Self::Objects => read_objects(bytes, origin, collector),
        }
    }
}

fn read_objects(text: &[u8], origin: Origin<'_>, collector: &mut dyn Collector) -> Result<usize> {
    let Place::Byte(start) = origin.place else { return Ok(0) };
    let mut at = 0;
    while text.get(at) == Some(&b'{') {
        let origin = Origin { place: Place::Byte(start + at as u64), ..origin };
        let Some(length) = collector.recognise(&text[at..], origin)? else { break };
        at += length;
        at += text[at..].iter().take_while(|byte| matches!(byte, b' ' | b'\n' | b'\r' | b'\t')).count();
    }
    Ok(at)
}

enum Call {
    Arrived(PartitionId, i64),
    Text(TextCall),
}

struct TextCall {
    framing: Framing,
    /// The time of arrival that it is decoded with. Only the router's clock knows the right one.
    arrival: i64,
    /// The index of its origin's source.
    source: usize,
    /// Where [`Calls::bytes`] has its place, which its text follows.
    bytes: Range<usize>,
}

/// Calls in their order, with a copy of their texts.
#[derive(Default)]
pub(super) struct Calls {
    list: Vec<Call>,
    bytes: Vec<u8>,
    sources: Vec<String>,
}

impl Calls {
    pub(super) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.list[..])
    }

    #[inline]
    pub(super) fn push_arrival(&mut self, partition: PartitionId, stamp: i64) {
        self.list.push(Call::Arrived(partition, stamp));
    }

    #[inline]
    pub(super) fn push_text(&mut self, framing: Framing, text: &[u8], origin: Origin<'_>, arrival: i64) {
        if self.sources.last().is_none_or(|last| last != origin.source) {
            self.sources.push(origin.source.to_owned());
        }
        let start = self.bytes.len();
        origin.place.encode(&mut self.bytes);
        self.bytes.extend_from_slice(text);
        let bytes = start..self.bytes.len();
        self.list.push(Call::Text(TextCall { framing, arrival, source: self.sources.len() - 1, bytes }));
    }

    #[inline]
    fn text(&self, call: &TextCall) -> (&[u8], Origin<'_>) {
        let mut reader = Reader::new(&self.bytes[call.bytes.clone()]);
        let origin = Origin { source: &self.sources[call.source], place: Place::decode(&mut reader) };
        (reader.rest(), origin)
    }

    fn texts(&self) -> impl Iterator<Item = &TextCall> {
        self.list.iter().filter_map(|call| if let Call::Text(call) = call { Some(call) } else { None })
    }

    /// The bytes of each text, with its place before them.
    fn bytes_of_texts(&self) -> impl Iterator<Item = &[u8]> {
        self.texts().map(|call| &self.bytes[call.bytes.clone()])
    }

    fn clear(&mut self, room: usize) {
        self.list.clear();
        self.sources.clear();
        self.bytes.clear();
        self.bytes.shrink_to(room);
    }
}

/// How much of a chunk's text has been read.
#[derive(Clone, Copy, Default)]
pub(super) struct Applied {
    pub(super) bytes: usize,
    /// Whether [`Framing::Objects`] has stopped before the end.
    pub(super) is_cut_short: bool,
}

pub(super) struct Chunk {
    pub(super) calls: Calls,
    decoded: DecodedCalls,
    is_decoded: bool,
    /// The bytes that it usually has.
    usual_size: usize,
}

impl Chunk {
    /// A chunk takes about this many times the size of its texts, with their records and the spare room.
    pub(super) const GROWTH: usize = 4;

    pub(super) fn new(decoder: TextDecoder, usual_size: usize) -> Self {
        Self { calls: Calls::default(), decoded: DecodedCalls::new(decoder), is_decoded: false, usual_size }
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.is_decoded && !self.calls.is_empty()
    }

    /// Decodes as many calls as it has room for. A compressed message may not fit, and is then left to the reader
    /// with all that follow. So is one that makes the decoder fail, which the reader reports.
    pub(super) fn decode(&mut self) {
        self.is_decoded = true;
        let Self { calls, decoded, .. } = self;
        decoded.limit_to(Self::GROWTH * calls.size().max(self.usual_size));
        let mut soon = calls.bytes_of_texts().skip(MESSAGES_AHEAD);
        // They are in the cache of the reader's core.
        let mut later = calls.bytes_of_texts().skip(2 * MESSAGES_AHEAD);
        let decode_call = |call: &TextCall| {
            prefetch_shared(later.next().unwrap_or_default());
            decoded.foresee(soon.next().unwrap_or_default());
            let (text, origin) = calls.text(call);
            decoded.decode(call.arrival, |collector| call.framing.read(text, origin, collector))
        };
        guarded(|| calls.texts().try_for_each(decode_call)).ok();
    }

    /// Makes the calls to `router`, which itself decodes those that have not been, or with another time of arrival.
    pub(super) fn apply(&mut self, router: &mut Router<'_>) -> Result<Applied> {
        let mut applied = Applied::default();
        let mut decoded = self.decoded.replay();
        let mut soon = self.calls.bytes_of_texts().skip(MESSAGES_AHEAD);
        for call in &self.calls.list {
            match call {
                Call::Arrived(partition, stamp) => router.arrived(*partition, *stamp),
                Call::Text(call) => {
                    let (text, origin) = self.calls.text(call);
                    let coming = soon.next().unwrap_or_default();
                    let read = match decoded.route_next(router, origin, call.arrival)? {
                        Some(read) => read,
                        None => {
                            router.foresee(coming);
                            call.framing.read(text, origin, router)?
                        }
                    };
                    applied.bytes += read;
                    applied.is_cut_short |= read < text.len();
                }
            }
        }
        Ok(applied)
    }

    pub(super) fn clear(&mut self) {
        self.calls.clear(2 * self.usual_size);
        self.decoded.clear(2 * self.usual_size);
        self.is_decoded = false;
    }
}
