//! A key's heartbeats, gathered into sessions: runs in which no gap reaches the idle timeout.
//!
//! Heartbeats may come in any order, so one may join two sessions into one. The result depends only on
//! which heartbeats there are.

mod log;
mod stored;
mod views;

use std::sync::Arc;

pub(crate) use log::{HeartbeatLog, SharedPart};
pub(crate) use stored::Version1;
use systole_core::Rejection;

use super::rules::{IDLE_TIMEOUT, SessionRules};
use super::view::{SharedPartLookup, View};
use super::wire::{Beat, Skeleton, TimelineChange};

/// Three weeks of a heartbeat every ten seconds fit within these two.
const MAX_HEARTBEATS: usize = 200_000;
const MAX_BYTES: usize = 64 << 20;

const MAX_SESSIONS: usize = 2_000;

/// The times that are kept of heartbeats above the lifetime. Only the earliest can matter.
const MAX_OVER_LIFETIME: usize = 64;

/// What became of a record that broke no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Accepted,
    Duplicate,
}

pub struct HeartbeatSession {
    pub log: HeartbeatLog,
    /// The engine's clock when its latest heartbeat came.
    pub clock: i64,
    /// The same for one that may begin a partial view, while the heartbeats before it are waited for.
    waits_since: Option<i64>,
    /// The partial views that start by this time are no longer held back.
    shows_partial_until: i64,
    /// The documents from this time on have changed since they were written.
    changed_from: Option<i64>,
}

impl HeartbeatSession {
    /// A session whose documents are all yet to be written.
    fn new(log: HeartbeatLog, clock: i64) -> Self {
        Self { log, clock, waits_since: None, shows_partial_until: i64::MIN, changed_from: Some(i64::MIN) }
    }

    fn join(&mut self, later: Self) {
        self.log.append(later.log);
        self.clock = self.clock.max(later.clock);
        self.waits_since = self.waits_since.into_iter().chain(later.waits_since).min();
        self.shows_partial_until = self.shows_partial_until.max(later.shows_partial_until);
        self.changed_from = Some(i64::MIN);
    }
}

/// The sessions of one key that have not closed.
#[derive(Default)]
pub struct OpenSessions {
    /// In order of time. There is one, as a rule.
    sessions: Vec<HeartbeatSession>,
    /// The `T` of the earliest heartbeats that were dropped as above the lifetime, in order.
    over_lifetime: Vec<i64>,
}

impl OpenSessions {
    pub fn sessions(&self) -> &[HeartbeatSession] {
        &self.sessions
    }

    /// Whether a heartbeat of this time belongs to one of the sessions.
    pub(crate) fn links(&self, time: i64) -> bool {
        self.position(time).is_ok()
    }

