//! Every file that the source has met, and how far it is read. No I/O.
//!
//! Neither names nor times are a safe cursor, since a file can appear late under any of them. So every file is
//! remembered, with enough of its content to know it again after it has grown or been renamed.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::fingerprint::{Consumed, FileId, FileVersion, Head, ReadProgress, file_id};
use super::known_file::{FileState, KnownFile};
use super::renames::{self, RenameIndex};
use crate::store::Object;

/// A file that has gone is remembered this long, in ms, in case it comes back under some name.
const RETENTION: i64 = 24 * 3_600_000;

/// The age, in ms, from which a job may no longer know a file's records for duplicates.
const OLD: i64 = 3_600_000;

/// The most known files that one file is compared with in full. Each may cost a pass over it.
const MAX_CANDIDATES: usize = 4;

/// A known file that a listed one may be a continuation of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Candidate {
    pub(super) id: FileId,
    pub(super) consumed: Consumed,
    /// Whether nothing is left to read if the two match.
    pub(super) is_complete: bool,
}

#[derive(Default)]
pub(super) struct KnownFiles {
    pub(super) files: HashMap<FileId, KnownFile>,
    /// The entries that the last listing had to skip. A dead letter has named each.
    pub(super) unlistable: BTreeSet<FileId>,
    /// The time of the last listing that was read to its end.
    pub(super) read_until: Option<i64>,
    /// The time of the last listing.
    listed: i64,
    pub(super) renames: RenameIndex,
}

impl KnownFiles {
    pub(super) fn state(&self, object: &Object) -> Option<FileState> {
        self.files.get(&file_id(&object.key)).map(|file| file.state)
    }

    /// Whether the file is known as it is listed, and only its head is missing.
    pub(super) fn lacks_head(&self, object: &Object) -> bool {
        let known = self.files.get(&file_id(&object.key));
        known.is_some_and(|file| file.head.is_none() && file.version.matches(object) && file.consumed.bytes() > 0)
    }

    pub(super) fn set_head(&mut self, object: &Object, head: Option<Head>) {
        if let Some(file) = self.files.get_mut(&file_id(&object.key)) {
            file.head = head;
        }
    }

    /// Takes in a listing, and gives the files that may have something to read, oldest first.
    /// `is_due` says whether a file that is waiting or unreadable gets another try.
    pub(super) fn plan(
        &mut self,
        mut listing: Vec<Object>,
        listed: i64,
        mut is_due: impl FnMut(&Object, FileState) -> bool,
    ) -> Vec<Object> {
        self.listed = listed;
        for file in self.files.values_mut() {
            file.gone_since.get_or_insert(listed);
        }
        let mut changed = BTreeSet::new();
        listing.retain(|object| {
            let id = file_id(&object.key);
            let Some(file) = self.files.get_mut(&id) else { return true };
            file.gone_since = None;
            if !file.version.matches(object) {
                changed.insert(id);
                return true;
            }
            file.version = FileVersion::of(object);
            match file.state {
                FileState::Begun => true,
                FileState::Done => false,
                FileState::Waiting | FileState::Unreadable => is_due(object, file.state),
            }
        });
        self.files.retain(|_, file| file.gone_since.is_none_or(|since| listed.saturating_sub(since) < RETENTION));

        self.renames = RenameIndex::default();
        if !listing.is_empty() {
            for (&id, file) in &self.files {
                if file.gone_since.is_some() || changed.contains(&id) {
                    self.renames.add_vacated(id, file);
                } else {
                    self.renames.add_present(id, file);
                }
            }
        }
        listing.sort_unstable_by(|a, b| (a.modified, &a.key).cmp(&(b.modified, &b.key)));
        listing
    }

