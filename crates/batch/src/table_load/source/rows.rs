//! Reads the rows of a range of a source file.

use std::ops::Range;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use systole_core::Result;

use super::file::{FileFormat, SourceFile};
use super::folders::FolderColumn;
use super::header::{self, Header};
use super::quoting::LONGEST_RANGE;
use super::{avro, csv, values};
use crate::table_load::columns::SourceField;
use crate::table_load::kind::ColumnType;
use crate::table_load::row::{self, BREAK, Splitter};
use crate::table_load::settings::Escape;

/// Which rows of a file are read.
#[derive(Clone, Copy)]
pub(crate) struct RowScan<'a> {
    pub(crate) range: &'a Range<u64>,
    /// The positions of the rows, unless all are wanted.
    pub(crate) wanted: Option<&'a [u64]>,
    /// The cells whose floats become doubles.
    pub(crate) wide: &'a [bool],
}

impl<'a> RowScan<'a> {
    pub(crate) fn all(range: &'a Range<u64>) -> Self {
        Self { range, wanted: None, wide: &[] }
    }
}

/// Takes a row, and the position that tells it from the others of its range.
type Visit<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<()>;

impl SourceFile {
    /// Gives the rows in order.
    pub(crate) fn rows(&self, scan: RowScan<'_>, visit: Visit<'_>) -> Result<()> {
        if self.folder_columns.is_empty() && self.repeated_columns.is_empty() {
            return self.own_rows(scan, visit);
        }
        let mut whole = Vec::new();
        let mut is_first = true;
        self.own_rows(scan, &mut |position, row| {
            if std::mem::take(&mut is_first) {
                self.compare_with_folders(row);
            }
            whole.clear();
            whole.extend_from_slice(row);
            for folder in &self.folder_columns {
                whole.push(BREAK);
                whole.extend_from_slice(folder.value.as_bytes());
            }
            visit(position, &whole)
        })
    }

    fn compare_with_folders(&self, row: &[u8]) {
        for (cell, FolderColumn { heading, value, .. }) in &self.repeated_columns {
            let own = row.split(|byte| *byte == BREAK).nth(*cell).and_then(row::text).unwrap_or_default();
            if own != value.as_bytes() {
                self.warned_of_folder.call_once(|| {
                    tracing::warn!("{}: its column `{heading}` differs from its folder, and is taken", self.place);
                });
            }
        }
    }

    /// The rows without the columns of its folders.
    fn own_rows(&self, scan: RowScan<'_>, visit: Visit<'_>) -> Result<()> {
        let range = scan.range;
        match &self.format {
            FileFormat::Csv(header, escape) => self.csv_rows(header, *escape, scan, visit),
            FileFormat::Avro(_) if range.end - range.start > avro::MAX_BLOCK as u64 => {
                Err(self.error_at(range, 0, &"no block ends within 128 MB; it is damaged, or several files joined"))
            }
            FileFormat::Avro(container) => {
                let blocks = self.content.read(range.clone())?;
                self.typed_rows(&container.schema, container.batches(&blocks), scan, visit)
            }
            FileFormat::Parquet(parquet) => {
                let batches = parquet.batches(&self.content, range.clone()).map_err(|cause| self.unreadable(cause))?;
                self.typed_rows(&parquet.schema, batches, scan, visit)
            }
            FileFormat::Blank => Ok(()),
        }
    }

    fn csv_rows(&self, header: &Header, escape: Escape, scan: RowScan<'_>, visit: Visit<'_>) -> Result<()> {
        let range = scan.range;
        let text = self.content.read(range.start..range.end.min(range.start + LONGEST_RANGE))?;
        let width = header.headings.len();
        let is_whole = range.end - range.start <= LONGEST_RANGE;
        let unnamed: Vec<_> = (0..width).filter(|cell| self.fields[*cell].name.is_empty()).collect();
        let mut row = Vec::new();
        let mut splitter = Splitter::default();
        let mut take = |at: usize| {
            let invalid = |cause: &dyn std::fmt::Display| self.error_at(range, at as u64, cause);
            let record =
                csv::record(&text[at..], header.separator, escape, &mut row).map_err(|cause| invalid(&cause))?;
            let end = at + record.length;
            if end == text.len() && !is_whole {
                return Err(invalid(&"a row is longer than 16 MB"));
            }
            if csv::is_blank(&row, width) {
                return Ok(end);
            }
            let cells = 1 + csv::count(&row, BREAK);
            if cells != width {
                let separator = header::shown(header.separator);
                let line = header.line;
                return Err(invalid(&format_args!(
                    "it has {cells} fields, and the header on line {line} has {width}, with {separator} between them. \
                     Mend the row, or set `separator`, `escape` or `header_line`"
                )));
            }
            if row.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&row) == header.row {
                return Err(invalid(&"it repeats the header; keep each export in a file of its own"));
            }
            if !unnamed.is_empty() {
                let cells = splitter.split(&row, width);
                if let Some(cell) = unnamed.iter().find(|cell| !cells.get(**cell).is_empty()) {
                    return Err(invalid(&format_args!(
                        "field {} has a value, but no name on line {}; name the column, or set `header_line`",
                        cell + 1,
                        header.line
                    )));
                }
            }
            visit(at as u64, &row)?;
            Ok(end)
        };
        if let Some(wanted) = scan.wanted {
            return wanted.iter().try_for_each(|at| take(*at as usize).map(drop));
        }
        let mut at = 0;
        while at < text.len() {
            at = if text[at] == b'\n' { at + 1 } else { take(at)? };
        }
        Ok(())
    }

    /// The rows of the `batches` that a range is decoded to. A row's position is its number there.
    fn typed_rows(
        &self,
        schema: &Schema,
        mut batches: impl Iterator<Item = Result<RecordBatch, String>>,
        scan: RowScan<'_>,
        visit: Visit<'_>,
    ) -> Result<()> {
        let kind = |(cell, field): (usize, &SourceField)| match scan.wide.get(cell) {
            Some(true) => ColumnType::Double,
            _ => field.kind.unwrap_or(ColumnType::String),
        };
        let kinds: Vec<_> = self.fields.iter().enumerate().map(kind).collect();
        let mut wanted = scan.wanted.map(|wanted| wanted.iter().copied().peekable());
        let mut row = Vec::new();
        let mut position = 0;
        while wanted.as_mut().is_none_or(|wanted| wanted.peek().is_some())
            && let Some(batch) = batches.next()
        {
            let batch = batch.map_err(|cause| self.error_at(scan.range, position, &cause))?;
            if let Some(name) = values::column_with_nanoseconds(&batch) {
                self.warned_of_nanoseconds.call_once(|| {
                    tracing::warn!("{}: the timestamps of `{name}` are cut to whole microseconds", self.place);
                });
            }
            for index in 0..batch.num_rows() {
                if wanted.as_mut().is_none_or(|wanted| wanted.next_if_eq(&position).is_some()) {
                    let made = values::make_row(schema, &batch, index, &kinds, &mut row);
                    made.map_err(|cause| self.error_at(scan.range, position, &cause))?;
                    visit(position, &row)?;
                }
                position += 1;
            }
        }
        Ok(())
    }
}
