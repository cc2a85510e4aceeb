//! Notices a key that has state in two partitions of one process, although the input is declared keyed.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use systole_core::{Error, Result};

/// The failure of a job that has found a key in two partitions. The key may be personal data, and is left out.
pub(super) fn not_keyed(key_name: &str, first: &str, second: &str) -> Error {
    Error::settings(format!(
        "`source.keyed` is true, but the input is not keyed by {key_name}: one is in {} and {}. Its figures would be \
         wrong, so the job stops. Start afresh with another checkpointEndpoint and without `source.keyed`; to share \
         the work among copies, set `repartitionEndpoint`",
        first.min(second),
        first.max(second)
    ))
}

/// About 5 MB of them.
const MOST_KEYS: usize = 100_000;

/// The partition of the keys that have state in this process or, if they are many, of a random share of them.
#[derive(Clone, Default)]
pub(super) struct KeyOwners {
    /// It is random, so that nobody can choose two keys with one hash.
    hasher: RandomState,
    owners: Arc<Mutex<Owners>>,
}

#[derive(Default)]
struct Owners {
    by_hash: HashMap<u64, Arc<str>>,
    /// It has only the keys whose hash begins with this many zero bits.
    zeros: u32,
}

/// One run of one partition. Its keys are given up when it is dropped.
pub(super) struct KeyOwner {
    all: KeyOwners,
    key_name: &'static str,
    /// Its address tells this run from an earlier one of the same partition that has not yet ended.
    partition: Arc<str>,
}

impl KeyOwners {
    pub(super) fn owner(&self, key_name: &'static str, partition: &str) -> KeyOwner {
        KeyOwner { all: self.clone(), key_name, partition: partition.into() }
    }
}

impl KeyOwner {
    /// Fails if another partition has the key.
    pub(super) fn claim(&self, key: &[u8]) -> Result<()> {
        let hash = self.all.hasher.hash_one(key);
        let Owners { by_hash, zeros } = &mut *self.all.owners.lock();
        if by_hash.len() >= MOST_KEYS {
            *zeros += 1;
            by_hash.retain(|hash, _| hash.leading_zeros() >= *zeros);
        }
        if hash.leading_zeros() < *zeros {
            return Ok(());
        }
        match by_hash.insert(hash, self.partition.clone()) {
            Some(other) if other != self.partition => Err(not_keyed(self.key_name, &other, &self.partition)),
            _ => Ok(()),
        }
    }

    pub(super) fn release(&self, key: &[u8]) {
        if let Entry::Occupied(entry) = self.all.owners.lock().by_hash.entry(self.all.hasher.hash_one(key))
            && Arc::ptr_eq(entry.get(), &self.partition)
        {
            entry.remove();
        }
    }
}

impl Drop for KeyOwner {
    fn drop(&mut self) {
        self.all.owners.lock().by_hash.retain(|_, partition| !Arc::ptr_eq(partition, &self.partition));
    }
}