    /// The known files that a file with these first bytes may continue, the furthest read first.
    pub(super) fn candidates(&self, object: &Object, start: &[u8], local: bool) -> Vec<Candidate> {
        let own_id = file_id(&object.key);
        let known = |id| self.files.get(&id).filter(|file| file.consumed.bytes() > 0).map(|file| (id, file));
        let own = known(own_id).filter(|(_, file)| renames::may_have_grown(file, object, start));
        let renamed = self.renames.find(object, start).filter(|&id| id != own_id).filter_map(known);
        let renamed = renamed.filter(|(_, file)| renames::may_be_renamed(file, object, start, local, self.listed));

        let candidate = |(id, file): (FileId, &KnownFile)| {
            let is_complete = match file.consumed {
                Consumed::Skipped(size) => size == object.size,
                // Under its own name, a damaged file may have been mended without a change of size.
                Consumed::Read(_) => id != own_id && file.state == FileState::Done && file.version.size == object.size,
            };
            Candidate { id, consumed: file.consumed, is_complete }
        };
        let mut candidates: Vec<_> = own.into_iter().chain(renamed).take(MAX_CANDIDATES).map(candidate).collect();
        candidates.sort_by_key(|candidate| Reverse(candidate.consumed.bytes()));
        candidates
    }

    /// Whether a new file begins like a known one that is still there.
    pub(super) fn looks_like_a_copy(&self, object: &Object, head: Head) -> bool {
        self.state(object).is_none() && self.renames.present_with(head).is_some()
    }

    /// The file that a new one may be a copy of, if it was read so long ago that the job may have forgotten its
    /// records.
    pub(super) fn old_original(&self, object: &Object, head: Head) -> Option<Candidate> {
        let id = self.renames.present_with(head).filter(|_| self.state(object).is_none())?;
        let file = self.files.get(&id).filter(|file| matches!(file.consumed, Consumed::Read(_)))?;
        let is_old = self.listed.saturating_sub(file.version.modified) >= OLD;
        is_old.then_some(Candidate { id, consumed: file.consumed, is_complete: false })
    }

    /// Begins to read a file, which continues the `matched` one or else is new.
    pub(super) fn begin(&mut self, object: &Object, head: Option<Head>, matched: Option<Candidate>) {
        let id = file_id(&object.key);
        let continued = matched.map(|candidate| candidate.id);
        let previous = self.files.remove(&id);
        if let Some(previous) = previous {
            self.renames.remove_vacated(id, &previous);
            if continued != Some(id) && previous.consumed.bytes() > 0 {
                self.keep_replaced(id, previous);
            }
        }
        // A file whose name is still listed keeps its entry, since it may only have been copied.
        if let Some(other) = continued.filter(|&other| other != id)
            && let Some(&file) = self.files.get(&other).filter(|file| file.gone_since.is_some())
        {
            self.files.remove(&other);
            self.renames.remove_vacated(other, &file);
        }
        let consumed = matched.map_or(Consumed::NOTHING, |candidate| candidate.consumed);
        let file = KnownFile { head, consumed, ..KnownFile::new(object) };
        self.renames.add_present(id, &file);
        self.files.insert(id, file);
    }

    /// Keeps what was read under a name that now has other content. Log rotation has moved it to another name.
    fn keep_replaced(&mut self, id: FileId, mut file: KnownFile) {
        let content = file.head.map_or(file.version.size, |head| head.hash);
        let id = xxh3_64_with_seed(&content.to_le_bytes(), id);
        file.gone_since = Some(self.listed);
        self.renames.add_vacated(id, &file);
        self.files.insert(id, file);
    }

    pub(super) fn set_progress(&mut self, object: &Object, progress: ReadProgress) {
        if let Some(file) = self.files.get_mut(&file_id(&object.key)) {
            file.consumed = Consumed::Read(progress);
        }
    }

    pub(super) fn set_state(&mut self, object: &Object, state: FileState) {
        let file = self.files.entry(file_id(&object.key)).or_insert_with(|| KnownFile::new(object));
        file.version = FileVersion::of(object);
        file.state = state;
    }
}
