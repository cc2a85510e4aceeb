//! One scope's files in the store, and their names.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use systole_core::store::{Object, Store};
use systole_core::{Result, task_pool};

use super::manifest::Manifest;
use super::part::StatePart;
use super::unusable::Unusable;
use super::{frame, migration};

/// The most blocking calls to a store, or to sinks, that one step has under way at a time.
pub const IO_THREADS: usize = 8;

/// The name of the whole stream's scope. If the input is keyed it has no keys, and says where the job began.
pub const WHOLE: &str = "all";

/// How many of a scope's checkpoints are kept.
pub const KEPT: u64 = 3;

const PARTITION: &str = "partition-";
const MANIFEST: &str = "checkpoint-";
const PART: &str = "state-";

/// What a partition's name cannot keep in the name of a folder.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// How many parts are fetched at once.
const PREFETCH: usize = 4;

#[derive(Clone)]
pub struct CheckpointFolder {
    pub store: Arc<dyn Store>,
    /// The scope's partition, unless it is that of the whole stream.
    pub partition: Option<String>,
    /// The folder's name, with a closing slash.
    prefix: String,
}

impl CheckpointFolder {
    pub fn new(store: &Arc<dyn Store>, partition: Option<&str>) -> Self {
        let own = |name| format!("{PARTITION}{}/", utf8_percent_encode(name, ESCAPED));
        let prefix = partition.map_or_else(|| format!("{WHOLE}/"), own);
        Self { store: store.clone(), partition: partition.map(str::to_owned), prefix }
    }

    /// The folders of the partitions that have any file.
    pub fn of_partitions(store: &Arc<dyn Store>) -> Result<Vec<Self>> {
        let files = store.list(PARTITION)?;
        let names: BTreeSet<_> =
            files.iter().filter_map(|file| Some(file.key.strip_prefix(PARTITION)?.split_once('/')?.0)).collect();
        Ok(names
            .into_iter()
            .map(|name| Self::new(store, Some(&percent_decode_str(name).decode_utf8_lossy())))
            .collect())
    }

    /// The newest manifest of each partition, with the partition's name. One that cannot be read is left out.
    pub fn newest_of_partitions(store: &Arc<dyn Store>) -> Result<Vec<(String, Manifest)>> {
        let newest = |folder: Self| {
            let (_, manifest) = folder.newest().ok().flatten()?;
            Some((folder.partition?, manifest))
        };
        Ok(task_pool::map(IO_THREADS, Self::of_partitions(store)?, newest).into_iter().flatten().collect())
    }

    pub fn scope_name(&self) -> &str {
        self.partition.as_deref().unwrap_or(WHOLE)
    }

    pub fn manifest_key(&self, number: u64) -> String {
        format!("{}{MANIFEST}{number:012}", self.prefix)
    }

    pub fn part_key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// A name for a part of checkpoint `number` that no other run can come up with.
    pub fn part_name(number: u64, writer: &str, index: u64) -> String {
        format!("{PART}{number:012}-{writer}-{index}")
    }

    pub fn locate(&self, number: u64) -> String {
        self.store.locate(&self.manifest_key(number))
    }

    /// Removes the half-written files of a run that was killed during a checkpoint.
    pub fn remove_temporary_files(&self) -> Result<()> {
        self.store.remove_temporary_files(&self.prefix)
    }

