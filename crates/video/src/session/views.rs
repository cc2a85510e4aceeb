//! The views in a session's heartbeats. As a rule there is one.
//!
//! A heartbeat with a new `sst` begins a view. That is partial, unless the heartbeat has `hbseq` 0.

use super::log::{HeartbeatEntry, HeartbeatLog};
use crate::rules::IDLE_TIMEOUT;
use crate::view::{Beginning, Extent, InputKnowledge, SharedPartLookup, TimelineEntries, Timelines, View, ViewMessage};
use crate::wire::{Skeleton, TimelineChange};

/// Some players work `sst` out anew for each heartbeat. A difference of up to this many ms is no new one.
const START_JITTER: i64 = 1_000;

/// The heartbeats of one view, in order.
struct ViewHeartbeats<'a> {
    /// The `sst` that its first heartbeat claims.
    claimed_start: i64,
    is_whole: bool,
    entries: Vec<HeartbeatEntry<'a>>,
}

pub(super) fn of<'a>(
    log: &'a HeartbeatLog,
    changed_from: Option<i64>,
    over_lifetime: &[i64],
) -> impl Iterator<Item = View<'a>> {
    let groups = group(log);
    // Where views overlap, the heartbeat before a new one may be another view's. Its own is no further back than this.
    let reach = if groups.len() > 1 { IDLE_TIMEOUT } else { 0 };
    let changed_from = changed_from.map(|time| time.saturating_sub(reach));
    // A label that is sent later, or a further view, can change any document.
    let has_one_skeleton = log.skeletons.windows(2).all(|pair| pair[0].bytes == pair[1].bytes);
    let is_uniform = groups.len() == 1 && has_one_skeleton;
    let knowledge = log.knowledge();
    groups.into_iter().map(move |group| view(log, group, changed_from, over_lifetime, &knowledge, is_uniform))
}

fn claimed_start(log: &HeartbeatLog, entry: &HeartbeatEntry<'_>) -> i64 {
    Skeleton::new(log.shared(entry.skeleton)).session_start()
}

/// Whether a heartbeat is the first of a whole view.
pub(super) fn is_opener(sequence: i32, time: i64, claimed_start: i64) -> bool {
    sequence == 0 && time - claimed_start < IDLE_TIMEOUT
}

fn group(log: &HeartbeatLog) -> Vec<ViewHeartbeats<'_>> {
    let mut groups: Vec<ViewHeartbeats<'_>> = Vec::with_capacity(1);
    for entry in log.entries() {
        if let [only] = groups.as_mut_slice()
            && entry.sequence != 0
            && only.entries.last().is_some_and(|last| last.skeleton == entry.skeleton)
        {
            only.entries.push(entry);
            continue;
        }
        let start = claimed_start(log, &entry);
        let is_whole = is_opener(entry.sequence, entry.time, start);
        match groups.as_mut_slice() {
            // A view's last heartbeat may be sent after the next view's first.
            [.., before, _] if before.is_continued_by(&entry, start) => before.entries.push(entry),
            [.., last] if !last.is_followed_by(&entry, start, is_whole) => last.entries.push(entry),
            _ => {
                let mut entries = Vec::with_capacity(if groups.is_empty() { log.count } else { 1 });
                entries.push(entry);
                groups.push(ViewHeartbeats { claimed_start: start, is_whole, entries });
            }
        }
    }
    groups
}

impl ViewHeartbeats<'_> {
    fn is_continued_by(&self, entry: &HeartbeatEntry<'_>, claimed_start: i64) -> bool {
        let links = self.entries.last().is_some_and(|last| entry.time - last.time < IDLE_TIMEOUT);
        self.claimed_start == claimed_start && links && (self.is_whole || entry.sequence != 0)
    }

    /// Whether a heartbeat with this `sst` is the first of another view.
    fn is_followed_by(&self, entry: &HeartbeatEntry<'_>, start: i64, is_opener: bool) -> bool {
        let first = self.entries[0];
        let last = self.entries[self.entries.len() - 1];
        let is_new = start > self.claimed_start + START_JITTER && start >= first.time;
        if is_opener {
            return is_new || !self.is_whole;
        }
        is_new && (start >= last.time || entry.sequence <= last.sequence)
    }
}

fn view<'a>(
    log: &'a HeartbeatLog,
    group: ViewHeartbeats<'a>,
    changed_from: Option<i64>,
    over_lifetime: &[i64],
    knowledge: &InputKnowledge,
    is_uniform: bool,
) -> View<'a> {
    let oldest = group.entries[0];
    let newest = group.entries[group.entries.len() - 1];
    let (start, beginning) = if group.is_whole {
        (group.claimed_start, Beginning::Known)
    } else {
        // Buffering so long after `sst` is a stall, and no start-up.
        (oldest.time, Beginning::Unknown { has_played: oldest.time - group.claimed_start >= IDLE_TIMEOUT })
    };
    let (entries, settled_until) = entries(group.entries);
    View {
        extent: Extent { start, first: start, last: newest.time, own_ids: !group.is_whole },
        heard: group.claimed_start..=newest.time,
        timelines: Timelines::new(start, beginning, entries),
        play_head: log.play_head(newest.skeleton),
        is_cut_off: over_lifetime.iter().any(|time| (start..newest.time + IDLE_TIMEOUT).contains(time)),
        shared: log,
        player: None,
        changed_from: changed_from.filter(|time| *time <= newest.time),
        knowledge: knowledge.clone().settled_until(if is_uniform { settled_until } else { i64::MIN }),
    }
}

/// Of two values at one ms, that of the higher `hbseq` stands.
///
/// Also gives the time from which a heartbeat may change documents before that of its predecessor: that of the
/// earliest event that was told late, or of the first end, since the outcome is written there.
fn entries(mut heartbeats: Vec<HeartbeatEntry<'_>>) -> (TimelineEntries<'_>, i64) {
    let message =
        |entry: &HeartbeatEntry<'_>| ViewMessage { time: entry.time, sequence: entry.sequence, shared: entry.skeleton };
    let room = 2 * heartbeats.len() + 8;
    let mut entries = TimelineEntries {
        messages: heartbeats.iter().map(message).collect(),
        states: Vec::with_capacity(room),
        bitrates: Vec::with_capacity(room),
        frame_rates: Vec::with_capacity(heartbeats.len()),
        ..TimelineEntries::default()
    };
    if !heartbeats.is_sorted_by_key(|heartbeat| heartbeat.sequence) {
        heartbeats.sort_by_key(|heartbeat| heartbeat.sequence);
    }
    let mut settled_until = i64::MAX;
    let mut heard_until = i64::MIN;
    for heartbeat in &heartbeats {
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

#[inline(always)]
fn push<T>(timeline: &mut Vec<(i64, T)>, time: i64, value: Option<T>) {
    if let Some(value) = value {
        timeline.push((time, value));
    }
}
