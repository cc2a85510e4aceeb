//! One LSM tree of the `lsm-tree` crate. It takes sorted batches, and needs no log, since it is never opened again.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use lsm_tree::compaction::Leveled;
use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};
use lsm_tree::config::PinningPolicy;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, KvSeparationOptions, SeqNo, SequenceNumberCounter, Slice,
};
use systole_core::{Error, Result, spill};

use super::folder::LocalFolder;
use crate::StateLimits;

/// Each level of tables is this many times the one above. Less makes writes cheaper, and reads dearer.
const LEVEL_RATIO: f32 = 6.0;

const LEAST_TABLE_BYTES: u64 = 64 << 10;

/// The files that all the trees of a run keep open.
const OPEN_FILES: usize = 256;

/// The batches that gather before they are compacted. More make writes cheaper, and reads dearer.
const BATCHES: u8 = 8;

/// Entries are in the order of these fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct StoreKey {
    pub(super) shard: u32,
    pub(super) id: [u64; 2],
    pub(super) item: u32,
}

impl StoreKey {
    fn bytes(&self) -> [u8; 24] {
        let mut bytes = [0; 24];
        bytes[..4].copy_from_slice(&self.shard.to_be_bytes());
        bytes[4..12].copy_from_slice(&self.id[0].to_be_bytes());
        bytes[12..20].copy_from_slice(&self.id[1].to_be_bytes());
        bytes[20..].copy_from_slice(&self.item.to_be_bytes());
        bytes
    }
}

/// What a tree holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    /// Values that are replaced all the time.
    Keys,
    /// Values that never change. They are kept in files beside the tables, so that a compaction does not copy them.
    Blocks,
}

/// What all the trees of a run share.
#[derive(Clone)]
pub(super) struct TreeOptions {
    folder: Arc<LocalFolder>,
    cache: Arc<Cache>,
    open_files: Arc<DescriptorTable>,
    /// About the bytes that are added at a time.
    batch_bytes: u64,
}

impl TreeOptions {
    pub(super) fn new(folder: LocalFolder, limits: &StateLimits) -> Self {
        Self {
            folder: Arc::new(folder),
            cache: Arc::new(Cache::with_capacity_bytes(limits.read_cache as u64)),
            open_files: Arc::new(DescriptorTable::new(OPEN_FILES)),
            batch_bytes: limits.write_buffer as u64,
        }
    }

    fn cannot_write(&self, cause: lsm_tree::Error) -> Error {
        let cause = match cause {
            lsm_tree::Error::Io(cause) => cause,
            other => std::io::Error::other(other),
        };
        spill::cannot_spill(&self.folder.spill_dir, &cause)
    }
}

/// Any thread may read it, and one may change it.
pub(super) struct Tree {
    tree: AnyTree,
    path: PathBuf,
    /// It rises with each change to the set of tables.
    version: SequenceNumberCounter,
    compaction: Arc<Leveled>,
    /// It is dropped last, since it removes the files.
    options: TreeOptions,
}

impl Tree {
    pub(super) fn create(
        options: &TreeOptions,
        name: &str,
        content: Content,
        dropped_shards: DroppedShards,
    ) -> Result<Self> {
        let path = options.folder.path().map_err(|cause| options.cannot_write(cause.into()))?.join(name);
        let version = SequenceNumberCounter::default();
        let separation = KvSeparationOptions::default().separation_threshold(64).staleness_threshold(0.5);
        // Filters and indexes stay in memory, at about 10 bytes a key. A small cache would miss them at each read.
        let config = Config::new(&path, SequenceNumberCounter::default(), version.clone())
            .use_cache(options.cache.clone())
            .use_descriptor_table(Some(options.open_files.clone()))
            .with_kv_separation((content == Content::Blocks).then_some(separation))
            .filter_block_pinning_policy(PinningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_partitioning_policy(PinningPolicy::all(false))
            .index_block_partitioning_policy(PinningPolicy::all(false))
            .with_compaction_filter_factory(Some(Arc::new(dropped_shards)));
        let tree = config.open().map_err(|cause| {
            fs::remove_dir_all(&path).ok();
            options.cannot_write(cause)
        })?;
        // The first level holds a table for each batch that gathers above it, so tables are about as large as batches.
        let table_bytes = match content {
            Content::Keys => 4 * options.batch_bytes,
            Content::Blocks => options.batch_bytes / 4,
        };
        let compaction = Leveled::default()
            .with_l0_threshold(BATCHES)
            .with_table_target_size(table_bytes.max(LEAST_TABLE_BYTES))
            .with_level_ratio_policy(vec![LEVEL_RATIO]);
        let compaction = Arc::new(compaction);
        Ok(Self { tree, path, version, compaction, options: options.clone() })
    }

    pub(super) fn get(&self, key: &StoreKey) -> Result<Option<Slice>> {
        self.tree.get(key.bytes(), SeqNo::MAX).map_err(|cause| {
            let path = self.path.display();
            Error::failed(format!("cannot read the state in {path}: {cause}; a restart takes it from the checkpoints"))
        })
    }

    /// Adds entries, which are in order. One without a value removes its key.
    pub(super) fn ingest(&self, entries: &[(StoreKey, Option<&Slice>)]) -> Result<()> {
        self.change(|tree| {
            let mut ingestion = tree.ingestion()?;
            for (key, value) in entries {
                match value {
                    Some(value) => ingestion.write(&key.bytes()[..], Slice::clone(value))?,
                    None => ingestion.write_tombstone(&key.bytes()[..])?,
                }
            }
            ingestion.finish()
        })
        .map(drop)
    }

    /// Does one compaction if any is due, and says whether it did.
    pub(super) fn compact_some(&self) -> Result<bool> {
        self.change(|tree| tree.compact(self.compaction.clone(), SeqNo::MAX))
    }

    /// Says whether the tables have changed. A change that fails leaves no file behind, since the disk may be full.
    fn change(&self, change: impl FnOnce(&AnyTree) -> lsm_tree::Result<()>) -> Result<bool> {
        let version = self.version.get();
        let files_before = files_in(&self.path);
        let outcome = change(&self.tree);
        let has_changed = self.version.get() != version;
        if outcome.is_err() && !has_changed {
            for file in files_in(&self.path).difference(&files_before) {
                fs::remove_file(file).ok();
            }
        }
        outcome.map(|()| has_changed).map_err(|cause| self.options.cannot_write(cause))
    }

    pub(super) fn disk_used(&self) -> u64 {
        self.tree.disk_space()
    }
}

/// All that is in a folder, at any depth.
fn files_in(folder: &Path) -> HashSet<PathBuf> {
    let mut files = HashSet::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.extend(files_in(&entry.path()));
        }
        files.insert(entry.path());
    }
    files
}

/// The shards whose entries a compaction leaves out.
#[derive(Clone, Default)]
pub(super) struct DroppedShards(Arc<RwLock<BTreeSet<u32>>>);

impl DroppedShards {
    pub(super) fn add(&self, shard: u32) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(shard);
    }
}

impl Factory for DroppedShards {
    fn name(&self) -> &str {
        "dropped shards"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(ShardFilter(self.0.read().unwrap_or_else(PoisonError::into_inner).clone()))
    }
}

struct ShardFilter(BTreeSet<u32>);

impl CompactionFilter for ShardFilter {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        let is_dropped = item.key().first_chunk().is_some_and(|shard| self.0.contains(&u32::from_be_bytes(*shard)));
        Ok(if is_dropped { Verdict::Destroy } else { Verdict::Keep })
    }
}
