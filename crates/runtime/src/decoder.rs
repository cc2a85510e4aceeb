//! Turns each text of an input into records: none, one or several.

use std::ops::Range;

use systole_core::routing::hash_key;
use systole_core::{DeadLetter, Origin, Rejection};
use systole_state::KeyedRecord;

use crate::format::{Format, Hint, Keyed, Parts, Record};

/// Reads the texts of one input of a stage. Each thread has an instance of its own, and a text may be decoded more
/// than once.
///
/// Only [`Decoder::decode`] is needed. The other methods serve a [`Format`], whose records have a layout of their own.
pub trait Decoder: Send {
    /// Adds the records of `text` to `out`. If there are none, the text counts as filtered out.
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection>;

    /// Like [`Decoder::decode`], if the text's record has `shared` as its shared part. It says whether it has.
    fn decode_like(&mut self, _text: &[u8], _shared: &[u8], _out: &mut Records) -> bool {
        false
    }

    /// See [`Format::hint`].
    fn hint(&self, _text: &[u8]) -> Option<Hint> {
        None
    }

    /// The key of a record that it has made.
    fn key<'r>(&self, record: Record<'r>) -> &'r [u8] {
        Keyed::key(record)
    }

    /// Whether it finds the end of a text by itself, so that it can be given the rest of a file.
    fn finds_end(&self) -> bool {
        false
    }

    /// See [`Format::begin_split`].
    fn begin_split(&mut self, _split: usize) {}

    /// See [`Format::end_split`].
    fn end_split(&mut self) {}
}

/// Takes the records of one text, and tells the decoder how that text came.
#[derive(Debug, Default)]
pub struct Records {
    /// The shared part, and the records' own parts one after another.
    parts: Parts,
    /// Each record's time, and where its own part is.
    entries: Vec<(i64, Range<usize>)>,
    /// The parts of the text that cannot be used.
    rejected: Vec<(Rejection, Vec<u8>)>,
    /// The bytes of text that have been decoded.
    pub(crate) length: usize,
    /// Whether the records have the shared part that was offered, and none of their own.
    pub(crate) has_known_shared: bool,
    /// Whether a format has filtered the record out.
    pub(crate) is_outside: bool,
    /// Whether the record is a further one of a text that has been counted already.
    pub(crate) continues_text: bool,
    /// Whether a shared part was offered that did not fit.
    has_changed: bool,
    pub(crate) context: TextContext,
}

/// What the engine knows of a text, and puts into each of its records. See [`KeyedRecord`].
#[derive(Debug, Default)]
pub(crate) struct TextContext {
    pub input: usize,
    pub arrived: i64,
    pub is_live: bool,
    pub is_retraction: bool,
    pub is_from_stage: bool,
    /// The sender and the next sequence number. With none, records of one time are ordered by their bodies, so that
    /// an order by event time does not depend on where a record stood.
    pub order: Option<(Vec<u8>, u64)>,
}

impl Records {
    pub(crate) fn new(context: TextContext) -> Self {
        Self { context, ..Self::default() }
    }

    /// When the text reached its stream, or its file was written. For a stage's output, it is the time of the call.
    pub fn arrived(&self) -> i64 {
        self.context.arrived
    }

    /// Whether the text comes from a stream, where it may be late.
    pub fn is_live(&self) -> bool {
        self.context.is_live
    }

    /// Whether the text has given no record so far.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// How many records the text has given so far.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds a record, whose bytes `body` appends.
    pub fn push(&mut self, key: &[u8], time: i64, body: impl FnOnce(&mut Vec<u8>)) {
        let TextContext { input, is_retraction, is_from_stage, .. } = self.context;
        let is_first = self.entries.is_empty() && !is_from_stage;
        let mut record = KeyedRecord { key, time, input, is_first, is_retraction, is_from_stage, ..Default::default() };
        if let Some((sender, sequence)) = &mut self.context.order {
            record.sender = sender;
            record.sequence = *sequence;
            *sequence += 1;
        }
        let start = self.parts.own.len();
        record.encode(&mut self.parts.own);
        body(&mut self.parts.own);
        self.entries.push((time, start..self.parts.own.len()));
    }

