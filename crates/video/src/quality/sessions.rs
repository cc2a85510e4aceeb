//! Copies of sessions, for looking one up without stopping a shard.
//!
//! An open session is first found in the newest checkpoint. Its id is then *followed*: a shard
//! hands in a copy each time that it writes the session. Closed sessions are kept until newer ones
//! need the room.

use std::collections::{BTreeSet, VecDeque};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::Serialize;
use systole_connectors::cmcd::line::MAX_SESSION_ID;
use systole_core::{Error, Result};
use systole_state::Blocks;
use systole_state::checkpoint::CheckpointInspector;
use utoipa::ToSchema;

use crate::operator::{OpenState, UnpackedState};
use crate::wire::report::session_hash;

/// The ids that are followed at a time, and for how many ms after one was last asked for.
const FOLLOWED: usize = 8;
const FOLLOWED_FOR: i64 = 120_000;

/// The sessions that one look-up gives. Many viewers may share a `sid`.
const MAX_FOUND: usize = 8;

/// How often checkpoints are read for one id. The first may be older than the session's last
/// change before it was followed, and so may one that was under way.
const MAX_SEARCHES: u32 = 3;

/// The bytes for closed sessions, and the most that one may take.
const CLOSED_BYTES: usize = 8 << 20;
const MAX_CLOSED_SESSION: usize = 1 << 20;

/// A `sid`, alone or with its `vid`; or the `sid` of CMCD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionId {
    sid: i64,
    /// The key, or its start up to and with the `@`.
    text: String,
    whole: bool,
}

impl FromStr for SessionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (sid, vid) = text.split_once('@').map_or((text, None), |(sid, vid)| (sid, Some(vid)));
        if let Ok(sid) = sid.trim().parse() {
            return Ok(Self { sid, text: format!("{sid}@{}", vid.unwrap_or_default()), whole: vid.is_some() });
        }
        let text = text.trim();
        if !(1..=MAX_SESSION_ID).contains(&text.chars().count()) {
            return Err("a session's id is its `sid`, `<sid>@<vid>`, or a `session_id` of up to 64 characters");
        }
        let sid = session_hash(text);
        Ok(Self { sid, text: format!("{sid}@{text}"), whole: true })
    }
}

impl SessionId {
    /// The key that it names, if it names only one.
    pub fn key(&self) -> Option<&str> {
        self.whole.then_some(&self.text)
    }

    fn matches(&self, key: &[u8]) -> bool {
        if self.whole { key == self.text.as_bytes() } else { key.starts_with(self.text.as_bytes()) }
    }
}

/// Where a copy of a session comes from. Of two copies, that of the later kind is the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionSource {
    /// It was open at the newest checkpoint, and may have changed since.
    Checkpoint,
    /// It is open, and this is how it was last written.
    Live,
    /// It has closed.
    Closed,
}

pub(super) struct SessionCopy {
    pub(super) key: Box<str>,
    pub(super) source: SessionSource,
    sid: i64,
    /// When its latest record came, which tells closed sessions of one key apart.
    clock: Option<i64>,
    /// For [`OpenState::load`]. It refers to no block.
    pub(super) bytes: Box<[u8]>,
}

impl SessionCopy {
    fn new(
        (key, sid): (&str, i64),
        session: &OpenState,
        blocks: Option<&dyn Blocks>,
        source: SessionSource,
    ) -> Result<Arc<Self>> {
        let mut bytes = Vec::new();
        session.whole_copy(blocks)?.save(&mut bytes);
        Ok(Arc::new(Self { key: key.into(), source, sid, clock: session.clock(), bytes: bytes.into() }))
    }

    fn size(&self) -> usize {
        128 + self.key.len() + self.bytes.len()
    }
}

struct FollowedId {
    id: SessionId,
    asked: i64,
    /// How often checkpoints have been read for it.
    searches: u32,
    last_search: i64,
    /// Why the last reading failed. It counts like any other, or each request would try again.
    failure: Option<Error>,
    found: Vec<Arc<SessionCopy>>,
}

impl FollowedId {
    fn keep(&mut self, copy: Arc<SessionCopy>) {
        let is_same = |known: &Arc<SessionCopy>| {
            let both_are_open = known.source != SessionSource::Closed && copy.source != SessionSource::Closed;
            known.key == copy.key && (both_are_open || known.clock == copy.clock)
        };
        match self.found.iter().position(is_same) {
            Some(index) if self.found[index].source <= copy.source => self.found[index] = copy,
            None if self.found.len() < MAX_FOUND => self.found.push(copy),
            _ => {}
        }
    }
}

#[derive(Default)]
struct ClosedSessions {
    /// From the oldest.
    sessions: VecDeque<Arc<SessionCopy>>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct SessionCopies {
    checkpoint_interval: i64,
    /// Until when any id is followed, and the `sid` of each. A shard checks these before it takes a lock.
    followed_until: AtomicI64,
    followed: [AtomicI64; FOLLOWED],
    follows: Mutex<Vec<FollowedId>>,
    closed: Mutex<ClosedSessions>,
    /// Held while checkpoints are read, so that one look-up at a time competes with the stream.
    searching: Mutex<()>,
}

impl SessionCopies {
    pub(super) fn new(checkpoint_interval: i64) -> Self {
        Self { checkpoint_interval, ..Self::default() }
    }

