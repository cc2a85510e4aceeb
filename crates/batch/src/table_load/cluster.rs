//! A load on a cluster. Tasks do the two steps that go through rows: they send home an entry for each row of the
//! snapshot, and later the row groups of those that are appended. The process that has started the load compares
//! the entries, joins the row groups into files, and commits.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use systole_config::Properties;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::{
    Cluster, MessageSender, RemoteTask, TaskInput, TaskResults, TaskSet, channel, decode, encode,
};
use systole_sql::cluster::ClusterClient;
use systole_sql::delta::DataFile;

use super::append::{self, Files};
use super::attempt::CommitAttempt;
use super::changes::{self, NONE_REJECTED, Rejected, RowChanges};
use super::columns::{Evolution, TableColumn};
use super::entries::{self, BucketPool, Bucketed, BucketsBuilder, KEY_BUCKETS, RowAddress, RowEntry};
use super::layout::AuditValues;
use super::output::{self, Batcher};
use super::plan::{LoadPlan, PartStats};
use super::row::Recipe;
use super::settings::LoadSettings;
use super::source::{ReadOptions, SnapshotSlice};
use super::stored::StoredFiles;
use super::table::HistoryTable;
use super::write_tasks::WriteTask;

/// Entries are sent this many at a time.
const MESSAGE_ENTRIES: usize = 4096;

/// The most rows that a task is told of, since its share names each.
const TASK_ROWS: u64 = 4 << 20;

/// What every task is told: the [`LoadPlan`] of the whole snapshot.
#[derive(Serialize, Deserialize)]
struct LoadPlanSpec {
    /// Names and types.
    columns: Vec<(String, String)>,
    compared: Vec<(String, String)>,
    evolution: Evolution,
    /// By their names in the table, which a new table does not have yet.
    keys: Vec<String>,
    seq: u64,
    now: i64,
    /// The table's files, in the order that addresses count them, and the audit cells of a delete.
    deleting: (Vec<DataFile>, Vec<Vec<u8>>),
}

#[derive(Serialize, Deserialize)]
enum LoadTaskKind {
    /// Counts rows and, given a seed, fingerprints them. `first` is the snapshot's number of the first part.
    Read { first: usize, seed: Option<u64> },
    /// Encodes pieces, each under its number.
    Encode(Vec<(usize, RowsToEncode)>),
}

/// What one task is told.
#[derive(Serialize, Deserialize)]
struct LoadTaskSpec {
    #[serde(rename = "portion")]
    slice: SnapshotSlice,
    /// For each file of the portion, the names that its fields have in the table.
    field_names: Vec<Vec<String>>,
    work: LoadTaskKind,
}

/// The encoded share of these parts, which are in order.
fn share_of(plan: &LoadPlan<'_>, parts: &[usize], work: LoadTaskKind) -> Result<Vec<u8>> {
    let snapshot = plan.snapshot;
    let mut files: Vec<_> = parts.iter().map(|part| snapshot.file(*part)).collect();
    files.dedup();
    let names = |file: usize| snapshot.source.files[file].fields.iter().map(|field| field.name.clone()).collect();
    let field_names = files.into_iter().map(names).collect();
    encode(&LoadTaskSpec { slice: snapshot.slice(parts.iter().copied()), field_names, work })
}

/// The rows of a piece. It takes its parts from the portion, in turn. Rising numbers are sent as their [`gaps`].
#[derive(Serialize, Deserialize)]
enum RowsToEncode {
    /// All those of this many parts.
    Full(usize),
    /// For each part, twice the position of each row, and one more for an insert.
    New(Vec<Vec<u64>>),
    /// Addresses in the table.
    Deleted(Vec<u64>),
}

