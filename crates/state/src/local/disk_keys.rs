//! What one shard has on the local disk: the keys that are not in memory, their timers, and all its blocks.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use systole_core::{Error, Result};

use super::key_id::KeyId;
use super::queue::{PagedQueue, Pages};
use super::store::LocalStore;
use super::tree::StoreKey;
use crate::BlockId;
use crate::blocks::missing_block;

/// Keys change often and blocks never, so they are apart. Compacting the keys then does not copy the blocks.
pub(super) struct StorePair {
    pub(super) keys: LocalStore,
    pub(super) blocks: LocalStore,
}

/// No write fails. But writes take memory until [`DiskKeys::make_room`] is called.
pub struct DiskKeys {
    storage: ShardStorage,
    hasher: RandomState,
    /// Keys by a time that is not after their first timer.
    timers: PagedQueue,
    /// Keys by the number of the flush before which they have had a record.
    unflushed: PagedQueue,
}

struct ShardStorage {
    shard: u32,
    stores: Arc<StorePair>,
    needs_room: bool,
    next_page: u64,
}

impl DiskKeys {
    pub(super) fn new(shard: u32, stores: Arc<StorePair>, hasher: RandomState) -> Self {
        let storage = ShardStorage { shard, stores, needs_room: false, next_page: 0 };
        Self { storage, hasher, timers: PagedQueue::default(), unflushed: PagedQueue::default() }
    }

    /// `hash` is the key's routing hash.
    pub fn id(&self, hash: u64, key: &[u8]) -> KeyId {
        KeyId([hash, self.hasher.hash_one(key)])
    }

    pub fn get(&self, key: KeyId) -> Result<Option<impl AsRef<[u8]> + use<>>> {
        self.storage.stores.keys.get(&self.storage.key(key, 0))
    }

    /// `is_new` says that the key has no value yet.
    pub fn put(&mut self, key: KeyId, value: &[u8], is_new: bool) {
        self.storage.needs_room |= self.storage.stores.keys.put(self.storage.key(key, 0), value, is_new);
    }

    pub fn remove(&mut self, key: KeyId) {
        self.storage.needs_room |= self.storage.stores.keys.remove(self.storage.key(key, 0));
    }

    pub fn block(&self, key: KeyId, id: BlockId) -> Result<Vec<u8>> {
        let block = self.storage.stores.blocks.get(&self.storage.key(key, id))?;
        block.map(|block| block.to_vec()).ok_or_else(|| missing_block(id))
    }

    pub fn add_block(&mut self, key: KeyId, id: BlockId, bytes: &[u8]) {
        self.storage.needs_room |= self.storage.stores.blocks.put(self.storage.key(key, id), bytes, true);
    }

    pub fn remove_block(&mut self, key: KeyId, id: BlockId) {
        self.storage.needs_room |= self.storage.stores.blocks.remove(self.storage.key(key, id));
    }

    /// The queue may keep `memory` bytes in memory.
    pub fn push_timer(&mut self, time: i64, key: KeyId, memory: usize) {
        self.timers.push(time, key, memory, &mut self.storage);
    }

    #[inline]
    pub fn first_timer(&self) -> Option<i64> {
        self.timers.first()
    }

    pub fn pop_timer(&mut self) -> Result<Option<KeyId>> {
        self.timers.pop(&mut self.storage)
    }

    /// Notes a key that waits for the flush with this number.
    pub fn push_unflushed(&mut self, flush: i64, key: KeyId, memory: usize) {
        self.unflushed.push(flush, key, memory, &mut self.storage);
    }

    /// The number of the earliest flush that a key waits for.
    pub fn first_unflushed(&self) -> Option<i64> {
        self.unflushed.first()
    }

    pub fn pop_unflushed(&mut self) -> Result<Option<KeyId>> {
        self.unflushed.pop(&mut self.storage)
    }

    #[inline]
    pub fn needs_room(&self) -> bool {
        self.storage.needs_room
    }

    /// Waits until the stores can take more writes. If the disk is full it fails, and may be called again.
    pub fn make_room(&mut self) -> Result<()> {
        if self.needs_room() {
            self.storage.stores.keys.make_room()?;
            self.storage.stores.blocks.make_room()?;
            self.storage.needs_room = false;
        }
        Ok(())
    }
}

impl ShardStorage {
    fn key(&self, key: KeyId, item: u32) -> StoreKey {
        StoreKey { shard: self.shard, id: key.0, item }
    }

    /// No key has so many blocks that one has this place.
    fn page_key(&self, number: u64) -> StoreKey {
        self.key(KeyId([number, 0]), u32::MAX)
    }
}

impl Pages for ShardStorage {
    fn put(&mut self, bytes: &[u8]) -> u64 {
        self.next_page += 1;
        self.needs_room |= self.stores.blocks.put(self.page_key(self.next_page), bytes, true);
        self.next_page
    }

    fn take(&mut self, number: u64) -> Result<impl AsRef<[u8]>> {
        let page = self.stores.blocks.get(&self.page_key(number))?;
        self.needs_room |= self.stores.blocks.remove(self.page_key(number));
        page.ok_or_else(|| Error::failed("a page of timers is missing from the local state"))
    }
}

impl Drop for ShardStorage {
    fn drop(&mut self) {
        self.stores.keys.drop_shard(self.shard);
        self.stores.blocks.drop_shard(self.shard);
    }
}
