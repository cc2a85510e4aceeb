//! Moves a session's older heartbeats to blocks, and brings them back.
//!
//! A session keeps its last few heartbeats in memory, with a [`SessionSummary`] of all before them. To seal is to
//! move more of them into a block and to bring the summary forward. The block also holds the summary as it was, so
//! the blocks form a list from the newest. A change before the cut reopens them as far back as it reaches.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use systole_core::Result;
use systole_core::binary::{Put, Reader};
use systole_state::{BlockId, Blocks};

use super::HeartbeatSession;
use super::grouping::{self, OPEN_VIEWS, ViewSpan};
use super::log::{HeartbeatEntry, HeartbeatLog};
use super::skeletons::{SharedPart, SkeletonRef, SkeletonTable, Skeletons};
use super::summary::SessionSummary;
use super::views::GroupedHeartbeats;
use crate::rules::SessionRules;
use crate::stored::{TimeBase, check_length, damaged, read_block};
use crate::view::{FinishedViews, SharedPartLookup, View, ViewSummary};
use crate::wire::TimelineChange;

/// The newest heartbeats stay in memory, so that one which two others have overtaken reads no block.
const KEPT: usize = 3;

/// Heartbeats are sealed once there are this many of them, or this many bytes.
const MIN_BLOCK_LENGTH: usize = 12;
const MIN_BLOCK_SIZE: usize = 320;

/// A block takes no more heartbeats than this, where a cut is possible.
const MAX_BLOCK_LENGTH: usize = 32;

/// A block whose heartbeats are in memory again. It is for the caller to remove it.
pub(crate) struct ReopenedBlock {
    pub(crate) id: BlockId,
    /// What the caller of [`HeartbeatSession::seal`] added to it.
    pub(crate) attachment: Vec<u8>,
}

impl HeartbeatSession {
    /// Seals what is worth it. All its changes must have been written.
    ///
    /// `attach` may add bytes to each block. It is given the times up to the block's cut.
    pub(super) fn seal(
        &mut self,
        rules: &SessionRules,
        blocks: &mut dyn Blocks,
        attach: &mut impl FnMut(Range<i64>, &mut Vec<u8>),
    ) -> Result<()> {
        if self.skeletons.has_any_in_memory() && self.summary.is_none() {
            // Those of its latest heartbeats may be in blocks already.
            let replaced = self.skeleton_blocks();
            self.move_skeletons(Some(&*blocks), None)?;
            self.move_skeletons(None, Some(&mut *blocks))?;
            for id in replaced {
                blocks.remove(id);
            }
        }
        if self.log.len() < KEPT + MIN_BLOCK_LENGTH && self.log.size() < MIN_BLOCK_SIZE {
            return Ok(());
        }
        let grouped = GroupedHeartbeats::new(self);
        let ends = block_ends(&grouped);
        if ends.is_empty() {
            return Ok(());
        }
        let views: Vec<_> = grouped.views(&[], Some(blocks))?.collect();
        let mut spans = self.spans_at_cut();
        let mut newest: Option<SessionSummary> = None;
        let mut sealed = 0;
        for end in ends {
            let entries = &grouped.entries[sealed..end];
            let cut = grouped.entries[end].time;
            // A view that is held back has yet to be written from its beginning.
            if views.iter().any(|(_, view)| !self.shows(view) && view.extent.start < cut) {
                break;
            }
            let before = newest.as_ref().or(self.summary.as_deref());
            let Some(summary) = summarise(before, (entries, cut), &mut spans, &views, rules) else { break };
            let mut block = Vec::with_capacity(512);
            SessionSummary::save(before, TimeBase(cut), &mut block);
            HeartbeatLog::of(entries).save(&mut block);
            let mut attachment = Vec::new();
            attach(self.oldest..cut, &mut attachment);
            block.put_bytes(&attachment);
            newest = Some(SessionSummary { block: blocks.append(&block), ..summary });
            sealed = end;
        }
        let Some(summary) = newest else { return Ok(()) };
        let log = HeartbeatLog::of(&grouped.entries[sealed..]);
        drop(views);
        self.log = log;
        self.summary = Some(Box::new(summary));
        Ok(())
    }

    /// Reads blocks until the cut is no later than `time`.
    pub(super) fn reopen(
        &mut self,
        time: i64,
        blocks: Option<&dyn Blocks>,
        reopened: &mut Vec<ReopenedBlock>,
    ) -> Result<()> {
        while let Some(&SessionSummary { cut, block: id, .. }) = self.summary.as_deref().filter(|it| it.cut > time) {
            let block = read_block(blocks, id)?;
            let mut reader = Reader::new(&block);
            let summary = SessionSummary::load(TimeBase(cut), &mut reader);
            let mut log = HeartbeatLog::load(&mut reader);
            let attachment = reader.bytes().to_vec();
            check_length(&reader)?;
            if summary.as_ref().is_some_and(|summary| summary.cut >= cut) {
                return Err(damaged("its blocks are out of order"));
            }
            log.append(std::mem::take(&mut self.log));
            self.log = log;
            self.summary = summary;
            reopened.push(ReopenedBlock { id, attachment });
        }
        Ok(())
    }

