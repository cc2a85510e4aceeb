//! What a thread has made of a chunk's calls, until the reader routes it.

use std::ops::Range;
use std::vec::Drain;

use systole_core::{Collector, DeadLetter, Error, Origin, Place, Rejection, Result};
use systole_state::KeyedRecord;

use crate::Record;
use crate::live::router::Router;
use crate::live::text_decoder::{DecodedText, TextDecoder};

enum Outcome {
    Text {
        text: DecodedText,
        /// Its entries in [`DecodedCalls::records`].
        records: Range<usize>,
        /// Where it begins, if it is from a file.
        byte: Option<u64>,
    },
    /// A part of the text before it cannot be used.
    RejectedPart(Box<DeadLetter>),
    Broken(Box<DeadLetter>),
    Filtered,
}

/// A call that has been decoded to its end.
struct DecodedCall {
    outcomes: usize,
    /// The sequence numbers that it has used, from 0 on.
    numbers: u64,
    bytes_read: usize,
}

pub(super) struct DecodedCalls {
    decoder: TextDecoder,
    calls: Vec<DecodedCall>,
    outcomes: Vec<Outcome>,
    /// The hash of each record's key, and where `own_parts` has the record.
    records: Vec<(u64, Range<usize>)>,
    own_parts: Vec<u8>,
    /// When the texts of the call in hand are taken to have arrived.
    arrival: i64,
    /// The bytes that it may still take.
    room: usize,
}

impl DecodedCalls {
    pub(super) fn new(decoder: TextDecoder) -> Self {
        Self {
            decoder,
            calls: Vec::new(),
            outcomes: Vec::new(),
            records: Vec::new(),
            own_parts: Vec::new(),
            arrival: 0,
            room: 0,
        }
    }

    pub(super) fn limit_to(&mut self, bytes: usize) {
        self.room = bytes;
    }

    /// Decodes the texts that `read` hands over, as one call. After a failure, no further call may be added.
    #[inline]
    pub(super) fn decode(&mut self, arrival: i64, read: impl FnOnce(&mut Self) -> Result<usize>) -> Result<()> {
        self.arrival = arrival;
        self.decoder.replace_sequence(|_| 0);
        let before = self.outcomes.len();
        let bytes_read = read(self)?;
        let numbers = self.decoder.replace_sequence(|_| 0);
        self.calls.push(DecodedCall { outcomes: self.outcomes.len() - before, numbers, bytes_read });
        Ok(())
    }

    #[inline]
    pub(super) fn foresee(&mut self, text: &[u8]) {
        self.decoder.foresee(text);
    }

    pub(super) fn replay(&mut self) -> Replay<'_> {
        Replay {
            calls: self.calls.drain(..),
            outcomes: self.outcomes.drain(..),
            records: &self.records,
            own_parts: &self.own_parts,
            renumbered: Vec::new(),
        }
    }

    /// Keeps up to `room` bytes for the next records.
    pub(super) fn clear(&mut self, room: usize) {
        self.calls.clear();
        self.outcomes.clear();
        self.records.clear();
        self.own_parts.clear();
        self.own_parts.shrink_to(room);
    }

    #[inline]
    fn take(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Result<(), Rejection>> {
        let text = match self.decoder.decode(text, self.arrival) {
            Ok(text) => text,
            Err(rejection) => return Ok(Err(rejection)),
        };
        let first = self.records.len();
        let mut size = if text.is_new { text.shared.len() } else { 0 };
        for own in self.decoder.own_parts() {
            let start = self.own_parts.len();
            self.own_parts.extend_from_slice(own);
            self.records.push((self.decoder.hash(Record { shared: &text.shared, own }), start..self.own_parts.len()));
            size += own.len();
        }
        let byte = if let Place::Byte(byte) = origin.place { Some(byte) } else { None };
        self.push(Outcome::Text { text, records: first..self.records.len(), byte }, size)?;
        while let Some(dead_letter) = self.decoder.next_dead_letter(origin) {
            self.push_dead_letter(dead_letter, Outcome::RejectedPart)?;
        }
        Ok(Ok(()))
    }

    #[inline]
    fn push(&mut self, outcome: Outcome, size: usize) -> Result<()> {
        let room = self.room.checked_sub(size_of::<Outcome>() + size);
        self.room = room.ok_or_else(|| Error::failed("the chunk has no room for more records"))?;
        self.outcomes.push(outcome);
        Ok(())
    }

    fn push_dead_letter(&mut self, dead_letter: DeadLetter, outcome: fn(Box<DeadLetter>) -> Outcome) -> Result<()> {
        let size = size_of::<DeadLetter>() + dead_letter.bytes.len();
        self.push(outcome(dead_letter.into()), size)
    }
}

