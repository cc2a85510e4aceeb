//! Control figures: the record that comes with a snapshot, and the Avro file that goes out.

use std::fmt::Display;

use arrow_avro::compression::CompressionCodec;
use arrow_avro::writer::WriterBuilder;
use arrow_avro::writer::format::AvroOcfFormat;
use datafusion::arrow::array::{RecordBatch, StringArray};
use systole_core::{Error, Result};
use systole_sql::StoragePath;

use super::attempt::NewFile;
use super::env::TableEnv;
use super::filedate::FileDate;
use super::history::{ControlField, Load, LoadCounts};
use super::kind::ColumnType;
use super::layout::AuditValues;
use super::row::{self, Splitter};
use super::settings::{CsvDialect, LoadSettings};
use super::source::{LoadSource, PathHints, ReadOptions, RowScan, SourceFile};

const ROWS_PROCESSED: &str = "rowprocessed";

/// The names that the date of a record has had.
const DATES: [&str; 2] = ["filedate", "ctl_file_date"];

/// The limit on records. A source with more is probably data that was named by mistake.
const MAX_RECORDS: usize = 100_000;

/// The control record of a load that has no incoming one.
pub(super) fn own_record(audit_values: &AuditValues<'_>, filename: &str, read: u64) -> Vec<ControlField> {
    vec![
        ControlField::new(ROWS_PROCESSED, ColumnType::Long, read),
        ControlField::new("filedate", ColumnType::Long, audit_values.date),
        ControlField::new("filename", ColumnType::String, filename),
        ControlField::new("dateload", ColumnType::Long, FileDate::of_time(audit_values.now)),
    ]
}

pub(super) fn rows_processed(record: &[ControlField]) -> Option<u64> {
    value_of(record, ROWS_PROCESSED)?.parse().ok()
}

fn value_of<'a>(record: &'a [ControlField], name: &str) -> Option<&'a str> {
    record.iter().find(|figure| figure.is(name))?.value.as_deref()
}

/// Warns or fails, according to `on_count_mismatch`.
pub(super) fn mismatch(settings: &LoadSettings, what: impl Display) -> Result<()> {
    if settings.fail_on_mismatch {
        return Err(Error::failed(format!("{what}; to load it all the same, set `on_count_mismatch=warn`")));
    }
    tracing::warn!("{what}");
    Ok(())
}

/// The incoming records, each with its date if it names one.
pub(super) struct IncomingControl {
    place: StoragePath,
    pub(super) records: Vec<(Option<FileDate>, Vec<ControlField>)>,
}

impl IncomingControl {
    pub(super) fn read(env: &TableEnv, settings: &LoadSettings, place: &StoragePath) -> Result<Self> {
        let options = ReadOptions { runner: &env.runner, dialect: CsvDialect::default(), keys: &[], untyped: &[] };
        let outgoing = settings.control_target.as_ref();
        let source = LoadSource::open(options, &env.storage, place, outgoing.as_slice(), PathHints::default())?;
        let mut records = Vec::new();
        for split in &source.splits {
            let file = &source.files[split.file];
            file.rows(RowScan::all(&split.range), &mut |position, row| {
                let invalid = |cause: &str| file.error_at(&split.range, position, &cause);
                let record = record(file, row);
                if records.len() == MAX_RECORDS {
                    return Err(invalid("these are too many records to be control figures"));
                }
                if value_of(&record, ROWS_PROCESSED).is_some() && rows_processed(&record).is_none() {
                    return Err(invalid("`rowprocessed` is not a number of rows"));
                }
                let date = DATES.iter().find_map(|name| value_of(&record, name));
                let date =
                    date.map(|date| date.parse().map_err(|_| invalid("its filedate is no real date as yyyyMMdd")));
                records.push((date.transpose()?, record));
                Ok(())
            })?;
        }
        Ok(Self { place: place.clone(), records })
    }

    /// The records of one snapshot, merged. Records without a date count only with `is_only`, which says that this is
    /// the run's only new snapshot.
    pub(super) fn of(
        &self,
        settings: &LoadSettings,
        date: FileDate,
        is_only: bool,
    ) -> Result<Option<Vec<ControlField>>> {
        let own = self.records.iter().filter(|(named, _)| named.map_or(is_only, |named| named == date));
        let own: Vec<_> = own.map(|(_, record)| record).collect();
        let Some(mut merged) = own.first().map(|first| first.to_vec()) else {
            mismatch(settings, format_args!("{} has no control record for {date}", self.place))?;
            return Ok(None);
        };
        let sum = own.iter().filter_map(|record| rows_processed(record)).reduce(u64::saturating_add);
        if own.len() > 1
            && let Some(sum) = sum
            && let Some(figure) = merged.iter_mut().find(|it| it.is(ROWS_PROCESSED))
        {
            *figure = ControlField::new(&figure.name, ColumnType::Long, sum.min(i64::MAX as u64));
        }
        Ok(Some(merged))
    }
}

/// A row's fields under the names that they are written with, except for the counts that the load makes itself.
fn record(file: &SourceFile, row: &[u8]) -> Vec<ControlField> {
    let mut splitter = Splitter::default();
    let cells = splitter.split(row, file.fields.len());
    let figures = file.fields.iter().zip(&file.headings).enumerate().map(|(cell, (field, heading))| ControlField {
        name: heading.trim().to_owned(),
        kind: field.kind.unwrap_or(ColumnType::String),
        value: row::text(cells.get(cell)).map(|text| String::from_utf8_lossy(text).into_owned()),
    });
    let counted = LoadCounts::default().named();
    figures.filter(|it| !it.name.is_empty() && counted.iter().all(|(name, _)| !it.is(name))).collect()
}

/// Writes a load's figures into `folder`, and returns the file's path. An existing file is kept unless `replace` is
/// set.
pub(super) fn write(env: &TableEnv, folder: &StoragePath, load: &Load, replace: bool) -> Result<String> {
    let name = format!("ctrl_{}_{}_{}.avro", env.name(), load.filedate, load.seq);
    let store = env.storage.store(folder)?;
    let place = store.locate(&name);
    if !replace && store.get(&name)?.is_some() {
        return Ok(place);
    }
    let bytes = avro(load).map_err(|cause| Error::caused(format_args!("cannot write {place}"), &*cause))?;
    store.sweep(&|draft| draft == name)?;
    NewFile::begin(store, &name)?.finish(&bytes)?;
    Ok(place)
}

fn avro(load: &Load) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let mut columns: Vec<(String, _, _)> = Vec::new();
    for ControlField { name, kind, value } in load.figures() {
        // Avro allows a name only ASCII letters, `_`, and digits after the first.
        let mut name = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        let is_counted = |name: &str| load.counts.named().iter().any(|(count, _)| *count == name);
        let is_incoming = columns.len() < load.control.len();
        while name.starts_with(char::is_numeric)
            || columns.iter().any(|(other, ..)| *other == name)
            || (is_incoming && is_counted(&name))
        {
            name.insert(0, '_');
        }
        let is_null = value.is_none();
        columns.push((name, kind.parse(StringArray::from(vec![value]))?, is_null));
    }
    let batch = RecordBatch::try_from_iter_with_nullable(columns)?;
    let builder = WriterBuilder::new(batch.schema().as_ref().clone()).with_compression(Some(CompressionCodec::Snappy));
    let mut writer = builder.build::<_, AvroOcfFormat>(Vec::new())?;
    writer.write(&batch)?;
    writer.finish()?;
    Ok(writer.into_inner())
}
