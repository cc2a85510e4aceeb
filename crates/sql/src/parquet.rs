//! Writes Parquet whose bytes depend on the rows alone, and reads small files whole.

use std::io::Write;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::BatchCoalescer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::error::DataFusionError;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves,
};
use datafusion::parquet::arrow::{ArrowWriter, ProjectionMask};
use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::column::writer::ColumnCloseResult;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, KeyValue, ParquetMetaDataReader};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use datafusion::parquet::file::writer::SerializedFileWriter;
use systole_core::{Error, Result};

use super::batch::conform;
use super::failure;

/// Where pages end depends on where batches do, so a [`RowGroupEncoder`] cuts all to this length.
pub const BATCH_ROWS: usize = 2048;

const GROUP_ROWS: usize = 64 * BATCH_ROWS;

/// Encoded rows that wait for their turn in the file.
pub struct RowGroup {
    columns: ColumnChunks,
    rows: usize,
}

enum ColumnChunks {
    Encoded(Vec<ArrowColumnChunk>),
    /// Where they lie in another file, which is in memory.
    Spliced(Bytes, Vec<ColumnChunkMetaData>),
}

/// The flat columns of a file, and how they are encoded. It makes the file's writer and, on any thread, its encoders.
pub struct ParquetFormat {
    /// What errors call the rows.
    name: String,
    schema: SchemaRef,
    options: ArrowWriterOptions,
    factory: ArrowRowGroupWriterFactory,
}

impl ParquetFormat {
    /// `footer` is for readers. The values of the `unique` columns seldom repeat, so they get no dictionary.
    pub fn new(name: &str, schema: SchemaRef, unique: &[&str], footer: &[(&str, &str)]) -> Result<Self> {
        let footer = footer.iter().map(|(key, value)| KeyValue::new(key.to_string(), value.to_string()));
        let mut properties = WriterProperties::builder()
            .set_dictionary_page_size_limit(4 << 20)
            .set_key_value_metadata(Some(footer.collect()));
        for column in unique {
            properties = properties.set_column_dictionary_enabled((*column).into(), false);
        }
        Self::with_properties(name, schema, properties)
    }

    /// A file that is read a few scattered rows at a time: its pages and dictionaries are small. The
    /// values of the `random` column neither repeat nor compress.
    pub fn for_lookups(name: &str, schema: SchemaRef, random: &str) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_offset_index_disabled(true)
            .set_dictionary_page_size_limit(64 << 10)
            .set_data_page_size_limit(128 << 10)
            .set_column_dictionary_enabled(random.into(), false)
            .set_column_compression(random.into(), Compression::UNCOMPRESSED);
        Self::with_properties(name, schema, properties)
    }

    fn with_properties(name: &str, schema: SchemaRef, properties: WriterPropertiesBuilder) -> Result<Self> {
        let properties =
            properties.set_compression(Compression::SNAPPY).set_statistics_enabled(EnabledStatistics::None);
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let writer = ArrowWriter::try_new_with_options(std::io::sink(), schema.clone(), options.clone());
        let (_, factory) = writer.and_then(ArrowWriter::into_serialized_writer).map_err(cannot_write(name))?;
        Ok(Self { name: name.into(), schema, options, factory })
    }

    /// Begins a file. `name` is for errors.
    pub fn writer<W: Write + Send>(&self, out: W, name: String) -> Result<ParquetWriter<W>> {
        let writer = ArrowWriter::try_new_with_options(out, self.schema.clone(), self.options.clone());
        let (file, _) = writer.and_then(ArrowWriter::into_serialized_writer).map_err(cannot_write(&name))?;
        Ok(ParquetWriter { file, name, rows: 0 })
    }

    /// A whole file of one row group, for [`RowGroupEncoder::splice`].
    pub fn file_of(&self, group: RowGroup) -> Result<Vec<u8>> {
        let mut writer = self.writer(Vec::new(), self.name.clone())?;
        writer.append(group)?;
        writer.finish()
    }

    /// An encoder that hands each finished row group to `emit`.
    pub fn encoder<'a>(&'a self, emit: impl FnMut(RowGroup) -> Result<()> + 'a) -> RowGroupEncoder<'a> {
        let batches = BatchCoalescer::new(self.schema.clone(), BATCH_ROWS);
        RowGroupEncoder { format: self, emit: Box::new(emit), batches, columns: Vec::new(), rows: 0, max_bytes: None }
    }
}

/// A file that takes row groups in order.
pub struct ParquetWriter<W: Write + Send> {
    file: SerializedFileWriter<W>,
    name: String,
    pub rows: u64,
}

impl<W: Write + Send> ParquetWriter<W> {
    pub fn append(&mut self, group: RowGroup) -> Result<()> {
        self.rows += group.rows as u64;
        let appended = self.file.next_row_group().and_then(|mut writer| {
            match group.columns {
                ColumnChunks::Encoded(chunks) => {
                    for chunk in chunks {
                        chunk.append_to_row_group(&mut writer)?;
                    }
                }
                ColumnChunks::Spliced(file, chunks) => {
                    for metadata in chunks {
                        let column = ColumnCloseResult {
                            bytes_written: metadata.compressed_size() as u64,
                            rows_written: group.rows as u64,
                            metadata,
                            bloom_filter: None,
                            column_index: None,
                            offset_index: None,
                        };
                        writer.append_column(&file, column)?;
                    }
                }
            }
            writer.close()
        });
        appended.map(drop).map_err(cannot_write(&self.name))
    }