    /// Keeps a part of the text as a dead letter, while the rest is used. If no record is added, the whole text is
    /// rejected instead.
    pub fn reject(&mut self, rejection: Rejection, part: Vec<u8>) {
        self.rejected.push((rejection, part));
    }

    /// Whether a part of the text has been rejected.
    pub fn has_rejected(&self) -> bool {
        !self.rejected.is_empty()
    }

    /// Decodes a text. This is the one way that every executor does it. `known` is the last shared part with its hint.
    #[inline]
    pub fn decode<D: Decoder + ?Sized>(
        &mut self,
        decoder: &mut D,
        text: &[u8],
        known: Option<&[u8]>,
    ) -> Result<(), Rejection> {
        self.entries.clear();
        self.parts.own.clear();
        self.has_known_shared = known.is_some_and(|shared| decoder.decode_like(text, shared, self));
        if self.has_known_shared {
            return Ok(());
        }
        self.parts.own.clear();
        self.parts.shared.clear();
        self.rejected.clear();
        self.length = text.len();
        self.has_changed = known.is_some();
        decoder.decode(text, self)?;
        if self.entries.is_empty() && !self.rejected.is_empty() {
            return Err(self.rejected.swap_remove(0).0);
        }
        Ok(())
    }

    /// The shared part, unless it is the one that was offered.
    #[inline]
    pub fn shared(&self) -> &[u8] {
        &self.parts.shared
    }

    /// Each record's time and own part.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (i64, &[u8])> {
        self.entries.iter().map(|(time, own)| (*time, &self.parts.own[own.clone()]))
    }

    /// The highest time among the records, unless there are none.
    #[inline]
    pub(crate) fn newest_time(&self) -> Option<i64> {
        self.iter().map(|(time, _)| time).max()
    }

    /// The hash of each record's key, for a text that was decoded without a known shared part.
    pub(crate) fn key_hashes<'a>(&'a self, decoder: &'a dyn Decoder) -> impl Iterator<Item = u64> {
        self.iter().map(|(_, own)| hash_key(decoder.key(Record { shared: self.shared(), own })))
    }

    /// Takes the dead letter of a rejected part, until there is none left.
    #[inline]
    pub(crate) fn next_dead_letter(&mut self, origin: Origin<'_>) -> Option<DeadLetter> {
        let (Rejection { reason, detail }, part) = self.rejected.pop()?;
        Some(DeadLetter::new(reason, detail, origin, &part))
    }

    /// Notes the one record that a format has put into `parts`.
    #[inline]
    fn note_decoded(&mut self, length: usize, time: Option<i64>) {
        self.length = length;
        self.is_outside = time.is_none();
        if let Some(time) = time {
            self.entries.push((time, 0..self.parts.own.len()));
        }
    }
}

/// Takes each text for a [`KeyedRecord`] that another process has decoded.
pub(crate) struct ForwardedDecoder;

impl Decoder for ForwardedDecoder {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        out.continues_text = !KeyedRecord::decode(text).is_first;
        FormatDecoder(Keyed).decode(text, out)
    }
}

/// A [`Format`] as a decoder. It makes one record of a text, or none.
pub struct FormatDecoder<F>(pub F);

impl<F: Format> Decoder for FormatDecoder<F> {
    #[inline]
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        let decoded = self.0.decode(text, out.has_changed, &mut out.parts)?;
        out.note_decoded(decoded.length, decoded.time);
        Ok(())
    }

    #[inline]
    fn decode_like(&mut self, text: &[u8], shared: &[u8], out: &mut Records) -> bool {
        let Some(decoded) = self.0.decode_like(text, shared, &mut out.parts.own) else { return false };
        out.note_decoded(decoded.length, decoded.time);
        true
    }

    #[inline]
    fn hint(&self, text: &[u8]) -> Option<Hint> {
        self.0.hint(text)
    }

    #[inline]
    fn key<'r>(&self, record: Record<'r>) -> &'r [u8] {
        F::key(record)
    }

    #[inline]
    fn finds_end(&self) -> bool {
        true
    }

    fn begin_split(&mut self, split: usize) {
        self.0.begin_split(split);
    }

    fn end_split(&mut self) {
        self.0.end_split();
    }
}
