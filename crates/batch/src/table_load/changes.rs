//! Finds what a snapshot changes: the first two steps of a delta load.

use parking_lot::Mutex;
use systole_core::{Error, Result};

use super::classify::{self, Class, Findings};
use super::entries::{Address, Bucketed, Buckets, Entry, Filling, KEY_BUCKETS, Room};
use super::layout::Scratch;
use super::ledger::Counts;
use super::plan::{self, Plan, Tally};
use super::{cluster, index};

/// The rows to be deleted are bucketed by stretches of their file, with this many bits of row number.
pub(super) const STRETCH_BITS: u32 = 16;

/// The number of rows whose key is all null, and the first of them.
pub(super) type Rejected = (u64, Address);
pub(super) const NONE_REJECTED: Rejected = (0, Address(u64::MAX));

/// A snapshot's rows as entries, by key.
pub(super) struct Keyed<'r> {
    entries: Buckets<'r>,
    rejected: u64,
}

/// The rows that a load appends.
pub(super) struct Changes<'r> {
    pub(super) counts: Counts,
    /// Inserts and updates, by the part of the snapshot. The rank of each is its [`Class`].
    pub(super) new: Buckets<'r>,
    /// By stretch.
    pub(super) deleted: Buckets<'r>,
}

/// Fingerprints every row. Fails if none is usable, unless that is allowed.
pub(super) fn read<'r>(plan: &Plan<'_>, room: &'r Room<'r>, seed: u64) -> Result<(Keyed<'r>, Vec<Tally>)> {
    let filling = Filling::new(room);
    let (tallies, (rejected, first)) = match plan.cluster {
        Some(client) => cluster::read(plan, client, Some((seed, &filling)))?,
        None => fingerprint(plan, &filling, seed)?,
    };
    if rejected > 0 {
        tracing::warn!("rows whose key is all null are rejected: {rejected}, the first at {}", plan.locate(first));
    }
    if plan::rows_in(&tallies) == rejected && !plan.stamp.settings.allow_empty {
        return Err(Error::failed(format!(
            "the snapshot of {} in {} has no usable rows, and would delete every record; if that is meant, set \
             `allow_empty=true`",
            plan.stamp.date, plan.stamp.settings.source
        )));
    }
    Ok((Keyed { entries: filling.finish()?, rejected }, tallies))
}

pub(super) fn fingerprint(plan: &Plan<'_>, filling: &Filling<'_>, seed: u64) -> Result<(Vec<Tally>, Rejected)> {
    let rejected = Mutex::new(NONE_REJECTED);
    let tallies = plan.read(|part| {
        let (layout, mut filler, rejected) = (plan.layout(part), filling.filler(), &rejected);
        move |at: Address, row: &[u8], scratch: &mut Scratch| {
            let Some(prints) = layout.prints(seed, row, scratch) else {
                let (count, first) = &mut *rejected.lock();
                (*count, *first) = (*count + 1, at.min(*first));
                return Ok(());
            };
            let entry = Entry { prints, rank: 0, at };
            filler.push(entry.key_bucket(), entry)
        }
    })?;
    Ok((tallies, rejected.into_inner()))
}

/// Sets the snapshot against the `stored` versions. The entries of unchanged records go to `kept`.
pub(super) fn compare<'r>(
    plan: &Plan<'_>,
    room: &'r Room<'r>,
    (snapshot, stored): (Keyed<'r>, &dyn Bucketed),
    kept: Option<&index::Writer<'_>>,
) -> Result<Changes<'r>> {
    let (crew, new, deleted) = (plan.crew, Filling::new(room), Filling::new(room));
    let rows = |bucket: usize| snapshot.entries.len(bucket as u64) as u64;
    let keyed: u64 = (0..KEY_BUCKETS).map(rows).sum();
    let done = crew.context.metrics().begin_stage("comparing", "records", keyed);
    let findings =
        crew.map(KEY_BUCKETS, |task| {
            let (bucket, mut new, mut deleted, mut open) = (task as u64, new.filler(), deleted.filler(), Vec::new());
            let found =
                classify::bucket((&snapshot.entries, stored), bucket, crew.worker_memory() / 2, |class, entry| {
                    match class {
                        Class::Unchanged => kept.map_or(Ok(()), |kept| kept.push(bucket, &mut open, &entry.to_bytes())),
                        Class::Delete => deleted.push(entry.at.0 >> STRETCH_BITS, entry),
                        Class::Insert | Class::Update => {
                            new.push(entry.at.part() as u64, Entry { rank: class as u32, ..entry })
                        }
                    }
                })?;
            kept.map_or(Ok(()), |kept| kept.close(bucket, &mut open))?;
            done.add(rows(task));
            Ok(found)
        })?;
    let found = findings.into_iter().fold(Findings::default(), Findings::plus);
    if let Some(first) = found.first_conflict {
        let what = format!("keys that occur in rows that differ: {}, one at {}", found.conflicts, plan.locate(first));
        if plan.stamp.settings.fail_on_duplicate {
            return Err(Error::failed(format!("{what}; mend the source, or set `on_duplicate=last`")));
        }
        tracing::warn!("{what}; the last row of each is taken");
    }
    let counts = Counts { read: keyed + snapshot.rejected, rejected: snapshot.rejected, ..found.counts };
    Ok(Changes { counts, new: new.finish()?, deleted: deleted.finish()? })
}
