//! The partitions of a stage table: `<table>/date=yyyy-MM-dd/`.
//!
//! A partition that is written here is one file, so that one rename replaces it, and then `_SUCCESS`.
//! The file's footer has the format's version and the regime that wrote it. A partition without
//! that file is taken for Spark's, and all its parts that are not empty are read.

use std::io::Write;

use datafusion::arrow::array::RecordBatch;
use jiff::civil::Date;
use systole_connectors::{FileSet, archive};
use systole_core::{Error, Result};
use systole_sql::StoragePath;
use systole_sql::parquet::{ParquetFormat, ParquetWriter, RowGroupEncoder};

use super::step::RegimeStep;
use super::tables::StageTable;

const FILE: &str = "part-systole.parquet";
const VERSION: u32 = 1;
const VERSION_KEY: &str = "systole.rcse.version";
const REGIME_KEY: &str = "systole.rcse.regime";

/// The columns whose values seldom repeat.
pub(super) const UNIQUE: &[&str] = &["msisdn", "imsi"];

/// The files of one day of a table.
pub(super) struct StagePartition {
    table: StageTable,
    date: Date,
    files: Vec<StoragePath>,
    is_ours: bool,
}

impl RegimeStep<'_> {
    /// Registers the day's partition of a table under the table's name.
    pub(crate) fn use_today(&self, table: StageTable) -> Result<()> {
        let partition = self.partition(table, self.day.date)?;
        self.open(table.name(), &partition.ok_or_else(|| self.unusable(table, self.day.date, "is missing"))?)
    }

    /// Registers what a table was before the day, as `old_` and its name: the newest earlier partition of a dimension,
    /// and yesterday's of any other. On the first day it has only its starting rows.
    pub(crate) fn use_old(&self, table: StageTable) -> Result<()> {
        let name = format!("old_{}", table.name());
        let Some(old) = self.newest_before_today(table)? else {
            let rows = systole_sql::batch_of(&table.schema(), table.first_row().into_iter());
            let rows = rows.map_err(|cause| systole_sql::failure("cannot start a table", cause))?;
            return self.session.add_batch(&name, rows);
        };
        if old.date != self.day.yesterday && table.first_row().is_none() {
            let fault = format!("is missing, and its last day is {}", old.date);
            return Err(self.unusable(table, self.day.yesterday, &fault));
        }
        self.open(&name, &old)
    }

    /// The error for a partition that cannot be used, with what to do about it.
    fn unusable(&self, table: StageTable, date: Date, fault: &str) -> Error {
        let folder = self.folder(table, date);
        let advice = format!("run `{}` for {}", table.writer().name(), date.strftime("%Y%m%d"));
        Error::failed(format!("{} of {date} {fault} ({folder}); {advice}", table.name()))
    }

    pub(crate) fn partition(&self, table: StageTable, date: Date) -> Result<Option<StagePartition>> {
        let folder = self.folder(table, date);
        let store = self.storage.store(&folder)?;
        let mut files = archive::without_markers(store.list("")?);
        let is_ours = files.iter().any(|file| file.key == FILE);
        if is_ours && !FileSet::is_complete(&*store)? {
            return Err(self.unusable(table, date, "has no _SUCCESS, so the run that wrote it did not finish"));
        }
        files.retain(|file| !is_ours || file.key == FILE);
        if files.is_empty() {
            return Ok(None);
        }
        files.retain(|file| is_ours || file.size > 0);
        if files.is_empty() && !FileSet::is_complete(&*store)? {
            return Err(self.unusable(table, date, "has only empty parts and no _SUCCESS"));
        }
        let files = files.iter().map(|file| folder.join(&file.key)).collect();
        Ok(Some(StagePartition { table, date, files, is_ours }))
    }

    fn newest_before_today(&self, table: StageTable) -> Result<Option<StagePartition>> {
        // Most days need no listing of the whole history.
        if let Some(yesterday) = self.partition(table, self.day.yesterday)? {
            return Ok(Some(yesterday));
        }
        let name = table.name();
        let root = &self.day.stage[&table];
        let today = self.day.date;
        let files = archive::without_markers(self.storage.store(root)?.list("")?);
        if let Some(date) = files.iter().filter_map(|file| date_of(&file.key)).filter(|date| *date < today).max() {
            return self.partition(table, date);
        }
        match files.iter().find(|file| date_of(&file.key).is_none()) {
            None => tracing::info!("{name} starts anew: {root} has no day before {today}"),
            Some(file) => tracing::warn!(
                "{name} STARTS ANEW, without {}: only folders named date=yyyy-MM-dd are read",
                root.join(&file.key)
            ),
        }
        Ok(None)
    }

    /// Makes a partition a table of the step's session.
    pub(crate) fn open(&self, name: &str, partition: &StagePartition) -> Result<()> {
        let session = &self.session;
        let table = partition.table;
        let stored = format!("stored_{name}");
        if partition.files.is_empty() {
            return session.add_batch(name, RecordBatch::new_empty(table.schema()));
        }
        for file in &partition.files {
            self.check(table, file, partition.date)?;
        }
        session.add_parquet(&stored, self.storage, &partition.files, &table.schema())?;
        let columns = table.column_names().collect::<Vec<_>>().join(", ");
        let view = if table == StageTable::Software {
            format!("SELECT rcse_terminal_sw_id, upper(rcse_terminal_sw_desc) AS rcse_terminal_sw_desc FROM {stored}")
        } else if table.has_a_row_per_subscriber() && !partition.is_ours {
            // Spark repeats a subscriber for each row that a lookup matches. The greatest row is kept.
            let greatest = table.column_names().map(|column| format!("{column} DESC NULLS LAST"));
            let greatest = greatest.collect::<Vec<_>>().join(", ");
            let ranked = format!("SELECT *, row_number() OVER (PARTITION BY msisdn ORDER BY {greatest}) AS place");
            format!("SELECT {columns} FROM ({ranked} FROM {stored}) WHERE place = 1")
        } else {
            format!("SELECT * FROM {stored}")
        };
        session.add_view(name, &view)
    }

    /// Writes the day's partition with the rows that `fill` gives. It is not visible until it is committed.
    pub(crate) fn draft_rows(
        &self,
        table: StageTable,
        fill: impl FnOnce(&mut RowGroupEncoder<'_>) -> Result<()>,
    ) -> Result<FileSet> {
        self.draft(table, |writer, format| {
            let mut rows = format.encoder(|group| writer.append(group));
            fill(&mut rows)?;
            rows.finish()
        })
    }

    /// Like [`Self::draft_rows`], with the row groups that `fill` appends.
    pub(crate) fn draft(
        &self,
        table: StageTable,
        fill: impl FnOnce(&mut ParquetWriter<&mut (dyn Write + Send)>, &ParquetFormat) -> Result<()>,
    ) -> Result<FileSet> {
        let folder = self.folder(table, self.day.date);
        let name = folder.join(FILE).to_string();
        let footer = [(VERSION_KEY, &*VERSION.to_string()), (REGIME_KEY, self.regime.name())];
        let format = ParquetFormat::new(&name, table.schema(), UNIQUE, &footer)?;
        let partition = FileSet::new(self.storage.store(&folder)?, &[FILE])?.exclusive();
        partition.write(FILE, |out| {
            let mut writer = format.writer(out, name)?;
            fill(&mut writer, &format)?;
            let rows = writer.rows;
            writer.finish()?;
            tracing::debug!("{} of {} has {rows} rows", table.name(), self.day.date);
            self.context.metrics().counter("stage_rows", "").add(rows);
            Ok(())
        })?;
        Ok(partition)
    }

    fn folder(&self, table: StageTable, date: Date) -> StoragePath {
        self.day.stage[&table].join(&format!("date={date}"))
    }

    /// Fails unless a file has a known version, every column and the right writer. DataFusion would fill a missing
    /// column with nulls.
    fn check(&self, table: StageTable, file: &StoragePath, date: Date) -> Result<()> {
        let schema = self.session.describe(self.storage, file)?;
        let footer = |key: &str| schema.metadata().get(key).map(String::as_str);
        if let Some(version) = footer(VERSION_KEY).filter(|it| it.parse().map_or(true, |it: u32| it > VERSION)) {
            let message = format!("{file} has format version {version}, but this release reads up to {VERSION}");
            return Err(Error::failed(message));
        }
        if let Some(column) = table.column_names().find(|column| schema.index_of(column).is_err()) {
            return Err(Error::failed(format!("{file} is no {} table: it has no column {column}", table.name())));
        }
        let Some(regime) = footer(REGIME_KEY).filter(|it| *it != table.writer().name()) else { return Ok(()) };
        // If `events` ran on an earlier day and `terminalD` ran again after it, that day's new terminals are gone.
        if date == self.day.date || self.partition(StageTable::Client, date)?.is_some() {
            return Err(self.unusable(table, date, &format!("is as `{regime}` left it")));
        }
        Ok(())
    }
}

/// The day of the partition that holds a table's file.
fn date_of(key: &str) -> Option<Date> {
    let (text, _) = key.strip_prefix("date=")?.split_once('/')?;
    text.parse().ok().filter(|date: &Date| date.to_string() == text)
}