impl Collector for DecodedCalls {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        match self.take(bytes, origin)? {
            Ok(()) => Ok(()),
            Err(Rejection { reason, detail }) => self.broken(DeadLetter::new(reason, detail, origin, bytes)),
        }
    }

    fn broken(&mut self, dead_letter: DeadLetter) -> Result<()> {
        self.push_dead_letter(dead_letter, Outcome::Broken)
    }

    fn filtered(&mut self) {
        self.outcomes.push(Outcome::Filtered);
    }

    fn recognise(&mut self, text: &[u8], origin: Origin<'_>) -> Result<Option<usize>> {
        let is_taken = self.decoder.finds_end() && self.take(text, origin)?.is_ok();
        Ok(is_taken.then(|| self.decoder.length()))
    }
}

/// Gives up the decoded calls in their order.
pub(super) struct Replay<'a> {
    calls: Drain<'a, DecodedCall>,
    outcomes: Drain<'a, Outcome>,
    records: &'a [(u64, Range<usize>)],
    own_parts: &'a [u8],
    /// Scratch for the records of one text, once they have their true sequence numbers.
    renumbered: Vec<Vec<u8>>,
}

impl Replay<'_> {
    /// Routes the next call, and gives the bytes that it has read. It routes nothing if the call was not decoded, or
    /// if the `arrival` that it was decoded with has turned out wrong.
    #[inline]
    pub(super) fn route_next(
        &mut self,
        router: &mut Router<'_>,
        origin: Origin<'_>,
        arrival: i64,
    ) -> Result<Option<usize>> {
        let Some(call) = self.calls.next() else { return Ok(None) };
        let outcomes = self.outcomes.by_ref().take(call.outcomes);
        if !router.decodes_alike_at(arrival) {
            outcomes.for_each(drop);
            return Ok(None);
        }
        let first_number = router.take_sequence_numbers(call.numbers);
        for outcome in outcomes {
            match outcome {
                Outcome::Text { text, records, byte } => {
                    let origin = Origin { place: byte.map_or(origin.place, Place::Byte), ..origin };
                    let records = self.records[records].iter().map(|(hash, own)| (*hash, &self.own_parts[own.clone()]));
                    if call.numbers == 0 {
                        router.route(text, records, origin)?;
                        continue;
                    }
                    self.renumbered.resize_with(records.len(), Vec::new);
                    let records = records.zip(&mut self.renumbered);
                    let records = records.map(|((hash, own), out)| (hash, renumber(own, first_number, out)));
                    router.route(text, records, origin)?;
                }
                Outcome::RejectedPart(dead_letter) => router.keep(*dead_letter)?,
                Outcome::Broken(dead_letter) => router.broken(*dead_letter)?,
                Outcome::Filtered => router.filtered(),
            }
        }
        Ok(Some(call.bytes_read))
    }
}

/// A keyed record whose sequence number is counted from `first`, and not from 0.
fn renumber<'a>(own: &[u8], first: u64, out: &'a mut Vec<u8>) -> &'a [u8] {
    let record = KeyedRecord::decode(own);
    out.clear();
    KeyedRecord { sequence: first + record.sequence, ..record }.encode(out);
    out
}
