//! A key's blocks on a stream. Each goes to the local store and to the changelog.

use systole_core::Result;
use systole_state::checkpoint::part::{self, Entry};
use systole_state::table::Logged;
use systole_state::{BlockId, Blocks, Changelog, DiskKeys, KeyId};

pub(super) struct KeyBlocks<'a> {
    pub(super) key: &'a [u8],
    pub(super) hash: u64,
    pub(super) logged: &'a mut Logged,
    pub(super) disk: &'a mut DiskKeys,
    pub(super) changelog: &'a mut Changelog,
}

impl KeyBlocks<'_> {
    fn key_id(&self) -> KeyId {
        self.disk.id(self.hash, self.key)
    }
}

impl Blocks for KeyBlocks<'_> {
    fn append(&mut self, bytes: &[u8]) -> BlockId {
        let id = self.logged.next_block;
        self.logged.next_block += 1;
        self.logged.blocks += 1;
        self.disk.add_block(self.key_id(), id, bytes);
        part::put(self.changelog.tail(), self.key, Entry::Block(id, bytes));
        id
    }

    fn read(&self, id: BlockId) -> Result<Vec<u8>> {
        self.disk.block(self.key_id(), id)
    }

    fn remove(&mut self, id: BlockId) {
        self.logged.blocks = self.logged.blocks.saturating_sub(1);
        self.disk.remove_block(self.key_id(), id);
        part::put(self.changelog.tail(), self.key, Entry::BlockGone(id));
    }

    fn clear(&mut self) {
        // A state that goes through many blocks removes them itself.
        if self.logged.blocks > 0 {
            let key_id = self.key_id();
            for id in 0..self.logged.next_block {
                self.disk.remove_block(key_id, id);
            }
        }
        log_deletion(self.key, self.logged, self.changelog);
    }
}

/// Voids all that has been logged of a key.
#[inline]
pub(super) fn log_deletion(key: &[u8], logged: &mut Logged, changelog: &mut Changelog) {
    if !std::mem::take(logged).is_nothing() {
        part::put(changelog.tail(), key, Entry::Gone);
    }
}
