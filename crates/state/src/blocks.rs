//! The part of a key's state that is seldom read.

use std::collections::BTreeMap;

use systole_core::{Error, Result};

/// Names one of a key's blocks. It is not used again while the key has state.
pub type BlockId = u32;

/// Immutable byte strings that belong to one key, and need not be in memory.
///
/// A [`State`](crate::State) that grows keeps a small summary, appends the rest here, and saves only the ids. A block
/// is written to the checkpoints once. All of a key's blocks go when its state does.
pub trait Blocks {
    /// Adds a block.
    fn append(&mut self, bytes: &[u8]) -> BlockId;

    /// Gives a block that has been appended and not removed. That may take a read from the disk.
    fn read(&self, id: BlockId) -> Result<Vec<u8>>;

    /// Removes a block.
    fn remove(&mut self, id: BlockId);

    /// Removes all blocks. The engine calls this when it drops the key's state.
    fn clear(&mut self);
}

/// The blocks of one key, all in memory.
#[derive(Clone, Debug, Default)]
pub struct MemoryBlocks {
    blocks: BTreeMap<BlockId, Vec<u8>>,
    next: BlockId,
}

impl MemoryBlocks {
    pub(crate) fn restored(blocks: &[(BlockId, &[u8])], next: BlockId) -> Self {
        Self { blocks: blocks.iter().map(|(id, bytes)| (*id, bytes.to_vec())).collect(), next }
    }
}

impl Blocks for MemoryBlocks {
    fn append(&mut self, bytes: &[u8]) -> BlockId {
        let id = self.next;
        self.next += 1;
        self.blocks.insert(id, bytes.to_vec());
        id
    }

    fn read(&self, id: BlockId) -> Result<Vec<u8>> {
        self.blocks.get(&id).cloned().ok_or_else(|| missing_block(id))
    }

    fn remove(&mut self, id: BlockId) {
        self.blocks.remove(&id);
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}

pub(crate) fn missing_block(id: BlockId) -> Error {
    Error::failed(format!("block {id} of a key's state is missing"))
}
