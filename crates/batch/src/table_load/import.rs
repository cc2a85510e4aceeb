//! Takes over the history that the Spark job left: each of its dates becomes a load, in one commit.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_core::{Error, Result};

use super::append;
use super::attempt::CommitAttempt;
use super::columns::{self, FILEDATE, HASH, LOADED_AT, STATUS};
use super::entries::RowAddress;
use super::history::LoadCounts;
use super::layout::{AuditValues, Scratch};
use super::plan::{self, LoadPlan};
use super::row::{self, Cells};
use super::settings::{LoadMode, LoadSettings};
use super::source::{LoadSource, SourceFile, SourceSnapshot};
use super::table::{HistoryTable, Revision};

/// The names that a later version of the Spark job has for audit columns. The partition columns among them are derived
/// from the date again.
const RENAMED: [(&str, &str); 6] = [
    ("ctl_file_date", FILEDATE),
    ("ctl_file_name", "filename"),
    ("ctl_ts", LOADED_AT),
    ("ctl_year", "year"),
    ("ctl_month", "month"),
    ("ctl_day", "day"),
];

/// The values of `transaction_status`. Counts are kept in this order.
const STATUSES: [&str; 4] = ["full", "insert", "update", "delete"];

/// The stored hash is checked in this many rows of each split.
const SAMPLE: usize = 100;

/// Pairs of an audit column's name in the history and its name in the table.
fn other_names(settings: &LoadSettings) -> impl Iterator<Item = (&str, &str)> {
    let hash = settings.hash_column.as_deref().filter(|name| *name != HASH);
    hash.map(|name| (name, HASH)).into_iter().chain(RENAMED)
}

/// Whether a file has this audit column under another name. A column of this name is then the source's own.
pub(super) fn has_under_other_name(file: &SourceFile, settings: &LoadSettings, name: &str) -> bool {
    other_names(settings).any(|(old, new)| new == name && file.position(old).is_some())
}

/// Gives the audit columns their names in the table. Call it after the source's own columns have been renamed.
pub(super) fn rename(source: &mut LoadSource, settings: &LoadSettings) {
    for file in &mut source.files {
        for (old, new) in other_names(settings) {
            if let (Some(cell), None) = (file.position(old), file.position(new)) {
                file.fields[cell].name = new.to_owned();
            }
        }
    }
}

/// Makes one revision of all snapshots. `writes` is false in a dry run.
pub(super) fn prepare<'a>(
    (table, attempt): (&HistoryTable<'_>, &CommitAttempt<'_>),
    snapshots: &[SourceSnapshot<'_>],
    audit_values: impl Fn(&SourceSnapshot<'_>, u64) -> AuditValues<'a>,
    writes: bool,
) -> Result<Revision> {
    // Every file gets the types that the table ends with.
    let fields = snapshots.first().into_iter().flat_map(|it| &it.source.files).flat_map(|file| &file.fields);
    let (columns, _) = columns::evolve(&[], fields);
    let mut revision = Revision { columns, added: Vec::new(), removed: Vec::new(), loads: Vec::new() };
    let first_hash_mismatch = Mutex::new(None);
    for (snapshot, seq) in snapshots.iter().zip(1..) {
        let evolved = columns::evolve(&revision.columns, snapshot.fields());
        let plan = &LoadPlan::new(&table.env.runner, &table.rules, snapshot, audit_values(snapshot, seq), evolved);
        let counts = &STATUSES.map(|_| AtomicU64::new(0));
        let first_hash_mismatch = &first_hash_mismatch;
        let cell_of_status = |part: usize| snapshot.source.files[snapshot.file(part)].position(STATUS);
        let status_cells: Vec<_> = (0..snapshot.splits.len()).map(cell_of_status).collect();
        let status_of = |part: usize, cells: Cells<'_>| status(table.rules.mode, cells.at(status_cells[part]));
        let hash_at = columns::audit_position(plan.columns.len(), HASH);
        let part_stats = plan.read(|part| {
            let layout = plan.layout(part);
            let mut seen = 0;
            move |at: RowAddress, row: &[u8], scratch: &mut Scratch| {
                let cells = layout.split(row, &mut scratch.splitter);
                let status = status_of(part, cells)
                    .map_err(|it| Error::failed(format!("cannot import {}: {it}", plan.locate(at))))?;
                counts[status].fetch_add(1, Relaxed);
                seen += 1;
                let stored = layout.value(Some(cells), hash_at);
                if seen <= SAMPLE && !stored.is_empty() && layout.hash(cells).is_some_and(|own| own != *stored) {
                    first_hash_mismatch.lock().get_or_insert_with(|| plan.locate(at));
                }
                Ok(())
            }
        })?;
        if writes {
            let status = |part: usize, cells: Cells<'_>| STATUSES[status_of(part, cells).unwrap_or_default()];
            revision.added.extend(append::all(plan, attempt, &part_stats, status)?);
        }
        let [full, insert, update, delete] = counts.each_ref().map(|count| count.load(Relaxed));
        let counts = LoadCounts {
            read: plan::rows_in(&part_stats) - delete,
            insert: full + insert,
            update,
            delete,
            ..LoadCounts::default()
        };
        revision.loads.push(plan.record(&attempt.tag, &part_stats, counts));
    }
    if let Some(place) = first_hash_mismatch.into_inner() {
        tracing::warn!(
            "the hash_id of {place} is not the one that `keys` and `hash` give. It is kept, but check both: the table \
             follows records by `keys`"
        );
    }
    if let Some(snapshot) = snapshots.first() {
        snapshot.source.confirm_unchanged()?;
    }
    Ok(revision)
}

/// Which of [`STATUSES`] a cell holds.
fn status(mode: LoadMode, cell: &[u8]) -> Result<usize, String> {
    match (STATUSES.iter().position(|status| status.as_bytes().eq_ignore_ascii_case(cell)), mode) {
        (Some(known @ 0), _) | (Some(known), LoadMode::Delta) => Ok(known),
        (None, LoadMode::Full) if cell.is_empty() => Ok(0),
        (Some(_), LoadMode::Full) => {
            Err(format!("its {STATUS} is {}, so this is no history of full loads; check `mode`", row::shown(cell)))
        }
        (None, _) => Err(format!("its {STATUS} is {}; expected one of {}", row::shown(cell), STATUSES.join(", "))),
    }
}
