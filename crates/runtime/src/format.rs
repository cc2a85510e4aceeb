//! How a job turns the text of a record into something that can be routed, sorted and applied.

use std::cmp::Ordering;

use systole_core::Rejection;
use systole_core::binary::Reader;
use systole_state::KeyedRecord;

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
}

/// A format whose [`Format::break_tie`] orders any two records: by key, and then by time.
pub trait Ordered: Format {
    /// A short form of the record's place in that order, which is never higher for an earlier
    /// record. The fewer records share one, the faster the sort.
    fn abbreviate(record: Record<'_>) -> (u64, i64);

    /// The time that the record was decoded with.
    fn time(record: Record<'_>) -> i64;
}

/// A record's text, as it was received.
pub fn text_of<F: Format>(record: Record<'_>) -> Vec<u8> {
    let mut text = Vec::new();
    F::restore(record, &mut text);
    text
}

/// The format of the records that a [`Decoder`](crate::Decoder) makes. The own part is an encoded [`KeyedRecord`].
#[derive(Clone, Copy)]
pub struct Keyed;

impl Keyed {
    /// The fields of a record of this format.
    #[inline]
    pub fn read(record: Record<'_>) -> KeyedRecord<'_> {
        KeyedRecord::decode(record.own)
    }
}

impl Format for Keyed {
    fn decode(&mut self, text: &[u8], _changed: bool, parts: &mut Parts) -> Result<Decoded, Rejection> {
        parts.own.extend_from_slice(text);
        Ok(Decoded { length: text.len(), time: Some(KeyedRecord::decode(text).time) })
    }

    #[inline]
    fn key(record: Record<'_>) -> &[u8] {
        Reader::new(record.own).bytes()
    }

    fn restore(record: Record<'_>, text: &mut Vec<u8>) {
        text.extend_from_slice(Self::read(record).body);
    }

    fn break_tie(a: Record<'_>, b: Record<'_>) -> Ordering {
        Self::read(a).break_tie(&Self::read(b))
    }
}