    /// Copies a session that has just been written, if it `closes` or is followed.
    #[inline]
    pub(super) fn offer(
        &self,
        (key, sid): (&str, i64),
        session: &OpenState,
        blocks: Option<&dyn Blocks>,
        closes: bool,
        now: i64,
    ) -> Result<()> {
        if session.is_empty() {
            return Ok(());
        }
        let followed =
            now < self.followed_until.load(Relaxed) && self.followed.iter().any(|it| it.load(Relaxed) == sid);
        if followed || closes {
            let source = if closes { SessionSource::Closed } else { SessionSource::Live };
            self.keep(SessionCopy::new((key, sid), session, blocks, source)?, followed);
        }
        Ok(())
    }

    fn keep(&self, copy: Arc<SessionCopy>, followed: bool) {
        if followed {
            let mut follows = self.follows.lock();
            for follow in follows.iter_mut().filter(|follow| follow.id.matches(copy.key.as_bytes())) {
                follow.keep(copy.clone());
            }
        }
        if copy.source == SessionSource::Closed && copy.size() <= MAX_CLOSED_SESSION {
            let mut closed = self.closed.lock();
            closed.bytes += copy.size();
            closed.sessions.push_back(copy);
            while closed.bytes > CLOSED_BYTES {
                closed.bytes -= closed.sessions.pop_front().map_or(closed.bytes, |oldest| oldest.size());
            }
        }
    }

    pub(super) fn find(
        &self,
        id: &SessionId,
        now: i64,
        checkpoints: impl FnOnce() -> Result<CheckpointInspector>,
    ) -> Result<Vec<Arc<SessionCopy>>> {
        let is_due = |follow: &mut FollowedId| {
            let is_fresh =
                !follow.found.is_empty() && follow.found.iter().all(|it| it.source != SessionSource::Checkpoint);
            let has_newer_checkpoint = || now - follow.last_search > self.checkpoint_interval;
            follow.searches == 0 || (follow.searches < MAX_SEARCHES && !is_fresh && has_newer_checkpoint())
        };
        if self.follow(id, now, is_due) {
            let _one_at_a_time = self.searching.lock();
            if self.follow(id, now, is_due) {
                let found = checkpoints().and_then(|checkpoints| search(&checkpoints, id));
                self.follow(id, now, |follow| {
                    follow.searches += 1;
                    follow.last_search = now;
                    follow.failure = found.as_ref().err().cloned();
                    for copy in found.unwrap_or_default() {
                        follow.keep(copy);
                    }
                });
            }
        }
        let is_wanted = |copy: &&Arc<SessionCopy>| copy.sid == id.sid && id.matches(copy.key.as_bytes());
        let closed: Vec<_> = self.closed.lock().sessions.iter().rev().filter(is_wanted).cloned().collect();
        self.follow(id, now, |follow| {
            for copy in closed {
                follow.keep(copy);
            }
            match &follow.failure {
                Some(failure) if follow.found.is_empty() => Err(failure.clone()),
                _ => Ok(follow.found.clone()),
            }
        })
    }

    /// Follows `id` from now on, in place of the one that was asked for longest ago if need be.
    fn follow<T>(&self, id: &SessionId, now: i64, then: impl FnOnce(&mut FollowedId) -> T) -> T {
        let mut follows = self.follows.lock();
        follows.retain(|follow| now - follow.asked < FOLLOWED_FOR);
        let known = follows.iter().position(|follow| follow.id == *id).map(|index| follows.remove(index));
        let mut follow = known.unwrap_or_else(|| FollowedId {
            id: id.clone(),
            asked: now,
            searches: 0,
            last_search: now,
            failure: None,
            found: Vec::new(),
        });
        follow.asked = now;
        let outcome = then(&mut follow);
        if follows.len() == FOLLOWED {
            follows.remove(0);
        }
        follows.push(follow);
        for (sid, follow) in self.followed.iter().zip(follows.iter().cycle()) {
            sid.store(follow.id.sid, Relaxed);
        }
        self.followed_until.store(now + FOLLOWED_FOR, Relaxed);
        outcome
    }
}

fn search(checkpoints: &CheckpointInspector, id: &SessionId) -> Result<Vec<Arc<SessionCopy>>> {
    // Most keys are only remembered as closed, so more are read than are given.
    let mut keys = BTreeSet::new();
    let mut wanted = |key: &[u8]| {
        if id.matches(key) && keys.len() < 8 * MAX_FOUND {
            keys.insert(key.to_vec());
        }
        id.matches(key) && keys.contains(key)
    };
    let mut found = Vec::new();
    for saved in checkpoints.find_all(&mut wanted)? {
        if let Some(session) = UnpackedState::decode(&saved.state)?.open.filter(|open| !open.is_empty()) {
            let key = String::from_utf8_lossy(&saved.key);
            found.push(SessionCopy::new((&key, id.sid), &session, Some(&saved.blocks), SessionSource::Checkpoint)?);
        }
    }
    Ok(found)
}
