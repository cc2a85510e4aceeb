//! Sums of documents by interval, CDN and platform, in bounded memory.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::MINUTE;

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

/// What one version of a document adds to the sums. Durations are in ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Share {
    /// The start of its interval, in minutes since the epoch.
    pub(super) minute: i32,
    /// Tells it from the documents of its key's other views.
    pub(super) view: u16,
    /// If so, it adds nothing.
    pub(super) is_retracted: bool,
    pub(super) play: u32,
    pub(super) rebuffering: u32,
    /// 0 if it has none.
    pub(super) startup: u32,
    /// The numbers of its CDN and its platform.
    pub(super) cell: [u8; 2],
    pub(super) start_failure: bool,
    pub(super) playback_failure: bool,
}

impl Share {
    pub(super) fn start(&self) -> i64 {
        i64::from(self.minute) * MINUTE
    }
}

/// A document was written.
pub(super) struct Change {
    /// The version that it replaces.
    pub(super) old: Option<Share>,
    pub(super) new: Share,
    /// Its session's key, if that is worth naming.
    pub(super) key: Option<Box<str>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub(super) viewers: i64,
    pub(super) play: i64,
    pub(super) rebuffering: i64,
    pub(super) starts: i64,
    pub(super) startup: i64,
    pub(super) start_failures: i64,
    pub(super) playback_failures: i64,
}

impl Sums {
    fn add(&mut self, share: &Share, sign: i64) {
        if share.is_retracted {
            return;
        }
        self.viewers += sign;
        self.play += sign * i64::from(share.play);
        self.rebuffering += sign * i64::from(share.rebuffering);
        self.starts += sign * i64::from(share.startup > 0);
        self.startup += sign * i64::from(share.startup);
        self.start_failures += sign * i64::from(share.start_failure);
        self.playback_failures += sign * i64::from(share.playback_failure);
    }
}

#[derive(Default)]
pub(super) struct Interval {
    pub(super) cells: HashMap<[u8; 2], Sums>,
    /// The sessions that stalled longest, from the worst.
    pub(super) named: Vec<(Box<str>, Share)>,
}

impl Interval {
    fn name(&mut self, key: Box<str>, share: Share) {
        self.named.retain(|(other, _)| *other != key);
        let rank = self.named.partition_point(|(_, other)| other.rebuffering >= share.rebuffering);
        if rank < NAMED_SESSIONS {
            self.named.truncate(NAMED_SESSIONS - 1);
            self.named.insert(rank, (key, share));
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

pub(super) struct Table {
    /// Of an interval, in ms.
    pub(super) length: i64,
    /// Of CDNs and of platforms.
    pub(super) names: [Names; 2],
    /// The newest that have documents, by their starts.
    pub(super) intervals: BTreeMap<i64, Interval>,
    /// Intervals that start before this are gone for good: there was no room for them, or an
    /// earlier run wrote some of their documents. It only rises.
    pub(super) floor: i64,
    /// The latest arrival among the heartbeats that are counted.
    pub(super) clock: i64,
}

impl Table {
    pub(super) fn new(length: i64) -> Self {
        Self { length, names: Default::default(), intervals: BTreeMap::new(), floor: i64::MIN, clock: 0 }
    }

    pub(super) fn apply(&mut self, Change { old, new, key }: Change) {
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
            self.give_up_through(oldest);
        }
    }

    /// Drops the interval that holds `time`, and all before it.
    pub(super) fn give_up_through(&mut self, time: i64) {
        if time >= self.floor {
            self.floor = time + 1;
            self.intervals = self.intervals.split_off(&self.floor);
        }
    }
}