    /// Writes the footer, and gives the output back.
    pub fn finish(self) -> Result<W> {
        self.file.into_inner().map_err(cannot_write(&self.name))
    }
}

/// Turns a run of rows into row groups.
pub struct RowGroupEncoder<'a> {
    format: &'a ParquetFormat,
    emit: Box<dyn FnMut(RowGroup) -> Result<()> + 'a>,
    batches: BatchCoalescer,
    /// The column writers of the open row group.
    columns: Vec<ArrowColumnWriter>,
    rows: usize,
    max_bytes: Option<usize>,
}

impl RowGroupEncoder<'_> {
    /// Ends a row group early if it takes this much memory.
    pub fn within(self, bytes: usize) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Takes columns in the file's order, and casts them to its types.
    pub fn push(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let batch = conform(&self.format.schema, columns).map_err(cannot_write(&self.format.name))?;
        if batch.num_rows() == BATCH_ROWS && self.batches.is_empty() {
            return self.encode(&batch);
        }
        self.batches.push_batch(batch).map_err(cannot_write(&self.format.name))?;
        self.drain()
    }

    /// Takes the row groups of a file with the same columns as they are, and gives its number of rows.
    /// No rows may have been pushed before.
    pub fn splice(&mut self, file: Vec<u8>) -> Result<u64> {
        let file = Bytes::from(file);
        let footer = ParquetMetaDataReader::new().parse_and_finish(&file).map_err(cannot_write(&self.format.name))?;
        for group in footer.row_groups() {
            let columns = ColumnChunks::Spliced(file.clone(), group.columns().to_vec());
            (self.emit)(RowGroup { columns, rows: group.num_rows() as usize })?;
        }
        Ok(footer.file_metadata().num_rows() as u64)
    }

    pub fn finish(mut self) -> Result<()> {
        self.batches.finish_buffered_batch().map_err(cannot_write(&self.format.name))?;
        self.drain()?;
        if self.rows > 0 { self.close_group() } else { Ok(()) }
    }

    fn drain(&mut self) -> Result<()> {
        while let Some(batch) = self.batches.next_completed_batch() {
            self.encode(&batch)?;
        }
        Ok(())
    }

    fn encode(&mut self, batch: &RecordBatch) -> Result<()> {
        let ParquetFormat { factory, schema, name, .. } = self.format;
        if self.rows == 0 {
            // Only encryption needs the group's number.
            self.columns = factory.create_column_writers(0).map_err(cannot_write(name))?;
        }
        for ((writer, field), column) in self.columns.iter_mut().zip(schema.fields()).zip(batch.columns()) {
            for leaf in compute_leaves(field, column).map_err(cannot_write(name))? {
                writer.write(&leaf).map_err(cannot_write(name))?;
            }
        }
        self.rows += batch.num_rows();
        let is_over = |most| self.columns.iter().map(ArrowColumnWriter::memory_size).sum::<usize>() >= most;
        if self.rows >= GROUP_ROWS || self.max_bytes.is_some_and(is_over) { self.close_group() } else { Ok(()) }
    }

    fn close_group(&mut self) -> Result<()> {
        let columns: Result<_, _> = self.columns.drain(..).map(ArrowColumnWriter::close).collect();
        let columns = ColumnChunks::Encoded(columns.map_err(cannot_write(&self.format.name))?);
        (self.emit)(RowGroup { columns, rows: std::mem::take(&mut self.rows) })
    }
}

fn cannot_write<E: Into<DataFusionError>>(name: &str) -> impl FnOnce(E) -> Error {
    move |cause| failure(format_args!("cannot write {name}"), cause)
}

/// The batches of a file that is in memory, with those of the `wanted` columns that it has, in any letter case.
pub fn read(name: &str, bytes: Bytes, wanted: &[&str]) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
    let action = format!("cannot read {name}");
    let reader = ArrowReaderMetadata::load(&bytes, ArrowReaderOptions::new()).and_then(|footer| {
        // Spark's timestamps may lie beyond the year 2262, where nanoseconds end.
        let is_wide = |name: &str| {
            footer.parquet_schema().columns().iter().any(|it| it.name() == name && it.physical_type() == Type::INT96)
        };
        let fields = footer.schema().fields().iter().map(|field| match is_wide(field.name()) {
            true => Field::clone(field).with_data_type(DataType::Timestamp(TimeUnit::Microsecond, None)),
            false => Field::clone(field),
        });
        let options = ArrowReaderOptions::new().with_schema(Schema::new(fields.collect::<Vec<_>>()).into());
        let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(bytes, options)?;
        let is_wanted = |name: &str| wanted.iter().any(|wanted| wanted.eq_ignore_ascii_case(name));
        let fields = builder.schema().fields().iter().enumerate();
        let indices = fields.filter(|(_, field)| is_wanted(field.name())).map(|(index, _)| index);
        let columns = ProjectionMask::roots(builder.parquet_schema(), indices);
        builder.with_projection(columns).build()
    });
    let reader = reader.map_err(|cause| failure(&action, cause))?;
    Ok(reader.map(move |batch| batch.map_err(|cause| failure(&action, cause))))
}
