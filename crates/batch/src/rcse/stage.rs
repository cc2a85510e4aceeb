//! The partitions of a stage table: `<table>/date=yyyy-MM-dd/`.
//!
//! A partition that is written here is one file, so that one rename replaces it, and then `_SUCCESS`.
//! The file's footer has the format's version and the regime that wrote it. A partition without
//! that file is taken for Spark's, and all its parts that are not empty are read.

use std::io::Write;

use datafusion::arrow::array::RecordBatch;
use jiff::civil::Date;
use systole_connectors::{FileSet, archive};
use systole_core::{Context, Error, Result};
use systole_sql::{SqlSession, Storage, StoragePath};

use systole_sql::parquet::{EncoderFactory, ParquetWriter, RowGroupEncoder};

use super::regime::Regime;
use super::settings::DaySettings;
use super::tables::StageTable;

const FILE: &str = "part-systole.parquet";
const VERSION: u32 = 1;
const VERSION_KEY: &str = "systole.rcse.version";
const REGIME_KEY: &str = "systole.rcse.regime";

/// The columns whose values seldom repeat.
pub(super) const UNIQUE: &[&str] = &["msisdn", "imsi"];

/// The files of one day of a table.
pub(super) struct StagePartition {
    pub date: Date,
    files: Vec<StoragePath>,
    is_ours: bool,
}

/// One table, as one regime sees it.
#[derive(Clone, Copy)]
pub(super) struct StageFolder<'a> {
    pub context: &'a Context,
    pub storage: &'a Storage,
    pub session: &'a SqlSession,
    pub day: &'a DaySettings,
    pub regime: Regime,
    pub table: StageTable,
}

