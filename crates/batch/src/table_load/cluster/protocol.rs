//! What the process that runs a load sends to its remote tasks.

use serde::{Deserialize, Serialize};
use systole_sql::delta::DataFile;

use crate::table_load::columns::{Evolution, TableColumn};
use crate::table_load::source::SnapshotSlice;

/// What every task is told: the [`LoadPlan`] of the whole snapshot.
#[derive(Serialize, Deserialize)]
pub(super) struct LoadPlanSpec {
    pub(super) business: Vec<TableColumn>,
    pub(super) evolution: Evolution,
    /// The key columns, by their names in the table. They are sent because a new table has not stored them yet.
    pub(super) keys: Vec<String>,
    pub(super) seq: u64,
    pub(super) now: i64,
    /// The table's files, in the order that addresses count them, and the audit cells of a delete.
    pub(super) deleting: (Vec<DataFile>, Vec<Vec<u8>>),
}

/// What one task is told.
#[derive(Serialize, Deserialize)]
pub(super) struct LoadTaskSpec {
    pub(super) slice: SnapshotSlice,
    pub(super) work: LoadTaskKind,
}

#[derive(Serialize, Deserialize)]
pub(super) enum LoadTaskKind {
    /// Counts rows and, given a seed, fingerprints them. `first` is the snapshot's number of the first part.
    Read { first: usize, seed: Option<u64> },
    /// Encodes write tasks, each under its number.
    Encode(Vec<(usize, RowsToEncode)>),
}

/// The rows of a write task. Each task takes the next parts of the slice. Rising numbers are sent as their [`gaps`].
#[derive(Serialize, Deserialize)]
pub(super) enum RowsToEncode {
    /// All rows of this many parts.
    Full(usize),
    /// For each part, twice the position of each row, and one more for an insert.
    New(Vec<Vec<u64>>),
    /// Addresses in the table.
    Deleted(Vec<u64>),
}

/// The distance of each number from the one before it.
pub(super) fn gaps(rising: impl Iterator<Item = u64>) -> Vec<u64> {
    rising.scan(0, |last, number| Some(number - std::mem::replace(last, number))).collect()
}

pub(super) fn sums(gaps: Vec<u64>) -> impl Iterator<Item = u64> {
    gaps.into_iter().scan(0, |sum, gap| {
        *sum += gap;
        Some(*sum)
    })
}
