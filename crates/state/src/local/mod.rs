//! The state that does not fit in memory, on the local disk.
//!
//! It is only a cache of the checkpoints and of the changes since. Every run begins with an empty one, so nothing in
//! it is ever recovered, and its format can change freely.

mod disk_keys;
mod folder;
mod key_id;
mod queue;
mod store;
#[cfg(test)]
mod tests;
mod tree;

use std::hash::RandomState;
use std::path::Path;
use std::sync::Arc;

pub use disk_keys::DiskKeys;
use disk_keys::StorePair;
use folder::LocalFolder;
pub use key_id::KeyId;
use store::LocalStore;
use tree::{Content, TreeOptions};

use crate::StateLimits;

pub(crate) struct LocalStores {
    pairs: Vec<Arc<StorePair>>,
    hasher: RandomState,
}

impl LocalStores {
    pub(crate) fn new(spill_dir: &Path, limits: &StateLimits) -> Self {
        let options = TreeOptions::new(LocalFolder::new(spill_dir), limits);
        let store = |name, content| LocalStore::new(name, content, options.clone(), limits.write_buffer);
        let pair = |index| StorePair {
            keys: store(format!("keys-{index}"), Content::Keys),
            blocks: store(format!("blocks-{index}"), Content::Blocks),
        };
        Self { pairs: (0..limits.store_pairs).map(pair).map(Arc::new).collect(), hasher: RandomState::new() }
    }

    /// `number` must be one that no shard has had.
    pub(crate) fn shard(&self, number: u32) -> DiskKeys {
        DiskKeys::new(number, self.pairs[number as usize % self.pairs.len()].clone(), self.hasher.clone())
    }

    pub(crate) fn disk_used(&self) -> u64 {
        self.pairs.iter().map(|pair| pair.keys.disk_used() + pair.blocks.disk_used()).sum()
    }
}
