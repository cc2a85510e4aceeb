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

    /// Names every unfinished object, and the newest `limit` of the others.
    pub(super) fn store(&self, limit: usize) -> Stored {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_unstable_by_key(|&(key, entry)| (entry.state == State::Done, Reverse(entry.modified), key));
        let unfinished = entries.partition_point(|(_, entry)| entry.state != State::Done);
        let (named, rest) = entries.split_at(entries.len().min(unfinished + limit));
        let row = |&(key, it): &(&u64, &Entry)| (*key, it.modified, it.size, it.state, it.progress);
        let listed = rest.iter().filter(|(_, entry)| entry.missed.is_none()).count();
        Stored { objects: named.iter().map(row).collect(), older: rest.first().map(|(_, it)| (listed, it.modified)) }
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
