//! Reads a Parquet file with the `parquet` crate. Its ranges are of rows, and not of bytes.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::basic::{ConvertedType, LogicalType, Type};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::PageIndexPolicy;
use datafusion::parquet::schema::types::ColumnDescPtr;
use systole_sql::delta::{BufferedRanges, FOOTER_BYTES};

use super::decoder::{DAMAGED, guarded};
use super::summary::FileContent;
use super::values::LOGICAL_TYPE;

/// The mark of the format, and the first byte of a page or a footer.
pub(super) const MAGIC: &[u8] = b"PAR1\x15";

/// A larger row group is cut, since a task holds an entry for each row of its range.
const MAX_RANGE_ROWS: u64 = 1 << 18;

/// A row's number must fit an address.
const MAX_ROWS: u64 = 1 << 40;

/// About how much of the file a task holds at a time.
const WINDOW_BYTES: u64 = 8 << 20;

const BATCH_ROWS: u64 = 1024;
const BATCH_BYTES: u64 = 1 << 20;

/// What a file's footer says.
pub(super) struct Parquet {
    pub(super) schema: SchemaRef,
    /// The mean size of a row after decompression.
    pub(super) row_bytes: u64,
    /// The first row of each row group, and the end of the last.
    starts: Vec<u64>,
    /// Only the footer of a large file is kept, so that thousands of parts take little memory.
    footer: Option<ArrowReaderMetadata>,
}

impl Parquet {
    /// Also cuts the rows into ranges, of some `chunk` bytes if the row groups allow it.
    pub(super) fn open(content: &FileContent, chunk: u64) -> Result<(Self, Vec<Range<u64>>), String> {
        let (footer, schema) = guarded(|| read_footer(content))?;
        let mut starts = vec![0];
        let mut cuts = vec![0];
        let mut end = 0;
        let mut all_bytes = 0;
        let mut open_bytes = 0;
        for group in footer.metadata().row_groups() {
            let start = end;
            let rows = u64::try_from(group.num_rows()).ok().filter(|rows| start + rows < MAX_ROWS).ok_or(DAMAGED)?;
            let bytes = (group.total_byte_size() as u64).min(64 * content.size());
            end += rows;
            starts.push(end);
            let pieces = rows.div_ceil(MAX_RANGE_ROWS).max(bytes.div_ceil(8 * chunk)).max(1);
            cuts.extend((start..end).step_by(rows.div_ceil(pieces).max(1) as usize).skip(1));
            all_bytes += bytes;
            open_bytes += bytes;
            if open_bytes >= chunk || end - cuts[cuts.len() - 1] >= MAX_RANGE_ROWS / 2 {
                cuts.push(end);
                open_bytes = 0;
            }
        }
        if footer.metadata().file_metadata().num_rows() != end as i64 {
            return Err(DAMAGED.into());
        }
        cuts.push(end);
        let ranges: Vec<_> = cuts.windows(2).map(|pair| pair[0]..pair[1]).filter(|range| !range.is_empty()).collect();
        let footer = (ranges.len() > 4).then_some(footer);
        Ok((Self { schema, row_bytes: (all_bytes / end.max(1)).max(1), starts, footer }, ranges))
    }

