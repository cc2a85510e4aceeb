//! How one snapshot maps to the table's columns, and the pass that reads all its rows.

use std::collections::BTreeMap;

use systole_core::{Error, Result};
use systole_sql::cluster::ClusterClient;

use super::columns::{self, AUDIT, Evolution, TableColumn};
use super::control;
use super::entries::RowAddress;
use super::history::{Load, LoadCounts, READER};
use super::layout::{AuditValues, RowLayout, Scratch};
use super::row::{self, Splitter};
use super::rules::TableRules;
use super::source::SourceSnapshot;
use super::tasks::TaskRunner;
use super::write_tasks::{self, RowRange, WriteTask};

/// About what the audit columns add to a row.
const AUDIT_BYTES: u64 = 200;

pub(super) struct LoadPlan<'a> {
    pub(super) runner: &'a TaskRunner,
    pub(super) rules: &'a TableRules,
    pub(super) snapshot: &'a SourceSnapshot<'a>,
    pub(super) audit_values: AuditValues<'a>,
    /// The table's business and audit columns after the load.
    pub(super) columns: Vec<TableColumn>,
    /// The business columns that the snapshot has, in the table's order.
    pub(super) compared: Vec<TableColumn>,
    pub(super) evolution: Evolution,
    /// The cluster that reads and encodes the rows. None if this process does.
    pub(super) cluster: Option<&'a ClusterClient>,
    /// The layout of each file, by its number.
    layouts: BTreeMap<usize, RowLayout>,
}

/// What one part of a snapshot holds.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(super) struct PartStats {
    pub(super) rows: u64,
    bytes: u64,
    first_row: Option<Vec<u8>>,
}

impl<'a> LoadPlan<'a> {
    /// `business` and `evolution` are what [`columns::evolve`] gives for the whole snapshot, even if this is a slice.
    pub(super) fn new(
        runner: &'a TaskRunner,
        rules: &'a TableRules,
        snapshot: &'a SourceSnapshot<'a>,
        audit_values: AuditValues<'a>,
        (business, evolution): (Vec<TableColumn>, Evolution),
    ) -> Self {
        let columns = columns::with_audit(&business);
        let compared: Vec<_> = business.into_iter().filter(|it| !evolution.missing.contains(&it.name)).collect();
        let source = snapshot.source;
        let layout = |file: usize| {
            RowLayout::new(&source.files[file], source.name(file), rules, &columns, &compared, &audit_values)
        };
        let layouts = snapshot.files.iter().map(|file| (*file, layout(*file))).collect();
        Self { runner, rules, snapshot, audit_values, columns, compared, evolution, cluster: None, layouts }
    }

    pub(super) fn business(&self) -> &[TableColumn] {
        &self.columns[..self.columns.len() - AUDIT.len()]
    }

    pub(super) fn layout(&self, part: usize) -> &RowLayout {
        &self.layouts[&self.snapshot.file(part)]
    }

    /// Gives the rows of a part, all or the `wanted` ones, with the text that their values have in the table.
    pub(super) fn rows(
        &self,
        part: usize,
        wanted: Option<&[u64]>,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let layout = self.layout(part);
        let mut buffer = Vec::new();
        self.snapshot
            .rows(part, wanted, &layout.wide, |position, row| visit(position, layout.rescale(row, &mut buffer)))
    }

    /// Reads every row, so that any bad one is found before something is written. `begin` is called for each part, and
    /// returns the visitor of its rows.
    pub(super) fn read<V>(&self, begin: impl Fn(usize) -> V + Sync) -> Result<Vec<PartStats>>
    where
        V: FnMut(RowAddress, &[u8], &mut Scratch) -> Result<()>,
    {
        let snapshot = self.snapshot;
        let parts = self.snapshot.splits.len();
        let done =
            self.runner.context.metrics().begin_stage("reading", "bytes", (0..parts).map(|it| snapshot.size(it)).sum());
        self.runner.map(parts, |part| {
            let layout = self.layout(part);
            let mut visit = begin(part);
            let mut stats = PartStats::default();
            let mut scratch = Scratch::default();
            self.rows(part, None, |position, row| {
                if let Some(cell) = layout.unchecked_timestamp {
                    let timestamp = scratch.splitter.split(row, cell + 1).get(cell);
                    self.check_timestamp(RowAddress::new(part, position), timestamp)?;
                }
                stats.first_row.get_or_insert_with(|| row.to_vec());
                stats.rows += 1;
                stats.bytes += row.len() as u64;
                visit(RowAddress::new(part, position), row, &mut scratch)
            })?;
            done.add(snapshot.size(part));
            Ok(stats)
        })
    }

