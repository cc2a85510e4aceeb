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
//!
//! The bits are a tenth of it, and are left out if the text shows the same: if it ends in a bare `}`, and has `,"` just
//! where its second and later members begin.

use std::ops::Range;

use systole_core::binary::Reader;

/// In place of `sst`, which is never negative, it marks the shared part of a stored report.
pub(super) const REPORT_MARK: f64 = -1.0;

/// What a member begins with, unless it is the first or there is white space.
const OPENER: &[u8; 2] = b",\"";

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

    /// A skeleton of version 1, which always has its borders, as the same heartbeat gives it now.
    pub(crate) fn migrated(shared: &'a [u8]) -> &'a [u8] {
        let Self { text, borders, .. } = Self::new(shared);
        let is_border = |at: &usize| borders.get(at / 8).is_some_and(|bits| bits >> (at % 8) & 1 == 1);
        let starts: Vec<_> = (0..text.len()).filter(is_border).collect();
        if shows_borders(text, &starts) { &shared[..shared.len() - borders.len()] } else { shared }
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
        if self.borders.is_empty() {
            return Some(plain_member_start(self.text, at));
        }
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

/// [`Skeleton::member_start`] for a text that shows its borders.
#[inline(always)]
fn plain_member_start(text: &[u8], at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // Mostly it is a few bytes back, and eight bytes at once spare a mispredicted loop.
    if let Some(bytes) = text.get(..at + 2).and_then(<[u8]>::last_chunk) {
        let word = u64::from_le_bytes(*bytes);
        let differs = (word ^ (ONES * u64::from(b','))) | ((word >> 8) ^ (ONES * u64::from(b'"')));
        let openers = !(((differs & (ONES * 0x7f)) + ONES * 0x7f) | differs) & (ONES * 0x80);
        if openers != 0 {
            return at - 6 + openers.ilog2() as usize / 8;
        }
    }
    let Some(before) = text.get(..at + 2) else { return at };
    before.windows(2).rposition(|pair| pair == OPENER).unwrap_or(0)
}

/// How often `text` has [`OPENER`].
fn count_openers(text: &[u8]) -> usize {
    let is_opener = |(&first, &second): (&u8, &u8)| u8::from((first == OPENER[0]) & (second == OPENER[1]));
    let seconds = text.get(1..).unwrap_or_default().chunks(128);
    // Sums that fit in a byte are made with vector instructions.
    text.chunks(128).zip(seconds).map(|(a, b)| usize::from(a.iter().zip(b).map(is_opener).sum::<u8>())).sum()
}

/// Gathers the members of a [`Skeleton`].
#[derive(Clone, Default)]
pub(super) struct SkeletonBuilder {
    /// The stretches of the record's text that it has.
    runs: Vec<Range<usize>>,
    length: usize,
    /// Where each member begins in its text, and then the end of the object.
    starts: Vec<usize>,
}

impl SkeletonBuilder {
    pub(super) fn clear(&mut self) {
        self.runs.clear();
        self.length = 0;
        self.starts.clear();
    }

    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// Adds a member, or the end of the object, by its place in the record's text.
    #[inline(always)]
    pub(super) fn push(&mut self, member: Range<usize>) {
        self.starts.push(self.length);
        self.length += member.len();
        match self.runs.last_mut() {
            Some(last) if last.end == member.start => last.end = member.end,
            _ => self.runs.push(member),
        }
    }

    /// `text` is the record's.
    pub(super) fn finish(&self, text: &[u8], start: f64, session_id: i64, viewer_id: &str, shared: &mut Vec<u8>) {
        encode_head(start, session_id, viewer_id, self.length, shared);
        let text_start = shared.len();
        for run in &self.runs {
            shared.extend_from_slice(&text[run.clone()]);
        }
        if shows_borders(&shared[text_start..], &self.starts) {
            return;
        }
        let borders = shared.len();
        shared.resize(borders + self.length / 8 + 1, 0);
        for at in &self.starts {
            shared[borders + at / 8] |= 1 << (at % 8);
        }
    }
}

/// Whether the borders at `starts` can be told from `text`.
fn shows_borders(text: &[u8], starts: &[usize]) -> bool {
    let [_, later @ .., end] = starts else { return false };
    end + 1 == text.len()
        && later.iter().all(|&at| text[at..].starts_with(OPENER))
        && count_openers(&text[1..]) == later.len()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_is_in_its_member_whether_or_not_the_borders_are_stored() {
        let plain = [r#","a":1"#, r#","":"""#, r#","isRestartEligible":"x, y""#, r#","b":[1,2]"#, r#","é":"\"""#];
        let others = [r#","c":"x,""#, r#","d":{"e":1,"f":2}"#, r#", "g":1"#, r#" ,"h":1"#];
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..2000 {
            let mut members = vec![rng.choice([r#"{"sid":1"#, r#","sid":1"#]).unwrap()];
            members.extend((0..rng.usize(..30)).map(|_| rng.choice(plain).unwrap()));
            members.push("}");
            match round % 3 {
                0 => members.insert(rng.usize(1..members.len()), rng.choice(others).unwrap()),
                1 => drop(members.splice(members.len() - 1.., [" }"])),
                _ => {}
            }
            let mut builder = SkeletonBuilder::default();
            let mut expected = Vec::new();
            for member in &members {
                let start = expected.len();
                builder.push(start..start + member.len());
                expected.resize(start + member.len(), Some(start));
            }
            let mut shared = Vec::new();
            builder.finish(members.concat().as_bytes(), 0.0, 1, "v", &mut shared);
            let skeleton = Skeleton::new(&shared);
            assert_eq!(skeleton.borders.is_empty(), round % 3 == 2, "{members:?}");
            let mut borders = vec![0; expected.len() / 8 + 1];
            builder.starts.iter().for_each(|at| borders[at / 8] |= 1 << (at % 8));
            let of_version_1 = [&shared[..shared.len() - skeleton.borders.len()], &borders].concat();
            assert_eq!(Skeleton::migrated(&of_version_1), shared, "{members:?}");
            assert_eq!(
                Vec::from_iter((0..expected.len()).map(|at| skeleton.member_start(at))),
                expected,
                "{members:?}"
            );
        }
    }
}
