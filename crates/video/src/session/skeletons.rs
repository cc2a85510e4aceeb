//! Where a session keeps its heartbeats' skeletons, which hold their labels.
//!
//! A stream puts the first skeleton into a block. That is the base, and each later skeleton is kept as its difference
//! from it. One that differs too much becomes the next base. A replay has no blocks, and keeps them all in memory.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use lz4_flex::block::{compress_with_dict, decompress_with_dict};
use systole_core::Result;
use systole_core::binary::{Put, Reader};
use systole_state::{BlockId, Blocks};
use xxhash_rust::xxh3::xxh3_128;

use crate::stored::{ALLOCATION, damaged, read_block};
use crate::view::SharedPartLookup;
use crate::wire::Skeleton;

/// How many of the latest skeletons a new one is compared with. Labels may flap between a few.
const RECENT: usize = 4;

/// A longer difference would make the heartbeats that are in memory too large.
const MAX_DIFFERENCE: usize = 512;

/// An `Arc`'s counters, and its allocation.
const ARC_OVERHEAD: usize = 16 + ALLOCATION;

/// A heartbeat's skeleton, and a way to keep it.
pub(crate) struct SharedPart<'a, K: FnOnce() -> Arc<[u8]>> {
    pub bytes: &'a [u8],
    pub keep: K,
    /// Whether `keep` makes no copy.
    pub(crate) is_free: bool,
}

/// What a heartbeat in a log has in place of its skeleton. It is encoded after the skeleton's `sst`.
#[derive(Clone, Copy)]
pub(super) enum SkeletonRef<'a> {
    InMemory {
        hash: u128,
    },
    /// `difference` is the skeleton compressed with the base as dictionary. It is empty for the base itself.
    InBlock {
        base: BlockId,
        length: usize,
        difference: &'a [u8],
    },
}

impl<'a> SkeletonRef<'a> {
    fn encode(self, skeleton: &[u8]) -> Box<[u8]> {
        let mut out = Vec::with_capacity(24);
        out.put_i64(Skeleton::new(skeleton).session_start());
        match self {
            Self::InMemory { hash } => {
                out.put_optional(None);
                out.extend(hash.to_le_bytes());
            }
            Self::InBlock { base, length, difference } => {
                out.put_optional(Some(base.into()));
                out.put_u64(length as u64);
                out.extend_from_slice(difference);
            }
        }
        out.into()
    }

    pub(super) fn decode(encoded: &'a [u8]) -> Self {
        let mut reader = Reader::new(encoded);
        let _session_start = reader.i64();
        match reader.optional() {
            None => Self::InMemory { hash: read_hash(&mut reader) },
            Some(base) => Self::InBlock { base: base as BlockId, length: reader.usize(), difference: reader.rest() },
        }
    }

    /// The skeleton's `sst`.
    #[inline]
    pub(super) fn session_start(encoded: &[u8]) -> i64 {
        Reader::new(encoded).i64()
    }

    pub(super) fn base(self) -> Option<BlockId> {
        match self {
            Self::InMemory { .. } => None,
            Self::InBlock { base, .. } => Some(base),
        }
    }
}

struct RecentSkeleton {
    hash: u128,
    reference: Box<[u8]>,
}

#[derive(Default)]
pub(super) struct Skeletons {
    /// The last is that of the heartbeat that came last.
    recent: Vec<RecentSkeleton>,
    /// A cache of the last of `recent`. As a rule the reader holds the same allocation.
    pub(super) latest: Option<Arc<[u8]>>,
    /// A cache of the base that the last difference was made from.
    base: Option<(BlockId, Arc<[u8]>)>,
    /// Those that are in no block, by their hashes.
    in_memory: BTreeMap<u128, Arc<[u8]>>,
    in_memory_size: usize,
}

impl Skeletons {
    /// Makes a skeleton the latest, and says whether it is new: not one of the recent ones.
    #[inline]
    pub(super) fn intern(
        &mut self,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        blocks: Option<&mut dyn Blocks>,
    ) -> Result<bool> {
        if let Some(latest) = &mut self.latest {
            if std::ptr::eq(&**latest, shared.bytes) {
                return Ok(false);
            }
            if **latest == *shared.bytes {
                if shared.is_free {
                    // The reader holds this copy anyway, so let go of ours.
                    *latest = (shared.keep)();
                }
                return Ok(false);
            }
        }
        self.change_latest((shared.keep)(), blocks)
    }