    /// Reads every row, only to count them.
    pub(super) fn count_rows(&self) -> Result<Vec<PartStats>> {
        self.read(|_| |_: RowAddress, _: &[u8], _: &mut Scratch| Ok(()))
    }

    fn check_timestamp(&self, at: RowAddress, cell: &[u8]) -> Result<()> {
        if cell.is_empty() || std::str::from_utf8(cell).is_ok_and(|text| text.parse::<i64>().is_ok()) {
            return Ok(());
        }
        Err(Error::failed(format!(
            "cannot read {}: `timestamp` is {}, but that is the audit column for the day of ingestion, as yyyyMMdd; \
             if it is the source's own, set `audit_columns` without it",
            self.locate(at),
            row::masked(cell)
        )))
    }

    /// Where a row is, for people.
    pub(super) fn locate(&self, at: RowAddress) -> String {
        self.snapshot.locate(at.part(), at.position())
    }

    /// Cuts the parts into write tasks. `wanted` gives the number of rows to write of each part.
    pub(super) fn write_tasks(&self, part_stats: &[PartStats], wanted: impl Fn(usize) -> u64) -> Vec<WriteTask> {
        let unit = |(part, stats): (usize, &PartStats)| {
            let rows = wanted(part);
            let bytes = rows * row_bytes(std::slice::from_ref(stats));
            RowRange { number: part as u64, rows, bytes, cost: self.snapshot.size(part) + bytes }
        };
        write_tasks::cut(self.runner, part_stats.iter().enumerate().map(unit))
    }

    /// The cells of the audit columns that stand for the whole load: those of its first row.
    pub(super) fn audit(&self, part_stats: &[PartStats]) -> Vec<Vec<u8>> {
        let first =
            part_stats.iter().enumerate().find_map(|(part, it)| Some((self.layout(part), it.first_row.as_ref()?)));
        let mut splitter = Splitter::default();
        let (layout, cells) = match first {
            Some((layout, row)) => (Some(layout), Some(layout.split(row, &mut splitter))),
            None => (self.layouts.values().next(), None),
        };
        let value = |column| layout.map_or(row::NULL, |layout| layout.value(cells, column)).to_vec();
        (self.business().len()..self.columns.len()).map(value).collect()
    }

    /// The entry for the load history, with a control record that the load makes itself.
    pub(super) fn record(&self, attempt: &str, part_stats: &[PartStats], counts: LoadCounts) -> Load {
        let filename = self.audit(part_stats).swap_remove(columns::audit_position(AUDIT.len(), "filename"));
        let filename = String::from_utf8_lossy(row::text(&filename).unwrap_or_default()).into_owned();
        Load {
            seq: self.audit_values.seq,
            filedate: self.audit_values.date,
            control: control::own_record(&self.audit_values, &filename, counts.read),
            filename,
            digest: self.snapshot.digest(),
            attempt: attempt.to_owned(),
            loaded_at: self.audit_values.time(),
            imported: self.audit_values.is_import,
            counts,
            evolution: self.evolution.clone(),
            reader: READER,
        }
    }
}

pub(super) fn rows_in(part_stats: &[PartStats]) -> u64 {
    part_stats.iter().map(|stats| stats.rows).sum()
}

/// The mean size that these rows have in the table.
pub(super) fn row_bytes(part_stats: &[PartStats]) -> u64 {
    AUDIT_BYTES + part_stats.iter().map(|stats| stats.bytes).sum::<u64>() / rows_in(part_stats).max(1)
}
