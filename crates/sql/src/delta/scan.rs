//! Reads chosen rows and columns of a Parquet file in a store, a row group at a time.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::error::DataFusionError;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::reader::{ChunkReader, Length};
use parking_lot::Mutex;
use systole_connectors::store::{Object, Store};
use systole_core::{Error, Result};

use super::DataFile;
use crate::failure;

/// What is fetched of a file's end in the hope that it holds all of the footer.
pub const FOOTER_BYTES: u64 = 64 << 10;

/// A file whose footer has been read.
pub struct ParquetFile {
    store: Arc<dyn Store>,
    object: Object,
    footer: ArrowReaderMetadata,
}

impl ParquetFile {
    pub fn open(store: &Arc<dyn Store>, file: &DataFile) -> Result<Self> {
        let object = Object { key: file.path.clone(), size: file.size, modified: 0, etag: None };
        let end = file.size.saturating_sub(FOOTER_BYTES)..file.size;
        let ranges = BufferedRanges::new(store, &object, std::iter::once(end), FOOTER_BYTES);
        let footer = ArrowReaderMetadata::load(&ranges, ArrowReaderOptions::new().with_skip_arrow_metadata(true));
        let footer = footer.map_err(|cause| cannot_read(&**store, &object, cause))?;
        Ok(Self { store: store.clone(), object, footer })
    }

    /// The number of rows in each row group.
    pub fn groups(&self) -> impl Iterator<Item = u64> {
        self.footer.metadata().row_groups().iter().map(|group| group.num_rows() as u64)
    }

    /// Gives batches of one group's `rows`, which are in order, or else of all. Each has a number of
    /// rows and the `columns` that the file has. About `memory` bytes of the file are held at a time.
    pub fn read(
        &self,
        group: usize,
        rows: Option<&[u64]>,
        columns: &[&str],
        memory: usize,
        mut take: impl FnMut(usize, Vec<Option<&ArrayRef>>) -> Result<()>,
    ) -> Result<()> {
        let schema = self.footer.schema();
        let group_footer = self.footer.metadata().row_group(group);
        let present = columns.iter().filter_map(|name| schema.index_of(name).ok());
        let mask = ProjectionMask::roots(self.footer.parquet_schema(), present);
        let chunks = group_footer.columns().iter().map(|chunk| chunk.byte_range()).map(|(at, size)| at..at + size);
        let window = (memory / columns.len().max(1)).max(FOOTER_BYTES as usize);
        let ranges = BufferedRanges::new(&self.store, &self.object, chunks, window as u64);
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(ranges, self.footer.clone())
            .with_row_groups(vec![group])
            .with_projection(mask);
        if let Some(rows) = rows {
            let ranges = rows.iter().map(|&row| row as usize..row as usize + 1);
            builder = builder
                .with_row_selection(RowSelection::from_consecutive_ranges(ranges, group_footer.num_rows() as usize));
        }
        for batch in builder.build().map_err(|cause| cannot_read(&*self.store, &self.object, cause))? {
            let batch: RecordBatch = batch.map_err(|cause| cannot_read(&*self.store, &self.object, cause))?;
            take(batch.num_rows(), columns.iter().map(|name| batch.column_by_name(name)).collect())?;
        }
        Ok(())
    }
}

fn cannot_read(store: &dyn Store, object: &Object, cause: impl Into<DataFusionError>) -> Error {
    failure(format_args!("cannot read {}", store.locate(&object.key)), cause)
}

/// Byte ranges of a file that are read in turns, each from its start to its end. Each has a read-ahead buffer.
#[derive(Clone)]
pub struct BufferedRanges(Arc<RangeBuffers>);

struct RangeBuffers {
    read: Box<dyn Fn(Range<u64>) -> Result<Vec<u8>> + Send + Sync>,
    size: u64,
    window: u64,
    /// Each range, the offset at which its buffer begins, and the buffer.
    parts: Mutex<Vec<(Range<u64>, u64, Bytes)>>,
}

impl BufferedRanges {
    fn new(store: &Arc<dyn Store>, object: &Object, parts: impl Iterator<Item = Range<u64>>, window: u64) -> Self {
        let store = store.clone();
        let object = object.clone();
        let size = object.size;
        Self::over(move |range| store.read_range(&object, range), size, parts, window)
    }

    /// On a file of this `size`, whose bytes `read` gives.
    pub fn over(
        read: impl Fn(Range<u64>) -> Result<Vec<u8>> + Send + Sync + 'static,
        size: u64,
        parts: impl Iterator<Item = Range<u64>>,
        window: u64,
    ) -> Self {
        let parts = Mutex::new(parts.map(|part| (part, 0, Bytes::new())).collect());
        Self(Arc::new(RangeBuffers { read: Box::new(read), size, window, parts }))
    }

    /// At least `least` bytes from `start` on.
    fn bytes(&self, start: u64, least: u64) -> io::Result<Bytes> {
        let fetch = |range| io::Result::Ok(Bytes::from((self.0.read)(range)?));
        let mut parts = self.0.parts.lock();
        let Some((part, at, held)) = parts.iter_mut().find(|(part, ..)| part.contains(&start)) else {
            return fetch(start..start + least);
        };
        if start < *at || start + least > *at + held.len() as u64 {
            *at = if part.end - part.start <= self.0.window { part.start } else { start };
            *held = fetch(*at..(*at + self.0.window).min(part.end).max(start + least))?;
        }
        Ok(held.slice((start - *at) as usize..))
    }
}

impl Length for BufferedRanges {
    fn len(&self) -> u64 {
        self.0.size
    }
}

impl ChunkReader for BufferedRanges {
    type T = SequentialReader;

    fn get_read(&self, start: u64) -> Result<SequentialReader, ParquetError> {
        Ok(SequentialReader { ranges: self.clone(), at: start, held: Bytes::new() })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        Ok(self.bytes(start, length as u64)?.slice(..length))
    }
}

pub struct SequentialReader {
    ranges: BufferedRanges,
    /// Where `held` ends.
    at: u64,
    held: Bytes,
}

impl Read for SequentialReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.held.is_empty() && self.at < self.ranges.len() {
            self.held = self.ranges.bytes(self.at, 1)?;
            self.at += self.held.len() as u64;
        }
        let length = into.len().min(self.held.len());
        bytes::Buf::copy_to_slice(&mut self.held, &mut into[..length]);
        Ok(length)
    }
}
