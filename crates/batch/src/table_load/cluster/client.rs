//! Submits the remote tasks of a load, and collects their results.

use std::ops::Range;

use systole_core::Result;
use systole_runtime::exchange::{Cluster, TaskResults, TaskSet, channel, encode};
use systole_sql::cluster::ClusterClient;
use systole_sql::delta::DataFile;

use super::protocol::{LoadPlanSpec, LoadTaskKind, LoadTaskSpec, RowsToEncode, gaps};
use crate::table_load::classify::{self, RowChanges};
use crate::table_load::entries::{self, BucketsBuilder, RejectedRows};
use crate::table_load::output::Batcher;
use crate::table_load::plan::{LoadPlan, PartStats};
use crate::table_load::stored::StoredFiles;
use crate::table_load::write_tasks::WriteTask;

/// The most rows that one remote task encodes. Its spec lists each of them, and must stay small.
const TASK_ROWS: u64 = 4 << 20;

/// Like [`LoadPlan::count_rows`] or, given a seed and buckets, like `changes::fingerprint`.
pub(crate) fn read(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    fingerprints: Option<(u64, &BucketsBuilder<'_>)>,
) -> Result<(Vec<PartStats>, RejectedRows)> {
    let sizes: Vec<_> = (0..plan.snapshot.splits.len()).map(|part| plan.snapshot.size(part)).collect();
    let share = |parts: Range<usize>| {
        let work = LoadTaskKind::Read { first: parts.start, seed: fingerprints.map(|(seed, _)| seed) };
        encode(&LoadTaskSpec { slice: plan.snapshot.slice(parts), work })
    };
    let shares = cluster.share_out(&sizes).into_iter().map(share).collect::<Result<_>>()?;
    let returned = run(plan, cluster, "reading", shares, Default::default())?;
    if let Some((_, builder)) = fingerprints {
        let mut writer = builder.writer();
        for block in returned.messages(channel::output(0)) {
            plan.runner.context.check()?;
            entries::of_block(&block?).try_for_each(|entry| writer.push(entry.key_bucket(), entry))?;
        }
    }
    let mut part_stats = Vec::new();
    let mut rejected = RejectedRows::NONE;
    for note in returned.values::<(Vec<PartStats>, RejectedRows)>(channel::NOTES) {
        let (own, RejectedRows { count, first }) = note?;
        part_stats.extend(own);
        rejected.add(count, first);
    }
    Ok((part_stats, rejected))
}

/// Has executors encode every row of the write tasks of a full load.
pub(crate) fn encode_all(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    write_tasks: &[WriteTask],
) -> Result<TaskResults> {
    let rows = |task: usize| Ok(RowsToEncode::Full(write_tasks[task].units.len()));
    let shares = shares(plan, cluster, (write_tasks, write_tasks.len()), rows)?;
    run(plan, cluster, "encoding", shares, Default::default())
}

/// Has executors encode the write tasks of a delta load. The first `from_source` of them have rows of the snapshot, and
/// the rest have deletes.
pub(crate) fn encode_changes(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    (write_tasks, from_source): (&[WriteTask], usize),
    changes: &RowChanges<'_>,
    stored: StoredFiles<'_>,
    audit: &[Vec<u8>],
) -> Result<TaskResults> {
    let of_part = |part: &u64| {
        let wanted = classify::wanted(&changes.new.in_order(&[*part])?);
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

/// Gives `out` the rows of a write task that an executor has encoded.
pub(crate) fn splice(encoded: &TaskResults, task: usize, out: &mut Batcher<'_>) -> Result<()> {
    encoded.messages(channel::output(task)).try_for_each(|file| out.splice(file?))
}

fn shares(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    (write_tasks, from_source): (&[WriteTask], usize),
    rows: impl Fn(usize) -> Result<RowsToEncode>,
) -> Result<Vec<Vec<u8>>> {
    let all: u64 = write_tasks.iter().map(|task| task.rows).sum();
    let remote_tasks = cluster.tasks_for(0).max(all.div_ceil(TASK_ROWS) as usize);
    let numbers = Vec::from_iter(0..write_tasks.len());
    let share = |own: &[usize]| {
        let parts = own.iter().filter(|task| **task < from_source).flat_map(|task| &write_tasks[*task].units);
        let work = own.iter().map(|task| Ok((*task, rows(*task)?))).collect::<Result<_>>()?;
        let slice = plan.snapshot.slice(parts.map(|part| *part as usize));
        encode(&LoadTaskSpec { slice, work: LoadTaskKind::Encode(work) })
    };
    numbers.chunks(write_tasks.len().div_ceil(remote_tasks).max(1)).map(share).collect()
}

fn run(
    plan: &LoadPlan<'_>,
    cluster: &ClusterClient,
    stage: &'static str,
    shares: Vec<Vec<u8>>,
    deleting: (Vec<DataFile>, Vec<Vec<u8>>),
) -> Result<TaskResults> {
    let business = plan.business().to_vec();
    let evolution = plan.evolution.clone();
    let seq = plan.audit_values.seq;
    let now = plan.audit_values.now.as_millisecond();
    let keys = plan.rules.keys.clone();
    let step = encode(&LoadPlanSpec { business, evolution, keys, seq, now, deleting })?;
    let returned = cluster.run(TaskSet { step, shares, buckets: 0, stages: [stage; 2] })?;
    returned.count(&plan.runner.context)?;
    Ok(returned)
}
