//! Which view each of a session's heartbeats belongs to. As a rule there is one.
//!
//! A heartbeat with a new `sst` begins a view. That is partial, unless the heartbeat has `hbseq` 0.

use systole_core::binary::{Put, Reader};

use super::log::HeartbeatEntry;
use super::skeletons::SkeletonRef;
use crate::rules::IDLE_TIMEOUT;
use crate::stored::TimeBase;

/// Some players work `sst` out anew for each heartbeat. A difference of up to this many ms is no new one.
const START_JITTER: i64 = 1_000;

/// Only this many of a session's last views can gain a heartbeat.
pub(super) const OPEN_VIEWS: usize = 2;

/// What grouping needs to know of the heartbeats that a view has so far.
#[derive(Clone, Copy)]
pub(super) struct ViewSpan {
    /// The `sst` that its first heartbeat claims.
    pub(super) claimed_start: i64,
    pub(super) is_whole: bool,
    pub(super) first_time: i64,
    pub(super) last_time: i64,
    last_sequence: i32,
    last_claimed_start: i64,
}

/// Whether a heartbeat is the first of a whole view.
pub(super) fn is_opener(sequence: i32, time: i64, claimed_start: i64) -> bool {
    sequence == 0 && time - claimed_start < IDLE_TIMEOUT
}

/// Adds the session's next heartbeat to one of its views or to a new one, and gives the index of that.
#[inline]
pub(super) fn assign(views: &mut Vec<ViewSpan>, entry: &HeartbeatEntry<'_>) -> usize {
    let start = SkeletonRef::session_start(entry.skeleton);
    let is_whole = is_opener(entry.sequence, entry.time, start);
    let alone = ViewSpan {
        claimed_start: start,
        is_whole,
        first_time: entry.time,
        last_time: entry.time,
        last_sequence: entry.sequence,
        last_claimed_start: start,
    };
    let index = match views.as_slice() {
        [only] if entry.sequence != 0 && start == only.last_claimed_start => 0,
        // A view's last heartbeat may be sent after the next view's first.
        [.., before, _] if before.is_continued_by(entry, start) => views.len() - 2,
        [.., last] if !last.is_followed_by(entry, start, is_whole) => views.len() - 1,
        _ => {
            views.push(alone);
            return views.len() - 1;
        }
    };
    let ViewSpan { claimed_start, is_whole, first_time, .. } = views[index];
    views[index] = ViewSpan { claimed_start, is_whole, first_time, ..alone };
    index
}

impl ViewSpan {
    fn is_continued_by(&self, entry: &HeartbeatEntry<'_>, claimed_start: i64) -> bool {
        let links = entry.time - self.last_time < IDLE_TIMEOUT;
        self.claimed_start == claimed_start && links && (self.is_whole || entry.sequence != 0)
    }

    /// Whether a heartbeat with this `sst` is the first of another view.
    fn is_followed_by(&self, entry: &HeartbeatEntry<'_>, start: i64, is_opener: bool) -> bool {
        let is_new = start > self.claimed_start + START_JITTER && start >= self.first_time;
        if is_opener {
            return is_new || !self.is_whole;
        }
        is_new && (start >= self.last_time || entry.sequence <= self.last_sequence)
    }

    pub(super) fn save(&self, base: TimeBase, out: &mut Vec<u8>) {
        let Self { claimed_start, is_whole, first_time, last_time, last_sequence, last_claimed_start } = *self;
        base.put(claimed_start, out);
        out.push(is_whole.into());
        TimeBase(claimed_start).put(first_time, out);
        base.put(last_time, out);
        out.put_i64(last_sequence.into());
        TimeBase(claimed_start).put(last_claimed_start, out);
    }

    pub(super) fn load(base: TimeBase, reader: &mut Reader<'_>) -> Self {
        let claimed_start = base.read(reader);
        Self {
            claimed_start,
            is_whole: reader.u8() != 0,
            first_time: TimeBase(claimed_start).read(reader),
            last_time: base.read(reader),
            last_sequence: reader.i64() as i32,
            last_claimed_start: TimeBase(claimed_start).read(reader),
        }
    }
}
