//! The heartbeats of a session that are in memory, in about a dozen bytes each.

use std::collections::VecDeque;
use std::ops::Range;

use systole_core::binary::{Put, Reader};

use crate::stored::ALLOCATION;

/// The most heartbeats in a segment. An insert out of order rewrites one segment.
const SEGMENT_LENGTH: usize = 32;

/// The flags that begin an entry. Each stands for a field that is left out.
const NEXT_SEQUENCE: u8 = 1;
const SAME_SKELETON: u8 = 2;
const SAME_CHANGES: u8 = 4;

/// Heartbeats in order of `T`, then `hbseq`.
#[derive(Default)]
pub(super) struct HeartbeatLog {
    /// None of them is empty.
    segments: VecDeque<Segment>,
    count: usize,
    /// The bytes that the segments have allocated.
    capacity: usize,
}

/// A heartbeat in a [`HeartbeatLog`].
#[derive(Clone, Copy, Default)]
pub(crate) struct HeartbeatEntry<'a> {
    pub time: i64,
    pub(crate) sequence: i32,
    pub(super) play_head: i64,
    /// An encoded [`SkeletonRef`](super::skeletons::SkeletonRef).
    pub(super) skeleton: &'a [u8],
    pub changes: &'a [u8],
}

impl HeartbeatEntry<'_> {
    #[inline]
    pub(super) fn order(&self) -> (i64, i32) {
        (self.time, self.sequence)
    }
}

impl HeartbeatLog {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    /// The bytes in its entries.
    pub(super) fn size(&self) -> usize {
        self.segments.iter().map(|segment| segment.bytes.len()).sum()
    }

    #[inline]
    pub(super) fn heap_size(&self) -> usize {
        self.capacity + self.segments.len() * ALLOCATION + self.segments.capacity() * size_of::<Segment>()
    }

    /// The order of the last heartbeat.
    #[inline]
    pub(super) fn newest(&self) -> Option<(i64, i32)> {
        self.segments.back().map(|segment| segment.last)
    }

    #[inline]
    pub(super) fn entries(&self) -> impl Iterator<Item = HeartbeatEntry<'_>> {
        self.segments.iter().flat_map(Segment::entries)
    }

    #[inline]
    pub(super) fn contains(&self, order: (i64, i32)) -> bool {
        if self.newest() < Some(order) {
            return false;
        }
        let segment = self.segments.get(self.segment_for(order));
        segment.is_some_and(|segment| segment.entries().any(|entry| entry.order() == order))
    }

    /// The greatest `T` below `time`.
    #[inline]
    pub(super) fn time_before(&self, time: i64) -> Option<i64> {
        let newest = self.newest()?.0;
        if newest < time {
            return Some(newest);
        }
        let index = self.segment_for((time, i32::MIN));
        let within = self.segments[index].entries().take_while(|entry| entry.time < time).last();
        within.map(|entry| entry.time).or_else(|| Some(self.segments[index.checked_sub(1)?].last.0))
    }

    /// Adds a heartbeat that it does not contain.
    #[inline]
    pub(super) fn insert(&mut self, entry: HeartbeatEntry<'_>) {
        if self.newest() < Some(entry.order()) {
            return self.push(entry);
        }
        let index = self.segment_for(entry.order());
        let old = std::mem::take(&mut self.segments[index]);
        let mut entries = Vec::with_capacity(old.count + 1);
        entries.extend(old.entries());
        entries.insert(entries.partition_point(|other| other.order() < entry.order()), entry);
        if entries.len() > SEGMENT_LENGTH {
            let second_half = Segment::of(&entries.split_off(entries.len() / 2));
            self.capacity += second_half.bytes.capacity();
            self.segments.insert(index + 1, second_half);
        }
        self.segments[index] = Segment::of(&entries);
        self.capacity = self.capacity + self.segments[index].bytes.capacity() - old.bytes.capacity();
        self.count += 1;
    }

    /// Adds a heartbeat that is later than all its own.
    #[inline]
    pub(super) fn push(&mut self, entry: HeartbeatEntry<'_>) {
        if self.segments.back().is_none_or(|last| last.count >= SEGMENT_LENGTH) {
            if self.segments.is_empty() {
                self.segments.reserve_exact(1);
            }
            self.segments.push_back(Segment::default());
        }
        if let Some(last) = self.segments.back_mut() {
            self.capacity -= last.bytes.capacity();
            last.push(entry);
            self.capacity += last.bytes.capacity();
            self.count += 1;
        }
    }

    /// Adds the heartbeats of a log that are all later than its own. Only the shorter log is moved.
    pub(super) fn append(&mut self, mut later: Self) {
        self.count += later.count;
        self.capacity += later.capacity;
        if later.segments.len() <= self.segments.len() {
            return self.segments.append(&mut later.segments);
        }
        while let Some(segment) = self.segments.pop_back() {
            later.segments.push_front(segment);
        }
        self.segments = later.segments;
    }

    /// `entries` must be in order.
    pub(super) fn of(entries: &[HeartbeatEntry<'_>]) -> Self {
        Self::of_segments(entries.chunks(SEGMENT_LENGTH).map(Segment::of).collect())
    }

    pub(super) fn save(&self, out: &mut Vec<u8>) {
        out.put_u64(self.segments.len() as u64);
        for segment in &self.segments {
            out.put_bytes(&segment.bytes);
        }
    }

    /// Reads what [`HeartbeatLog::save`] wrote. The caller asks whether `reader` overran.
    pub(super) fn load(reader: &mut Reader<'_>) -> Self {
        let mut segments = reader.list(|reader| Segment::load(reader.bytes()));
        segments.retain(|segment| segment.count > 0);
        Self::of_segments(segments)
    }

    fn of_segments(segments: Vec<Segment>) -> Self {
        let count = segments.iter().map(|segment| segment.count).sum();
        let capacity = segments.iter().map(|segment| segment.bytes.capacity()).sum();
        Self { segments: segments.into(), count, capacity }
    }

    /// The index of the first segment whose last heartbeat is not before `order`.
    fn segment_for(&self, order: (i64, i32)) -> usize {
        self.segments.partition_point(|segment| segment.last < order)
    }
}

