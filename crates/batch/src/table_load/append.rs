//! Writes the rows that a load appends: the last step before its commit.

use systole_core::{Counter, Result};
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

/// Writes every row of the snapshot. `status` gives the `transaction_status` of each, except on a cluster, which
/// encodes only full loads.
pub(super) fn all(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    part_stats: &[PartStats],
    status: impl Fn(usize, Cells<'_>) -> &'static str + Sync,
) -> Result<Files> {
    let write_tasks = plan.write_tasks(part_stats, |part| part_stats[part].rows);
    if let Some(cluster) = plan.cluster {
        let encoded = client::encode_all(plan, cluster, &write_tasks)?;
        return write(plan, attempt, &write_tasks, |task, _, out| client::splice(&encoded, task, out));
    }
    write(plan, attempt, &write_tasks, |task, _, out| {
        for part in &write_tasks[task].units {
            let part = *part as usize;
            each_row(plan, part, None, |layout, cells| layout.write(cells, status(part, cells), out))?;
        }
        Ok(())
    })
}

/// Writes the inserts and updates in the order of the source, and then the deletes. Also returns the index entries of
/// the inserts and updates, by key. Their addresses count the new files after the `stored` ones.
pub(super) fn changes<'r>(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    (changes, part_stats): (&RowChanges<'_>, &[PartStats]),
    stored: StoredFiles<'_>,
    pool: &'r BucketPool<'r>,
) -> Result<(Files, Buckets<'r>)> {
    let mut write_tasks = plan.write_tasks(part_stats, |part| changes.new.len(part as u64) as u64);
    let from_source = write_tasks.len();
    let row_bytes = plan::row_bytes(part_stats);
    let stretch = |number| {
        let rows = changes.deleted.len(number) as u64;
        RowRange { number, rows, bytes: rows * row_bytes, cost: row_bytes << STRETCH_BITS }
    };
    write_tasks.extend(write_tasks::cut(plan.runner, changes.deleted.numbers().into_iter().map(stretch)));

    let placed = BucketsBuilder::new(pool);
    let audit = plan.audit(part_stats);
    let rank = RowEntry::rank(plan.audit_values.seq, true);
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
        let mut placed = placed.writer();
        let mut next = RowAddress::new(stored.files.len() + start.part(), start.position());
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

/// Writes the [`wanted`] rows of one part, as inserts and updates.
pub(super) fn new_rows(plan: &LoadPlan<'_>, part: usize, wanted: &[(u64, bool)], out: &mut Batcher<'_>) -> Result<()> {
    let positions: Vec<_> = wanted.iter().map(|(position, _)| *position).collect();
    let mut inserts = wanted.iter().map(|(_, is_insert)| *is_insert);
    each_row(plan, part, Some(&positions), |layout, cells| {
        layout.write(cells, if inserts.next() == Some(true) { "insert" } else { "update" }, out)
    })
}

/// Appends the stored rows at `addresses` again, as deletes with this load's `audit` values.
pub(super) fn deletes(
    plan: &LoadPlan<'_>,
    stored: StoredFiles<'_>,
    addresses: &[RowAddress],
    audit: &[Vec<u8>],
    out: &mut Batcher<'_>,
) -> Result<()> {
    // The hash column is half of a file's size. It is computed instead of read wherever that gives the stored value.
    let loads = &stored.table.history.loads;
    let is_known = plan.rules.recipe == Recipe::Framed
        && plan.evolution.retyped.is_empty()
        && loads.iter().all(|load| !load.imported && load.evolution.retyped.is_empty());
    let business = plan.business().len();
    let mut columns = plan.business().to_vec();
    if !is_known {
        columns.push(TableColumn::new(HASH, ColumnType::String));
    }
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
    plan.runner.context.check()?;
    let layout = plan.layout(part);
    let mut splitter = Splitter::default();
    plan.rows(part, wanted, |_, row| visit(layout, layout.split(row, &mut splitter)))
}

fn write(
    plan: &LoadPlan<'_>,
    attempt: &CommitAttempt<'_>,
    write_tasks: &[WriteTask],
    fill: impl Fn(usize, RowAddress, &mut Batcher<'_>) -> Result<()> + Sync,
) -> Result<Files> {
    let rows: Vec<_> = write_tasks.iter().map(|task| task.rows).collect();
    let done: Counter = plan.runner.context.metrics().begin_stage("writing", "records", rows.iter().sum());
    let partition = &plan.rules.partition(plan.audit_values.date);
    let output = PartitionWriter { attempt, partition, columns: &plan.columns };
    output.write(plan.runner, &rows, plan.audit_values.settings.max_files, |task, start, out| {
        fill(task, start, out)?;
        done.add(rows[task]);
        Ok(())
    })
}
