//! A key's heartbeats, gathered into sessions: runs in which no gap reaches the idle timeout.
//!
//! Heartbeats may come in any order, so one may join two sessions into one. The result depends only on
//! which heartbeats there are. On a stream, all but a session's last few are in blocks: see [`sealing`].

mod grouping;
mod heartbeat_session;
mod log;
mod sealing;
mod skeletons;
mod stored;
mod summary;
mod version_1;
mod views;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use heartbeat_session::Admission;
use heartbeat_session::HeartbeatSession;
pub(crate) use sealing::ReopenedBlock;
pub(crate) use skeletons::SharedPart;
use systole_core::{Rejection, Result};
use systole_state::Blocks;
pub(crate) use version_1::Version1;
use views::GroupedHeartbeats;

use super::rules::{IDLE_TIMEOUT, SessionRules};
use super::view::{FinishedViews, View};
use super::wire::Beat;

/// Three weeks of a heartbeat every ten seconds fit within these two.
const MAX_HEARTBEATS: usize = 200_000;
const MAX_BYTES: usize = 64 << 20;

const MAX_SESSIONS: usize = 2_000;

/// The times that are kept of heartbeats above the lifetime. Only the earliest can matter.
const MAX_OVER_LIFETIME: usize = 64;

/// The answer of a step that may need records which are in blocks.
pub(crate) enum Attempt<T> {
    Done(T),
    /// It must be made again once the records from this time on are in memory.
    ReopenFrom(i64),
}

/// The sessions of one key that have not closed.
#[derive(Default)]
pub struct OpenSessions {
    /// In order of time. There is one, as a rule.
    #[expect(clippy::vec_box, reason = "heartbeats in disorder insert and remove sessions among thousands")]
    sessions: Vec<Box<HeartbeatSession>>,
    /// The `T` of the earliest heartbeats that were dropped as above the lifetime, in order.
    over_lifetime: Vec<i64>,
    totals: Totals,
}

/// Sums over a key's sessions, so that a heartbeat need not visit them all.
#[derive(Clone, Copy, Default)]
struct Totals {
    count: usize,
    size: usize,
    heap_size: usize,
}

impl Totals {
    #[inline]
    fn add(&mut self, session: &HeartbeatSession) {
        self.count += session.count();
        self.size += session.size;
        self.heap_size += session.heap_size();
    }

    #[inline]
    fn subtract(&mut self, session: &HeartbeatSession) {
        self.count -= session.count();
        self.size -= session.size;
        self.heap_size -= session.heap_size();
    }
}

impl OpenSessions {
    pub fn sessions(&self) -> impl ExactSizeIterator<Item = &HeartbeatSession> {
        self.sessions.iter().map(|session| &**session)
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.totals.heap_size + size_of_val(&*self.over_lifetime)
    }

    /// Whether a heartbeat of this time belongs to one of the sessions.
    pub(crate) fn links(&self, time: i64) -> bool {
        self.position(time).is_ok()
    }

    /// Fails if a heartbeat of this time would break a limit.
    #[inline]
    pub(crate) fn check_limits(&self, time: i64) -> Result<(), Rejection> {
        let detail = if self.totals.count >= MAX_HEARTBEATS || self.totals.size >= MAX_BYTES {
            "the key already has 200,000 heartbeats in open sessions, or 64 MB of them"
        } else if self.sessions.len() >= MAX_SESSIONS && !self.links(time) {
            "the key already has 2,000 open sessions"
        } else {
            return Ok(());
        };
        Err(Rejection { reason: "session_limit", detail: detail.into() })
    }

    /// Takes a heartbeat that came at `clock`. The blocks that it has had to read are added to `reopened`.
    #[inline]
    pub(crate) fn take(
        &mut self,
        beat: &Beat<'_>,
        shared: SharedPart<'_, impl FnOnce() -> Arc<[u8]>>,
        clock: i64,
        mut blocks: Option<&mut dyn Blocks>,
        reopened: &mut Vec<ReopenedBlock>,
    ) -> Result<Admission> {
        let index = self.position(beat.time).unwrap_or_else(|index| {
            self.sessions.insert(index, Box::new(HeartbeatSession::new(beat, clock)));
            self.totals.add(&self.sessions[index]);
            index
        });
        let session = &mut self.sessions[index];
        self.totals.subtract(session);
        let admission = session
            .reopen(beat.time - 1, blocks.as_deref(), reopened)
            .and_then(|()| session.take(beat, shared, clock, blocks.as_deref_mut().map(|it| it as &mut dyn Blocks)));
        self.totals.add(session);
        if self.sessions.get(index + 1).is_some_and(|next| next.oldest - beat.time < IDLE_TIMEOUT) {
            self.join_next(index, blocks.as_deref(), reopened)?;
        }
        admission
    }

    fn join_next(
        &mut self,
        index: usize,
        blocks: Option<&dyn Blocks>,
        reopened: &mut Vec<ReopenedBlock>,
    ) -> Result<()> {
        let mut next = self.sessions.remove(index + 1);
        self.totals.subtract(&next);
        next.reopen(i64::MIN, blocks, reopened)?;
        let session = &mut self.sessions[index];
        self.totals.subtract(session);
        session.join(*next);
        self.totals.add(session);
        Ok(())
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
        let clocks = self.sessions().map(|session| session.waits_since.filter(|_| live).unwrap_or(session.clock));
        clocks.min().map(|clock| rules.deadline(clock))
    }

