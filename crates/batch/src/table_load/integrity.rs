//! Checks that a table still holds all that its loads have committed.
//!
//! If the latest commit is lost, a [`CommitReceipt`] is ahead of the load history. If an earlier one is lost, the
//! history has its load but the partition lacks its rows. Compaction, checkpoints and vacuum change neither.

use std::collections::{BTreeMap, BTreeSet};

use systole_core::{Error, Result};
use systole_sql::delta::DataFile;

use super::attempt::load_of;
use super::env::TableEnv;
use super::history::{Load, LoadHistory};
use super::receipt::CommitReceipt;
use super::rules::{self, TableRules};
use super::table::HistoryTable;

/// How often a table is opened again because another writer committed during the check.
const RETRIES: usize = 5;

/// The number of rows in each partition, by its folder.
pub(super) type RowCounts = BTreeMap<String, u64>;

/// What a table should hold, and how it differs from that.
pub(super) struct Inspection {
    /// The latest receipt, unless there is none that continues the table's loads.
    pub(super) receipt: Option<CommitReceipt>,
    /// The load history, with any loads that the Delta log has lost.
    pub(super) history: LoadHistory,
    pub(super) expected: RowCounts,
    /// None if the table is intact.
    pub(super) damage: Option<String>,
}

/// Opens a table, and inspects it.
pub(super) fn inspect<'a>(open: impl Fn() -> Result<HistoryTable<'a>>) -> Result<(HistoryTable<'a>, Inspection)> {
    let mut retries = 0;
    loop {
        let table = open()?;
        let inspection = Inspection::of(&table);
        // A load that commits between the reading of the log and that of the receipts looks like a lost one.
        let is_whole = inspection.as_ref().is_ok_and(|it| it.damage.is_none());
        if is_whole || retries == RETRIES || !table.log.has_moved_on()? {
            return Ok((table, inspection?));
        }
        retries += 1;
    }
}

/// Opens a table that is to be written, and fails unless it is intact.
pub(super) fn open_intact<'a>(open: impl Fn() -> Result<HistoryTable<'a>>) -> Result<HistoryTable<'a>> {
    let (mut table, inspection) = inspect(open)?;
    if let Some(damage) = &inspection.damage {
        return Err(Error::failed(describe(&table, damage)));
    }
    table.has_receipt = inspection.receipt.is_some_and(|receipt| receipt.seq + 1 == table.next_seq());
    Ok(table)
}

/// Opens a table that is only read, and warns unless it is intact.
pub(super) fn open_with_warning(env: &TableEnv) -> Result<HistoryTable<'_>> {
    let (table, inspection) = inspect(|| HistoryTable::open(env))?;
    if let Some(damage) = &inspection.damage {
        tracing::warn!("{}", describe(&table, damage));
    }
    Ok(table)
}

fn describe(table: &HistoryTable<'_>, damage: &str) -> String {
    let place = &table.env.place;
    if table.history.loads.is_empty() {
        return format!("{place} has no Delta log, but {damage}; restore `_delta_log`, or choose an empty folder");
    }
    format!(
        "the table {place} has lost a commit, or another engine has changed its rows: {damage}. An engine that \
         commits without a conditional put, as Spark does on S3, can overwrite a load's commit. Do not vacuum the \
         table; run `systole table repair {place}`, which restores what the loads committed"
    )
}

impl Inspection {
    fn of(table: &HistoryTable<'_>) -> Result<Self> {
        let is_ahead = |receipt: &CommitReceipt| receipt.seq >= table.next_seq();
        let mut receipts = CommitReceipt::read_all(table.env)?.into_iter();
        let receipt = receipts.rfind(|receipt| is_ahead(receipt) || receipt.is_in(&table.history));
        let history = match receipt.as_ref().filter(|receipt| is_ahead(receipt)) {
            Some(receipt) => table.history_of(&receipt.description)?,
            None => table.history.clone(),
        };
        let expected = expected_rows(&table.rules, receipt.as_ref(), &history.loads);
        let damage = match history.loads.get(table.history.loads.len()..).unwrap_or_default() {
            [] => difference(&expected, &row_counts(&table.counted_files()?))
                .or_else(|| replaced_file(receipt.as_ref()?, &table.files)),
            lost => Some(format!("{} committed, and the log no longer has that commit", names_of(lost))),
        };
        Ok(Self { receipt, history, expected, damage })
    }
}

/// Such as `load 2 of 20240102 (assets.csv)`.
pub(super) fn names_of(loads: &[Load]) -> String {
    let name = |load: &Load| format!("load {} of {} ({})", load.seq, load.filedate, load.filename.escape_debug());
    loads.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// The rows of the receipt, and those of the loads after it.
fn expected_rows(rules: &TableRules, receipt: Option<&CommitReceipt>, loads: &[Load]) -> RowCounts {
    let mut counts = receipt.map(|receipt| row_counts(&receipt.files)).unwrap_or_default();
    for load in loads.iter().filter(|load| receipt.is_none_or(|receipt| load.seq > receipt.seq)) {
        *counts.entry(rules::folder(&rules.partition(load.filedate))).or_default() += load.counts.appended();
    }
    counts
}

fn row_counts(files: &[(DataFile, u64)]) -> RowCounts {
    let mut counts = RowCounts::new();
    for (file, rows) in files {
        *counts.entry(rules::folder(&file.partition)).or_default() += rows;
    }
    counts
}

/// Describes a file that a change of type has replaced, and that is part of the table again.
fn replaced_file(receipt: &CommitReceipt, files: &[DataFile]) -> Option<String> {
    let known: BTreeSet<_> = receipt.files.iter().map(|(file, _)| &file.path).collect();
    let is_earlier = |file: &&DataFile| load_of(&file.path).is_some_and(|seq| seq <= receipt.seq);
    let file = files.iter().filter(is_earlier).find(|file| !known.contains(&file.path))?;
    Some(format!("it has {}, which a load had replaced", file.path))
}

/// Describes the first partition that has other than the expected number of rows.
fn difference(expected: &RowCounts, actual: &RowCounts) -> Option<String> {
    expected.keys().chain(actual.keys()).find_map(|folder| {
        let [expected, actual] = [expected, actual].map(|counts| counts.get(folder).copied().unwrap_or(0));
        (expected != actual).then(|| format!("{folder} has {actual} rows, but its loads committed {expected}"))
    })
}
