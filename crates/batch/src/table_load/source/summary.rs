//! A first look at every byte of a file: its digest, whether it is text, and where it can be cut.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use systole_connectors::store::{Object, Store};
use systole_core::{Counter, Result, ResultExt};
use xxhash_rust::xxh3::xxh3_128;

use super::csv;
use crate::table_load::tasks::TaskRunner;

/// The bytes that one task looks at. Digests depend on it, so it must not change between releases.
pub(super) const CHUNK: u64 = 4 << 20;

/// A file's bytes where they are stored, or else decompressed or transcoded in a temporary file.
#[derive(Clone)]
pub(super) enum FileContent {
    Stored(Arc<dyn Store>, Object),
    /// Stored bytes that another process has found to need no conversion. They are not summarised again.
    Verified(Arc<dyn Store>, Object),
    Spooled(Arc<File>, u64),
}

impl FileContent {
    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Stored(_, object) | Self::Verified(_, object) => object.size,
            Self::Spooled(_, size) => *size,
        }
    }

    /// The bytes of `range` that lie within the file.
    pub(super) fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let range = range.start..range.end.min(self.size());
        match self {
            _ if range.is_empty() => Ok(Vec::new()),
            Self::Stored(store, object) | Self::Verified(store, object) => store.read_range(object, range),
            Self::Spooled(file, _) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                let read = file.read_exact_at(&mut bytes, range.start);
                read.map(|()| bytes).context("cannot read a spill file")
            }
        }
    }

    /// All the bytes, until the job is cancelled.
    pub(super) fn stream<'a>(&'a self, runner: &'a TaskRunner) -> impl Read + 'a {
        ContentReader { content: self, runner, at: 0, held: io::Cursor::default() }
    }

    /// The number of the line that the byte at `offset` is on.
    pub(super) fn line_at(&self, offset: u64) -> Result<usize> {
        let mut feeds = 0;
        let mut returns = 0;
        for start in (0..offset).step_by(CHUNK as usize) {
            let bytes = self.read(start..offset.min(start + CHUNK))?;
            feeds += csv::count(&bytes, b'\n');
            returns += csv::count(&bytes, b'\r');
        }
        Ok(1 + feeds.max(returns))
    }
}

struct ContentReader<'a> {
    content: &'a FileContent,
    runner: &'a TaskRunner,
    at: u64,
    held: io::Cursor<Vec<u8>>,
}

impl Read for ContentReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.held.position() == self.held.get_ref().len() as u64 {
            self.runner.context.check()?;
            self.held = io::Cursor::new(self.content.read(self.at..self.at + CHUNK)?);
            self.at += CHUNK;
        }
        self.held.read(into)
    }
}

/// What one chunk holds.
#[derive(Default)]
struct ChunkSummary {
    digest: u128,
    is_utf8: bool,
    has_zero: bool,
    quotes: Quotes,
    /// Where its first record begins if the chunk begins outside quotes, and if it begins inside them.
    cuts: [Option<u64>; 2],
}

/// What tells whether a chunk's quotes are all as RFC 4180 has them.
#[derive(Default)]
struct Quotes {
    count: usize,
    /// The bytes that stand before its first, third and so on quote, and those before the others.
    preceding: [ByteSet; 2],
    has_double_backslash: bool,
}

impl Quotes {
    /// Of the first `length` of `bytes`. A pair of bytes belongs to the chunk that it begins in.
    fn of(bytes: &[u8], length: usize, is_first: bool) -> Self {
        let bytes = &bytes[..bytes.len().min(length + 1)];
        let first = if is_first && bytes.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
        let has_double_backslash = memchr::memmem::find(bytes, br"\\").is_some();
        let mut quotes = Self { has_double_backslash, ..Self::default() };
        for at in memchr::memchr_iter(b'"', bytes) {
            if at > first {
                quotes.preceding[quotes.count % 2].insert(bytes[at - 1]);
            }
            if at < length {
                quotes.count += 1;
            }
        }
        quotes
    }

    fn are_odd(&self) -> bool {
        self.count % 2 == 1
    }
}

#[derive(Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] & (1 << (byte % 64)) != 0
    }
}

/// What ends a record.
#[derive(Clone, Copy)]
pub(super) enum RecordEnd<'a> {
    /// A line end outside quotes.
    Line,
    Marker(&'a [u8]),
    /// Nothing that a search can find.
    Unknown,
}

pub(super) struct FileSummary(Vec<ChunkSummary>);