    /// Keeps the skeletons anew: in the blocks `to`, or else in memory. All its heartbeats must be in memory.
    pub(super) fn move_skeletons(&mut self, from: Option<&dyn Blocks>, mut to: Option<&mut dyn Blocks>) -> Result<()> {
        let mut table = SkeletonTable::new(&self.skeletons);
        let mut skeletons = Skeletons::default();
        let mut log = HeartbeatLog::default();
        for entry in self.log.entries() {
            let index = table.index(entry.skeleton, from)?;
            let bytes = table.shared(index);
            let shared = SharedPart { bytes, keep: || Arc::from(bytes), is_free: false };
            skeletons.intern(shared, to.as_deref_mut().map(|blocks| blocks as &mut dyn Blocks))?;
            log.push(HeartbeatEntry { skeleton: skeletons.latest_reference(), ..entry });
        }
        self.log = log;
        self.skeletons = skeletons;
        Ok(())
    }

    /// The blocks with the skeletons of the heartbeats in memory.
    pub(super) fn skeleton_blocks(&self) -> BTreeSet<BlockId> {
        self.log.entries().filter_map(|entry| SkeletonRef::decode(entry.skeleton).base()).collect()
    }
}

/// For each block that is worth making, the index of the first heartbeat after it. The time of that is the cut.
fn block_ends(grouped: &GroupedHeartbeats<'_>) -> Vec<usize> {
    let entries = &grouped.entries;
    let Some(first_kept) = entries.len().checked_sub(KEPT) else { return Vec::new() };
    // The next heartbeats may tell of events as late as the last ones have.
    let latest_cut = grouped.earliest_event_after(entries[first_kept].time);
    let mut ends = Vec::new();
    let mut last_end = None;
    let mut begin = 0;
    let mut size = 0;
    let mut told_until = i64::MIN;
    for (index, pair) in entries.windows(2).take_while(|pair| pair[1].time <= latest_cut).enumerate() {
        let (entry, next, end) = (pair[0], pair[1], index + 1);
        let times = TimelineChange::all(entry.changes, entry.time).map(|change| change.time);
        told_until = times.fold(told_until.max(entry.time), i64::max);
        size += entry.changes.len() + if entry.skeleton == next.skeleton { 0 } else { entry.skeleton.len() };
        if told_until >= next.time {
            continue;
        }
        if end - begin >= MAX_BLOCK_LENGTH {
            ends.push(end);
            last_end = None;
            begin = end;
            size = 0;
        } else if end - begin >= MIN_BLOCK_LENGTH || size >= MIN_BLOCK_SIZE {
            last_end = Some(end);
        }
    }
    ends.extend(last_end);
    ends
}

/// Brings a summary forward over `entries`, to `cut`. `spans` are the views up to the first of those, and are brought
/// forward too. It gives `None` if the documents after the cut could not be numbered.
fn summarise(
    before: Option<&SessionSummary>,
    (entries, cut): (&[HeartbeatEntry<'_>], i64),
    spans: &mut Vec<ViewSpan>,
    views: &[(usize, View<'_>)],
    rules: &SessionRules,
) -> Option<SessionSummary> {
    let nothing = SessionSummary { cut: i64::MIN, ..SessionSummary::default() };
    let before = before.unwrap_or(&nothing);
    let first_before = spans.len() - before.views.len();
    for entry in entries {
        grouping::assign(spans, entry);
    }
    let summarise_view = |index: usize| {
        let (_, view) = &views[views.binary_search_by_key(&index, |(index, _)| *index).ok()?];
        let earlier = before.views.get(index - first_before).and_then(|(_, summary)| summary.as_ref());
        (view.extent.last >= cut).then(|| ViewSummary::new(view, earlier, cut, rules))
    };
    let extents = || views.iter().map(|(_, view)| view.extent);
    let finished = FinishedViews::at(cut, (&before.finished, before.cut), extents, &rules.lengths)?;
    let last_views = spans.len().saturating_sub(OPEN_VIEWS)..spans.len();
    let with_changes = entries.iter().filter(|entry| !entry.changes.is_empty());
    Some(SessionSummary {
        cut,
        block: BlockId::default(),
        count: before.count + entries.len(),
        views: last_views.map(|index| (spans[index], summarise_view(index))).collect(),
        finished,
        is_unsettled: views.iter().any(|(_, view)| !view.knowledge.is_settled_until(cut)),
        highest_sequence: with_changes.map(|entry| entry.sequence).max().max(before.highest_sequence),
    })
}
