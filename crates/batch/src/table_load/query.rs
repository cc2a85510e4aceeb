//! Reads a table for people: its records, their versions, and the figures of its loads.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use systole_core::{Budget, Context, Error, Result};
use systole_runtime::sort::{Rank, SortPlan, Sorted, Sorter};

use super::columns::{self, AUDIT, FILEDATE, LOAD_SEQ, LOADED_AT, STATUS, TableColumn};
use super::entries::RowAddress;
use super::env::TableEnv;
use super::filedate::FileDate;
use super::history::{ControlField, Load};
use super::kind::ColumnType;
use super::row::{self, BREAK};
use super::settings::{LoadMode, TableTarget};
use super::stored::{StoredFile, StoredFiles};
use super::table::HistoryTable;
use super::{integrity, rules, source};

/// The audit columns that a history always shows.
const HISTORY_COLUMNS: [&str; 4] = [FILEDATE, "filename", STATUS, LOAD_SEQ];

/// What follows the key in the text that rows are sorted by: the load, whether the row is live, and its address.
const VERSION_BYTES: usize = 17;

/// Which rows are wanted.
pub struct TableQuery {
    /// Every version, and not only the live records.
    pub history: bool,
    /// Leaves out the loads of later dates.
    pub as_of: Option<FileDate>,
    /// The values of the key columns, as a line of CSV.
    pub key: Option<String>,
    /// With all audit columns.
    pub audit: bool,
}

/// Receives the result of a query.
pub trait ResultSink {
    /// Comes once, before any row.
    fn begin(&mut self, columns: &[TableColumn]) -> Result<()>;

    fn row(&mut self, cells: &[Option<&str>]) -> Result<()>;
}

/// The rows that a query has found.
pub struct QueryResult {
    shown: Vec<TableColumn>,
    sorted: Sorted,
    /// Whether only the latest version of each key counts.
    is_latest: bool,
}

/// Reads and sorts what the answer needs.
pub fn select(context: &Context, target: &TableTarget, query: &TableQuery) -> Result<QueryResult> {
    let env = TableEnv::new(context, target, &[])?;
    let table = integrity::open_with_warning(&env)?;
    let is_shown = |name: &str| query.audit || (query.history && HISTORY_COLUMNS.contains(&name));
    let audit = AUDIT.iter().filter(|(name, _)| is_shown(name)).map(|(name, kind)| TableColumn::new(name, *kind));
    let shown: Vec<_> = table.columns.iter().cloned().chain(audit).collect();
    let sorted = sort(&table, query, &shown)?;
    Ok(QueryResult { shown, sorted, is_latest: !query.history && table.rules.mode == LoadMode::Delta })
}

impl QueryResult {
    /// Gives the rows in the order of their keys as text, and then of their loads.
    pub fn give(self, context: &Context, sink: &mut dyn ResultSink) -> Result<()> {
        let Self { shown, sorted, is_latest } = self;
        sink.begin(&shown)?;
        let mut give = |row: &[u8]| {
            let cells = row.split(|byte| *byte == BREAK).map(|cell| std::str::from_utf8(row::text(cell)?).ok());
            context.check()?;
            sink.row(&cells.take(shown.len()).collect::<Vec<_>>())
        };
        if !is_latest {
            return sorted.merge(0, |_, record| give(record.own));
        }
        // The current key, and its latest version if that is live.
        let mut key = Vec::new();
        let mut live = None::<Vec<u8>>;
        sorted.merge(0, |_, record| {
            let (next, version) = record.shared.split_at(record.shared.len() - VERSION_BYTES);
            if key != next {
                if let Some(row) = live.take() {
                    give(&row)?;
                }
                next.clone_into(&mut key);
            }
            let has_key = next.iter().any(|byte| *byte != 0);
            live = (has_key && version[8] == 1).then(|| record.own.to_vec());
            Ok(())
        })?;
        live.map_or(Ok(()), |row| give(&row))
    }
}

