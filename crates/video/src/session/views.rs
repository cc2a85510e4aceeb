//! Makes views of a session's heartbeats in memory, and of the summary of those before them.

use std::rc::Rc;

use systole_core::Result;
use systole_state::Blocks;

use super::HeartbeatSession;
use super::grouping::{self, ViewSpan};
use super::log::HeartbeatEntry;
use super::skeletons::SkeletonTable;
use crate::rules::IDLE_TIMEOUT;
use crate::view::{Beginning, Extent, InputKnowledge, TimelineEntries, Timelines, View, ViewMessage, ViewSummary};
use crate::wire::TimelineChange;

/// A session's heartbeats in memory, each assigned to a view.
pub(crate) struct GroupedHeartbeats<'a> {
    session: &'a HeartbeatSession,
    pub(super) entries: Vec<HeartbeatEntry<'a>>,
    /// The views that the session's summary has, and then those that begin after its cut.
    pub(super) spans: Vec<ViewSpan>,
    /// For each view, the indices of its entries.
    members: Vec<Vec<usize>>,
}

impl<'a> GroupedHeartbeats<'a> {
    pub(super) fn new(session: &'a HeartbeatSession) -> Self {
        let mut entries = Vec::with_capacity(session.log.len());
        let mut spans = session.spans_at_cut();
        let mut members = vec![Vec::new(); spans.len()];
        for entry in session.log.entries() {
            let view = grouping::assign(&mut spans, &entry);
            members.resize_with(spans.len(), Vec::new);
            if view == 0 && members[0].is_empty() {
                members[0].reserve_exact(session.log.len());
            }
            members[view].push(entries.len());
            entries.push(entry);
        }
        Self { session, entries, spans, members }
    }

    /// How far before a late heartbeat the documents may change. Where views overlap, the heartbeat before it may be
    /// another view's. Its own is no further back than this.
    fn reach(&self) -> i64 {
        if self.spans.len() > 1 { IDLE_TIMEOUT } else { 0 }
    }

    /// The time from which documents have changed.
    fn changed_from(&self) -> Option<i64> {
        let changed_from = self.session.changed_from?;
        if !self.session.is_reordered || self.reach() == 0 {
            return Some(changed_from);
        }
        // A late heartbeat can move later ones to another view, and their events with them.
        Some(self.earliest_event_after(changed_from).min(changed_from.saturating_sub(self.reach())))
    }

    /// The earliest time in any heartbeat after `time`, or else that.
    pub(super) fn earliest_event_after(&self, time: i64) -> i64 {
        let later = self.entries.iter().rev().take_while(|entry| entry.time > time);
        let changes = later.flat_map(|entry| TimelineChange::all(entry.changes, entry.time));
        changes.map(|change| change.time).fold(time, i64::min)
    }

    /// If the session's changes affect its summary, the time from which the heartbeats must be in memory.
    /// There can be no views until they are.
    pub(crate) fn needs_heartbeats_from(&self) -> Option<i64> {
        let summary = self.session.summary.as_deref()?;
        for ((span, view), members) in summary.views.iter().zip(&self.members) {
            match (view, members.is_empty()) {
                // Its heartbeats after the cut have moved to another view.
                (Some(_), true) => return Some(i64::MIN),
                // It seemed to be over at the cut.
                (None, false) => return Some(span.last_time.min(summary.cut - 1)),
                _ => {}
            }
        }
        let mut earliest = self.changed_from()?;
        if self.session.is_reordered {
            // The summary has the events before its cut, also of later heartbeats that were in another view.
            earliest = earliest.min(self.earliest_event_after(self.session.changed_from?));
        }
        (earliest < summary.cut).then_some(earliest)
    }

    /// Each view that has heartbeats in memory, with its index in `spans`.
    pub(super) fn views(
        &self,
        over_lifetime: &[i64],
        blocks: Option<&dyn Blocks>,
    ) -> Result<impl Iterator<Item = (usize, View<'a>)>> {
        let session = self.session;
        let mut table = SkeletonTable::new(&session.skeletons);
        let mut skeletons = Vec::with_capacity(self.entries.len());
        for entry in &self.entries {
            skeletons.push(table.index(entry.skeleton, blocks)?);
        }
        let table = Rc::new(table);
        let knowledge = session.knowledge_of(self.entries.iter().map(|entry| entry.time));
        let changed_from = self.changed_from();
        let may_settle = self.may_settle();

        let view = move |(index, members): (usize, &Vec<usize>)| {
            let newest = self.entries[*members.last()?];
            let span = &self.spans[index];
            let (start, beginning) = beginning(span);
            let (mut entries, settled_until) = self.timeline_entries(members, &skeletons);
            entries.summary = self.summary_of(index);
            let view = View {
                extent: Extent { start, first: start, last: newest.time, own_ids: !span.is_whole },
                heard: span.claimed_start..=newest.time,
                timelines: Timelines::new(start, beginning, entries),
                play_head: newest.play_head,
                is_cut_off: over_lifetime.iter().any(|time| (start..newest.time + IDLE_TIMEOUT).contains(time)),
                shared: table.clone(),
                player: None,
                changed_from: changed_from.filter(|time| *time <= newest.time),
                knowledge: knowledge.clone().settled_until(if may_settle { settled_until } else { i64::MIN }),
            };
            Some((index, view))
        };
        Ok(self.members.iter().enumerate().filter_map(view))
    }

