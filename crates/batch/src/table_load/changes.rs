//! Finds what a snapshot changes: the first two steps of a delta load.

use parking_lot::Mutex;
use systole_core::{Error, Result};

use super::classify::{self, ChangeType, Comparison, RowChanges};
use super::cluster::client;
use super::entries::{
    BucketPool, Bucketed, Buckets, BucketsBuilder, KEY_BUCKETS, RejectedRows, RowAddress, RowEntry, STRETCH_BITS,
};
use super::history::LoadCounts;
use super::index::IndexWriter;
use super::layout::Scratch;
use super::plan::{self, LoadPlan, PartStats};

/// A snapshot's rows as entries, by key.
pub(super) struct KeyedSnapshot<'r> {
    entries: Buckets<'r>,
    rejected: u64,
}

/// Fingerprints every row. Fails if none is usable, unless that is allowed.
pub(super) fn read<'r>(
    plan: &LoadPlan<'_>,
    pool: &'r BucketPool<'r>,
    seed: u64,
) -> Result<(KeyedSnapshot<'r>, Vec<PartStats>)> {
    let builder = BucketsBuilder::new(pool);
    let (part_stats, RejectedRows { count: rejected, first }) = match plan.cluster {
        Some(cluster) => client::read(plan, cluster, Some((seed, &builder)))?,
        None => fingerprint(plan, &builder, seed)?,
    };
    if rejected > 0 {
        tracing::warn!("rows whose key is all null are rejected: {rejected}, the first at {}", plan.locate(first));
    }
    if plan::rows_in(&part_stats) == rejected && !plan.audit_values.settings.allow_empty {
        return Err(Error::failed(format!(
            "the snapshot of {} in {} has no usable rows, and would delete every record; if that is meant, set \
             `allow_empty=true`",
            plan.audit_values.date, plan.audit_values.settings.source
        )));
    }
    Ok((KeyedSnapshot { entries: builder.finish()?, rejected }, part_stats))
}

pub(super) fn fingerprint(
    plan: &LoadPlan<'_>,
    builder: &BucketsBuilder<'_>,
    seed: u64,
) -> Result<(Vec<PartStats>, RejectedRows)> {
    let rejected = Mutex::new(RejectedRows::NONE);
    let part_stats = plan.read(|part| {
        let layout = plan.layout(part);
        let mut writer = builder.writer();
        let rejected = &rejected;
        move |at: RowAddress, row: &[u8], scratch: &mut Scratch| {
            let Some(fingerprints) = layout.fingerprints(seed, row, scratch) else {
                rejected.lock().add(1, at);
                return Ok(());
            };
            let entry = RowEntry { fingerprints, rank: 0, at };
            writer.push(entry.key_bucket(), entry)
        }
    })?;
    Ok((part_stats, rejected.into_inner()))
}

/// Compares the snapshot with the `stored` versions. The entries of unchanged records go to `kept`.
pub(super) fn compare<'r>(
    plan: &LoadPlan<'_>,
    pool: &'r BucketPool<'r>,
    (snapshot, stored): (KeyedSnapshot<'r>, &dyn Bucketed),
    kept: Option<&IndexWriter<'_>>,
) -> Result<RowChanges<'r>> {
    let runner = plan.runner;
    let new = BucketsBuilder::new(pool);
    let deleted = BucketsBuilder::new(pool);
    let rows = |bucket: usize| snapshot.entries.len(bucket as u64) as u64;
    let keyed: u64 = (0..KEY_BUCKETS).map(rows).sum();
    let done = runner.context.metrics().begin_stage("comparing", "records", keyed);
    let comparisons = runner.map(KEY_BUCKETS, |task| {
        let bucket = task as u64;
        let mut new = new.writer();
        let mut deleted = deleted.writer();
        let mut open = Vec::new();
        let emit = |class: ChangeType, entry: RowEntry| match class {
            ChangeType::Unchanged => match kept {
                Some(kept) => kept.push(bucket, &mut open, &entry.to_bytes()),
                None => Ok(()),
            },
            ChangeType::Delete => deleted.push(entry.at.0 >> STRETCH_BITS, entry),
            ChangeType::Insert | ChangeType::Update => {
                new.push(entry.at.part() as u64, RowEntry { rank: class as u32, ..entry })
            }
        };
        let found = classify::bucket((&snapshot.entries, stored), bucket, runner.worker_memory() / 2, emit)?;
        if let Some(kept) = kept {
            kept.close(bucket, &mut open)?;
        }
        done.add(rows(task));
        Ok(found)
    })?;
    let found = comparisons.into_iter().fold(Comparison::default(), Comparison::plus);
    if let Some(first) = found.first_conflict {
        let what = format!("keys that occur in rows that differ: {}, one at {}", found.conflicts, plan.locate(first));
        if plan.audit_values.settings.fail_on_duplicate {
            return Err(Error::failed(format!("{what}; mend the source, or set `on_duplicate=last`")));
        }
        tracing::warn!("{what}; the last row of each is taken");
    }
    let [insert, update, delete, unchanged] = found.keys;
    let rejected = snapshot.rejected;
    let read = keyed + rejected;
    let counts = LoadCounts { read, insert, update, delete, unchanged, duplicate: found.duplicates, rejected };
    Ok(RowChanges { counts, new: new.finish()?, deleted: deleted.finish()? })
}
