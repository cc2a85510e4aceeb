//! One session: a run of heartbeats in which no gap reaches the idle timeout.

use std::sync::Arc;

use systole_core::Result;
use systole_state::Blocks;

use super::grouping::is_opener;
use super::log::{HeartbeatEntry, HeartbeatLog};
use super::skeletons::{SharedPart, Skeletons};
use super::summary::SessionSummary;
use crate::stored::ALLOCATION;
use crate::view::View;
use crate::wire::{Beat, TimelineChange};

/// What a heartbeat counts towards a key's limit, besides its changes and a new skeleton.
const HEARTBEAT_SIZE: usize = 8;

/// What became of a record that broke no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Accepted,
    Duplicate,
}

pub struct HeartbeatSession {
    /// The heartbeats from the summary's cut on, or all. There is at least one.
    pub(super) log: HeartbeatLog,
    pub(super) summary: Option<Box<SessionSummary>>,
    pub(super) skeletons: Skeletons,
    /// The least `T`.
    pub(super) oldest: i64,
    /// The `sst` of the heartbeat that came first.
    pub(super) first_start: i64,
    /// The bytes that its heartbeats count towards the key's limit.
    pub(super) size: usize,
    /// The engine's clock when its latest heartbeat came.
    pub clock: i64,
    /// The same for one that may begin a partial view, while the heartbeats before it are waited for.
    pub(super) waits_since: Option<i64>,
    /// The partial views that start by this time are no longer held back.
    pub(super) shows_partial_until: i64,
    /// The documents from this time on have changed since they were written.
    pub(super) changed_from: Option<i64>,
    /// Whether a heartbeat has come out of order since then.
    pub(super) is_reordered: bool,
}

impl HeartbeatSession {
    /// A session that is about to take `first`.
    pub(super) fn new(first: &Beat<'_>, clock: i64) -> Self {
        Self {
            log: HeartbeatLog::default(),
            summary: None,
            skeletons: Skeletons::default(),
            oldest: first.time,
            first_start: first.session_start,
            size: 0,
            clock,
            waits_since: None,
            shows_partial_until: i64::MIN,
            changed_from: Some(i64::MIN),
            is_reordered: false,
        }
    }

    /// The heartbeats that are in memory.
    pub(crate) fn entries(&self) -> impl Iterator<Item = HeartbeatEntry<'_>> {
        self.log.entries()
    }

    /// All its heartbeats, also those in blocks.
    #[inline]
    pub(super) fn count(&self) -> usize {
        self.log.len() + self.summary.as_ref().map_or(0, |summary| summary.count)
    }

    /// The greatest `T`.
    #[inline]
    pub(super) fn newest_time(&self) -> i64 {
        self.log.newest().map_or(self.oldest, |(time, _)| time)
    }

    /// The heartbeats before this time are in blocks.
    #[inline]
    pub(super) fn cut(&self) -> i64 {
        self.summary.as_ref().map_or(i64::MIN, |summary| summary.cut)
    }

    /// Whether a stream writes this view of it. A partial one is held back while its beginning is waited for.
    pub(super) fn shows(&self, view: &View<'_>) -> bool {
        !view.timelines.is_partial() || view.extent.start <= self.shows_partial_until
    }

    /// Takes a heartbeat that came at `clock`. It must be later than the cut.
    #[inline]
    pub(super) fn take(
        &mut self,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        clock: i64,
        blocks: Option<&mut dyn Blocks>,
    ) -> Result<Admission> {
        if self.log.contains(beat.order()) {
            return Ok(Admission::Duplicate);
        }
        if self.changed_from != Some(i64::MIN) {
            let before = self.log.time_before(beat.time).unwrap_or(i64::MIN);
            let times = TimelineChange::all(beat.changes, beat.time).map(|change| change.time);
            self.changed_from = times.chain([before]).chain(self.changed_from).min();
        }
        self.is_reordered |= self.log.newest() > Some(beat.order());
        let skeleton_size = shared.bytes.len();
        let has_new_skeleton = self.skeletons.intern(shared, blocks)?;
        let Beat { time, sequence, play_head, changes, session_start, .. } = *beat;
        let skeleton = self.skeletons.latest_reference();
        self.log.insert(HeartbeatEntry { time, sequence, play_head, skeleton, changes });
        self.size += HEARTBEAT_SIZE + changes.len() + if has_new_skeleton { skeleton_size } else { 0 };
        self.clock = self.clock.max(clock);
        let may_begin_view = time <= self.oldest || (has_new_skeleton && session_start != self.first_start);
        if may_begin_view && !is_opener(sequence, time, session_start) {
            self.waits_since.get_or_insert(clock);
        }
        self.oldest = self.oldest.min(time);
        Ok(Admission::Accepted)
    }

    /// Takes in a later session, whose heartbeats must all be in memory.
    pub(super) fn join(&mut self, later: Self) {
        self.log.append(later.log);
        self.skeletons.join(later.skeletons);
        self.size += later.size;
        self.clock = self.clock.max(later.clock);
        self.waits_since = self.waits_since.into_iter().chain(later.waits_since).min();
        self.shows_partial_until = self.shows_partial_until.max(later.shows_partial_until);
        self.changed_from = Some(i64::MIN);
    }

    #[inline]
    pub(super) fn heap_size(&self) -> usize {
        let of_summary = self.summary.as_ref().map_or(0, |summary| summary.heap_size());
        size_of::<Self>() + 3 * ALLOCATION + self.log.heap_size() + self.skeletons.heap_size() + of_summary
    }
}
