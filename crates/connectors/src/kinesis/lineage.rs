//! Which shards may be read, and from where. No I/O.
//!
//! A key's records go on in a child once its shard is split or merged, so a shard is read only
//! after its parents. A parent that has expired holds nothing back. Nor does one of another share, which
//! counts as finished from the start.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use systole_core::Share;

/// A shard, as the service lists it. Ids have one length, and rise with each new shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct KinesisShard {
    pub(super) id: String,
    pub(super) parents: Vec<String>,
    pub(super) hashes: RangeInclusive<u128>,
    pub(super) closed: bool,
}

impl KinesisShard {
    /// Whether `listing` has the shards that take over all of this one's keys.
    pub(super) fn is_succeeded_in(&self, listing: &[KinesisShard]) -> bool {
        let children = || listing.iter().filter(|shard| shard.parents.contains(&self.id));
        [self.hashes.start(), self.hashes.end()].iter().all(|end| children().any(|child| child.hashes.contains(end)))
    }

    /// Shards of one size spread evenly over the shares, whatever their ids.
    fn is_in(&self, share: Share) -> bool {
        share.has_hash((self.hashes.start().midpoint(*self.hashes.end()) >> 64) as u64)
    }
}

/// Where reading goes on. There is no "latest", which would mean another place each time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ShardCursor {
    Oldest,
    At(i64),
    /// An aggregate is handed over whole, so its sequence number is enough.
    After(String),
    Finished,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ShardPosition {
    pub(super) cursor: ShardCursor,
    /// Once retention has passed this time, it may have removed records that were still to be read.
    pub(super) through: i64,
}

struct ShardEntry {
    shard: KinesisShard,
    position: ShardPosition,
    released: bool,
}

impl ShardEntry {
    fn new(shard: KinesisShard, mut position: ShardPosition, share: Share) -> Self {
        if !shard.is_in(share) {
            position.cursor = ShardCursor::Finished;
        }
        Self { shard, position, released: false }
    }
}

#[derive(Default)]
pub(super) struct ShardLineage {
    entries: BTreeMap<String, ShardEntry>,
    share: Share,
}

impl ShardLineage {
    /// Shards that `stored` does not name begin at `fresh`. Positions of expired shards are dropped.
    ///
    /// Fails with the id of a shard that is gone and was not read to its end.
    pub(super) fn new(
        listing: Vec<KinesisShard>,
        mut stored: BTreeMap<String, ShardPosition>,
        fresh: &ShardPosition,
        share: Share,
    ) -> Result<Self, String> {
        let entry = |shard: KinesisShard| {
            let position = stored.remove(&shard.id).unwrap_or_else(|| fresh.clone());
            (shard.id.clone(), ShardEntry::new(shard, position, share))
        };
        let lineage = Self { entries: listing.into_iter().map(entry).collect(), share };
        match stored.into_iter().find(|(_, position)| position.cursor != ShardCursor::Finished) {
            Some((id, _)) => Err(id),
            None => Ok(lineage),
        }
    }

    /// Takes in a later listing. Listings may arrive out of order, so a shard that one lacks has
    /// expired only if it is older than another in it.
    pub(super) fn update(&mut self, mut listing: Vec<KinesisShard>, now: i64) {
        listing.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        let expired =
            |id: &String| listing.binary_search_by(|shard| shard.id.cmp(id)).is_err_and(|at| at < listing.len());
        let gone: Vec<_> = self.entries.keys().filter(|id| self.is_finished(id) && expired(id)).cloned().collect();
        for shard in listing {
            if shard.parents.iter().any(|parent| self.entries.contains_key(parent)) {
                let position = ShardPosition { cursor: ShardCursor::Oldest, through: now };
                self.entries.entry(shard.id.clone()).or_insert(ShardEntry::new(shard, position, self.share));
            }
        }
        self.entries.retain(|id, _| !gone.contains(id));
    }

    pub(super) fn advance(&mut self, id: &str, position: ShardPosition) {
        if let Some(entry) = self.entries.get_mut(id) {
            entry.position = position;
        }
    }

    /// The shards that have become readable since the last call.
    pub(super) fn release(&mut self) -> Vec<(KinesisShard, ShardPosition)> {
        let unfinished: BTreeSet<_> = self.entries.keys().filter(|id| !self.is_finished(id)).cloned().collect();
        let mut ready = Vec::new();
        for (id, entry) in &mut self.entries {
            let waits = entry.shard.parents.iter().any(|parent| unfinished.contains(parent));
            if !entry.released && unfinished.contains(id) && !waits {
                entry.released = true;
                ready.push((entry.shard.clone(), entry.position.clone()));
            }
        }
        ready
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = (&str, &ShardPosition)> {
        self.entries.iter().map(|(id, entry)| (id.as_str(), &entry.position))
    }

    fn is_finished(&self, id: &str) -> bool {
        self.entries.get(id).is_some_and(|entry| entry.position.cursor == ShardCursor::Finished)
    }
}

/// Orders sequence numbers, which are too long for any integer.
pub(super) fn sequence(number: &str) -> (usize, &str) {
    let digits = number.trim_start_matches('0');
    (digits.len(), digits)
}
