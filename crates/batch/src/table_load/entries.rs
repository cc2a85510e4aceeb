//! The small entries that stand for rows in a comparison, and buckets of entries that spill to disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use systole_core::{Result, ResultExt, spill};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::row::BREAK;
use super::tasks::TaskRunner;

/// Entries are compared in this many buckets, by key.
pub(super) const KEY_BUCKETS: usize = 256;

/// The rows to be deleted are bucketed by stretches of their file, with this many bits of row number.
pub(super) const STRETCH_BITS: u32 = 16;

/// The size of a block of entries, and how many entries a writer holds back at most.
const BLOCK_BYTES: usize = 256 * RowEntry::BYTES;
const MAX_BUFFERED: usize = 256 * KEY_BUCKETS + 1;

/// The bits of an [`RowAddress`] that are for the place within a part.
const POSITION_BITS: u32 = 40;

/// Where a row is: a split of the source or a file of the table, and a position there. Later rows
/// have higher addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct RowAddress(pub(super) u64);

impl RowAddress {
    #[inline]
    pub(super) fn new(part: usize, position: u64) -> Self {
        Self((part as u64) << POSITION_BITS | position)
    }

    #[inline]
    pub(super) fn part(self) -> usize {
        (self.0 >> POSITION_BITS) as usize
    }

    #[inline]
    pub(super) fn position(self) -> u64 {
        self.0 & ((1 << POSITION_BITS) - 1)
    }
}

/// The rows of a snapshot that are rejected because their key is all null.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct RejectedRows {
    pub(super) count: u64,
    /// The lowest address among them.
    pub(super) first: RowAddress,
}

impl RejectedRows {
    pub(super) const NONE: Self = Self { count: 0, first: RowAddress(u64::MAX) };

    pub(super) fn add(&mut self, count: u64, first: RowAddress) {
        self.count += count;
        self.first = self.first.min(first);
    }
}

/// A row's fingerprints: 128 bits of its key, and 96 of the values that are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fingerprints {
    pub(super) key: [u64; 2],
    pub(super) values: [u32; 3],
}

impl Fingerprints {
    /// Nulls at the end of `values` do not count, so a new column changes no fingerprint.
    #[inline]
    pub(super) fn of(seed: u64, key: &[u8], values: &[u8]) -> Self {
        let end = values.iter().rposition(|byte| *byte != BREAK).map_or(0, |last| last + 1);
        let key = xxh3_128_with_seed(key, seed);
        let values = xxh3_128_with_seed(&values[..end], seed);
        Self { key: [key as u64, (key >> 64) as u64], values: [0, 32, 64].map(|shift| (values >> shift) as u32) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct RowEntry {
    pub(super) fingerprints: Fingerprints,
    /// See [`RowEntry::rank`]. On a row that is to be appended, it is instead a [`super::classify::ChangeType`].
    pub(super) rank: u32,
    pub(super) at: RowAddress,
}

impl RowEntry {
    pub(super) const BYTES: usize = 40;

    /// Orders the versions of a key. It is odd unless the version is a delete, and never 0.
    pub(super) fn rank(load_seq: u64, is_live: bool) -> u32 {
        (load_seq.max(1) as u32) << 1 | u32::from(is_live)
    }

    #[inline]
    pub(super) fn key_bucket(&self) -> u64 {
        self.fingerprints.key[1] % KEY_BUCKETS as u64
    }

    /// Little-endian, in the order of the fields. The index is stored in this form.
    #[inline]
    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let Fingerprints { key, values } = self.fingerprints;
        let mut bytes = [0; Self::BYTES];
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let words = [key[0], key[1], pair(values[0], values[1]), pair(values[2], self.rank), self.at.0];
        for (bytes, word) in bytes.as_chunks_mut::<8>().0.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
        bytes
    }

    #[inline]
    pub(super) fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let word = |index: usize| u64::from_le_bytes(bytes.as_chunks::<8>().0[index]);
        let values = [word(2) as u32, (word(2) >> 32) as u32, word(3) as u32];
        Self {
            fingerprints: Fingerprints { key: [word(0), word(1)], values },
            rank: (word(3) >> 32) as u32,
            at: RowAddress(word(4)),
        }
    }
}

/// The memory that the buckets of one load share, and the file for what does not fit.
pub(super) struct BucketPool<'a> {
    runner: &'a TaskRunner,
    taken: AtomicUsize,
    /// The spill file, once there is one, and its length.
    file: Mutex<Option<(std::sync::Arc<File>, u64)>>,
}