    /// The encoded [`SkeletonRef`] of the latest skeleton.
    #[inline]
    pub(super) fn latest_reference(&self) -> &[u8] {
        self.recent.last().map_or(&[], |latest| &latest.reference)
    }

    /// Whether all the session's heartbeats have the same skeleton.
    pub(super) fn are_all_equal(&self) -> bool {
        self.recent.len() <= 1
    }

    pub(super) fn has_any_in_memory(&self) -> bool {
        !self.in_memory.is_empty()
    }

    fn change_latest(&mut self, skeleton: Arc<[u8]>, blocks: Option<&mut dyn Blocks>) -> Result<bool> {
        let hash = xxh3_128(&skeleton);
        let known = self.recent.iter().position(|recent| recent.hash == hash);
        if let Some(index) = known {
            self.recent[index..].rotate_left(1);
        } else {
            let reference = match blocks {
                Some(blocks) => self.store_in_block(&skeleton, blocks)?,
                None => self.store_in_memory(hash, skeleton.clone()).encode(&skeleton),
            };
            self.recent.drain(..self.recent.len().saturating_sub(RECENT - 1));
            self.recent.push(RecentSkeleton { hash, reference });
        }
        self.latest = Some(skeleton);
        Ok(known.is_none())
    }

    fn store_in_memory(&mut self, hash: u128, skeleton: Arc<[u8]>) -> SkeletonRef<'static> {
        if let Entry::Vacant(vacant) = self.in_memory.entry(hash) {
            self.in_memory_size += vacant.insert(skeleton).len() + ARC_OVERHEAD + size_of::<(u128, Arc<[u8]>)>();
        }
        SkeletonRef::InMemory { hash }
    }

    fn store_in_block(&mut self, skeleton: &[u8], blocks: &mut dyn Blocks) -> Result<Box<[u8]>> {
        let length = skeleton.len();
        if let Some(base) = SkeletonRef::decode(self.latest_reference()).base() {
            let bytes = match self.base.take() {
                Some((cached, bytes)) if cached == base => bytes,
                _ => blocks.read(base)?.into(),
            };
            let difference = &compress_with_dict(skeleton, &bytes);
            if difference.len() <= MAX_DIFFERENCE.min(length / 2) {
                self.base = Some((base, bytes));
                return Ok(SkeletonRef::InBlock { base, length, difference }.encode(skeleton));
            }
        }
        Ok(SkeletonRef::InBlock { base: blocks.append(skeleton), length, difference: &[] }.encode(skeleton))
    }

    /// Takes in the skeletons of a session that is joined to its own.
    pub(super) fn join(&mut self, mut other: Self) {
        if other.in_memory.len() > self.in_memory.len() {
            std::mem::swap(&mut other.in_memory, &mut self.in_memory);
            self.in_memory_size = other.in_memory_size;
        }
        for (hash, skeleton) in other.in_memory {
            self.store_in_memory(hash, skeleton);
        }
        for recent in other.recent {
            if self.recent.len() < RECENT && self.recent.iter().all(|own| own.hash != recent.hash) {
                self.recent.insert(0, recent);
            }
        }
    }

    pub(super) fn drop_caches(&mut self) {
        self.latest = None;
        self.base = None;
    }

    #[inline]
    pub(super) fn heap_size(&self) -> usize {
        let cached = self.latest.iter().chain(self.base.iter().map(|(_, bytes)| bytes));
        let of_recent = |recent: &RecentSkeleton| recent.reference.len() + ALLOCATION;
        self.in_memory_size
            + cached.map(|bytes| bytes.len() + ARC_OVERHEAD).sum::<usize>()
            + self.recent.iter().map(of_recent).sum::<usize>()
            + self.recent.capacity() * size_of::<RecentSkeleton>()
    }

    pub(super) fn save(&self, out: &mut Vec<u8>) {
        out.put_list(&self.recent, |out, RecentSkeleton { hash, reference }| {
            out.extend(hash.to_le_bytes());
            out.put_bytes(reference);
        });
        out.put_u64(self.in_memory.len() as u64);
        for skeleton in self.in_memory.values() {
            out.put_bytes(skeleton);
        }
    }

    /// Reads what [`Skeletons::save`] wrote. The caller asks whether `reader` overran.
    pub(super) fn load(reader: &mut Reader<'_>) -> Self {
        let recent = reader.list(|reader| RecentSkeleton { hash: read_hash(reader), reference: reader.bytes().into() });
        let mut skeletons = Self { recent, ..Self::default() };
        for skeleton in reader.list(Reader::bytes) {
            skeletons.store_in_memory(xxh3_128(skeleton), skeleton.into());
        }
        skeletons
    }
}

