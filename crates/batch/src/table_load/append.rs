//! Writes the rows that a load appends: the last step before its commit.

use systole_core::{Counter, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::delta::DataFile;

use super::attempt::CommitAttempt;
use super::classify::{RowChanges, wanted};
use super::cluster::client;
use super::columns::{self, AUDIT, HASH, STATUS, TableColumn};
use super::entries::{BucketPool, Bucketed, Buckets, BucketsBuilder, RowAddress, RowEntry, STRETCH_BITS};
use super::kind::ColumnType;
use super::layout::RowLayout;
use super::output::{Batcher, PartitionWriter};
use super::plan::{self, LoadPlan, PartStats};
use super::row::{Cells, Recipe, Splitter};
use super::stored::StoredFiles;
use super::write_tasks::{self, RowRange, WriteTask};

/// The status of every row of a full load.
pub(super) const FULL: &str = "full";

/// Data files, each with its number of rows.
pub(super) type Files = Vec<(DataFile, u64)>;

/// Every row of the snapshot, with the `status` that it is given.
pub(super) fn all(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    part_stats: &[PartStats],
    status: impl Fn(usize, Cells<'_>) -> &'static str + Sync,
) -> Result<Files> {
    let write_tasks = plan.write_tasks(part_stats, |part| part_stats[part].rows);
    write(plan, attempt, &write_tasks, |task, _, out| {
        write_tasks[task].units.iter().try_for_each(|part| {
            let part = *part as usize;
            each_row(plan, part, None, |layout, cells| layout.write(cells, status(part, cells), out))
        })
    })
}

/// Like [`all`], for a full load whose rows are encoded on a cluster.
pub(super) fn all_on_cluster(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    attempt: &CommitAttempt<'_>,
    part_stats: &[PartStats],
) -> Result<Files> {
    let write_tasks = plan.write_tasks(part_stats, |part| part_stats[part].rows);
    let encoded = client::encode_all(plan, cluster, &write_tasks)?;
    write(plan, attempt, &write_tasks, |task, _, out| client::splice(&encoded, task, out))
}

/// The inserts and updates in the order of the source, and then the deletes. It also gives the
/// index's entries for the first two, by key, as if the new files followed the `stored` ones.
pub(super) fn changes<'r>(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    (changes, part_stats): (&RowChanges<'_>, &[PartStats]),
    stored: StoredFiles<'_>,
    pool: &'r BucketPool<'r>,
) -> Result<(Files, Buckets<'r>)> {
    let mut write_tasks = plan.write_tasks(part_stats, |part| changes.new.len(part as u64) as u64);
    let (from_source, each) = (write_tasks.len(), plan::row_bytes(part_stats));
    let stretch = |number| {
        let rows = changes.deleted.len(number) as u64;
        RowRange { number, rows, bytes: rows * each, cost: each << STRETCH_BITS }
    };
    write_tasks.extend(write_tasks::cut(plan.crew, changes.deleted.numbers().into_iter().map(stretch)));

    let (placed, audit, rank) =
        (BucketsBuilder::new(pool), plan.audit(part_stats), RowEntry::rank(plan.stamp.seq, true));
    let encode = |cluster| client::encode_changes(plan, cluster, (&write_tasks, from_source), changes, stored, &audit);
    let encoded = plan.cluster.map(encode).transpose()?;
    let files = write(plan, attempt, &write_tasks, |task, start, out| {
        let units = &write_tasks[task].units;
        if let Some(encoded) = &encoded {
            client::splice(encoded, task, out)?;
            if task >= from_source {
                return Ok(());
            }
        }
        if task >= from_source {
            let addresses: Vec<_> = changes.deleted.in_order(units)?.iter().map(|entry| entry.at).collect();
            return deletes(plan, stored, &addresses, &audit, out);
        }
        let (mut placed, mut next) =
            (placed.writer(), RowAddress::new(stored.files.len() + start.part(), start.position()));
        for part in units {
            let entries = changes.new.in_order(&[*part])?;
            if encoded.is_none() {
                new_rows(plan, *part as usize, &wanted(&entries), out)?;
            }
            for entry in entries {
                placed.push(entry.key_bucket(), RowEntry { rank, at: next, ..entry })?;
                next.0 += 1;
            }
        }
        Ok(())
    })?;
    Ok((files, placed.finish()?))
}

/// The [`wanted`] rows of one part, as inserts and updates.
pub(super) fn new_rows(plan: &LoadPlan<'_>, part: usize, wanted: &[(u64, bool)], out: &mut Batcher<'_>) -> Result<()> {
    let (positions, mut inserts): (Vec<_>, _) = (wanted.iter().map(|it| it.0).collect(), wanted.iter().map(|it| it.1));
    each_row(plan, part, Some(&positions), |layout, cells| {
        layout.write(cells, if inserts.next() == Some(true) { "insert" } else { "update" }, out)
    })
}

/// Stored rows once more, as deletes with this load's `audit` values.
pub(super) fn deletes(
    plan: &LoadPlan<'_>,
    stored: StoredFiles<'_>,
    addresses: &[RowAddress],
    audit: &[Vec<u8>],
    out: &mut Batcher<'_>,
) -> Result<()> {
    // The hash is half of a file, and need not be read where it is sure to come out the same.
    let loads = &stored.table.history.loads;
    let is_known = plan.rules.recipe == Recipe::Framed
        && plan.evolution.retyped.is_empty()
        && loads.iter().all(|load| !load.imported && load.evolution.retyped.is_empty());
    let (business, mut columns) = (plan.business().len(), plan.business().to_vec());
    columns.extend((!is_known).then(|| TableColumn::new(HASH, ColumnType::String)));
    let keys: Vec<_> = plan.rules.keys.iter().filter_map(|key| columns.iter().position(|it| it.name == *key)).collect();
    let [hash_at, status_at] = [HASH, STATUS].map(|name| columns::audit_position(AUDIT.len(), name));
    stored.fetch(addresses, &columns, |_, row| {
        let hash = is_known.then(|| Recipe::Framed.hash(keys.iter().map(|key| row.cell(*key))));
        let audit = audit.iter().enumerate().map(|(column, value)| match &hash {
            Some(hash) if column == hash_at => &hash[..],
            None if column == hash_at => row.cell(business),
            _ if column == status_at => &b"delete"[..],
            _ => &value[..],
        });
        out.push((0..business).map(|column| row.cell(column)).chain(audit))
    })
}

pub(super) fn each_row(
    plan: &LoadPlan<'_>,
    part: usize,
    wanted: Option<&[u64]>,
    mut visit: impl FnMut(&RowLayout, Cells<'_>) -> Result<()>,
) -> Result<()> {
    plan.crew.context.check()?;
    let (layout, mut splitter) = (plan.layout(part), Splitter::default());
    plan.rows(part, wanted, |_, row| visit(layout, layout.split(row, &mut splitter)))
}

fn write(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    write_tasks: &[WriteTask],
    fill: impl Fn(usize, RowAddress, &mut Batcher<'_>) -> Result<()> + Sync,
) -> Result<Files> {
    let rows: Vec<_> = write_tasks.iter().map(|task| task.rows).collect();
    let done: Counter = plan.crew.context.metrics().begin_stage("writing", "records", rows.iter().sum());
    let output = PartitionWriter { attempt, partition: &plan.rules.partition(plan.stamp.date), columns: &plan.columns };
    output.write(plan.crew, &rows, plan.stamp.settings.max_files, |task, start, out| {
        fill(task, start, out).map(|()| done.add(rows[task]))
    })
}