impl StageFolder<'_> {
    /// The error for a partition that cannot be used, with what to do about it.
    pub(crate) fn unusable(&self, date: Date, fault: &str) -> Error {
        let table = self.table.name();
        let regime = self.table.writer().name();
        let folder = self.folder(date);
        Error::failed(format!("{table} of {date} {fault} ({folder}); run `{regime}` for {}", date.strftime("%Y%m%d")))
    }

    pub(crate) fn partition(&self, date: Date) -> Result<Option<StagePartition>> {
        let folder = self.folder(date);
        let store = self.storage.store(&folder)?;
        let mut files = archive::without_markers(store.list("")?);
        let is_ours = files.iter().any(|file| file.key == FILE);
        if is_ours && !FileSet::is_complete(&*store)? {
            return Err(self.unusable(date, "has no _SUCCESS, so the run that wrote it did not finish"));
        }
        files.retain(|file| !is_ours || file.key == FILE);
        if files.is_empty() {
            return Ok(None);
        }
        files.retain(|file| is_ours || file.size > 0);
        if files.is_empty() && !FileSet::is_complete(&*store)? {
            return Err(self.unusable(date, "has only empty parts and no _SUCCESS"));
        }
        let files = files.iter().map(|file| folder.join(&file.key)).collect();
        Ok(Some(StagePartition { date, files, is_ours }))
    }

    pub(crate) fn newest_before_today(&self) -> Result<Option<StagePartition>> {
        // Most days need no listing of the whole history.
        if let Some(yesterday) = self.partition(self.day.yesterday)? {
            return Ok(Some(yesterday));
        }
        let table = self.table.name();
        let root = self.root();
        let today = self.day.date;
        let files = archive::without_markers(self.storage.store(root)?.list("")?);
        if let Some(date) = files.iter().filter_map(|file| date_of(&file.key)).filter(|date| *date < today).max() {
            return self.partition(date);
        }
        match files.iter().find(|file| date_of(&file.key).is_none()) {
            None => tracing::info!("{table} starts anew: {root} has no day before {today}"),
            Some(file) => tracing::warn!(
                "{table} STARTS ANEW, without {}: only folders named date=yyyy-MM-dd are read",
                root.join(&file.key)
            ),
        }
        Ok(None)
    }

    /// Makes a partition a table of the step's session.
    pub(crate) fn open(&self, name: &str, partition: &StagePartition) -> Result<()> {
        let Self { session, storage, .. } = *self;
        let stored = format!("stored_{name}");
        if partition.files.is_empty() {
            return session.add_batch(name, RecordBatch::new_empty(self.table.schema()));
        }
        for file in &partition.files {
            self.check(file, partition.date)?;
        }
        session.add_parquet(&stored, storage, &partition.files, &self.table.schema())?;
        let columns = self.table.column_names().collect::<Vec<_>>().join(", ");
        let view = if self.table == StageTable::Software {
            format!("SELECT rcse_terminal_sw_id, upper(rcse_terminal_sw_desc) AS rcse_terminal_sw_desc FROM {stored}")
        } else if self.table.has_a_row_per_subscriber() && !partition.is_ours {
            // Spark repeats a subscriber for each row that a lookup matches. The greatest row is kept.
            let greatest = self.table.column_names().map(|column| format!("{column} DESC NULLS LAST"));
            let greatest = greatest.collect::<Vec<_>>().join(", ");
            let ranked = format!("SELECT *, row_number() OVER (PARTITION BY msisdn ORDER BY {greatest}) AS place");
            format!("SELECT {columns} FROM ({ranked} FROM {stored}) WHERE place = 1")
        } else {
            format!("SELECT * FROM {stored}")
        };
        session.add_view(name, &view)
    }

    /// Writes the day's partition with the rows that `fill` gives. It is not visible until it is committed.
    pub(crate) fn draft_rows(&self, fill: impl FnOnce(&mut RowGroupEncoder<'_>) -> Result<()>) -> Result<FileSet> {
        self.draft(|writer, encoders| {
            let mut rows = encoders.encoder(|group| writer.append(group));
            fill(&mut rows)?;
            rows.finish()
        })
    }

    /// Like [`Self::draft_rows`], with the row groups that `fill` appends.
    pub(crate) fn draft(
        &self,
        fill: impl FnOnce(&mut ParquetWriter<&mut (dyn Write + Send)>, &EncoderFactory) -> Result<()>,
    ) -> Result<FileSet> {
        let Self { context, storage, day, regime, .. } = *self;
        let folder = self.folder(day.date);
        let partition = FileSet::new(storage.store(&folder)?, &[FILE])?.exclusive();
        partition.write(FILE, |out| {
            let footer = [(VERSION_KEY, &*VERSION.to_string()), (REGIME_KEY, regime.name())];
            let name = folder.join(FILE).to_string();
            let (mut writer, encoders) = ParquetWriter::new(out, name, &self.table.schema(), UNIQUE, &footer)?;
            fill(&mut writer, &encoders)?;
            let rows = writer.finish()?;
            tracing::debug!("{} of {} has {rows} rows", self.table.name(), day.date);
            context.metrics().counter("stage_rows", "").add(rows);
            Ok(())
        })?;
        Ok(partition)
    }

    fn root(&self) -> &StoragePath {
        &self.day.stage[&self.table]
    }

    fn folder(&self, date: Date) -> StoragePath {
        self.root().join(&format!("date={date}"))
    }

    /// Fails unless a file has a known version, every column and the right writer. DataFusion would fill a missing
    /// column with nulls.
    fn check(&self, file: &StoragePath, date: Date) -> Result<()> {
        let schema = self.session.describe(self.storage, file)?;
        let footer = |key: &str| schema.metadata().get(key).map(String::as_str);
        if let Some(version) = footer(VERSION_KEY).filter(|it| it.parse().map_or(true, |it: u32| it > VERSION)) {
            let message = format!("{file} has format version {version}, but this release reads up to {VERSION}");
            return Err(Error::failed(message));
        }
        if let Some(column) = self.table.column_names().find(|column| schema.index_of(column).is_err()) {
            return Err(Error::failed(format!("{file} is no {} table: it has no column {column}", self.table.name())));
        }
        let Some(regime) = footer(REGIME_KEY).filter(|it| *it != self.table.writer().name()) else { return Ok(()) };
        // If `events` ran on an earlier day and `terminalD` ran again after it, that day's new terminals are gone.
        let clients = Self { table: StageTable::Client, ..*self };
        if date == self.day.date || clients.partition(date)?.is_some() {
            return Err(self.unusable(date, &format!("is as `{regime}` left it")));
        }
        Ok(())
    }
}

/// The day of the partition that holds a table's file.
fn date_of(key: &str) -> Option<Date> {
    let (text, _) = key.strip_prefix("date=")?.split_once('/')?;
    text.parse().ok().filter(|date: &Date| date.to_string() == text)
}
