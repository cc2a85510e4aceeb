//! A key-value store for several shards: a write buffer in memory, over an LSM tree.
//!
//! A write only ever goes to the buffer, and cannot fail. A thread sorts each full buffer into the tree, and compacts
//! that. So a job whose state fits the buffer has neither that thread nor a file.

use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use foldhash::HashMap;
use lsm_tree::Slice;
use parking_lot::{Condvar, Mutex};
use systole_core::thread::{guarded, spawn};
use systole_core::{Error, Result};

use super::tree::{Content, DroppedShards, StoreKey, Tree, TreeOptions};

/// The bytes that an entry takes in a buffer besides its value.
const ENTRY_BYTES: usize = 128;

/// How soon a write to a full disk is tried again.
const RETRY_WAIT: Duration = Duration::from_millis(250);

/// A value, or the removal of one.
struct Write {
    value: Option<Slice>,
    /// Whether it is known that no older buffer or table has a value under its key.
    is_new: bool,
}

type Buffer = HashMap<StoreKey, Write>;

#[derive(Default)]
struct Buffers {
    active: Buffer,
    active_bytes: usize,
    /// It is being written to the tree.
    sealed: Option<Arc<Buffer>>,
    /// Why the thread cannot go on. Unless the disk is full, it has ended.
    failure: Option<Error>,
    is_closed: bool,
}

struct Shared {
    name: String,
    content: Content,
    options: TreeOptions,
    buffers: Mutex<Buffers>,
    changed: Condvar,
    tree: OnceLock<Tree>,
    dropped_shards: DroppedShards,
}

pub(super) struct LocalStore {
    shared: Arc<Shared>,
    buffer_limit: usize,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl LocalStore {
    pub(super) fn new(name: String, content: Content, options: TreeOptions, buffer_limit: usize) -> Self {
        let shared = Shared {
            name,
            content,
            options,
            buffers: Mutex::default(),
            changed: Condvar::new(),
            tree: OnceLock::new(),
            dropped_shards: DroppedShards::default(),
        };
        Self { shared: Arc::new(shared), buffer_limit, thread: Mutex::default() }
    }

    pub(super) fn get(&self, key: &StoreKey) -> Result<Option<Slice>> {
        let buffers = self.shared.buffers.lock();
        if let Some(write) = buffers.active.get(key).or_else(|| buffers.sealed.as_ref()?.get(key)) {
            return Ok(write.value.clone());
        }
        drop(buffers);
        self.shared.tree.get().map_or(Ok(None), |tree| tree.get(key))
    }

    /// `is_new` says that the key has no value yet. Says whether [`LocalStore::make_room`] is due.
    pub(super) fn put(&self, key: StoreKey, value: &[u8], is_new: bool) -> bool {
        self.write(key, Write { value: Some(value.into()), is_new })
    }

    /// Says whether [`LocalStore::make_room`] is due.
    pub(super) fn remove(&self, key: StoreKey) -> bool {
        self.write(key, Write { value: None, is_new: false })
    }

    fn write(&self, key: StoreKey, mut write: Write) -> bool {
        let mut buffers = self.shared.buffers.lock();
        if let Some(replaced) = buffers.active.remove(&key) {
            buffers.active_bytes -= replaced.size();
            write.is_new = replaced.is_new;
        }
        if write.value.is_some() || !write.is_new {
            buffers.active_bytes += write.size();
            buffers.active.insert(key, write);
        }
        buffers.active_bytes >= self.buffer_limit
    }

    /// Hands a full buffer to the thread, once that has written the last one. It fails if the thread cannot, and may
    /// then be called again.
    pub(super) fn make_room(&self) -> Result<()> {
        let mut buffers = self.shared.buffers.lock();
        while buffers.active_bytes >= self.buffer_limit {
            if let Some(failure) = &buffers.failure {
                return Err(failure.clone());
            } else if buffers.sealed.is_some() {
                self.shared.changed.wait(&mut buffers);
            } else {
                self.start_thread()?;
                let next = Buffer::with_capacity_and_hasher(buffers.active.len(), Default::default());
                buffers.sealed = Some(Arc::new(std::mem::replace(&mut buffers.active, next)));
                buffers.active_bytes = 0;
                self.shared.changed.notify_all();
            }
        }
        Ok(())
    }

    fn start_thread(&self) -> Result<()> {
        let mut thread = self.thread.lock();
        if thread.is_none() {
            let shared = self.shared.clone();
            *thread = Some(spawn(&self.shared.name, move || shared.write_buffers())?);
        }
        Ok(())
    }

    /// Frees all that a shard has stored. The tree does so as it compacts.
    pub(super) fn drop_shard(&self, shard: u32) {
        self.shared.dropped_shards.add(shard);
        let mut buffers = self.shared.buffers.lock();
        let freed: usize = buffers.active.extract_if(|key, _| key.shard == shard).map(|(_, write)| write.size()).sum();
        buffers.active_bytes -= freed;
    }

    pub(super) fn disk_used(&self) -> u64 {
        self.shared.tree.get().map_or(0, Tree::disk_used)
    }
}

impl Drop for LocalStore {
    fn drop(&mut self) {
        self.shared.buffers.lock().is_closed = true;
        self.shared.changed.notify_all();
        if let Some(thread) = self.thread.get_mut().take() {
            thread.join().ok();
        }
    }
}

impl Write {
    fn size(&self) -> usize {
        ENTRY_BYTES + self.value.as_ref().map_or(0, |value| value.len())
    }
}

impl Shared {
    /// The body of the thread.
    fn write_buffers(&self) {
        while let Some(sealed) = self.next_sealed() {
            let written = self.retry(|| self.write_buffer(&sealed));
            if written.is_none() {
                return;
            }
            self.buffers.lock().sealed = None;
            self.changed.notify_all();
            drop(sealed);
            while self.retry(|| self.tree.get().map_or(Ok(false), Tree::compact_some)) == Some(true) {}
        }
    }

    fn next_sealed(&self) -> Option<Arc<Buffer>> {
        let mut buffers = self.buffers.lock();
        self.changed.wait_while(&mut buffers, |it| it.sealed.is_none() && !it.is_closed);
        buffers.sealed.clone().filter(|_| !buffers.is_closed && buffers.failure.is_none())
    }

    fn write_buffer(&self, buffer: &Buffer) -> Result<()> {
        let tree = match self.tree.get() {
            Some(tree) => tree,
            None => {
                let tree = Tree::create(&self.options, &self.name, self.content, self.dropped_shards.clone())?;
                self.tree.get_or_init(|| tree)
            }
        };
        let mut entries: Vec<_> = buffer.iter().map(|(key, write)| (*key, write.value.as_ref())).collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        tree.ingest(&entries)
    }

    /// Runs `step` for as long as it finds the disk full. Gives nothing if it fails otherwise, or the store is closed.
    fn retry<T>(&self, step: impl Fn() -> Result<T>) -> Option<T> {
        loop {
            let outcome = guarded(&step);
            let mut buffers = self.buffers.lock();
            buffers.failure = outcome.as_ref().err().cloned();
            self.changed.notify_all();
            match outcome {
                _ if buffers.is_closed => return None,
                Ok(value) => return Some(value),
                Err(failure) if failure.is_storage_full() => _ = self.changed.wait_for(&mut buffers, RETRY_WAIT),
                Err(_) => return None,
            }
        }
    }
}
