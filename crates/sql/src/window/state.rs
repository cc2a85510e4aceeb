//! The rows of one key that wait for their windows to end. A row is stored once, however many windows it is in.

use std::ops::Range;
use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};
use systole_state::{BlockId, Blocks, Saved, State};

use super::assigner::Window;
use super::row_chunk::{PARTLY_LATE, RowChunk, decode_row};

/// How the stored form begins: the kind of state, and its version. Version 1 has no partly late rows and no blocks.
const KIND: &[u8] = b"sql";
const VERSION: u8 = 2;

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

/// Where a key's full chunks are kept. A run over files has no such place, and keeps them in memory.
pub(super) type RowBlocks<'a, 'b> = Option<&'a mut (dyn Blocks + 'b)>;

/// One key's state.
pub(super) struct WindowState {
    /// Those that are in blocks come first.
    chunks: Vec<RowChunk>,
    /// The end of the last window that was closed.
    pub closed_until: i64,
    /// The rows before this time have been dropped.
    from: i64,
    /// The end of the last window that failed. Its rows are dead letters already.
    pub failed_until: i64,
    /// The time of the first session's first row, and that of the last row that is known to be in it.
    session: Option<(i64, i64)>,
    /// The blocks of chunks that have been dropped since [`WindowState::move_to_blocks`].
    dropped_blocks: Vec<BlockId>,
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
            dropped_blocks: Vec::new(),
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
        if self.chunks.last().is_none_or(RowChunk::is_full) {
            self.chunks.push(RowChunk::new());
        }
        if let Some(last) = self.chunks.last_mut() {
            last.push(time, row);
        }
    }

    /// Must end each call that changes it. Only the last chunk then stays in memory.
    pub(crate) fn move_to_blocks(&mut self, blocks: RowBlocks<'_, '_>) {
        let Some(blocks) = blocks else { return };
        for block in self.dropped_blocks.drain(..) {
            blocks.remove(block);
        }
        let first = self.first_in_memory();
        for chunk in self.chunks[first..].iter_mut().filter(|chunk| chunk.is_full()) {
            chunk.block = Some(blocks.append(&std::mem::take(&mut chunk.bytes)));
        }
    }

    fn first_in_memory(&self) -> usize {
        self.chunks.iter().rposition(|chunk| chunk.block.is_some()).map_or(0, |last| last + 1)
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
    pub(crate) fn next(&mut self, window: Window, blocks: RowBlocks<'_, '_>) -> Result<Option<Range<i64>>> {
        let Some(earliest) = self.chunks.iter().map(|chunk| chunk.ends_after).min() else { return Ok(None) };
        match window {
            Window::Sliding { size, step } => {
                let end = window.first_end(earliest).max(self.closed_until + step);
                Ok(Some(end - size..end))
            }
            Window::Session { gap } => {
                let (first, known) = self.session.unwrap_or((earliest, earliest));
                let mut later = Vec::new();
                for chunk in self.chunks.iter().filter(|chunk| chunk.latest > known) {
                    let chunk = with_rows(chunk, blocks.as_deref())?;
                    later.extend(chunk.rows().map(|(time, _)| time).filter(|&time| time > known));
                }
                later.sort_unstable();
                let last = later.into_iter().fold(known, |last, time| if time - last < gap { time } else { last });
                self.session = Some((first, last));
                Ok(Some(first..last + gap))
            }
        }
    }

    /// Closes the window that [`WindowState::next`] has given, and drops the rows that are in no later one.
    pub(crate) fn close(
        &mut self,
        window: Window,
        times: Range<i64>,
        blocks: RowBlocks<'_, '_>,
    ) -> Result<ClosedWindow> {
        let mut chunks = Vec::new();
        let mut rows = Vec::new();
        for chunk in self.chunks.iter().filter(|chunk| chunk.ends_after < times.end) {
            let chunk = with_rows(chunk, blocks.as_deref())?;
            let within = chunk.rows().filter(|(time, row)| {
                *time >= times.start && decode_row(*time, &chunk.bytes[row.clone()]).0 < times.end
            });
            rows.extend(within.map(|(time, row)| (time, chunks.len() as u32, row.start as u32..row.end as u32)));
            chunks.push(chunk.bytes);
        }
        rows.sort_by_key(|(time, ..)| *time);
        for tied in rows.chunk_by_mut(|a, b| a.0 == b.0) {
            tied.sort_unstable_by_key(|(time, chunk, bytes)| decode_row(*time, row_at(&chunks, *chunk, bytes)).1);
        }
        let from = match window {
            Window::Sliding { step, .. } => times.start + step,
            Window::Session { .. } => times.end,
        };
        self.drop_before(from, blocks)?;
        self.closed_until = times.end;
        self.session = None;
        Ok(ClosedWindow { start: times.start, end: times.end, chunks, rows })
    }

    /// What is left of a chunk is added again, since a block cannot change.
    fn drop_before(&mut self, from: i64, blocks: RowBlocks<'_, '_>) -> Result<()> {
        self.from = from;
        let dropped: Vec<_> = self.chunks.extract_if(.., |chunk| chunk.earliest < from).collect();
        self.dropped_blocks.extend(dropped.iter().filter_map(|chunk| chunk.block));
        for chunk in dropped.iter().filter(|chunk| chunk.latest >= from) {
            let chunk = with_rows(chunk, blocks.as_deref())?;
            for (time, row) in chunk.rows().filter(|(time, _)| *time >= from) {
                self.add(time, &chunk.bytes[row]);
            }
        }
        Ok(())
    }

    /// Appends the stored form: three times, the chunks that are in blocks, and the other rows.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(KIND);
        out.push(VERSION);
        out.put_i64(self.closed_until);
        out.put_i64(self.from);
        out.put_i64(self.failed_until);
        let (in_blocks, in_memory) = self.chunks.split_at(self.first_in_memory());
        out.put_list(in_blocks, |out, chunk| chunk.encode_reference(chunk.block.unwrap_or_default(), out));
        for chunk in in_memory {
            out.extend_from_slice(&chunk.bytes);
        }
    }
}

