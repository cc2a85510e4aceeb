//! The results of one window. They are held back until its query has succeeded, on disk if need be.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, StructArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::error::DataFusionError;
use systole_core::Result;
use systole_core::binary::{Put, Reader};
use systole_core::spill::{cannot_spill, spool};

/// Each result is its subject and its JSON. The subject is its first column if that is text, or else empty.
pub(super) struct WindowResults {
    /// The newest results.
    buffer: Vec<u8>,
    /// The size at which the buffer is spilled.
    limit: usize,
    spill_dir: PathBuf,
    spilled: Option<File>,
    /// The length of each buffer that was spilled.
    lengths: Vec<usize>,
}

impl WindowResults {
    pub(crate) fn new(limit: usize, spill_dir: &Path) -> Self {
        Self { buffer: Vec::new(), limit, spill_dir: spill_dir.into(), spilled: None, lengths: Vec::new() }
    }

    /// Adds a result for each row.
    pub(crate) fn push(&mut self, batch: RecordBatch) -> Result<(), DataFusionError> {
        let is_text = |column: &&Arc<dyn Array>| matches!(column.data_type(), DataType::Utf8 | DataType::Utf8View);
        let subjects = batch.columns().first().filter(is_text);
        let subjects = subjects.map(|column| cast(column, &DataType::Utf8)).transpose()?;
        let rows = StructArray::from(batch);
        let options = EncoderOptions::default().with_explicit_nulls(true);
        let field = Arc::new(Field::new("", rows.data_type().clone(), false));
        let mut encoder = make_encoder(&field, &rows, &options)?;
        let mut json = Vec::new();
        for row in 0..rows.len() {
            let subject = subjects.as_ref().filter(|column| column.is_valid(row));
            self.buffer.put_bytes(subject.map_or("", |column| column.as_string::<i32>().value(row)).as_bytes());
            json.clear();
            encoder.encode(row, &mut json);
            self.buffer.put_bytes(&json);
            if self.buffer.len() >= self.limit {
                self.spill().map_err(|failure| DataFusionError::Execution(failure.to_string()))?;
            }
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        let file = match &mut self.spilled {
            Some(file) => file,
            None => self.spilled.insert(spool(&self.spill_dir)?),
        };
        file.write_all(&self.buffer).map_err(|cause| cannot_spill(&self.spill_dir, &cause))?;
        self.lengths.push(self.buffer.len());
        self.buffer.clear();
        Ok(())
    }

    /// Gives each result's subject and JSON to `take`, in order.
    pub(crate) fn for_each(self, mut take: impl FnMut(&str, &[u8])) -> Result<()> {
        let mut take_all = |bytes: &[u8]| {
            let mut reader = Reader::new(bytes);
            while !reader.is_empty() {
                take(&String::from_utf8_lossy(reader.bytes()), reader.bytes());
            }
        };
        if let Some(mut file) = self.spilled {
            let unreadable = |cause: std::io::Error| cannot_spill(&self.spill_dir, &cause);
            file.rewind().map_err(unreadable)?;
            let mut bytes = Vec::new();
            for length in self.lengths {
                bytes.resize(length, 0);
                file.read_exact(&mut bytes).map_err(unreadable)?;
                take_all(&bytes);
            }
        }
        take_all(&self.buffer);
        Ok(())
    }
}