    /// Exactly these `rows`, or an error.
    pub(super) fn batches(
        &self,
        content: &FileContent,
        mut rows: Range<u64>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch, String>>, String> {
        let footer = match &self.footer {
            Some(footer) => footer.clone(),
            None => guarded(|| read_footer(content))?.0,
        };
        let mut open: Option<(ParquetRecordBatchReader, u64)> = None;
        let mut next_batch = move || -> Result<Option<RecordBatch>, String> {
            if rows.is_empty() {
                return Ok(None);
            }
            let (mut group, end) = match open.take().filter(|(_, end)| rows.start < *end) {
                Some(open) => open,
                None => guarded(|| self.open_group(content, &footer, &rows))?,
            };
            let batch = guarded(|| group.next().transpose())?.filter(|batch| batch.num_rows() > 0).ok_or(DAMAGED)?;
            rows.start += batch.num_rows() as u64;
            open = Some((group, end));
            Ok(Some(batch))
        };
        Ok(std::iter::from_fn(move || next_batch().transpose()))
    }

    /// Reads the first of `rows` that are in one row group. Also gives the end of those.
    fn open_group(
        &self,
        content: &FileContent,
        footer: &ArrowReaderMetadata,
        rows: &Range<u64>,
    ) -> Result<(ParquetRecordBatchReader, u64), ParquetError> {
        let group = self.starts.partition_point(|start| *start <= rows.start) - 1;
        let end = rows.end.min(self.starts[group + 1]);
        let columns = footer.metadata().row_group(group).columns();
        let chunks = || columns.iter().map(|chunk| chunk.byte_range()).map(|(start, size)| start..start + size);
        let whole = chunks().reduce(|all, chunk| all.start.min(chunk.start)..all.end.max(chunk.end)).unwrap_or(0..0);
        let windows = if whole.end - whole.start <= WINDOW_BYTES {
            windows(content, std::iter::once(whole), WINDOW_BYTES)
        } else {
            windows(content, chunks(), (WINDOW_BYTES / columns.len() as u64).max(FOOTER_BYTES))
        };
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(windows, footer.clone())
            .with_row_groups(vec![group])
            .with_offset((rows.start - self.starts[group]) as usize)
            .with_limit((end - rows.start) as usize)
            .with_batch_size((BATCH_BYTES / self.row_bytes).clamp(1, BATCH_ROWS) as usize);
        Ok((reader.build()?, end))
    }
}

fn windows(content: &FileContent, parts: impl Iterator<Item = Range<u64>>, window: u64) -> BufferedRanges {
    let size = content.size();
    let content = content.clone();
    BufferedRanges::over(move |range| content.read(range), size, parts, window)
}

/// The footer, and the schema that its values are to be understood by.
fn read_footer(content: &FileContent) -> Result<(ArrowReaderMetadata, SchemaRef), ParquetError> {
    let end = content.size().saturating_sub(FOOTER_BYTES)..content.size();
    // Arrow's own schema is left aside, so that a value has one text whichever program wrote it.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let options = options.with_offset_index_policy(PageIndexPolicy::Optional);
    let footer = ArrowReaderMetadata::load(&windows(content, std::iter::once(end), FOOTER_BYTES), options.clone())?;
    let leaves = footer.parquet_schema().columns();
    let schema = Arc::new(Schema::new(describe_all(footer.schema().fields(), &mut leaves.iter())));
    if leaves.iter().all(|leaf| leaf.physical_type() != Type::INT96) {
        return Ok((footer, schema));
    }
    let footer = ArrowReaderMetadata::try_new(footer.metadata().clone(), options.with_schema(schema.clone()))?;
    Ok((footer, schema))
}

type Leaves<'a> = std::slice::Iter<'a, ColumnDescPtr>;

fn describe_all(fields: &Fields, leaves: &mut Leaves<'_>) -> Fields {
    fields.iter().map(|field| describe(field, leaves)).collect()
}

/// Adds to a field what only Parquet's own schema says. `leaves` are the columns of that, from this field on.
fn describe(field: &FieldRef, leaves: &mut Leaves<'_>) -> FieldRef {
    let typed = |data_type| Arc::new(field.as_ref().clone().with_data_type(data_type));
    let marked =
        |name: &str| Arc::new(field.as_ref().clone().with_metadata([(LOGICAL_TYPE.into(), name.into())].into()));
    match field.data_type() {
        DataType::List(item) => typed(DataType::List(describe(item, leaves))),
        DataType::Map(entry, is_sorted) => typed(DataType::Map(describe(entry, leaves), *is_sorted)),
        DataType::Struct(fields) => typed(DataType::Struct(describe_all(fields, leaves))),
        _ => match leaves.next() {
            // As nanoseconds, a date such as 9999-12-31 would wrap around.
            Some(leaf) if leaf.physical_type() == Type::INT96 => {
                typed(DataType::Timestamp(TimeUnit::Microsecond, None))
            }
            Some(leaf) if leaf.converted_type() == ConvertedType::ENUM => marked("enum"),
            Some(leaf) if leaf.logical_type_ref() == Some(&LogicalType::Uuid) => marked("uuid"),
            _ => field.clone(),
        },
    }
}
