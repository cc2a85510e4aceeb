//! Small tables as rows of text, and back.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::compute::{CastOptions, cast_with_options, take_record_batch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::error::ArrowError;

/// Rows whose values are read as the types of `schema`.
pub fn batch_of<'a>(
    schema: &SchemaRef,
    rows: impl Iterator<Item = impl AsRef<[Option<&'a str>]>> + Clone,
) -> Result<RecordBatch, ArrowError> {
    let column = |index| Arc::new(rows.clone().map(|row| row.as_ref()[index]).collect::<StringArray>()) as ArrayRef;
    conform(schema, &(0..schema.fields().len()).map(column).collect::<Vec<_>>())
}

/// The rows of `N` columns, with every value as text.
pub fn rows_of<const N: usize>(columns: &[ArrayRef]) -> Result<Vec<[Option<String>; N]>, ArrowError> {
    let columns = texts(columns)?;
    let columns: &[StringArray; N] = columns
        .as_slice()
        .try_into()
        .map_err(|_| ArrowError::SchemaError(format!("expected {N} columns, found {}", columns.len())))?;
    let rows = columns.first().map_or(0, Array::len);
    Ok((0..rows).map(|row| columns.each_ref().map(|column| value(column, row).map(str::to_owned))).collect())
}

/// The columns, in their order, under the names and as the types of `schema`.
pub(super) fn conform(schema: &SchemaRef, columns: &[ArrayRef]) -> Result<RecordBatch, ArrowError> {
    let columns = columns.iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    RecordBatch::try_new(schema.clone(), columns.collect::<Result<_, _>>()?)
}

/// Copies of at most `rows` rows each. There is at least one.
pub(super) fn split(batch: RecordBatch, rows: usize) -> Result<Vec<RecordBatch>, ArrowError> {
    let all = batch.num_rows() as u64;
    let part = |start| take_record_batch(&batch, &UInt64Array::from_iter_values(start..all.min(start + rows as u64)));
    (0..all.max(1)).step_by(rows).map(part).collect()
}

pub(super) fn texts(columns: &[ArrayRef]) -> Result<Vec<StringArray>, ArrowError> {
    columns.iter().map(|column| Ok(cast(column, &DataType::Utf8)?.as_string::<i32>().clone())).collect()
}

#[inline]
pub(super) fn value(column: &StringArray, row: usize) -> Option<&str> {
    column.is_valid(row).then(|| column.value(row))
}

/// A value that does not fit the type is an error, and not a null.
pub fn cast(column: &dyn Array, to: &DataType) -> Result<ArrayRef, ArrowError> {
    cast_with_options(column, to, &CastOptions { safe: false, ..CastOptions::default() })
}
