//! The rows of one key that wait for their windows to end. A row is stored once, however many windows it is in.

use std::ops::Range;
use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};
use systole_state::{Saved, State};

use super::assigner::Window;

/// How the stored form begins: the kind of state, and its version. Version 1 has no partly late rows.
const KIND: &[u8] = b"sql";
const VERSION: u8 = 2;

/// Begins a row that came after some of its windows had closed. Its watermark follows, and then its cells.
const PARTLY_LATE: u8 = 0xff;

/// A stored row's cells, and the time that a window must end after to hold it.
fn decode_row(time: i64, stored: &[u8]) -> (i64, &[u8]) {
    let [PARTLY_LATE, rest @ ..] = stored else { return (time, stored) };
    let mut reader = Reader::new(rest);
    (reader.i64(), reader.rest())
}

/// A chunk takes no more rows once it has this many bytes.
const CHUNK_BYTES: usize = 256 << 10;

/// Rows in the order that they came in, each as its time and its bytes.
struct RowChunk {
    bytes: Arc<Vec<u8>>,
    earliest: i64,
    latest: i64,
    /// No window that ends at this time or before holds any of the rows.
    ends_after: i64,
    /// How many of the bytes a checkpoint has.
    saved: usize,
}

impl RowChunk {
    fn new() -> Self {
        Self { bytes: Arc::default(), earliest: i64::MAX, latest: i64::MIN, ends_after: i64::MAX, saved: 0 }
    }

    fn push(&mut self, time: i64, row: &[u8]) {
        let bytes = Arc::make_mut(&mut self.bytes);
        bytes.put_i64(time);
        bytes.put_bytes(row);
        self.earliest = self.earliest.min(time);
        self.latest = self.latest.max(time);
        self.ends_after = self.ends_after.min(decode_row(time, row).0);
    }

    /// Each row's time, and where its bytes are.
    fn rows(&self) -> impl Iterator<Item = (i64, Range<usize>)> {
        let mut reader = Reader::new(&self.bytes);
        std::iter::from_fn(move || {
            if reader.is_empty() {
                return None;
            }
            let time = reader.i64();
            let length = reader.bytes().len();
            let end = self.bytes.len() - reader.rest().len();
            Some((time, end - length..end))
        })
    }

    fn without_rows_before(&self, from: i64) -> Self {
        let mut rest = Self::new();
        for (time, row) in self.rows().filter(|(time, _)| *time >= from) {
            let is_saved = row.end <= self.saved;
            rest.push(time, &self.bytes[row]);
            if is_saved {
                rest.saved = rest.bytes.len();
            }
        }
        rest
    }
}

/// A window that has ended.
#[derive(Default)]
pub(super) struct ClosedWindow {
    pub start: i64,
    pub end: i64,
    chunks: Vec<Arc<Vec<u8>>>,
    /// Each row's time, chunk and bytes there. They are in order of time and then of content, so
    /// that even a sum of fractions does not depend on the order of arrival.
    rows: Vec<(i64, u32, Range<u32>)>,
}

impl ClosedWindow {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// These rows, each with the time that a window must end after to hold it.
    pub(crate) fn rows(&self, which: Range<usize>) -> impl Iterator<Item = (i64, &[u8])> {
        self.rows[which].iter().map(|(time, chunk, bytes)| decode_row(*time, row_at(&self.chunks, *chunk, bytes)))
    }
}

fn row_at<'a>(chunks: &'a [Arc<Vec<u8>>], chunk: u32, bytes: &Range<u32>) -> &'a [u8] {
    &chunks[chunk as usize][bytes.start as usize..bytes.end as usize]
}

/// One key's state.
pub(super) struct WindowState {
    chunks: Vec<RowChunk>,
    /// The end of the last window that was closed.
    pub closed_until: i64,
    /// The rows before this time have been dropped.
    from: i64,
    /// The end of the last window that failed. Its rows are dead letters already.
    pub failed_until: i64,
    /// The time of the first session's first row, and that of the last row that is known to be in it.
    session: Option<(i64, i64)>,
    /// Whether a checkpoint has this state, so that a change can be added to it.
    is_stored: bool,
}

impl Default for WindowState {
    fn default() -> Self {
        let never = i64::MIN;
        Self {
            chunks: Vec::new(),
            closed_until: never,
            from: never,
            failed_until: never,
            session: None,
            is_stored: false,
        }
    }
}

impl WindowState {
    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Adds a row that is not late by [`WindowState::closed_until`].
    pub(crate) fn add(&mut self, time: i64, row: &[u8]) {
        self.session.take_if(|(first, _)| time < *first);
        if self.chunks.last().is_none_or(|last| last.bytes.len() >= CHUNK_BYTES) {
            if let Some(full) = self.chunks.last_mut() {
                Arc::make_mut(&mut full.bytes).shrink_to_fit();
            }
            self.chunks.push(RowChunk::new());
        }
        if let Some(last) = self.chunks.last_mut() {
            last.push(time, row);
        }
    }