enum EntryBlock {
    Held(Vec<u8>),
    Spilled { at: u64, length: usize },
}

impl<'a> BucketPool<'a> {
    pub(super) fn new(runner: &'a TaskRunner) -> Self {
        Self { runner, taken: 0.into(), file: Mutex::default() }
    }

    /// Moves the bytes of `open` into a block, which is spilled if the memory is used up.
    fn keep(&self, open: &mut Vec<u8>) -> Result<EntryBlock> {
        let length = open.len();
        let block = if self.taken.fetch_add(length, Relaxed) + length <= self.runner.bucket_memory() {
            EntryBlock::Held(open.clone())
        } else {
            self.taken.fetch_sub(length, Relaxed);
            let (file, at) = self.reserve(length)?;
            file.write_all_at(open, at).map_err(|cause| spill::cannot_spill(&self.runner.budget.spill_dir, &cause))?;
            EntryBlock::Spilled { at, length }
        };
        open.clear();
        Ok(block)
    }

    /// The file, and the place of `length` more bytes in it.
    fn reserve(&self, length: usize) -> Result<(std::sync::Arc<File>, u64)> {
        let mut known = self.file.lock();
        let (file, end) = match known.take() {
            Some(known) => known,
            None => (spill::spool(&self.runner.budget.spill_dir)?.into(), 0),
        };
        *known = Some((file.clone(), end + length as u64));
        Ok((file, end))
    }
}

impl Drop for BucketPool<'_> {
    fn drop(&mut self) {
        let spilled = self.file.get_mut().as_ref().map_or(0, |(_, length)| *length);
        self.runner.context.metrics().counter("spilled_bytes", "").add(spilled);
    }
}

/// Entries that are not in a block yet, by bucket, and their number.
#[derive(Default)]
struct OpenBlocks {
    by_bucket: HashMap<u64, Vec<u8>>,
    entries: usize,
}

/// Numbered buckets that tasks are filling.
pub(super) struct BucketsBuilder<'a> {
    pool: &'a BucketPool<'a>,
    blocks: Mutex<HashMap<u64, Vec<EntryBlock>>>,
    /// The open blocks of finished writers. The next writer continues them, so that blocks get full.
    idle: Mutex<Vec<OpenBlocks>>,
}

/// Adds entries to the buckets, for one task.
pub(super) struct EntryWriter<'a> {
    builder: &'a BucketsBuilder<'a>,
    open: OpenBlocks,
}

impl<'a> BucketsBuilder<'a> {
    pub(super) fn new(pool: &'a BucketPool<'a>) -> Self {
        Self { pool, blocks: Mutex::default(), idle: Mutex::default() }
    }

    pub(super) fn writer(&self) -> EntryWriter<'_> {
        EntryWriter { builder: self, open: self.idle.lock().pop().unwrap_or_default() }
    }

    pub(super) fn finish(self) -> Result<Buckets<'a>> {
        for open in std::mem::take(&mut *self.idle.lock()) {
            self.close_all(open)?;
        }
        Ok(Buckets { pool: self.pool, blocks: self.blocks.into_inner() })
    }

    fn close(&self, bucket: u64, open: &mut Vec<u8>) -> Result<()> {
        let block = self.pool.keep(open)?;
        self.blocks.lock().entry(bucket).or_default().push(block);
        Ok(())
    }

    fn close_all(&self, open: OpenBlocks) -> Result<()> {
        for (bucket, mut bytes) in open.by_bucket {
            if !bytes.is_empty() {
                self.close(bucket, &mut bytes)?;
            }
        }
        Ok(())
    }
}