fn sort(table: &HistoryTable<'_>, query: &TableQuery, shown: &[TableColumn]) -> Result<Sorted> {
    let mut loads: Vec<_> =
        table.history.loads.iter().filter(|it| query.as_of.is_none_or(|end| it.filedate <= end)).collect();
    if !query.history && table.rules.mode == LoadMode::Full {
        loads = loads.into_iter().max_by_key(|load| (load.filedate, load.seq)).into_iter().collect();
    }
    let folders: BTreeSet<_> = loads.iter().map(|load| rules::folder(&table.rules.partition(load.filedate))).collect();
    let files: Vec<_> =
        table.files.iter().filter(|it| folders.contains(&rules::folder(&it.partition))).cloned().collect();
    let loads: BTreeSet<_> = loads.iter().map(|load| load.seq).collect();

    let keys = table.key_columns(&columns::with_audit(&table.columns));
    let wanted_key = query.key.as_deref().map(|text| key(text, &keys)).transpose()?;
    let version = [TableColumn::new(LOAD_SEQ, ColumnType::Long), TableColumn::new(STATUS, ColumnType::String)];
    let columns = [shown, &keys, &version].concat();
    let runner = &table.env.runner;
    let seq_at = shown.len() + keys.len();
    let budget = Budget { memory: runner.bucket_memory(), ..runner.budget.clone() };
    let plan = SortPlan::new(&runner.context, &budget, 1, false, |a, b| a.shared.cmp(b.shared));
    let idle = Mutex::new(Vec::new());
    StoredFiles { table, files: &files }.scan("reading", |file, group| {
        let wanted = wanted_key.as_deref().map(|key| find(file, group, &keys, key)).transpose()?;
        if wanted.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        let mut sorter = idle.lock().pop().unwrap_or_else(|| Sorter::new(&plan));
        let mut order = Vec::new();
        let mut values = Vec::new();
        file.read(group, wanted.as_deref(), &columns, |at, row| {
            let seq = row.number(seq_at);
            if !loads.contains(&seq) {
                return Ok(());
            }
            // One is added to each byte, so that the break after a cell sorts before any text.
            row::join(&mut order, row.cells(shown.len()..seq_at));
            order.push(BREAK);
            for byte in &mut order {
                *byte = byte.wrapping_add(1);
            }
            order.extend(seq.to_be_bytes());
            order.push(u8::from(row.cell(seq_at + 1) != b"delete"));
            order.extend(at.0.to_be_bytes());
            let [major, minor] = [0, 1].map(|word| u64::from_be_bytes(order.as_chunks().0[word]));
            row::join(&mut values, row.cells(0..shown.len()));
            let id = sorter.share(None, &order);
            sorter.push(Rank { partition: 0, major, minor: minor as i64 ^ i64::MIN }, id, &values);
            sorter.make_room()
        })?;
        idle.lock().push(sorter);
        Ok(())
    })?;
    let mut sorters = idle.into_inner();
    let runs = sorters.iter().map(Sorter::runs_on_disk).sum();
    for sorter in &mut sorters {
        sorter.finish(runs)?;
    }
    Ok(Sorted::new(plan, sorters))
}

/// The cells of the key that `text` spells.
fn key(text: &str, keys: &[TableColumn]) -> Result<Vec<Vec<u8>>> {
    let cells = source::cells_of(text).filter(|cells| cells.len() == keys.len());
    cells.ok_or_else(|| match keys.iter().map(|key| key.name.as_str()).collect::<Vec<_>>().join(",") {
        names if names.is_empty() => Error::settings("--key: the table has no key"),
        names => Error::settings(format!("--key: expected the values of {names}, as a line of CSV")),
    })
}

/// The rows of a group that have this key. An empty cell stands for null and for the empty string.
fn find(file: &StoredFile, group: usize, keys: &[TableColumn], key: &[Vec<u8>]) -> Result<Vec<RowAddress>> {
    let mut found = Vec::new();
    file.read(group, None, keys, |at, row| {
        let texts = row.cells(0..keys.len()).map(|cell| row::text(cell).unwrap_or_default());
        if texts.eq(key.iter().map(Vec::as_slice)) {
            found.push(at);
        }
        Ok(())
    })?;
    Ok(found)
}

/// Gives a row of control figures for each load, with every field that any incoming record has had.
pub fn loads(context: &Context, target: &TableTarget, sink: &mut dyn ResultSink) -> Result<()> {
    let env = TableEnv::new(context, target, &[])?;
    let figures = |load: &Load| {
        let own = [
            ControlField::new(LOAD_SEQ, ColumnType::Long, load.seq),
            ControlField::new("filename", ColumnType::String, &load.filename),
            ControlField::new(FILEDATE, ColumnType::Long, load.filedate),
        ];
        let counts = load.counts.named().map(|(name, count)| ControlField::new(name, ColumnType::Long, count));
        let more = [
            ControlField::new(LOADED_AT, ColumnType::String, &load.loaded_at),
            ControlField::new("imported", ColumnType::Boolean, load.imported),
        ];
        own.into_iter().chain(counts).chain(more).chain(load.control.iter().cloned()).collect::<Vec<_>>()
    };
    let table = integrity::open_with_warning(&env)?;
    let records: Vec<_> = table.history.loads.iter().map(figures).collect();
    let field = |record: &[ControlField], name: &str| record.iter().position(|it| it.is(name));
    let mut columns: Vec<TableColumn> = Vec::new();
    for record in &records {
        for (_, figure) in record.iter().enumerate().filter(|(at, it)| field(record, &it.name) == Some(*at)) {
            match columns.iter_mut().find(|column| column.name.eq_ignore_ascii_case(&figure.name)) {
                Some(column) => column.kind = column.kind.merge(figure.kind),
                None => columns.push(TableColumn::new(&figure.name, figure.kind)),
            }
        }
    }
    sink.begin(&columns)?;
    for record in &records {
        let cells = columns.iter().map(|column| record[field(record, &column.name)?].value.as_deref());
        sink.row(&cells.collect::<Vec<_>>())?;
    }
    Ok(())
}