    /// Takes a heartbeat that came at `clock`, unless a limit is reached.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        clock: i64,
        rules: &SessionRules,
    ) -> Result<Admission, Rejection> {
        self.check_limits(beat.time)?;
        Ok(self.take(beat, shared, clock, !rules.custom_labels.names().is_empty()))
    }

    #[inline]
    fn take(
        &mut self,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        clock: i64,
        has_custom_labels: bool,
    ) -> Admission {
        let index = self.position(beat.time).unwrap_or_else(|index| self.open(index, clock));
        let session = &mut self.sessions[index];
        let Some(slot) = session.log.slot(beat.order()) else { return Admission::Duplicate };
        if session.changed_from != Some(i64::MIN) {
            let times = TimelineChange::all(beat.changes, beat.time).map(|change| change.time);
            session.changed_from = times.chain([slot.before]).chain(session.changed_from).min();
        }
        let is_newest = beat.order() > session.log.newest;
        let skeletons = session.log.skeletons.len();
        let is_oldest = slot.before == i64::MIN;
        session.log.insert(slot, beat, shared);
        session.clock = session.clock.max(clock);
        let has_new_skeleton = session.log.skeletons.len() > skeletons;
        let has_other_start = || beat.session_start != Skeleton::new(session.log.shared(0)).session_start();
        let is_opener = views::is_opener(beat.sequence, beat.time, beat.session_start);
        if !is_opener && (is_oldest || (has_new_skeleton && has_other_start())) {
            session.waits_since.get_or_insert(clock);
        }
        // A custom label's first value also counts for the time before it.
        if has_custom_labels && (!is_newest || has_new_skeleton) {
            session.changed_from = Some(i64::MIN);
        }
        if self.sessions.get(index + 1).is_some_and(|next| next.log.oldest_time() - beat.time < IDLE_TIMEOUT) {
            let later = self.sessions.remove(index + 1);
            self.sessions[index].join(later);
        }
        Admission::Accepted
    }

    /// Notes a heartbeat of this time that was dropped as above the lifetime.
    pub(crate) fn note_over_lifetime(&mut self, time: i64) {
        if let Err(index) = self.over_lifetime.binary_search(&time) {
            self.over_lifetime.insert(index, time);
            self.over_lifetime.truncate(MAX_OVER_LIFETIME);
        }
    }

    /// When a session next closes or, on a stream, gives up waiting for its beginning.
    #[inline]
    pub fn timer(&self, rules: &SessionRules, live: bool) -> Option<i64> {
        let timer =
            |session: &HeartbeatSession| rules.deadline(session.waits_since.filter(|_| live).unwrap_or(session.clock));
        self.sessions.iter().map(timer).min()
    }

    /// Takes out the sessions that close at `clock`.
    pub(crate) fn take_due(&mut self, clock: i64, rules: &SessionRules) -> Self {
        for session in &mut self.sessions {
            if session.waits_since.take_if(|since| rules.deadline(*since) <= clock).is_some() {
                session.shows_partial_until = session.log.newest_time();
            }
        }
        let due: Vec<_> = self.sessions.extract_if(.., |session| rules.deadline(session.clock) <= clock).collect();
        let over_lifetime = self.over_lifetime.clone();
        if let Some(oldest) = self.sessions.first() {
            self.over_lifetime.retain(|time| *time >= oldest.log.oldest_time() - IDLE_TIMEOUT);
        }
        Self { sessions: due, over_lifetime }
    }

    /// The views, in order of time. `all` includes a partial one whose beginning is still waited for.
    pub fn views(&self, all: bool) -> impl Iterator<Item = View<'_>> {
        self.sessions.iter().flat_map(move |session| {
            let shown_until = if all { i64::MAX } else { session.shows_partial_until };
            let is_shown = move |view: &View<'_>| !view.timelines.is_partial() || view.extent.start <= shown_until;
            views::of(&session.log, session.changed_from, &self.over_lifetime).filter(is_shown)
        })
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.sessions.iter().any(|session| session.changed_from.is_some())
    }

    pub(crate) fn mark_written(&mut self) {
        for session in &mut self.sessions {
            session.changed_from = None;
        }
    }

    /// The index of the first session that this time links with, or else of where a new one belongs.
    #[inline]
    fn position(&self, time: i64) -> Result<usize, usize> {
        let index = self.sessions.partition_point(|session| time - session.log.newest_time() >= IDLE_TIMEOUT);
        let links = self.sessions.get(index).is_some_and(|session| session.log.oldest_time() - time < IDLE_TIMEOUT);
        if links { Ok(index) } else { Err(index) }
    }

    fn open(&mut self, index: usize, clock: i64) -> usize {
        // A million keys have one session each, so there is no room for more.
        self.sessions.reserve_exact(1);
        self.sessions.insert(index, HeartbeatSession::new(HeartbeatLog::default(), clock));
        index
    }

    #[inline]
    fn check_limits(&self, time: i64) -> Result<(), Rejection> {
        let count: usize = self.sessions.iter().map(|session| session.log.count).sum();
        let bytes: usize = self.sessions.iter().map(|session| session.log.size()).sum();
        let detail = if count >= MAX_HEARTBEATS || bytes >= MAX_BYTES {
            "the key already has 200,000 heartbeats in open sessions, or 64 MB of them"
        } else if self.sessions.len() >= MAX_SESSIONS && !self.links(time) {
            "the key already has 2,000 open sessions"
        } else {
            return Ok(());
        };
        Err(Rejection { reason: "session_limit", detail: detail.into() })
    }
}