impl EntryWriter<'_> {
    #[inline]
    pub(super) fn push(&mut self, bucket: u64, entry: RowEntry) -> Result<()> {
        let open = self.open.by_bucket.entry(bucket).or_default();
        open.extend_from_slice(&entry.to_bytes());
        self.open.entries += 1;
        if open.len() == BLOCK_BYTES {
            self.open.entries -= BLOCK_BYTES / RowEntry::BYTES;
            self.builder.close(bucket, open)
        } else if self.open.entries >= MAX_BUFFERED {
            self.builder.close_all(std::mem::take(&mut self.open))
        } else {
            Ok(())
        }
    }
}

impl Drop for EntryWriter<'_> {
    fn drop(&mut self) {
        self.builder.idle.lock().push(std::mem::take(&mut self.open));
    }
}

/// Numbered buckets of entries, in no order within each.
pub(super) trait Bucketed: Sync {
    fn len(&self, bucket: u64) -> usize;

    /// Gives a bucket's entries as bytes, some at a time.
    fn blocks(&self, bucket: u64, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;
}

#[inline]
pub(super) fn of_block(block: &[u8]) -> impl Iterator<Item = RowEntry> {
    block.as_chunks().0.iter().map(RowEntry::from_bytes)
}

/// Gives each entry of a bucket.
#[inline]
pub(super) fn visit(buckets: &dyn Bucketed, bucket: u64, mut visit: impl FnMut(RowEntry)) -> Result<()> {
    buckets.blocks(bucket, &mut |block| {
        of_block(block).for_each(&mut visit);
        Ok(())
    })
}

/// Buckets that have been filled.
pub(super) struct Buckets<'a> {
    pool: &'a BucketPool<'a>,
    blocks: HashMap<u64, Vec<EntryBlock>>,
}

impl Buckets<'_> {
    /// The numbers of the buckets that are not empty, in order.
    pub(super) fn numbers(&self) -> BTreeSet<u64> {
        self.blocks.keys().copied().collect()
    }

    /// The entries of some buckets, by address.
    pub(super) fn in_order(&self, buckets: &[u64]) -> Result<Vec<RowEntry>> {
        let mut entries = Vec::with_capacity(buckets.iter().map(|bucket| self.len(*bucket)).sum());
        for bucket in buckets {
            visit(self, *bucket, |entry| entries.push(entry))?;
        }
        entries.sort_unstable_by_key(|entry| entry.at);
        Ok(entries)
    }
}

impl Bucketed for Buckets<'_> {
    fn len(&self, bucket: u64) -> usize {
        let length = |block: &EntryBlock| match block {
            EntryBlock::Held(bytes) => bytes.len(),
            EntryBlock::Spilled { length, .. } => *length,
        };
        self.blocks.get(&bucket).into_iter().flatten().map(length).sum::<usize>() / RowEntry::BYTES
    }

    fn blocks(&self, bucket: u64, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut read = Vec::new();
        for block in self.blocks.get(&bucket).into_iter().flatten() {
            match block {
                EntryBlock::Held(bytes) => visit(bytes)?,
                EntryBlock::Spilled { at, length } => {
                    read.resize(*length, 0);
                    let done = self.pool.reserve(0)?.0.read_exact_at(&mut read, *at);
                    done.context("cannot read a spill file")?;
                    visit(&read)?;
                }
            }
        }
        Ok(())
    }
}

impl Drop for Buckets<'_> {
    fn drop(&mut self) {
        let held = |block: &EntryBlock| if let EntryBlock::Held(bytes) = block { bytes.len() } else { 0 };
        self.pool.taken.fetch_sub(self.blocks.values().flatten().map(held).sum(), Relaxed);
    }
}
