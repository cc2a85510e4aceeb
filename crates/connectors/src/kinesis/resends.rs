//! Reads each record once when a KPL aggregate has landed in the wrong shard. No I/O.
//!
//! The KPL packs the records of one shard together. Just after a split it still packs them for the parent, and the
//! aggregate lands in one child with keys of both. The KPL notices, and sends records again:
//!
//! - always those with keys of the other child, so they are left out here;
//! - the rest too, unless it is a release from 0.15.11 to 1.0 that has meanwhile listed the new shards.
//!
//! Nothing in the aggregate tells which will happen. So the rest are read at once, and one copy of each is expected.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::aggregate::UserRecord;

/// How long a copy is expected, in ms. By default the KPL gives a record up after 30 s (`RecordTtl`).
const EXPECTED_FOR: i64 = 30_000;

/// The copies that may still arrive in one shard. Checkpoints store it with the shard's position.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Resends {
    /// How many of each record, by the hash of its key and data.
    copies: BTreeMap<u64, u32>,
    /// The last arrival time at which one counts as a copy.
    until: i64,
}

impl Resends {
    pub(super) fn is_empty(&self) -> bool {
        self.copies.is_empty()
    }

    /// Says for each user record of one Kinesis record, which arrived at `stamp`, whether it is to be read.
    pub(super) fn select(&mut self, records: &[UserRecord<'_>], stamp: i64) -> Vec<bool> {
        if stamp > self.until {
            self.copies.clear();
        }
        let selected = records.iter().map(|record| !record.is_misrouted && !self.take_copy(record)).collect();
        if records.iter().any(|record| record.is_misrouted) {
            for record in records.iter().filter(|record| !record.is_misrouted) {
                *self.copies.entry(fingerprint(record)).or_default() += 1;
            }
            self.until = self.until.max(stamp.saturating_add(EXPECTED_FOR));
        }
        selected
    }

    fn take_copy(&mut self, record: &UserRecord<'_>) -> bool {
        if self.copies.is_empty() {
            return false;
        }
        let fingerprint = fingerprint(record);
        let Some(count) = self.copies.remove(&fingerprint) else { return false };
        if count > 1 {
            self.copies.insert(fingerprint, count - 1);
        }
        true
    }
}

fn fingerprint(record: &UserRecord<'_>) -> u64 {
    xxh3_64_with_seed(&record.data, xxh3_64(record.key.as_bytes()))
}
