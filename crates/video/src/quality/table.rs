//! Sums of documents by interval, CDN and platform, in bounded memory.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::contribution::Contribution;

/// The intervals that are shown.
pub(super) const SHOWN: usize = 120;

/// How many intervals a player's clock may be ahead, for its documents to count.
pub(super) const AHEAD: usize = 10;

/// The CDNs, and the platforms, that are told apart.
pub(super) const MAX_NAMES: usize = 32;

/// Longer names are cut to this many bytes.
const MAX_NAME_BYTES: usize = 64;

/// The sessions that are named for each interval.
const NAMED_SESSIONS: usize = 8;

/// A document was written.
pub(super) struct ContributionUpdate {
    /// The version that it replaces.
    pub(super) old: Option<Contribution>,
    pub(super) new: Contribution,
    /// Its session's key, if that is worth naming.
    pub(super) key: Option<Box<str>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct QualitySums {
    pub(super) viewers: i64,
    pub(super) play: i64,
    pub(super) rebuffering: i64,
    pub(super) starts: i64,
    pub(super) startup: i64,
    pub(super) start_failures: i64,
    pub(super) playback_failures: i64,
}

impl QualitySums {
    fn add(&mut self, contribution: &Contribution, sign: i64) {
        if contribution.is_retracted {
            return;
        }
        self.viewers += sign;
        self.play += sign * i64::from(contribution.play);
        self.rebuffering += sign * i64::from(contribution.rebuffering);
        if contribution.startup > 0 {
            self.starts += sign;
        }
        self.startup += sign * i64::from(contribution.startup);
        if contribution.start_failure {
            self.start_failures += sign;
        }
        if contribution.playback_failure {
            self.playback_failures += sign;
        }
    }
}

#[derive(Default)]
pub(super) struct IntervalSums {
    pub(super) cells: HashMap<[u8; 2], QualitySums>,
    /// The sessions that stalled longest, from the worst.
    pub(super) named: Vec<(Box<str>, Contribution)>,
}

impl IntervalSums {
    fn name(&mut self, key: Box<str>, contribution: Contribution) {
        self.named.retain(|(other, _)| *other != key);
        let rank = self.named.partition_point(|(_, other)| other.rebuffering >= contribution.rebuffering);
        if rank < NAMED_SESSIONS {
            self.named.truncate(NAMED_SESSIONS - 1);
            self.named.insert(rank, (key, contribution));
        }
    }
}

/// The names that came first. All later ones share the number [`MAX_NAMES`].
#[derive(Clone, Default)]
pub(super) struct Names(Vec<Box<str>>);

impl Names {
    /// `None` if the name is new, and there is room for it.
    #[inline]
    pub(super) fn number(&self, name: &str) -> Option<u8> {
        let known = self.0.iter().position(|known| **known == *cut(name));
        known.or((self.0.len() == MAX_NAMES).then_some(MAX_NAMES)).map(|number| number as u8)
    }

    pub(super) fn add(&mut self, name: &str) -> u8 {
        self.number(name).unwrap_or_else(|| {
            self.0.push(cut(name).into());
            self.0.len() as u8 - 1
        })
    }

    /// `None` for the number that later names share.
    pub(super) fn name(&self, number: u8) -> Option<&str> {
        self.0.get(usize::from(number)).map(|name| &**name)
    }
}

#[inline]
fn cut(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}

pub(super) struct QualityTable {
    /// The length of an interval, in ms.
    pub(super) length: i64,
    /// The names of CDNs, and those of platforms.
    pub(super) names: [Names; 2],
    /// The newest intervals that have documents, by their starts.
    pub(super) intervals: BTreeMap<i64, IntervalSums>,
    /// Intervals that start before this are gone for good: there was no room for them, or an
    /// earlier run wrote some of their documents. It only rises.
    pub(super) floor: i64,
    /// The latest arrival among the heartbeats that are counted.
    pub(super) clock: i64,
}

impl QualityTable {
    pub(super) fn new(length: i64) -> Self {
        Self { length, names: Default::default(), intervals: BTreeMap::new(), floor: i64::MIN, clock: 0 }
    }

    pub(super) fn apply(&mut self, ContributionUpdate { old, new, key }: ContributionUpdate) {
        if new.start() < self.floor {
            return;
        }
        let interval = self.intervals.entry(new.start()).or_default();
        if let Some(old) = old {
            interval.cells.entry(old.cell).or_default().add(&old, -1);
        }
        interval.cells.entry(new.cell).or_default().add(&new, 1);
        if let Some(key) = key {
            interval.name(key, new);
        }
        if self.intervals.len() > SHOWN + AHEAD
            && let Some((&oldest, _)) = self.intervals.first_key_value()
        {
            self.drop_through(oldest);
        }
    }

    /// Drops the interval that holds `time`, and all before it.
    pub(super) fn drop_through(&mut self, time: i64) {
        if time >= self.floor {
            self.floor = time + 1;
            self.intervals = self.intervals.split_off(&self.floor);
        }
    }
}