    /// Adds a row to only those of its windows that end after `watermark`. The earlier ones may still
    /// wait for another partition, but the results must not depend on how far behind that is.
    pub(crate) fn add_partly_late(&mut self, time: i64, watermark: i64, row: &[u8]) {
        let mut marked = vec![PARTLY_LATE];
        marked.put_i64(watermark);
        marked.extend_from_slice(row);
        self.add(time, &marked);
    }

    /// The window that ends next, of those that have a row.
    pub(crate) fn next(&mut self, window: Window) -> Option<Range<i64>> {
        let earliest = self.chunks.iter().map(|chunk| chunk.ends_after).min()?;
        match window {
            Window::Sliding { size, step } => {
                let end = window.first_end(earliest).max(self.closed_until + step);
                Some(end - size..end)
            }
            Window::Session { gap } => {
                let (first, known) = self.session.unwrap_or((earliest, earliest));
                let later = self.chunks.iter().filter(|chunk| chunk.latest > known).flat_map(RowChunk::rows);
                let mut later: Vec<_> = later.map(|(time, _)| time).filter(|&time| time > known).collect();
                later.sort_unstable();
                let last = later.into_iter().fold(known, |last, time| if time - last < gap { time } else { last });
                self.session = Some((first, last));
                Some(first..last + gap)
            }
        }
    }

    /// Closes the window that [`WindowState::next`] has given, and drops the rows that are in no later one.
    pub(crate) fn close(&mut self, window: Window, times: Range<i64>) -> ClosedWindow {
        let mut chunks = Vec::new();
        let mut rows = Vec::new();
        for chunk in self.chunks.iter().filter(|chunk| chunk.ends_after < times.end) {
            let within = chunk.rows().filter(|(time, row)| {
                *time >= times.start && decode_row(*time, &chunk.bytes[row.clone()]).0 < times.end
            });
            rows.extend(within.map(|(time, row)| (time, chunks.len() as u32, row.start as u32..row.end as u32)));
            chunks.push(chunk.bytes.clone());
        }
        rows.sort_by_key(|(time, ..)| *time);
        for tied in rows.chunk_by_mut(|a, b| a.0 == b.0) {
            tied.sort_unstable_by_key(|(time, chunk, bytes)| decode_row(*time, row_at(&chunks, *chunk, bytes)).1);
        }
        self.drop_before(match window {
            Window::Sliding { step, .. } => times.start + step,
            Window::Session { .. } => times.end,
        });
        self.closed_until = times.end;
        self.session = None;
        ClosedWindow { start: times.start, end: times.end, chunks, rows }
    }

    fn drop_before(&mut self, from: i64) {
        self.from = from;
        self.chunks.retain(|chunk| chunk.latest >= from);
        for chunk in self.chunks.iter_mut().filter(|chunk| chunk.earliest < from) {
            *chunk = chunk.without_rows_before(from);
        }
    }

    /// Appends the stored form: three times, and then all rows or only those that are new.
    pub(crate) fn encode(&self, whole: bool, out: &mut Vec<u8>) {
        out.extend_from_slice(KIND);
        out.push(VERSION);
        out.put_i64(self.closed_until);
        out.put_i64(self.from);
        out.put_i64(self.failed_until);
        for chunk in &self.chunks {
            let start = if whole { 0 } else { chunk.saved };
            out.extend_from_slice(&chunk.bytes[start..]);
        }
    }
}

impl State for WindowState {
    const SAVES_CHANGES: bool = true;

    fn save(&mut self, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let whole = whole || !self.is_stored;
        self.is_stored = true;
        self.encode(whole, out);
        for chunk in &mut self.chunks {
            chunk.saved = chunk.bytes.len();
        }
        if whole {
            Ok(Saved::Whole)
        } else {
            Ok(Saved::Change { whole: self.chunks.iter().map(|chunk| chunk.saved).sum() })
        }
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let saved = saved.strip_prefix(KIND).ok_or_else(|| Error::failed("it is the state of another kind of job"))?;
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        if version > VERSION {
            return Err(Error::failed(format!("it is of version {version}, but this release reads up to {VERSION}")));
        }
        self.closed_until = reader.i64();
        self.drop_before(reader.i64());
        self.failed_until = reader.i64();
        while !reader.is_empty() {
            self.add(reader.i64(), reader.bytes());
        }
        if reader.overran() { Err(Error::failed("it is cut short")) } else { Ok(()) }
    }
}
