//! Finds the known file that a listed one continues. No I/O.
//!
//! Neither S3 nor every file system gives a file an identity that outlasts a rename, so files are known by content.
//! These rules only choose candidates. Whatever was read of one is then compared by its checksum.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use super::fingerprint::{Consumed, FileId, FileVersion, Head};
use super::known_file::KnownFile;
use crate::store::Object;

/// Short files can be equal by chance, as two commands are. One counts as renamed only this soon after another has
/// gone, in ms.
const SHORT_FILE_WINDOW: i64 = 10_000;

/// Known files by their content. It is built for each listing that has something to read.
#[derive(Default)]
pub(super) struct RenameIndex {
    /// The files whose names are gone or have changed content: the key of each, its modification time and its id.
    vacated: BTreeSet<(u64, i64, FileId)>,
    /// The lengths of their heads.
    head_lengths: BTreeSet<usize>,
    /// The heads of the other files, each with the first file that had it.
    present: HashMap<Head, FileId>,
}

/// A file whose head is not known is found by its size.
fn index_entry(id: FileId, file: &KnownFile) -> (u64, i64, FileId) {
    (file.head.map_or(file.version.size, |head| head.hash), file.version.modified, id)
}

impl RenameIndex {
    pub(super) fn add_vacated(&mut self, id: FileId, file: &KnownFile) {
        self.vacated.insert(index_entry(id, file));
        self.head_lengths.extend(file.head.map(|head| head.length));
    }

    pub(super) fn remove_vacated(&mut self, id: FileId, file: &KnownFile) {
        self.vacated.remove(&index_entry(id, file));
    }

    pub(super) fn add_present(&mut self, id: FileId, file: &KnownFile) {
        if let Some(head) = file.head {
            self.present.entry(head).or_insert(id);
        }
    }

    pub(super) fn present_with(&self, head: Head) -> Option<FileId> {
        self.present.get(&head).copied()
    }

    /// Whether a known file with this head has left its name.
    pub(super) fn has_vacated(&self, head: Head) -> bool {
        self.vacated_with(head.hash, i64::MIN..=i64::MAX).next().is_some()
    }

    /// The vacated files that begin as `start` does. Those with the object's modification time come first.
    pub(super) fn find(&self, object: &Object, start: &[u8]) -> impl Iterator<Item = FileId> {
        let heads = self.head_lengths.iter().rev().filter_map(|&length| Head::of(start.get(..length)?));
        let keys: Vec<_> = heads.map(|head| head.hash).chain([object.size]).collect();
        let modified = object.modified;
        let times = [modified..=modified, i64::MIN..=modified - 1, modified + 1..=i64::MAX];
        let searches = times.into_iter().flat_map(move |times| {
            let keys = keys.clone().into_iter();
            keys.map(move |key| (key, times.clone()))
        });
        searches.flat_map(|(key, times)| self.vacated_with(key, times))
    }

    /// The newest come first.
    fn vacated_with(&self, key: u64, times: RangeInclusive<i64>) -> impl Iterator<Item = FileId> {
        let entries = self.vacated.range((key, *times.start(), FileId::MIN)..=(key, *times.end(), FileId::MAX));
        entries.rev().map(|&(_, _, id)| id)
    }
}

/// Whether `object`, which begins with `start`, may be the file that was known under the same name.
pub(super) fn may_have_grown(file: &KnownFile, object: &Object, start: &[u8]) -> bool {
    match file.consumed {
        Consumed::Read(_) => file.head.is_none_or(|head| head.is_prefix_of(start)),
        Consumed::Skipped(size) => size <= object.size && file.head.is_some_and(|head| head.is_prefix_of(start)),
    }
}

/// Whether `object`, which begins with `start`, may be a file that has left another name.
pub(super) fn may_be_renamed(file: &KnownFile, object: &Object, start: &[u8], local: bool, now: i64) -> bool {
    let listed = FileVersion::of(object);
    let same_size = file.version.size == listed.size;
    // A rename keeps a local file's time. In S3 it is a copy, which keeps the ETag.
    let same_time = file.version.modified == listed.modified;
    let same_version = same_size && if local { same_time } else { file.version.etag == listed.etag };
    let has_checksum = matches!(file.consumed, Consumed::Read(_));
    let Some(head) = file.head else {
        return same_version || (!local && same_size && has_checksum);
    };
    if !may_have_grown(file, object, start) {
        return false;
    }
    let has_just_gone = file.gone_since.is_none_or(|since| now.saturating_sub(since) <= SHORT_FILE_WINDOW);
    if local {
        same_time || head.is_full() || (has_just_gone && start.len() > head.length)
    } else {
        (same_version || has_checksum) && (head.is_full() || has_just_gone)
    }
}
