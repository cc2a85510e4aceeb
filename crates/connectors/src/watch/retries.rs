//! When a file that has failed is tried again. No I/O.

use std::collections::HashMap;

use super::fingerprint::{FileId, file_id};
use crate::store::Object;

/// If this many of the newest files are all unreadable, the fault is not theirs, and the source is down.
const NEWEST: usize = 3;

/// The bounds of the wait before an unreadable file is tried again, in ms.
const SHORTEST_WAIT: i64 = 1000;
const LONGEST_WAIT: i64 = 3_600_000;

/// The most retries for one listing, so that many archived objects do not hold up new ones.
const RETRIES_PER_LISTING: usize = 20;

#[derive(Default)]
pub(super) struct Retries {
    /// The files that this run has set aside.
    set_aside: HashMap<FileId, SetAside>,
    /// The newest files of the last listing.
    newest: Vec<FileId>,
    retries_left: usize,
    /// The file that failed last, and how often in a row it has.
    failing: Option<(FileId, u32)>,
}

struct SetAside {
    since: i64,
    next_try: i64,
}

impl Retries {
    pub(super) fn note_listing(&mut self, files: &[Object]) {
        let mut newest: Vec<_> = files.iter().collect();
        if newest.len() > NEWEST {
            newest.select_nth_unstable_by(NEWEST, |a, b| (b.modified, &b.key).cmp(&(a.modified, &a.key)));
        }
        self.newest = newest.iter().take(NEWEST).map(|object| file_id(&object.key)).collect();
        self.retries_left = RETRIES_PER_LISTING;
    }

    /// Whether all the newest files have been set aside.
    pub(super) fn all_newest_fail(&self) -> bool {
        self.newest.len() == NEWEST && self.newest.iter().all(|id| self.set_aside.contains_key(id))
    }

    /// Whether an unreadable file gets a try with this listing.
    pub(super) fn is_due(&mut self, object: &Object, now: i64) -> bool {
        let id = file_id(&object.key);
        let Some(file) = self.set_aside.get(&id) else { return true };
        if self.all_newest_fail() && self.newest.contains(&id) {
            return true;
        }
        let is_due = file.next_try <= now && self.retries_left > 0;
        if is_due {
            self.retries_left -= 1;
        }
        is_due
    }

    /// Counts a failure of this file, and gives how many it has had in a row.
    pub(super) fn count_failure(&mut self, object: &Object) -> u32 {
        let id = file_id(&object.key);
        let before = self.failing.filter(|(failing, _)| *failing == id).map_or(0, |(_, count)| count);
        self.failing = Some((id, before.saturating_add(1)));
        before.saturating_add(1)
    }

    /// The whole store has failed, so no file is to blame.
    pub(super) fn forget_failures(&mut self) {
        self.failing = None;
    }

    /// Puts off a file's next try by as long as it has been failing.
    pub(super) fn set_aside(&mut self, object: &Object, now: i64) {
        let file = self.set_aside.entry(file_id(&object.key)).or_insert(SetAside { since: now, next_try: now });
        file.next_try = now + (now - file.since).clamp(SHORTEST_WAIT, LONGEST_WAIT);
    }

    /// Notes that a file was read. If it had failed before, the others may be mended too, and all are due at once.
    /// Gives whether there are any.
    pub(super) fn note_success(&mut self, object: &Object) -> bool {
        let id = file_id(&object.key);
        let was_failing = self.failing.take_if(|(failing, _)| *failing == id).is_some();
        let was_set_aside = self.set_aside.remove(&id).is_some();
        (was_failing || was_set_aside) && !std::mem::take(&mut self.set_aside).is_empty()
    }
}