/// Like [`LoadPlan::count_rows`] or, given a seed and buckets, like [`changes::fingerprint`].
pub(super) fn read(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    fingerprints: Option<(u64, &BucketsBuilder<'_>)>,
) -> Result<(Vec<PartStats>, Rejected)> {
    let sizes: Vec<_> = (0..plan.snapshot.splits.len()).map(|part| plan.snapshot.size(part)).collect();
    let share = |parts: Range<usize>| {
        let work = LoadTaskKind::Read { first: parts.start, seed: fingerprints.map(|(seed, _)| seed) };
        share_of(plan, &Vec::from_iter(parts), work)
    };
    let shares = cluster.share_out(&sizes).into_iter().map(share).collect::<Result<_>>()?;
    let returned = run(plan, cluster, "reading", shares, Default::default())?;
    if let Some((_, builder)) = fingerprints {
        let mut writer = builder.writer();
        for block in returned.messages(channel::output(0)) {
            plan.crew.context.check()?;
            entries::of_block(&block?).try_for_each(|entry| writer.push(entry.key_bucket(), entry))?;
        }
    }
    let (mut part_stats, (mut rejected, mut first)) = (Vec::new(), NONE_REJECTED);
    for note in returned.values::<(Vec<PartStats>, u64, u64)>(channel::NOTES) {
        let (own, count, at) = note?;
        part_stats.extend(own);
        (rejected, first) = (rejected + count, first.min(RowAddress(at)));
    }
    Ok((part_stats, (rejected, first)))
}

/// Like [`append::all`], for a full load.
pub(super) fn append_all(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    attempt: &CommitAttempt<'_>,
    part_stats: &[PartStats],
) -> Result<Files> {
    let write_tasks = plan.write_tasks(part_stats, |part| part_stats[part].rows);
    let shares = shares(plan, cluster, (&write_tasks, write_tasks.len()), |task| {
        Ok(RowsToEncode::Full(write_tasks[task].units.len()))
    })?;
    let encoded = run(plan, cluster, "encoding", shares, Default::default())?;
    append::write(plan, attempt, &write_tasks, |task, _, out| splice(&encoded, task, out))
}

/// Has the pieces of [`append::changes`] encoded. The first `from_source` are of the snapshot, and the rest deletes.
pub(super) fn encode_changes(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    (write_tasks, from_source): (&[WriteTask], usize),
    changes: &RowChanges<'_>,
    stored: StoredFiles<'_>,
    audit: &[Vec<u8>],
) -> Result<TaskResults> {
    let of_part = |part: &u64| {
        let wanted = append::wanted(&changes.new.in_order(&[*part])?);
        Ok(gaps(wanted.into_iter().map(|(position, is_insert)| position << 1 | u64::from(is_insert))))
    };
    let shares = shares(plan, cluster, (write_tasks, from_source), |task| match &write_tasks[task].units {
        parts if task < from_source => parts.iter().map(of_part).collect::<Result<_>>().map(RowsToEncode::New),
        stretches => {
            Ok(RowsToEncode::Deleted(gaps(changes.deleted.in_order(stretches)?.iter().map(|entry| entry.at.0))))
        }
    })?;
    run(plan, cluster, "encoding", shares, (stored.files.to_vec(), audit.to_vec()))
}

/// Gives `out` the rows of a piece that a task has encoded.
pub(super) fn splice(encoded: &TaskResults, task: usize, out: &mut Batcher<'_>) -> Result<()> {
    encoded.messages(channel::output(task)).try_for_each(|file| out.splice(file?))
}

fn shares(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    (write_tasks, from_source): (&[WriteTask], usize),
    rows: impl Fn(usize) -> Result<RowsToEncode>,
) -> Result<Vec<Vec<u8>>> {
    let all: u64 = write_tasks.iter().map(|task| task.rows).sum();
    let tasks = cluster.tasks_for(0).max(all.div_ceil(TASK_ROWS) as usize);
    let numbers = Vec::from_iter(0..write_tasks.len());
    let share = |own: &[usize]| {
        let parts = own.iter().filter(|task| **task < from_source).flat_map(|task| &write_tasks[*task].units);
        let work = own.iter().map(|task| Ok((*task, rows(*task)?))).collect::<Result<_>>()?;
        share_of(plan, &Vec::from_iter(parts.map(|part| *part as usize)), LoadTaskKind::Encode(work))
    };
    numbers.chunks(write_tasks.len().div_ceil(tasks).max(1)).map(share).collect()
}

fn run(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    stage: &'static str,
    shares: Vec<Vec<u8>>,
    deleting: (Vec<DataFile>, Vec<Vec<u8>>),
) -> Result<TaskResults> {
    let [columns, compared] = [&plan.columns, &plan.compared]
        .map(|columns| columns.iter().map(|column| (column.name.clone(), column.kind.to_string())).collect());
    let (evolution, seq, now) = (plan.evolution.clone(), plan.stamp.seq, plan.stamp.now.as_millisecond());
    let keys = plan.rules.keys.clone();
    let step = encode(&LoadPlanSpec { columns, compared, evolution, keys, seq, now, deleting })?;
    let returned = cluster.run(TaskSet { step, shares, buckets: 0, stages: [stage; 2] })?;
    returned.count(&plan.crew.context).map(|()| returned)
}

/// Does one task, on an executor.
pub fn work(context: &Context, properties: &Properties<'_>, remote_task: RemoteTask<'_>) -> Result<()> {
    let TaskInput::Share(share) = remote_task.input else { return Err(Error::failed("a load has no buckets")) };
    let step: LoadPlanSpec = decode(remote_task.step)?;
    let LoadTaskSpec { slice, field_names, work } = decode(&share)?;
    let settings = LoadSettings::read(properties, 1)?;
    let env = super::run::env(context, &settings)?;
    // If another writer has changed it meanwhile, the commit will fail.
    let mut table = HistoryTable::open_for(&env, &settings.requested, Recipe::Framed)?;
    let untyped = &table.history.columns_of_first_reader(&table.columns);
    let options = ReadOptions { crew: &env.crew, dialect: settings.dialect, keys: &table.key_headings(), untyped };
    let mut source = slice.open(options, env.storage.store(&settings.source)?)?;
    for (file, names) in source.files.iter_mut().zip(field_names) {
        for (field, name) in file.fields.iter_mut().zip(names) {
            field.name = name;
        }
    }
    table.rules.keys = step.keys;
    let snapshot = slice.snapshot(&source);
    let now = jiff::Timestamp::from_millisecond(step.now).unwrap_or_default();
    let stamp = AuditValues { settings: &settings, date: snapshot.date, seq: step.seq, now, is_import: false };
    let columns = (columns_of(step.columns)?, columns_of(step.compared)?, step.evolution);
    let plan = LoadPlan::with_columns(&env.crew, &table.rules, &snapshot, stamp, columns);
    match work {
        LoadTaskKind::Read { seed: None, .. } => {
            remote_task.sender.send_value(&(plan.count_rows()?, 0, NONE_REJECTED.1.0))
        }
        LoadTaskKind::Read { first, seed: Some(seed) } => send_entries(&plan, (first, seed), &remote_task.sender),
        LoadTaskKind::Encode(write_tasks) => {
            let (stored, mut parts) = (StoredFiles { table: &table, files: &step.deleting.0 }, 0..);
            write_tasks.into_iter().try_for_each(|(task, rows)| {
                let fill = |out: &mut Batcher<'_>| fill(&plan, rows, &mut parts, (stored, &step.deleting.1), out);
                output::encode(plan.crew, &plan.columns, fill, |file| {
                    remote_task.sender.on_channel(channel::output(task)).send(None, file)
                })
            })
        }
    }
}

fn columns_of(columns: Vec<(String, String)>) -> Result<Vec<TableColumn>> {
    columns
        .into_iter()
        .map(|(name, kind)| Ok(TableColumn { name, kind: kind.parse().map_err(Error::failed)? }))
        .collect()
}

fn send_entries(plan: &LoadPlan<'_>, (first, seed): (usize, u64), sender: &MessageSender) -> Result<()> {
    let pool = BucketPool::new(plan.crew);
    let builder = BucketsBuilder::new(&pool);
    let (part_stats, (rejected, at)) = changes::fingerprint(plan, &builder, seed)?;
    let in_snapshot = |at: RowAddress| RowAddress::new(first + at.part(), at.position());
    let (buckets, mut open) = (builder.finish()?, Vec::new());
    let send = |open: &mut Vec<u8>| sender.on_channel(channel::output(0)).send(None, std::mem::take(open));
    for bucket in 0..KEY_BUCKETS as u64 {
        buckets.blocks(bucket, &mut |block| {
            open.extend(entries::of_block(block).flat_map(|it| RowEntry { at: in_snapshot(it.at), ..it }.to_bytes()));
            if open.len() >= MESSAGE_ENTRIES * RowEntry::BYTES { send(&mut open) } else { Ok(()) }
        })?;
    }
    send(&mut open)?;
    sender.send_value(&(part_stats, rejected, if rejected > 0 { in_snapshot(at).0 } else { at.0 }))
}

fn fill(
    plan: &LoadPlan<'_>,
    rows: RowsToEncode,
    parts: &mut impl Iterator<Item = usize>,
    (stored, audit): (StoredFiles<'_>, &[Vec<u8>]),
    out: &mut Batcher<'_>,
) -> Result<()> {
    match rows {
        RowsToEncode::Full(count) => parts.take(count).try_for_each(|part| {
            append::each_row(plan, part, None, |layout, cells| layout.write(cells, append::FULL, out))
        }),
        RowsToEncode::New(all) => all.into_iter().zip(parts).try_for_each(|(gaps, part)| {
            let wanted: Vec<_> = sums(gaps).map(|number| (number >> 1, number & 1 == 1)).collect();
            append::new_rows(plan, part, &wanted, out)
        }),
        RowsToEncode::Deleted(gaps) => {
            append::deletes(plan, stored, &Vec::from_iter(sums(gaps).map(RowAddress)), audit, out)
        }
    }
}

/// The distance of each number from the one before it.
fn gaps(rising: impl Iterator<Item = u64>) -> Vec<u64> {
    rising.scan(0, |last, number| Some(number - std::mem::replace(last, number))).collect()
}

fn sums(gaps: Vec<u64>) -> impl Iterator<Item = u64> {
    gaps.into_iter().scan(0, |sum, gap| {
        *sum += gap;
        Some(*sum)
    })
}
