//! A session's accepted heartbeats, in about a dozen bytes each.

use std::cmp::Ordering;
use std::sync::Arc;

use systole_core::binary::{Put, Reader};

use crate::view::{InputKnowledge, SharedPartLookup};
use crate::wire::Beat;

/// How many of the latest skeletons a new one is compared with. Labels may flap between a few.
const SKELETON_SEARCH: usize = 4;

/// Accepted heartbeats in order of `T`, then `hbseq`. It is never empty once one is inserted.
#[derive(Default)]
pub struct HeartbeatLog {
    /// Times count from here.
    pub(super) base: i64,
    pub(super) count: usize,
    /// For each heartbeat: its time, `hbseq`, the index of its skeleton, and its changes.
    pub(super) bytes: Vec<u8>,
    pub(super) skeletons: Vec<KeptSkeleton>,
    /// The bytes in all skeletons.
    pub(super) skeleton_bytes: usize,
    /// The order of the last heartbeat.
    pub(super) newest: (i64, i32),
    /// The greatest time below the last heartbeat's, or `i64::MIN`.
    pub(super) before_newest: i64,
}

/// A skeleton, with the order and the `pht` of the newest heartbeat that has it. Only a view's last `pht`
/// counts, and the next view has another skeleton, so no other is kept.
pub(super) struct KeptSkeleton {
    pub(super) bytes: Arc<[u8]>,
    pub(super) newest: (i64, i32),
    pub(super) play_head: i64,
}

/// A heartbeat in a [`HeartbeatLog`].
#[derive(Clone, Copy)]
pub struct HeartbeatEntry<'a> {
    pub time: i64,
    pub(crate) sequence: i32,
    /// For [`SharedPartLookup::shared`].
    pub(crate) skeleton: usize,
    pub changes: &'a [u8],
}

/// A heartbeat's shared part, and a way to keep it.
pub(crate) struct SharedPart<'a, K: FnOnce() -> Arc<[u8]>> {
    pub bytes: &'a [u8],
    pub keep: K,
    /// Whether `keep` makes no copy.
    pub(crate) is_free: bool,
}

/// Where in a [`HeartbeatLog`] a heartbeat belongs.
pub(super) struct InsertPosition {
    offset: usize,
    /// The greatest time below the heartbeat's, or `i64::MIN`.
    pub(super) before: i64,
}

impl HeartbeatLog {
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.skeleton_bytes
    }

    pub fn knowledge(&self) -> InputKnowledge {
        InputKnowledge::new(self.entries().map(|entry| entry.time))
    }

    /// The greatest `T`.
    pub(crate) fn newest_time(&self) -> i64 {
        self.newest.0
    }

    /// The least `T`.
    #[inline]
    pub(crate) fn oldest_time(&self) -> i64 {
        self.base.wrapping_add(Reader::new(&self.bytes).i64())
    }

    /// The `pht` of the newest heartbeat with this skeleton.
    pub(super) fn play_head(&self, skeleton: usize) -> i64 {
        self.skeletons.get(skeleton).map_or(0, |skeleton| skeleton.play_head)
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = HeartbeatEntry<'_>> {
        let mut reader = Reader::new(&self.bytes);
        (0..self.count).map(move |_| self.read(&mut reader))
    }

    /// The place for a heartbeat of this order, unless the log has one already.
    #[inline]
    pub(super) fn slot(&self, order: (i64, i32)) -> Option<InsertPosition> {
        if self.is_empty() {
            return Some(InsertPosition { offset: 0, before: i64::MIN });
        }
        if order > self.newest {
            let before = if order.0 > self.newest.0 { self.newest.0 } else { self.before_newest };
            return Some(InsertPosition { offset: self.bytes.len(), before });
        }
        let mut reader = Reader::new(&self.bytes);
        let mut before = i64::MIN;
        for _ in 0..self.count {
            let offset = self.bytes.len() - reader.rest().len();
            let HeartbeatEntry { time, sequence, .. } = self.read(&mut reader);
            if time < order.0 {
                before = time;
            }
            match (time, sequence).cmp(&order) {
                Ordering::Less => {}
                Ordering::Equal => return None,
                Ordering::Greater => return Some(InsertPosition { offset, before }),
            }
        }
        None
    }

    /// Adds a heartbeat whose skeleton is `shared`.
    #[inline]
    pub(super) fn insert(
        &mut self,
        slot: InsertPosition,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
    ) {
        if self.is_empty() {
            self.base = beat.time;
        }
        let skeleton = self.intern(shared.bytes, shared.is_free, shared.keep);
        let end = self.bytes.len();
        // A million logs are open at once, so they grow by a quarter, not by doubling.
        let room = 24 + beat.changes.len();
        if self.bytes.capacity() - end < room {
            self.bytes.reserve_exact(room + 128 + end / 4);
        }
        self.write(HeartbeatEntry { time: beat.time, sequence: beat.sequence, skeleton, changes: beat.changes });
        let kept = &mut self.skeletons[skeleton];
        if beat.order() > kept.newest {
            kept.newest = beat.order();
            kept.play_head = beat.play_head;
        }
        if slot.offset == end {
            self.newest = beat.order();
            self.before_newest = slot.before;
        } else {
            self.bytes[slot.offset..].rotate_left(end - slot.offset);
            if beat.time < self.newest.0 {
                self.before_newest = self.before_newest.max(beat.time);
            }
        }
        self.count += 1;
    }

    /// Adds the heartbeats of a log that are all later than its own.
    pub(super) fn append(&mut self, mut later: Self) {
        let first_index = self.skeletons.len();
        for entry in later.entries() {
            self.write(HeartbeatEntry { skeleton: first_index + entry.skeleton, ..entry });
        }
        self.skeletons.append(&mut later.skeletons);
        self.skeleton_bytes += later.skeleton_bytes;
        self.count += later.count;
        self.before_newest = later.before_newest.max(self.newest.0);
        self.newest = later.newest;
    }

    #[inline(always)]
    fn write(&mut self, entry: HeartbeatEntry<'_>) {
        self.bytes.put_i64(entry.time - self.base);
        self.bytes.put_i64(entry.sequence.into());
        self.bytes.put_u64(entry.skeleton as u64);
        self.bytes.put_bytes(entry.changes);
    }

    #[inline]
    fn intern(&mut self, shared: &[u8], free: bool, keep: impl FnOnce() -> Arc<[u8]>) -> usize {
        for (index, known) in self.skeletons.iter_mut().enumerate().rev().take(SKELETON_SEARCH) {
            let known = &mut known.bytes;
            if std::ptr::eq(&**known, shared) {
                return index;
            }
            if **known == *shared {
                if free {
                    // The reader holds this copy anyway, so let go of ours.
                    *known = keep();
                }
                return index;
            }
        }
        self.skeleton_bytes += shared.len();
        if self.skeletons.is_empty() {
            self.skeletons.reserve_exact(1);
        }
        self.skeletons.push(KeptSkeleton { bytes: keep(), newest: (i64::MIN, 0), play_head: 0 });
        self.skeletons.len() - 1
    }

    #[inline(always)]
    fn read<'a>(&self, reader: &mut Reader<'a>) -> HeartbeatEntry<'a> {
        let time = self.base.wrapping_add(reader.i64());
        let sequence = reader.i64() as i32;
        HeartbeatEntry { time, sequence, skeleton: reader.usize(), changes: reader.bytes() }
    }
}

impl SharedPartLookup for HeartbeatLog {
    fn shared(&self, index: usize) -> &[u8] {
        self.skeletons.get(index).map_or(&[], |skeleton| &skeleton.bytes)
    }
}
