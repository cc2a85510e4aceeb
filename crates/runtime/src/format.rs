//! How a job turns the text of a record into something that can be routed, sorted and applied.

use std::cmp::Ordering;
use std::ops::Range;

use systole_core::Rejection;
use systole_core::routing::hash_key;

/// A decoded record, in two parts of the job's own layout.
///
/// Records of one key tend to repeat most of their text. A [`Format`] may put that in `shared`,
/// which is then decoded, sorted and kept once for all the records that have it.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// What it has in common with others. May be empty.
    pub shared: &'a [u8],
    /// The rest.
    pub own: &'a [u8],
}

/// The buffers that a [`Format`] decodes into. They are empty at each call.
#[derive(Debug, Default)]
pub struct Parts {
    /// Becomes [`Record::shared`].
    pub shared: Vec<u8>,
    /// Becomes [`Record::own`].
    pub own: Vec<u8>,
}

/// What the engine needs to know of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decoded {
    /// The number of bytes of text that it takes up.
    pub length: usize,
    /// Its event time in ms, or `None` if the job filters it out.
    pub time: Option<i64>,
}

/// A cheap guess at which records share a part: those with the same value. A wrong guess costs only time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    /// Such as a hash of the key.
    pub value: u64,
    /// Where in the text to go on looking for the next record's hint.
    pub end: usize,
}

/// A job's record format. Each thread works on a clone, which may keep scratch space.
pub trait Format: Clone + Send + Sync + 'static {
    /// Decodes the record that `text` begins with. More may follow it, or it may be cut short.
    ///
    /// `changed` says that [`Format::decode_like`] has just failed on this text.
    fn decode(&mut self, text: &[u8], changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection>;

    /// The key whose state the record belongs to.
    fn key(record: Record<'_>) -> &[u8];

    /// Appends the record's text, as it was received, or as much of it as the format keeps.
    fn restore(record: Record<'_>, text: &mut Vec<u8>);

    /// The order of two records of one time. Only records of equal text may be equal, or
    /// results would depend on the order of arrival.
    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        Self::key(a).cmp(Self::key(b)).then_with(|| text_of::<Self>(a).cmp(&text_of::<Self>(b)))
    }

    /// In a bounded run, whether a record that has been sorted is used, or else filtered out. Each key's
    /// records are shown in order of time, so the answer may depend on the earlier ones.
    fn keeps(&mut self, _record: Record<'_>) -> bool {
        true
    }

    /// The first hint in `text`, which may begin anywhere in a record.
    fn hint(&self, _text: &[u8]) -> Option<Hint> {
        None
    }

    /// Like [`Format::decode`], if the record has `shared` as its shared part, and else `None`.
    fn decode_like(&mut self, _text: &[u8], _shared: &[u8], _own: &mut Vec<u8>) -> Option<Decoded> {
        None
    }

    /// In a bounded run, the records that follow are of the split with this index.
    fn begin_split(&mut self, _split: usize) {}

    /// That split has been read to its end. This is the time to pass on counts.
    fn end_split(&mut self) {}

    /// Whether texts go through [`Format::cut`], and never through [`Format::decode`].
    #[doc(hidden)]
    const IN_PIECES: bool = false;

    /// Cuts one whole text into records, each with a key and a time of its own, and no shared
    /// part. None at all filters it out. On a stream, `arrived` is when it arrived.
    #[doc(hidden)]
    fn cut(&mut self, _text: &[u8], _arrived: Option<i64>, _pieces: &mut Pieces) -> Result<(), Rejection> {
        Ok(())
    }
}

/// A format whose [`Format::break_tie`] orders any two records: by key, and then by time.
pub trait Ordered: Format {
    /// A short form of the record's place in that order, which is never higher for an earlier
    /// record. The fewer records share one, the faster the sort.
    fn abbreviate(record: Record<'_>) -> (u64, i64);

    /// The time that the record was decoded with.
    fn time(record: Record<'_>) -> i64;
}

/// What [`Format::cut`] makes of a text. It is not part of the public API.
#[derive(Debug, Default)]
pub struct Pieces {
    bytes: Vec<u8>,
    /// Each record's time, and where it lies in `bytes`.
    records: Vec<(i64, Range<usize>)>,
}

impl Pieces {
    /// Adds a record whose own part `encode` appends.
    pub fn push(&mut self, time: i64, encode: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        encode(&mut self.bytes);
        self.records.push((time, start..self.bytes.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (i64, Record<'_>)> {
        self.records.iter().map(|(time, own)| (*time, Record { shared: &[], own: &self.bytes[own.clone()] }))
    }
}

/// A record's text, as it was received.
pub fn text_of<F: Format>(record: Record<'_>) -> Vec<u8> {
    let mut text = Vec::new();
    F::restore(record, &mut text);
    text
}

/// A [`Format`] with its buffers, and the one way that both kinds of run decode.
pub struct Decoder<F> {
    pub format: F,
    pub parts: Parts,
    pub pieces: Pieces,
}

/// Where a decoded record's shared part is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// It is the one that the caller offered.
    Known,
    /// It is in [`Decoder::parts`].
    New,
}

impl<F: Format> Decoder<F> {
    pub fn new(format: F) -> Self {
        Self { format, parts: Parts::default(), pieces: Pieces::default() }
    }

    /// Cuts a whole text into [`Decoder::pieces`].
    pub fn cut(&mut self, text: &[u8], arrived: Option<i64>) -> Result<(), Rejection> {
        self.pieces.bytes.clear();
        self.pieces.records.clear();
        self.format.cut(text, arrived, &mut self.pieces)
    }

    /// Decodes the start of `text`. `known` is the last shared part that had its hint.
    #[inline]
    pub fn decode(&mut self, text: &[u8], known: Option<&[u8]>) -> Result<(Decoded, Sharing), Rejection> {
        if let Some(shared) = known {
            self.parts.own.clear();
            if let Some(decoded) = self.format.decode_like(text, shared, &mut self.parts.own) {
                return Ok((decoded, Sharing::Known));
            }
        }
        self.parts.own.clear();
        self.parts.shared.clear();
        Ok((self.format.decode(text, known.is_some(), &mut self.parts)?, Sharing::New))
    }

    /// The hash of the key of the record that `text` begins with, and the record's length.
    pub fn locate(&mut self, text: &[u8]) -> Option<(u64, usize)> {
        let (decoded, _) = self.decode(text, None).ok()?;
        Some((hash_key(F::key(Record { shared: &self.parts.shared, own: &self.parts.own })), decoded.length))
    }
}