/// A copy of a chunk that has its rows, from its block if need be.
fn with_rows(chunk: &RowChunk, blocks: Option<&dyn Blocks>) -> Result<RowChunk> {
    let bytes = match chunk.block.zip(blocks) {
        Some((block, blocks)) => Arc::new(blocks.read(block)?),
        None => chunk.bytes.clone(),
    };
    Ok(RowChunk { bytes, ..*chunk })
}

impl State for WindowState {
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        self.encode(out);
        Ok(Saved::Whole)
    }

    /// Version 1 saved changes too. Each has the three times, and the rows that are new.
    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let saved = saved.strip_prefix(KIND).ok_or_else(|| Error::failed("it is the state of another kind of job"))?;
        let mut reader = Reader::new(saved);
        let version = reader.u8();
        if version > VERSION {
            return Err(Error::failed(format!("it is of version {version}, but this release reads up to {VERSION}")));
        }
        self.closed_until = reader.i64();
        self.drop_before(reader.i64(), None)?;
        self.failed_until = reader.i64();
        if version > 1 {
            self.chunks = reader.list(RowChunk::decode_reference);
        }
        while !reader.is_empty() {
            self.add(reader.i64(), reader.bytes());
        }
        if reader.overran() { Err(Error::failed("it is cut short")) } else { Ok(()) }
    }

    fn heap_size(&self) -> Option<usize> {
        let rows: usize = self.chunks[self.first_in_memory()..].iter().map(|chunk| chunk.bytes.capacity()).sum();
        Some(rows + self.chunks.capacity() * (size_of::<RowChunk>() + size_of::<Vec<u8>>() + 2 * size_of::<usize>()))
    }
}
