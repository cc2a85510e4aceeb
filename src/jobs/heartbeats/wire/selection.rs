//! Which sessions a run over a range of dates takes.
//!
//! Each heartbeat says when its session started. A report does not, so its session goes by the first report
//! that was received. A run may not see that one, since it reads only some folders. But the rule is the same
//! from both sides of a border, so each session belongs to exactly one of two neighbouring runs.

use std::ops::RangeInclusive;

use foldhash::HashMap;

use super::Skeleton;
use super::report::{Report, State};
use crate::engine::Record;
use crate::jobs::heartbeats::rules::IDLE_TIMEOUT;

/// Sessions that have fallen silent are forgotten once there are at least this many.
const SWEEP_FROM: usize = 1024;

#[derive(Clone)]
pub(crate) struct Selection {
    starts: RangeInclusive<i64>,
    /// By the hash of CMCD's `sid`.
    sessions: HashMap<i64, Session>,
    sweep_at: usize,
}

#[derive(Clone, Copy)]
struct Session {
    last_received: i64,
    selected: bool,
}

impl Selection {
    pub(crate) fn new(starts: RangeInclusive<i64>) -> Self {
        Self { starts, sessions: HashMap::default(), sweep_at: SWEEP_FROM }
    }

    #[inline]
    pub(super) fn has_start(&self, start: i64) -> bool {
        self.starts.contains(&start)
    }

    /// Whether a report may be of a selected session, or show that the ones after it are not.
    #[inline]
    pub(super) fn may_keep_report(&self, received: i64) -> bool {
        received >= self.starts.start().saturating_sub(IDLE_TIMEOUT)
    }

    /// Whether a decoded record is of a selected session. A session's reports must come as they were received.
    #[inline]
    pub(crate) fn keeps(&mut self, record: Record<'_>) -> bool {
        !Skeleton::is_of_report(record.shared) || self.starts == (i64::MIN..=i64::MAX) || self.keeps_report(record)
    }

    fn keeps_report(&mut self, record: Record<'_>) -> bool {
        let report = Report::of(record);
        let goes_on = |session: &Session| (0..IDLE_TIMEOUT).contains(&(report.received - session.last_received));
        if self.sessions.len() >= self.sweep_at {
            self.sessions.retain(|_, session| goes_on(session));
            self.sweep_at = SWEEP_FROM.max(2 * self.sessions.len());
        }
        let id = Skeleton::new(record.shared).session_id;
        let known = self.sessions.get(&id).filter(|session| goes_on(session));
        let selected = known.map_or_else(|| self.has_start(date(&report)), |session| session.selected);
        self.sessions.insert(id, Session { last_received: report.received, selected });
        selected
    }
}

/// The time that a session goes by, given the first of its reports that a run sees. Unless that is the
/// session's beginning, another may precede it by up to the idle timeout.
fn date(first: &Report<'_>) -> i64 {
    let is_beginning = match first.facts.sequence {
        0 => true,
        -1 => matches!(first.facts.state, Some(State::Preloading | State::Starting)),
        _ => false,
    };
    if is_beginning { first.received } else { first.received - IDLE_TIMEOUT }
}