fn read_hash(reader: &mut Reader<'_>) -> u128 {
    u128::from(reader.word()) | u128::from(reader.word()) << 64
}

/// The skeletons of some heartbeats, each once, with an index for each.
pub(super) struct SkeletonTable<'a> {
    source: &'a Skeletons,
    skeletons: Vec<Cow<'a, [u8]>>,
    /// The reference that was last asked for, and its index.
    last: Option<(&'a [u8], usize)>,
    /// The same for those before it.
    earlier: BTreeMap<&'a [u8], usize>,
    bases: BTreeMap<BlockId, Vec<u8>>,
}

impl<'a> SkeletonTable<'a> {
    pub(super) fn new(source: &'a Skeletons) -> Self {
        Self { source, skeletons: Vec::new(), last: None, earlier: BTreeMap::new(), bases: BTreeMap::new() }
    }

    /// The index of the skeleton with this encoded [`SkeletonRef`]. The latest skeleton takes no read if it is cached.
    #[inline]
    pub(super) fn index(&mut self, reference: &'a [u8], blocks: Option<&dyn Blocks>) -> Result<usize> {
        if let Some((last, index)) = self.last {
            if std::ptr::eq(last, reference) || last == reference {
                return Ok(index);
            }
            self.earlier.insert(last, index);
        }
        let index = self.earlier.get(reference).copied().unwrap_or(self.skeletons.len());
        if index == self.skeletons.len() {
            let skeleton = self.fetch(reference, blocks)?;
            self.skeletons.push(skeleton);
        }
        self.last = Some((reference, index));
        Ok(index)
    }

    fn fetch(&mut self, reference: &[u8], blocks: Option<&dyn Blocks>) -> Result<Cow<'a, [u8]>> {
        let source = self.source;
        if let Some(latest) = source.latest.as_deref().filter(|_| reference == source.latest_reference()) {
            return Ok(latest.into());
        }
        let (base, length, difference) = match SkeletonRef::decode(reference) {
            SkeletonRef::InBlock { base, length, difference } => (base, length, difference),
            SkeletonRef::InMemory { hash } => {
                let skeleton = source.in_memory.get(&hash).ok_or_else(|| damaged("it lacks a heartbeat's labels"))?;
                return Ok(Cow::Borrowed(skeleton));
            }
        };
        let base: &[u8] = match (&source.base, self.bases.entry(base)) {
            (Some((cached, bytes)), _) if *cached == base => bytes,
            (_, Entry::Occupied(known)) => known.into_mut(),
            (_, Entry::Vacant(vacant)) => vacant.insert(read_block(blocks, base)?),
        };
        if difference.is_empty() {
            return Ok(base.to_vec().into());
        }
        // No byte of LZ4 stands for more than 255, so a damaged length cannot ask for much memory.
        let skeleton = decompress_with_dict(difference, length.min(255 * difference.len()), base);
        skeleton.map(Cow::Owned).map_err(|_| damaged("a heartbeat's labels cannot be read"))
    }
}

impl SharedPartLookup for SkeletonTable<'_> {
    fn shared(&self, index: usize) -> &[u8] {
        self.skeletons.get(index).map_or(&[], |skeleton| skeleton)
    }
}
