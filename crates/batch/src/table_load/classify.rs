//! Compares a snapshot with the current versions, one bucket of keys at a time.

use hashbrown::HashTable;
use systole_core::Result;

use super::entries::{self, Bucketed, Buckets, Fingerprints, RowAddress, RowEntry};
use super::history::LoadCounts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ChangeType {
    Insert,
    Update,
    Delete,
    Unchanged,
}

impl ChangeType {
    /// The change type of a key, given its values in the snapshot and those of its live version.
    #[inline]
    fn of<T: PartialEq>(snapshot: Option<T>, live: Option<T>) -> Option<Self> {
        Some(match (snapshot, live) {
            (Some(_), None) => Self::Insert,
            (Some(new), Some(old)) if new == old => Self::Unchanged,
            (Some(_), Some(_)) => Self::Update,
            (None, Some(_)) => Self::Delete,
            (None, None) => return None,
        })
    }
}

/// What the tasks of a comparison have found.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Comparison {
    /// The keys of each [`ChangeType`].
    pub(super) keys: [u64; 4],
    /// Rows whose key an earlier row has too.
    pub(super) duplicates: u64,
    /// Keys whose rows in the snapshot differ from one another.
    pub(super) conflicts: u64,
    /// The lowest address among the last rows of those keys.
    pub(super) first_conflict: Option<RowAddress>,
}

impl Comparison {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            keys: std::array::from_fn(|class| self.keys[class] + other.keys[class]),
            duplicates: self.duplicates + other.duplicates,
            conflicts: self.conflicts + other.conflicts,
            first_conflict: self.first_conflict.into_iter().chain(other.first_conflict).min(),
        }
    }
}

/// A row of a key. Its rank is 0 if there is none.
#[derive(Clone, Copy, Default)]
struct RowVersion {
    values: [u32; 3],
    rank: u32,
    at: RowAddress,
}

/// The rank of a snapshot's row says whether all rows of its key agree.
const AGREED: u32 = 1;
const CONFLICTING: u32 = 2;

struct KeyVersions {
    key: [u64; 2],
    new: RowVersion,
    old: RowVersion,
}

/// Gives each key of a bucket to `emit`, with its change type and an entry. For an insert or an update that is the
/// snapshot's entry, and otherwise the table's. If the keys do not fit in `memory`, the bucket is read in several
/// rounds.
pub(super) fn bucket(
    (snapshot, stored): (&dyn Bucketed, &dyn Bucketed),
    bucket: u64,
    memory: usize,
    mut emit: impl FnMut(ChangeType, RowEntry) -> Result<()>,
) -> Result<Comparison> {
    let entries = snapshot.len(bucket) + stored.len(bucket);
    let rounds = (2 * entries * size_of::<KeyVersions>()).div_ceil(memory).next_power_of_two();
    let mut slots = HashTable::<KeyVersions>::with_capacity(snapshot.len(bucket).max(stored.len(bucket) / 2) / rounds);
    let mut found = Comparison::default();
    for round in 0..rounds {
        let is_due = |entry: &RowEntry| (entry.fingerprints.key[1] >> 32) as usize & (rounds - 1) == round;
        entries::visit(snapshot, bucket, |entry| {
            if is_due(&entry) {
                let new = &mut slot(&mut slots, entry.fingerprints.key).new;
                let values = entry.fingerprints.values;
                let is_duplicate = new.rank != 0;
                if is_duplicate {
                    found.duplicates += 1;
                }
                new.rank = if is_duplicate && new.values != values { CONFLICTING } else { new.rank.max(AGREED) };
                if entry.at >= new.at {
                    new.values = values;
                    new.at = entry.at;
                }
            }
        })?;
        entries::visit(stored, bucket, |entry| {
            if is_due(&entry) {
                let old = &mut slot(&mut slots, entry.fingerprints.key).old;
                if (entry.rank, entry.at) > (old.rank, old.at) {
                    *old = RowVersion { values: entry.fingerprints.values, rank: entry.rank, at: entry.at };
                }
            }
        })?;
        for KeyVersions { key, new, old } in slots.drain() {
            if new.rank == CONFLICTING {
                found = found.plus(Comparison { conflicts: 1, first_conflict: Some(new.at), ..Comparison::default() });
            }
            let snapshot_values = (new.rank != 0).then_some(new.values);
            let live_values = (old.rank % 2 == 1).then_some(old.values);
            let Some(class) = ChangeType::of(snapshot_values, live_values) else { continue };
            let RowVersion { values, rank, at } = match class {
                ChangeType::Insert | ChangeType::Update => new,
                ChangeType::Delete | ChangeType::Unchanged => old,
            };
            found.keys[class as usize] += 1;
            emit(class, RowEntry { fingerprints: Fingerprints { key, values }, rank, at })?;
        }
    }
    Ok(found)
}