    fn summary_of(&self, view: usize) -> Option<&'a ViewSummary> {
        self.session.summary.as_deref()?.views.get(view)?.1.as_ref()
    }

    /// Whether any document may be settled. A label that is sent later, or a further view, can change any.
    fn may_settle(&self) -> bool {
        let is_unsettled_by_summary = self.session.summary.as_deref().is_some_and(|summary| {
            summary.is_unsettled || self.entries.iter().any(|entry| Some(entry.sequence) < summary.highest_sequence)
        });
        self.spans.len() == 1 && self.session.skeletons.are_all_equal() && !is_unsettled_by_summary
    }

    /// Of two values at one ms, that of the higher `hbseq` stands.
    ///
    /// Also gives the time from which a heartbeat may change documents before that of its predecessor: that of the
    /// earliest event that was told late, or of the first end, since the outcome is written there.
    fn timeline_entries(&self, members: &[usize], skeletons: &[usize]) -> (TimelineEntries<'a>, i64) {
        let message = |&index: &usize| {
            let HeartbeatEntry { time, sequence, .. } = self.entries[index];
            ViewMessage { time, sequence, shared: skeletons[index] }
        };
        let room = 2 * members.len() + 8;
        let mut entries = TimelineEntries {
            messages: members.iter().map(message).collect(),
            states: Vec::with_capacity(room),
            bitrates: Vec::with_capacity(room),
            frame_rates: Vec::with_capacity(members.len() + 1),
            ..TimelineEntries::default()
        };
        let sequence = |index: &usize| self.entries[*index].sequence;
        let mut by_sequence = std::borrow::Cow::from(members);
        if !members.iter().is_sorted_by_key(sequence) {
            by_sequence.to_mut().sort_by_key(sequence);
        }
        let mut settled_until = i64::MAX;
        let mut heard_until = i64::MIN;
        for heartbeat in by_sequence.iter().map(|index| &self.entries[*index]) {
            for change in TimelineChange::all(heartbeat.changes, heartbeat.time) {
                push(&mut entries.states, change.time, change.state);
                push(&mut entries.bitrates, change.time, change.bitrate);
                push(&mut entries.frame_rates, change.time, change.frame_rate);
                push(&mut entries.errors, change.time, change.error);
                entries.end = entries.end.max(change.end.then_some(change.time));
                if change.end || change.time < heard_until {
                    settled_until = settled_until.min(change.time);
                }
            }
            heard_until = heard_until.max(heartbeat.time);
        }
        (entries, settled_until)
    }
}

impl HeartbeatSession {
    pub(super) fn spans_at_cut(&self) -> Vec<ViewSpan> {
        self.summary.iter().flat_map(|summary| &summary.views).map(|(span, _)| *span).collect()
    }

    /// It holds for the documents that end after the summary's cut.
    pub(crate) fn knowledge(&self) -> InputKnowledge {
        self.knowledge_of(self.log.entries().map(|entry| entry.time))
    }

    fn knowledge_of(&self, times: impl Iterator<Item = i64>) -> InputKnowledge {
        InputKnowledge::new(times).after(self.count() - self.log.len(), self.oldest)
    }
}

/// A view's start, and what is known of it.
fn beginning(span: &ViewSpan) -> (i64, Beginning) {
    if span.is_whole {
        return (span.claimed_start, Beginning::Known);
    }
    // Buffering so long after `sst` is a stall, and no start-up.
    (span.first_time, Beginning::Unknown { has_played: span.first_time - span.claimed_start >= IDLE_TIMEOUT })
}

#[inline(always)]
fn push<T>(timeline: &mut Vec<(i64, T)>, time: i64, value: Option<T>) {
    if let Some(value) = value {
        timeline.push((time, value));
    }
}
