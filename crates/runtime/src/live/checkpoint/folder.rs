//! One scope's files in the store, and their names.

use std::collections::BTreeSet;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use systole_core::{Result, task_pool};

use super::manifest::Manifest;
use super::part::StatePart;
use super::store::{CheckpointStore, IO_THREADS, Unusable};

/// The name of the whole stream's scope. If the input is keyed it has no keys, and says where the job began.
pub(crate) const WHOLE: &str = "all";

/// How many of a scope's checkpoints are kept.
pub(super) const KEPT: u64 = 3;

const PARTITION: &str = "partition-";
const MANIFEST: &str = "checkpoint-";
const PART: &str = "state-";

/// What a partition's name cannot keep in the name of a folder.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// How many parts are fetched at once.
const PREFETCH: usize = 4;

#[derive(Clone)]
pub(crate) struct CheckpointFolder {
    pub(super) store: Arc<dyn CheckpointStore>,
    /// The scope's partition, unless it is that of the whole stream.
    pub partition: Option<String>,
    /// The folder's name, with a closing slash.
    prefix: String,
}

impl CheckpointFolder {
    pub(crate) fn new(store: &Arc<dyn CheckpointStore>, partition: Option<&str>) -> Self {
        let own = |name| format!("{PARTITION}{}/", utf8_percent_encode(name, ESCAPED));
        let prefix = partition.map_or_else(|| format!("{WHOLE}/"), own);
        Self { store: store.clone(), partition: partition.map(str::to_owned), prefix }
    }

    /// The folders of the partitions that have any file.
    pub(crate) fn of_partitions(store: &Arc<dyn CheckpointStore>) -> Result<Vec<Self>> {
        let keys = store.list(PARTITION)?;
        let names: BTreeSet<_> =
            keys.iter().filter_map(|key| Some(key.strip_prefix(PARTITION)?.split_once('/')?.0)).collect();
        Ok(names
            .into_iter()
            .map(|name| Self::new(store, Some(&percent_decode_str(name).decode_utf8_lossy())))
            .collect())
    }

    pub(crate) fn scope_name(&self) -> &str {
        self.partition.as_deref().unwrap_or(WHOLE)
    }

    pub(super) fn manifest_key(&self, number: u64) -> String {
        format!("{}{MANIFEST}{number:012}", self.prefix)
    }

    pub(super) fn part_key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// A name for a part of checkpoint `number` that no other run can come up with.
    pub(super) fn part_name(number: u64, writer: &str, index: u64) -> String {
        format!("{PART}{number:012}-{writer}-{index}")
    }

    pub(crate) fn locate(&self, number: u64) -> String {
        self.store.locate(&self.manifest_key(number))
    }

    /// Removes the half-written files of a run that was killed during a checkpoint.
    pub(crate) fn remove_temporary_files(&self) -> Result<()> {
        self.store.remove_temporary_files(&self.prefix)
    }

    /// The numbers of its checkpoints, from the oldest.
    pub(crate) fn numbers(&self) -> Result<Vec<u64>> {
        let prefix = format!("{}{MANIFEST}", self.prefix);
        let keys = self.store.list(&prefix)?;
        let mut numbers: Vec<_> = keys.iter().filter_map(|key| key.strip_prefix(&prefix)?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// The run that wrote the newest checkpoint, if that can be found out.
    pub(crate) fn last_writer(&self) -> Option<String> {
        self.newest().ok()?.map(|(_, manifest)| manifest.writer)
    }

    /// The newest checkpoint and its number, if there is any. Its parts are not looked at.
    pub(crate) fn newest(&self) -> Result<Option<(u64, Manifest)>> {
        let Some(number) = self.numbers()?.pop() else { return Ok(None) };
        Ok(Some((number, self.manifest(number)?)))
    }

    /// The names of all its parts, each with the number of the checkpoint that it was written for.
    pub(super) fn parts(&self) -> Result<Vec<(String, u64)>> {
        let part = |key: &String| {
            let name = key.strip_prefix(&self.prefix)?;
            Some((name.to_owned(), name.strip_prefix(PART)?.split_once('-')?.0.parse().ok()?))
        };
        Ok(self.store.list(&self.part_key(PART))?.iter().filter_map(part).collect())
    }

    pub(super) fn manifest(&self, number: u64) -> Result<Manifest, Unusable> {
        Manifest::decode(&self.get(&self.manifest_key(number))?, &self.locate(number))
    }

    /// Gives the bytes of each part to `visit`, in order. Only a few are in memory at a time.
    pub(super) fn read(&self, parts: &[StatePart], mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<(), Unusable> {
        for parts in parts.chunks(PREFETCH) {
            for bytes in task_pool::map(IO_THREADS, parts, |part| self.part(part)) {
                visit(&bytes?)?;
            }
        }
        Ok(())
    }

    fn part(&self, part: &StatePart) -> Result<Vec<u8>, Unusable> {
        let key = self.part_key(&part.name);
        let bytes = self.get(&key)?;
        if !part.matches(&bytes) {
            let place = self.store.locate(&key);
            return Err(Unusable::Damaged(format!("{place} is damaged: it does not match its checksum")));
        }
        Ok(bytes)
    }

    fn get(&self, key: &str) -> Result<Vec<u8>, Unusable> {
        self.store.get(key)?.ok_or_else(|| Unusable::Damaged(format!("{} is missing", self.store.locate(key))))
    }
}
