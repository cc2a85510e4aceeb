//! How far each object has been read. No I/O.
//!
//! Neither names nor times are a safe cursor, since an object can show up late under any of them.
//! So every object is remembered. A checkpoint keeps the newest, and only counts the others.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::connectors::store::Object;

/// An object that has gone is remembered this long, in ms, in case its disk was only unmounted.
const GRACE: i64 = 24 * 3_600_000;

/// The part of an object's plain bytes that has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u64, u32)", into = "(u64, u64, u32)")]
pub(super) struct Progress {
    /// Where the next record begins.
    pub(super) offset: u64,
    /// The number of bytes seen and their checksum, which tell an object that grew from one that was replaced.
    pub(super) seen: u64,
    pub(super) crc: u32,
}

impl From<(u64, u64, u32)> for Progress {
    fn from((offset, seen, crc): (u64, u64, u32)) -> Self {
        Self { offset, seen, crc }
    }
}

impl From<Progress> for (u64, u64, u32) {
    fn from(progress: Progress) -> Self {
        (progress.offset, progress.seen, progress.crc)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    /// There is more to read now.
    Begun,
    /// It breaks off in a record, and may still be being written.
    Waiting,
    Done,
}

#[derive(Clone, Copy)]
struct Entry {
    modified: i64,
    size: u64,
    state: State,
    progress: Progress,
    /// When it was first missed in a listing.
    missed: Option<i64>,
}

/// The hash of an object's key, its time and size, and how far it is read.
type Row = (u64, i64, u64, State, Progress);

/// What a checkpoint keeps.
#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    objects: Vec<Row>,
    /// This many objects that are not named were modified at or before this time, and are read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    older: Option<(usize, i64)>,
}

#[derive(Default)]
pub(super) struct Ledger {
    entries: HashMap<u64, Entry>,
}

fn hash(object: &Object) -> u64 {
    xxh3_64(object.key.as_bytes())
}

impl Ledger {
    /// Also gives the objects that are too old to be named and more than were counted, as number and time.
    pub(super) fn restore(stored: Stored, listing: &[Object]) -> (Self, Option<(usize, i64)>) {
        let entry =
            |(key, modified, size, state, progress)| (key, Entry { modified, size, state, progress, missed: None });
        let mut ledger = Self { entries: stored.objects.into_iter().map(entry).collect() };
        let Some((counted, time)) = stored.older else { return (ledger, None) };
        let older: Vec<_> =
            listing.iter().filter(|it| it.modified <= time && !ledger.entries.contains_key(&hash(it))).collect();
        older.iter().for_each(|object| ledger.note(object, State::Done, Progress::default()));
        (ledger, (older.len() > counted).then(|| (older.len() - counted, time)))
    }

    /// Names every unfinished object, the newest `limit`, and all within `look_back` ms of the newest.
    /// Objects of one time are named all together or not at all.
    pub(super) fn store(&self, limit: usize, look_back: i64) -> Stored {
        let mut times: Vec<_> = self.entries.values().map(|entry| entry.modified).collect();
        let cut = times.iter().max().copied().filter(|_| times.len() > limit).map_or(i64::MIN, |newest| {
            let (_, last, _) = times.select_nth_unstable_by_key(limit.saturating_sub(1), |&time| Reverse(time));
            newest.saturating_sub(look_back).min(*last)
        });
        let mut stored = Stored { objects: Vec::new(), older: None };
        for (&key, entry) in &self.entries {
            if entry.modified >= cut || entry.state != State::Done {
                stored.objects.push((key, entry.modified, entry.size, entry.state, entry.progress));
            } else {
                let (count, time) = stored.older.get_or_insert((0, i64::MIN));
                (*count, *time) = (*count + usize::from(entry.missed.is_none()), entry.modified.max(*time));
            }
        }
        stored.objects.sort_unstable_by_key(|row| row.0);
        stored
    }

    pub(super) fn note(&mut self, object: &Object, state: State, progress: Progress) {
        let entry = Entry { modified: object.modified, size: object.size, state, progress, missed: None };
        self.entries.insert(hash(object), entry);
    }

    /// How far the object under this key was read, and whether it has changed since.
    pub(super) fn progress(&self, object: &Object) -> (Progress, bool) {
        let known = self.entries.get(&hash(object));
        known.map_or((Progress::default(), true), |it| {
            (it.progress, (it.modified, it.size) != (object.modified, object.size))
        })
    }

    /// The objects of `listing` that have something to read, oldest first.
    pub(super) fn plan(
        &mut self,
        mut listing: Vec<Object>,
        now: i64,
        settled: impl Fn(&Object) -> bool,
    ) -> Vec<Object> {
        for entry in self.entries.values_mut() {
            entry.missed.get_or_insert(now);
        }
        listing.retain(|object| {
            let Some(entry) = self.entries.get_mut(&hash(object)) else { return true };
            entry.missed = None;
            match entry.state {
                _ if (entry.modified, entry.size) != (object.modified, object.size) => true,
                State::Begun => true,
                State::Waiting => settled(object),
                State::Done => false,
            }
        });
        self.entries.retain(|_, entry| entry.missed.is_none_or(|missed| now - missed < GRACE));
        listing.sort_unstable_by(|a, b| (a.modified, &a.key).cmp(&(b.modified, &b.key)));
        listing
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connectors::streams::{position, testing};

    #[test]
    fn fuzz_positions() {
        let counted = r#"1:{"objects":[[7,1000,8,"begun",[4,8,1]],[8,9000,8,"done",[8,8,2]]],"older":[3,500]}"#;
        crate::fuzz::run_on_text([&testing::stored("watch")["folder"], counted], |text| {
            let Ok(stored) = position::decode(".", text) else { return };
            let (ledger, _) = Ledger::restore(stored, &[]);
            let kept: Stored = position::decode(".", &position::encode(&ledger.store(1, 1000))).unwrap();
            assert_eq!(kept.objects.len() + kept.older.map_or(0, |(count, _)| count), ledger.entries.len());
        });
    }
}
