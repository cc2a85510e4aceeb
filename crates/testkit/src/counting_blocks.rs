//! Blocks in memory that count the work which is done with them.

use std::cell::Cell;
use std::collections::BTreeMap;

use systole_core::{Error, Result};
use systole_state::{BlockId, Blocks};

/// The blocks of one key.
#[derive(Default)]
pub struct CountingBlocks {
    /// Those that have not been removed.
    pub blocks: BTreeMap<BlockId, Vec<u8>>,
    /// The id of the next block.
    pub next: BlockId,
    pub bytes_appended: usize,
    pub bytes_read: Cell<usize>,
}

impl Blocks for CountingBlocks {
    fn append(&mut self, bytes: &[u8]) -> BlockId {
        self.bytes_appended += bytes.len();
        self.blocks.insert(self.next, bytes.to_vec());
        self.next += 1;
        self.next - 1
    }

    fn read(&self, id: BlockId) -> Result<Vec<u8>> {
        let block = self.blocks.get(&id).ok_or_else(|| Error::failed(format!("block {id} is missing")))?;
        self.bytes_read.set(self.bytes_read.get() + block.len());
        Ok(block.clone())
    }

    fn remove(&mut self, id: BlockId) {
        assert!(self.blocks.remove(&id).is_some(), "block {id} is removed twice");
    }

    fn clear(&mut self) {
        self.blocks.clear();
    }
}