/// Consecutive heartbeats, each written as its difference from the one before.
#[derive(Default)]
struct Segment {
    bytes: Vec<u8>,
    count: usize,
    /// The order of the last heartbeat.
    last: (i64, i32),
    last_play_head: i64,
    /// Where `bytes` has these fields of the last heartbeat.
    last_skeleton: Range<usize>,
    last_changes: Range<usize>,
}

impl Segment {
    /// Most segments fit within this many bytes, so that they are allocated once.
    const USUAL_SIZE: usize = 256;

    fn of(entries: &[HeartbeatEntry<'_>]) -> Self {
        let mut segment = Self::default();
        for entry in entries {
            segment.push(*entry);
        }
        segment
    }

    fn load(bytes: &[u8]) -> Self {
        let mut segment = Self::default();
        for entry in decode(bytes) {
            segment.push(entry);
        }
        segment
    }

    #[inline]
    fn entries(&self) -> impl Iterator<Item = HeartbeatEntry<'_>> {
        decode(&self.bytes)
    }

    #[inline]
    fn push(&mut self, entry: HeartbeatEntry<'_>) {
        if self.bytes.is_empty() {
            self.bytes.reserve_exact(Self::USUAL_SIZE);
        }
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        let flags = flag(NEXT_SEQUENCE, entry.sequence == self.last.1.wrapping_add(1))
            | flag(SAME_SKELETON, *entry.skeleton == self.bytes[self.last_skeleton.clone()])
            | flag(SAME_CHANGES, *entry.changes == self.bytes[self.last_changes.clone()]);
        self.bytes.push(flags);
        self.bytes.put_i64(entry.time.wrapping_sub(self.last.0));
        self.bytes.put_i64(entry.play_head.wrapping_sub(self.last_play_head));
        if flags & NEXT_SEQUENCE == 0 {
            self.bytes.put_i64(entry.sequence.into());
        }
        if flags & SAME_SKELETON == 0 {
            self.last_skeleton = self.put_field(entry.skeleton);
        }
        if flags & SAME_CHANGES == 0 {
            self.last_changes = self.put_field(entry.changes);
        }
        self.last = entry.order();
        self.last_play_head = entry.play_head;
        self.count += 1;
    }

    #[inline]
    fn put_field(&mut self, field: &[u8]) -> Range<usize> {
        self.bytes.put_bytes(field);
        self.bytes.len() - field.len()..self.bytes.len()
    }
}

#[inline(always)]
fn decode(segment: &[u8]) -> impl Iterator<Item = HeartbeatEntry<'_>> {
    let mut reader = Reader::new(segment);
    let mut entry = HeartbeatEntry::default();
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        let flags = reader.u8();
        entry.time = entry.time.wrapping_add(reader.i64());
        entry.play_head = entry.play_head.wrapping_add(reader.i64());
        entry.sequence = if flags & NEXT_SEQUENCE == 0 { reader.i64() as i32 } else { entry.sequence.wrapping_add(1) };
        if flags & SAME_SKELETON == 0 {
            entry.skeleton = reader.bytes();
        }
        if flags & SAME_CHANGES == 0 {
            entry.changes = reader.bytes();
        }
        Some(entry)
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_map_and_keeps_its_segments_short() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut log, mut plain) = (HeartbeatLog::default(), BTreeMap::new());
            let fields: [&[u8]; 3] = [b"", b"a", b"bc"];
            for _ in 0..400 {
                let (order, play_head) = ((rng.i64(0..150), rng.i32(0..3)), rng.i64(..));
                let (skeleton, changes) = (rng.choice(fields).unwrap(), rng.choice(fields).unwrap());
                let before = plain.range(..(order.0, 0)).next_back().map(|(&(time, _), _)| time);
                assert_eq!((log.contains(order), log.time_before(order.0)), (plain.contains_key(&order), before));
                if !log.contains(order) {
                    log.insert(HeartbeatEntry { time: order.0, sequence: order.1, play_head, skeleton, changes });
                    plain.insert(order, (play_head, skeleton, changes));
                }
            }
            assert!(log.entries().map(|it| (it.order(), (it.play_head, it.skeleton, it.changes))).eq(plain));
            assert!(log.segments.iter().all(|segment| segment.count <= SEGMENT_LENGTH));
        }
    }
}