    /// The numbers of its checkpoints, from the oldest.
    pub fn numbers(&self) -> Result<Vec<u64>> {
        let prefix = format!("{}{MANIFEST}", self.prefix);
        let files = self.store.list(&prefix)?;
        let mut numbers: Vec<_> =
            files.iter().filter_map(|file| file.key.strip_prefix(&prefix)?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// The run that wrote the newest checkpoint, if that can be found out.
    pub fn last_writer(&self) -> Option<String> {
        self.newest().ok()?.map(|(_, manifest)| manifest.writer)
    }

    /// The newest checkpoint and its number, if there is any. Its parts are not looked at.
    pub fn newest(&self) -> Result<Option<(u64, Manifest)>> {
        let Some(number) = self.numbers()?.pop() else { return Ok(None) };
        Ok(Some((number, self.manifest(number)?)))
    }

    /// The names of all its parts, each with the number of the checkpoint that it was written for.
    pub fn parts(&self) -> Result<Vec<(String, u64)>> {
        let part = |file: &Object| {
            let name = file.key.strip_prefix(&self.prefix)?;
            Some((name.to_owned(), name.strip_prefix(PART)?.split_once('-')?.0.parse().ok()?))
        };
        Ok(self.store.list(&self.part_key(PART))?.iter().filter_map(part).collect())
    }

    pub fn manifest(&self, number: u64) -> Result<Manifest, Unusable> {
        decode(&self.get(&self.manifest_key(number))?, &self.locate(number))
    }

    /// Gives the bytes of each part to `visit`, in order. Only a few are in memory at a time.
    pub fn read(&self, parts: &[StatePart], mut visit: impl FnMut(Vec<u8>) -> Result<()>) -> Result<(), Unusable> {
        for parts in parts.chunks(PREFETCH) {
            for bytes in task_pool::map(IO_THREADS, parts, |part| self.part(part)) {
                visit(bytes?)?;
            }
        }
        Ok(())
    }

    /// Fails if one of `parts` is missing or has another size. It reads none of them.
    pub fn check_present(&self, parts: &[StatePart]) -> Result<(), Unusable> {
        let files = self.store.list(&self.part_key(PART))?;
        let sizes: HashMap<_, _> = files.into_iter().map(|file| (file.key, file.size)).collect();
        let mut doubtful = parts.iter().filter(|part| sizes.get(&self.part_key(&part.name)) != Some(&part.size));
        doubtful.try_for_each(|part| self.part(part).map(drop))
    }

    fn part(&self, part: &StatePart) -> Result<Vec<u8>, Unusable> {
        let key = self.part_key(&part.name);
        let bytes = self.get(&key)?;
        if !part.matches(&bytes) {
            let place = self.store.locate(&key);
            return Err(Unusable::Damaged(format!("{place} is damaged: it does not match its checksum")));
        }
        Ok(migration::part(part.format, bytes))
    }

    fn get(&self, key: &str) -> Result<Vec<u8>, Unusable> {
        self.store.get(key)?.ok_or_else(|| Unusable::Damaged(format!("{} is missing", self.store.locate(key))))
    }
}

/// `place` names the file in errors.
fn decode(bytes: &[u8], place: &str) -> Result<Manifest, Unusable> {
    let (format, body) = frame::open(bytes, place)?;
    migration::manifest(format, body).map_err(|cause| Unusable::Damaged(format!("{place} is damaged: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Schedule;
    use crate::checkpoint::{FoldedKey, SortedEntries, part};

    /// The input is taken for a manifest, for the body of one whose checksum fits, and for a part, of each format.
    #[test]
    fn fuzz_checkpoints() {
        let file = |name: &str| systole_testkit::fuzz::file(&format!("tests/fixtures/checkpoints-v1/all/{name}"));
        let manifest = file("checkpoint-000000000003");
        let body = manifest.splitn(2, |byte| *byte == b'\n').last().unwrap().to_vec();
        let migrated = serde_json::to_vec(&decode(&manifest, "f").unwrap()).unwrap();
        let part = file("state-000000000002-530892de5c2787cc-2");
        systole_testkit::fuzz::run([manifest, body, migrated, migration::part(1, part.clone()), part], |bytes| {
            for format in 1..=frame::FORMAT {
                let framed = frame::wrap(format, &String::from_utf8_lossy(bytes));
                for manifest in [bytes, framed.as_bytes()].into_iter().flat_map(|it| decode(it, "f")) {
                    assert_eq!(decode(&manifest.encode().unwrap(), "f").unwrap().parts, manifest.parts);
                }
                let part = migration::part(format, bytes.to_vec());
                let mut folded = Vec::new();
                let fold = |key: &FoldedKey<'_>| {
                    key.states.iter().for_each(|saved| drop(Schedule::decode(saved.schedule)));
                    key.encode(true, &mut folded);
                    Ok::<_, ()>(())
                };
                SortedEntries::new([&*part]).try_for_each(fold).unwrap();
                assert!(part::entries(&folded).count() <= part::entries(&part).count());
            }
        });
    }
}