    /// Takes out the sessions that close at `clock`.
    pub(crate) fn take_due(&mut self, clock: i64, rules: &SessionRules) -> Self {
        for session in &mut self.sessions {
            if session.waits_since.take_if(|since| rules.deadline(*since) <= clock).is_some() {
                session.shows_partial_until = session.newest_time();
            }
        }
        let sessions = self.sessions.extract_if(.., |session| rules.deadline(session.clock) <= clock).collect();
        let mut due = Self { sessions, over_lifetime: self.over_lifetime.clone(), ..Self::default() };
        if let Some(first) = self.sessions.first() {
            self.over_lifetime.retain(|time| *time >= first.oldest - IDLE_TIMEOUT);
        }
        self.recount();
        due.recount();
        due
    }

    /// Adds the views that have heartbeats in memory, in order of time. `all` includes a partial one whose beginning
    /// is still waited for.
    pub(crate) fn add_views<'a>(
        &'a self,
        all: bool,
        blocks: Option<&dyn Blocks>,
        mut add: impl FnMut(View<'a>),
    ) -> Result<Attempt<()>> {
        for session in self.sessions() {
            let grouped = GroupedHeartbeats::new(session);
            if let Some(time) = grouped.needs_heartbeats_from() {
                return Ok(Attempt::ReopenFrom(time));
            }
            for (_, view) in grouped.views(&self.over_lifetime, blocks)? {
                if all || session.shows(&view) {
                    add(view);
                }
            }
        }
        Ok(Attempt::Done(()))
    }

    /// The views that are no longer in memory, as far as they affect the ids of later ones.
    pub(crate) fn finished_views(&self) -> impl Iterator<Item = FinishedViews> {
        self.sessions().filter_map(|session| session.summary.as_deref()).flat_map(|it| it.finished.iter().copied())
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.sessions().any(|session| session.changed_from.is_some())
    }

    pub(crate) fn mark_written(&mut self) {
        for session in &mut self.sessions {
            session.changed_from = None;
            session.is_reordered = false;
        }
    }

    /// The heartbeats from this time on are all in memory.
    pub(crate) fn in_memory_from(&self) -> i64 {
        self.sessions().map(HeartbeatSession::cut).max().unwrap_or(i64::MIN)
    }

    /// Moves older heartbeats to blocks: see [`HeartbeatSession::seal`].
    pub(crate) fn seal(
        &mut self,
        rules: &SessionRules,
        blocks: &mut dyn Blocks,
        mut attach: impl FnMut(Range<i64>, &mut Vec<u8>),
    ) -> Result<()> {
        self.change_each(|session| session.seal(rules, blocks, &mut attach))
    }

    /// Brings the heartbeats from `time` on into memory.
    pub(crate) fn reopen(&mut self, time: i64, blocks: Option<&dyn Blocks>) -> Result<Vec<ReopenedBlock>> {
        let mut reopened = Vec::new();
        self.change_each(|session| session.reopen(time, blocks, &mut reopened))?;
        Ok(reopened)
    }

    /// Reads its skeletons into memory, and leaves their blocks as they are. All its heartbeats must be in memory.
    pub(crate) fn read_skeletons(&mut self, blocks: Option<&dyn Blocks>) -> Result<()> {
        self.change_each(|session| session.move_skeletons(blocks, None))
    }

    /// Removes the skeletons of sessions that have closed, and whose heartbeats are all in memory.
    pub(crate) fn remove_blocks(self, blocks: &mut dyn Blocks) {
        for id in self.sessions().flat_map(HeartbeatSession::skeleton_blocks) {
            blocks.remove(id);
        }
    }

    /// Exchanges the cached skeleton of the last session, so that it can outlast a save and a load.
    pub(crate) fn swap_cached_skeleton(&mut self, skeleton: Option<Arc<[u8]>>) -> Option<Arc<[u8]>> {
        let session = self.sessions.last_mut()?;
        self.totals.subtract(session);
        let before = std::mem::replace(&mut session.skeletons.latest, skeleton);
        self.totals.add(session);
        before
    }

    pub(crate) fn drop_caches(&mut self) {
        for session in &mut self.sessions {
            session.skeletons.drop_caches();
        }
        self.recount();
    }

    fn change_each(&mut self, mut change: impl FnMut(&mut HeartbeatSession) -> Result<()>) -> Result<()> {
        let outcome = self.sessions.iter_mut().try_for_each(|session| change(session));
        self.recount();
        outcome
    }

    fn recount(&mut self) {
        self.totals = Totals::default();
        for session in &self.sessions {
            self.totals.add(session);
        }
    }

    /// The index of the first session that this time links with, or else of where a new one belongs.
    #[inline]
    fn position(&self, time: i64) -> Result<usize, usize> {
        let index = self.sessions.partition_point(|session| time - session.newest_time() >= IDLE_TIMEOUT);
        let links = self.sessions.get(index).is_some_and(|session| session.oldest - time < IDLE_TIMEOUT);
        if links { Ok(index) } else { Err(index) }
    }
}