impl FileSummary {
    pub(super) fn of(
        runner: &TaskRunner,
        content: &FileContent,
        size: u64,
        end: RecordEnd<'_>,
        done: &Counter,
    ) -> Result<Self> {
        if matches!(content, FileContent::Verified(..)) {
            return Ok(Self(Vec::new()));
        }
        let chunks = runner.map(content.size().div_ceil(size) as usize, |index| {
            let start = index as u64 * size;
            // A character belongs to the chunk that it begins in.
            let more = content.read(start..start + size + 3)?;
            let bytes = &more[..more.len().min(size as usize)];
            let past = |at: usize| at + more[at..].iter().take(3).take_while(|&&byte| byte & 0xc0 == 0x80).count();
            let digest = xxh3_128(bytes);
            done.add(bytes.len() as u64);
            let mut summary = ChunkSummary { digest, ..ChunkSummary::default() };
            match end {
                RecordEnd::Line => {
                    let first_character = if index == 0 { 0 } else { past(0) };
                    summary.is_utf8 = simdutf8::basic::from_utf8(&more[first_character..past(bytes.len())]).is_ok();
                    summary.has_zero = memchr::memchr(0, bytes).is_some();
                    summary.quotes = Quotes::of(&more, bytes.len(), index == 0);
                    summary.cuts = first_line_ends(bytes).map(|end| Some(start + end? as u64 + 1));
                }
                RecordEnd::Marker(marker) => {
                    summary.cuts =
                        [memchr::memmem::find(bytes, marker).map(|at| start + (at + marker.len()) as u64); 2];
                }
                RecordEnd::Unknown => {}
            }
            Ok(summary)
        });
        chunks.map(Self)
    }

    pub(super) fn digest(&self) -> u128 {
        xxh3_128(&self.0.iter().flat_map(|chunk| chunk.digest.to_le_bytes()).collect::<Vec<_>>())
    }

    pub(super) fn is_utf8(&self) -> bool {
        self.0.iter().all(|chunk| chunk.is_utf8)
    }

    pub(super) fn has_zero(&self) -> bool {
        self.0.iter().any(|chunk| chunk.has_zero)
    }

    /// Whether a backslash may escape something within quotes.
    pub(super) fn has_escapes(&self) -> bool {
        let all = || self.0.iter().map(|chunk| &chunk.quotes);
        let has_escaped_quote = all().any(|quotes| quotes.preceding.iter().any(|bytes| bytes.contains(b'\\')));
        has_escaped_quote || (all().any(|quotes| quotes.has_double_backslash) && all().any(|quotes| quotes.count > 0))
    }

    /// Whether a quote stands within an unquoted field, so that counting quotes does not tell where records end.
    pub(super) fn has_stray_quote(&self, separator: u8, mut odd_quotes: bool) -> bool {
        let is_stray_after = |byte: &u8| ![separator, b'\n', b'\r', b'"'].contains(byte);
        self.0.iter().any(|chunk| {
            let before_opening = &chunk.quotes.preceding[usize::from(odd_quotes)];
            odd_quotes ^= chunk.quotes.are_odd();
            (0..=u8::MAX).filter(is_stray_after).any(|byte| before_opening.contains(byte))
        })
    }

    /// Cuts `data` into ranges of whole records. `odd_quotes` is about the bytes before it.
    pub(super) fn ranges(&self, data: Range<u64>, mut odd_quotes: bool) -> Vec<Range<u64>> {
        let mut cuts = vec![data.start];
        for (index, chunk) in self.0.iter().enumerate() {
            if index > 0
                && let Some(cut) = chunk.cuts[usize::from(odd_quotes)]
                && data.contains(&cut)
            {
                cuts.push(cut);
            }
            odd_quotes ^= chunk.quotes.are_odd();
        }
        cuts.push(data.end);
        cuts.windows(2).map(|pair| pair[0]..pair[1]).filter(|range| !range.is_empty()).collect()
    }
}

/// The first line end after an even number of quotes, and the first after an odd number.
fn first_line_ends(bytes: &[u8]) -> [Option<usize>; 2] {
    let mut ends = [None; 2];
    let mut odd = 0;
    let mut at = 0;
    while ends.contains(&None) {
        let rest = &bytes[at..];
        let next =
            if ends[odd].is_none() { memchr::memchr3(b'"', b'\n', b'\r', rest) } else { memchr::memchr(b'"', rest) };
        let Some(next) = next else { break };
        if rest[next] == b'"' {
            odd ^= 1;
        } else {
            ends[odd] = Some(at + next);
        }
        at += next + 1;
    }
    ends
}
