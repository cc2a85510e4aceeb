//! Control figures: the record that comes with a snapshot, and the Avro file that goes out.

use std::fmt::Display;

use arrow_avro::compression::CompressionCodec;
use arrow_avro::writer::WriterBuilder;
use arrow_avro::writer::format::AvroOcfFormat;
use datafusion::arrow::array::{RecordBatch, StringArray};
use serde::{Deserialize, Serialize};
use systole_core::{Error, Result};
use systole_sql::StoragePath;

use super::attempt::NewFile;
use super::filedate::FileDate;
use super::kind::Kind;
use super::layout::Stamp;
use super::ledger::{Counts, Load};
use super::row::{self, Splitter};
use super::settings::{Dialect, Settings};
use super::source::{File, Reading, Source};
use super::table::Site;

const ROWS_PROCESSED: &str = "rowprocessed";

/// The names that the date of a record has had.
const DATES: [&str; 2] = ["filedate", "ctl_file_date"];

/// More records than this are data, and not figures about it.
const MOST_RECORDS: usize = 100_000;

/// One field of a control record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Figure {
    pub(super) name: String,
    pub(super) kind: Kind,
    pub(super) value: Option<String>,
}

impl Figure {
    pub(super) fn new(name: &str, kind: Kind, value: impl Display) -> Self {
        Self { name: name.to_owned(), kind, value: Some(value.to_string()) }
    }

    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

/// What stands in for an incoming record.
pub(super) fn own_record(stamp: &Stamp<'_>, filename: &str, read: u64) -> Vec<Figure> {
    vec![
        Figure::new(ROWS_PROCESSED, Kind::Long, read),
        Figure::new("filedate", Kind::Long, stamp.date),
        Figure::new("filename", Kind::String, filename),
        Figure::new("dateload", Kind::Long, FileDate::of_time(stamp.now)),
    ]
}

pub(super) fn rows_processed(record: &[Figure]) -> Option<u64> {
    value_of(record, ROWS_PROCESSED)?.parse().ok()
}

fn value_of<'a>(record: &'a [Figure], name: &str) -> Option<&'a str> {
    record.iter().find(|figure| figure.is(name))?.value.as_deref()
}

/// Warns or fails, as `on_count_mismatch` has it.
pub(super) fn mismatch(settings: &Settings, what: impl Display) -> Result<()> {
    if settings.fail_on_mismatch {
        return Err(Error::failed(format!("{what}; to load it all the same, set `on_count_mismatch=warn`")));
    }
    tracing::warn!("{what}");
    Ok(())
}

/// The incoming records, each with its date if it names one.
pub(super) struct Incoming {
    place: StoragePath,
    pub(super) records: Vec<(Option<FileDate>, Vec<Figure>)>,
}

impl Incoming {
    /// `own` is where the outgoing figures are.
    pub(super) fn read(site: &Site, place: &StoragePath, own: Option<&StoragePath>) -> Result<Self> {
        let reading = Reading { crew: &site.crew, dialect: Dialect::default(), keys: &[], untyped: &[] };
        let (source, mut records) = (Source::open(reading, &site.storage, place, own.as_slice())?, Vec::new());
        for split in 0..source.splits.len() {
            let file = &source.files[source.splits[split].file];
            source.rows(split, |position, row| {
                let flawed =
                    |cause: &str| Error::failed(format!("cannot read {}: {cause}", source.locate(split, position)));
                let record = record(file, row);
                if records.len() == MOST_RECORDS {
                    return Err(flawed("these are too many records to be control figures"));
                }
                if value_of(&record, ROWS_PROCESSED).is_some() && rows_processed(&record).is_none() {
                    return Err(flawed("`rowprocessed` is not a number of rows"));
                }
                let date = DATES.iter().find_map(|name| value_of(&record, name));
                let date =
                    date.map(|date| date.parse().map_err(|_| flawed("its filedate is no real date as yyyyMMdd")));
                records.push((date.transpose()?, record));
                Ok(())
            })?;
        }
        Ok(Self { place: place.clone(), records })
    }

    /// The records of one snapshot, merged. Those without a date count if it `is_only` new one of the run.
    pub(super) fn of(&self, settings: &Settings, date: FileDate, is_only: bool) -> Result<Option<Vec<Figure>>> {
        let own = self.records.iter().filter(|(named, _)| named.map_or(is_only, |named| named == date));
        let own: Vec<_> = own.map(|(_, record)| record).collect();
        let Some(mut merged) = own.first().map(|first| first.to_vec()) else {
            return mismatch(settings, format_args!("{} has no control record for {date}", self.place)).map(|()| None);
        };
        let sum = own.iter().filter_map(|record| rows_processed(record)).reduce(u64::saturating_add);
        if let (Some(sum), Some(figure), 2..) = (sum, merged.iter_mut().find(|it| it.is(ROWS_PROCESSED)), own.len()) {
            *figure = Figure::new(&figure.name, Kind::Long, sum.min(i64::MAX as u64));
        }
        Ok(Some(merged))
    }
}

/// A row's fields under the names that they are written with, but for those that the load counts itself.
fn record(file: &File, row: &[u8]) -> Vec<Figure> {
    let mut splitter = Splitter::default();
    let cells = splitter.split(row, file.fields.len());
    let figures = file.fields.iter().zip(&file.headings).enumerate().map(|(cell, (field, heading))| Figure {
        name: heading.trim().to_owned(),
        kind: field.kind.unwrap_or(Kind::String),
        value: row::text(cells.get(cell)).map(|text| String::from_utf8_lossy(text).into_owned()),
    });
    let counted = Counts::default().named();
    figures.filter(|it| !it.name.is_empty() && counted.iter().all(|(name, _)| !it.is(name))).collect()
}

/// Writes a load's figures into `folder`, and says where. A file that is there stays unless it is to `replace` it.
pub(super) fn write(site: &Site, folder: &StoragePath, load: &Load, replace: bool) -> Result<String> {
    let name = format!("ctrl_{}_{}_{}.avro", site.name(), load.filedate, load.seq);
    let store = site.storage.store(folder)?;
    let place = store.locate(&name);
    if !replace && store.get(&name)?.is_some() {
        return Ok(place);
    }
    let bytes = avro(load).map_err(|cause| Error::caused(format_args!("cannot write {place}"), &*cause))?;
    store.sweep(&|draft| draft == name)?;
    NewFile::begin(store, &name)?.finish(&bytes).map(|_| place)
}

fn avro(load: &Load) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
    let mut columns: Vec<(String, _, _)> = Vec::new();
    for Figure { name, kind, value } in load.figures() {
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