#[inline]
fn slot(slots: &mut HashTable<KeyVersions>, key: [u64; 2]) -> &mut KeyVersions {
    let entry = slots.entry(key[0], |slot| slot.key == key, |slot| slot.key[0]);
    entry.or_insert_with(|| KeyVersions { key, new: RowVersion::default(), old: RowVersion::default() }).into_mut()
}

/// The rows that a load appends.
pub(super) struct RowChanges<'r> {
    pub(super) counts: LoadCounts,
    /// Inserts and updates, by the part of the snapshot. The rank of each is its [`ChangeType`].
    pub(super) new: Buckets<'r>,
    /// Deletes, by the stretch of a stored file; see [`entries::STRETCH_BITS`].
    pub(super) deleted: Buckets<'r>,
}

/// The position of each entry's row, and whether it is an insert.
pub(super) fn wanted(entries: &[RowEntry]) -> Vec<(u64, bool)> {
    entries.iter().map(|entry| (entry.at.position(), entry.rank == ChangeType::Insert as u32)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::table_load::entries::{BucketPool, BucketsBuilder};
    use crate::table_load::tasks::TaskRunner;

    #[test]
    fn any_memory_and_any_order_give_the_classes_of_a_plain_map() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        for (seed, memory) in [(1, 1 << 30), (2, 50_000), (3, 2000)] {
            let (runner, mut rng) = (TaskRunner::for_test(&runtime, memory), fastrand::Rng::with_seed(seed));
            let pool = BucketPool::new(&runner);
            let [new, old] = [(); 2].map(|()| {
                let entry = |at| RowEntry {
                    fingerprints: Fingerprints::of(seed, &rng.u16(..1500).to_le_bytes(), &[rng.u8(..2)]),
                    rank: RowEntry::rank(1 + at / 100, rng.u8(..4) > 0),
                    at: RowAddress(at),
                };
                (0..2000).map(entry).collect::<Vec<_>>()
            });
            let mut last = BTreeMap::<_, [Option<RowEntry>; 2]>::new();
            new.iter().for_each(|entry| last.entry(entry.fingerprints.key).or_default()[0] = Some(*entry));
            for entry in &old {
                let known = &mut last.entry(entry.fingerprints.key).or_default()[1];
                *known = known.filter(|known| known.rank > entry.rank).or(Some(*entry));
            }
            let keys = last.values().filter(|it| it[0].is_some()).count() as u64;
            let expected =
                last.into_iter().filter_map(|(key, [new, old])| match (new, old.filter(|it| it.rank % 2 == 1)) {
                    (Some(new), Some(old)) if new.fingerprints == old.fingerprints => {
                        Some((key, (ChangeType::Unchanged, old.at)))
                    }
                    (Some(new), old) => Some((key, (old.map_or(ChangeType::Insert, |_| ChangeType::Update), new.at))),
                    (None, old) => Some((key, (ChangeType::Delete, old?.at))),
                });

            let [new, old] = [new, old].map(|mut entries| {
                let builder = BucketsBuilder::new(&pool);
                rng.shuffle(&mut entries);
                entries.into_iter().for_each(|entry| builder.writer().push(7, entry).unwrap());
                builder.finish().unwrap()
            });
            let mut classes = BTreeMap::new();
            let found = bucket((&new, &old), 7, memory, |class, entry| {
                assert_eq!(classes.insert(entry.fingerprints.key, (class, entry.at)), None);
                Ok(())
            });
            assert!(classes.into_iter().eq(expected), "seed {seed}");
            assert_eq!(found.unwrap().duplicates, 2000 - keys);
        }
    }
}
