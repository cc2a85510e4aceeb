//! The shared part of a heartbeat: its text, less the members that change with each one.
//!
//! A member's text runs from the end of the value before it, so it begins with its `{` or comma.
//! The layout, which checkpoints hold too:
//!
//! | Bytes | Holds |
//! |---|---|
//! | 8, 8 | `sst` as an `f64`; `sid` |
//! | 4, 4 | The lengths of the next two |
//! | | The key, `<sid>@<vid>` |
//! | | The text |
//! | the rest | A bit for each byte of the text, set where a member or the closing `}` begins |

use std::ops::Range;

use systole_core::binary::Reader;

/// In place of `sst`, which is never negative, it marks the shared part of a stored report.
pub(super) const REPORT_MARK: f64 = -1.0;

#[derive(Clone, Copy)]
pub(crate) struct Skeleton<'a> {
    /// `sst`, with its fraction.
    pub(super) start: f64,
    pub(crate) session_id: i64,
    pub(super) key: &'a [u8],
    pub(super) text: &'a [u8],
    borders: &'a [u8],
}

impl<'a> Skeleton<'a> {
    #[inline(always)]
    pub(crate) fn new(shared: &'a [u8]) -> Self {
        let mut reader = Reader::new(shared);
        let start = f64::from_bits(reader.word());
        let session_id = reader.word() as i64;
        let lengths = reader.word();
        let key = reader.take(lengths as u32 as usize);
        let text = reader.take((lengths >> 32) as usize);
        Self { start, session_id, key, text, borders: reader.rest() }
    }

    /// `sst` in whole ms.
    #[inline]
    pub(crate) fn session_start(self) -> i64 {
        self.start as i64
    }

    pub(crate) fn key_hash(self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.key)
    }

    /// Whether a shared part is that of a stored report, whose text has a layout of its own.
    #[inline(always)]
    pub(crate) fn is_of_report(shared: &[u8]) -> bool {
        shared.starts_with(&REPORT_MARK.to_le_bytes())
    }

    /// Where the member begins that holds byte `at` of the text.
    #[inline(always)]
    pub(super) fn member_start(self, at: usize) -> Option<usize> {
        // Mostly it is a byte or two back, and two bytes of borders at once spare a mispredicted loop.
        let mut index = (at / 8).saturating_sub(1);
        let pair = u16::from_le_bytes([*self.borders.get(index)?, self.borders.get(index + 1).copied().unwrap_or(0)]);
        let mut bits = pair & (u16::MAX >> (15 - (at - 8 * index)));
        while bits == 0 {
            index = index.checked_sub(1)?;
            bits = self.borders[index].into();
        }
        Some(8 * index + bits.ilog2() as usize)
    }
}

/// The borders grow by this many bytes at once, which is enough for a usual heartbeat.
const SPARE_BORDERS: usize = 128;

/// Gathers the members of a [`Skeleton`].
#[derive(Clone, Default)]
pub(super) struct SkeletonBuilder {
    /// The stretches of the record's text that it has.
    runs: Vec<Range<usize>>,
    length: usize,
    /// It may go on with zeros.
    borders: Vec<u8>,
}

impl SkeletonBuilder {
    pub(super) fn clear(&mut self) {
        self.runs.clear();
        self.length = 0;
        self.borders.clear();
    }

    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// Adds a member, or the end of the object, by its place in the record's text.
    #[inline(always)]
    pub(super) fn push(&mut self, member: Range<usize>) {
        let at = self.length;
        self.length += member.len();
        if self.borders.len() <= self.length / 8 {
            self.borders.resize(self.length / 8 + SPARE_BORDERS, 0);
        }
        self.borders[at / 8] |= 1 << (at % 8);
        match self.runs.last_mut() {
            Some(last) if last.end == member.start => last.end = member.end,
            _ => self.runs.push(member),
        }
    }

    /// `text` is the record's.
    pub(super) fn finish(&self, text: &[u8], start: f64, session_id: i64, viewer_id: &str, shared: &mut Vec<u8>) {
        encode_head(start, session_id, viewer_id, self.length, shared);
        for run in &self.runs {
            shared.extend_from_slice(&text[run.clone()]);
        }
        shared.extend_from_slice(&self.borders[..=self.length / 8]);
    }
}

/// Appends all but the borders.
pub(super) fn encode(start: f64, session_id: i64, viewer_id: &str, text: &[u8], shared: &mut Vec<u8>) {
    encode_head(start, session_id, viewer_id, text.len(), shared);
    shared.extend_from_slice(text);
}

/// Appends what comes before a text of this length.
fn encode_head(start: f64, session_id: i64, viewer_id: &str, text_length: usize, shared: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    let key = [digits.format(session_id), "@", viewer_id];
    let lengths = key.iter().map(|part| part.len() as u64).sum::<u64>() | (text_length as u64) << 32;
    for word in [start.to_bits(), session_id as u64, lengths] {
        shared.extend(word.to_le_bytes());
    }
    for part in key {
        shared.extend_from_slice(part.as_bytes());
    }
}
