//! The operator's end of a monitor.
//!
//! A document is written again whenever it changes, and only its last version may count. So a key
//! keeps its [`KeyContributions`], and each new version takes the old one back.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_core::Result;
use systole_runtime::Scope;

use super::contribution::{Contribution, KeyContributions};
use super::run::{MonitoredRun, PendingUpdates};
use super::table::{AHEAD, ContributionUpdate};
use crate::dates::MINUTE;
use crate::operator::OpenState;
use crate::output::{Suffix, session_id_of};
use crate::view::{ViewFigures, ViewOutcome};

/// The changes that a shard gathers before it takes the lock that all shards share.
const BATCH: usize = 256;

/// A session with a longer key is counted, but not named.
const MAX_NAMED_KEY: usize = 256;

/// What a monitor takes from an interval document.
pub(crate) struct DocumentFigures<'a> {
    pub start: i64,
    pub(crate) suffix: Suffix,
    pub cdn: &'a str,
    pub(crate) platform: Option<&'a str>,
    pub figures: &'a ViewFigures<'a>,
    pub(crate) startup: Option<i64>,
    pub outcome: Option<ViewOutcome>,
}

/// Reports one shard's output to the monitor. Its calls are not inlined, so a run without one has only a branch in
/// their place.
pub(crate) struct MonitorProbe {
    run: Arc<MonitoredRun>,
    /// Never held while the operator writes, which may wait for a sink.
    pending: Arc<Mutex<PendingUpdates>>,
    /// How far ahead of the wall clock a document may be, in ms.
    ahead: i64,
    /// Tells the contributions that it has counted from those of any other run.
    id: NonZeroU64,
}

impl MonitorProbe {
    pub(crate) fn new(run: &Arc<MonitoredRun>) -> Self {
        let pending = Arc::default();
        run.probes.lock().push(Arc::downgrade(&pending));
        let ahead = run.table.lock().length * (AHEAD as i64 - 1);
        Self { run: run.clone(), pending, ahead, id: NonZeroU64::MIN | fastrand::u64(..) }
    }

    /// To be called before a key's changes are written. `clock` is when its latest record came, and
    /// `written_until` how far its documents have been written.
    #[inline(never)]
    pub(crate) fn counter<'a>(
        &'a self,
        clock: i64,
        written_until: Option<i64>,
        contributions: &'a mut KeyContributions,
        scope: &Scope<'_>,
    ) -> DocumentCounter<'a> {
        let clock = clock.min(scope.wall_clock());
        let is_known = contributions.probe == Some(self.id);
        if !is_known {
            *contributions = KeyContributions { probe: Some(self.id), list: Vec::new() };
        }
        if !is_known && let Some(written) = written_until {
            // It comes from a checkpoint, so an earlier run has written the intervals up to here.
            let written = written.min(clock);
            if written >= self.run.floor.load(Relaxed) {
                self.run.table.lock().drop_through(written);
                self.run.floor.fetch_max(written + 1, Relaxed);
            }
        }
        let contributions = &mut contributions.list;
        DocumentCounter { probe: self, contributions, clock, horizon: scope.wall_clock() + self.ahead }
    }

    /// To be called once they are written.
    #[inline(never)]
    pub(crate) fn written(&self, closed: &OpenState, open: &OpenState, scope: &Scope<'_>) -> Result<()> {
        let key = String::from_utf8_lossy(scope.key());
        let id = (&*key, session_id_of(&key));
        self.run.copies.offer(id, closed, scope.blocks.as_deref(), true, scope.wall_clock())?;
        self.run.copies.offer(id, open, scope.blocks.as_deref(), false, scope.wall_clock())
    }
}

impl Drop for MonitorProbe {
    fn drop(&mut self) {
        self.pending.lock().flush(&self.run);
    }
}

/// Counts the documents of one session as they are written.
pub(crate) struct DocumentCounter<'a> {
    probe: &'a MonitorProbe,
    contributions: &'a mut Vec<Contribution>,
    clock: i64,
    /// The last start of an interval that counts.
    horizon: i64,
}

impl DocumentCounter<'_> {
    /// Whether the documents that go to this sink are the ones that count.
    #[inline]
    pub(crate) fn counts(&self, sink: usize) -> bool {
        sink == self.probe.run.sink
    }

    #[inline(never)]
    pub(crate) fn count(&mut self, key: &str, document: &DocumentFigures<'_>) {
        let run = &*self.probe.run;
        let floor = self.probe.run.floor.load(Relaxed);
        if !(floor..=self.horizon).contains(&document.start) {
            return;
        }
        let mut pending = self.probe.pending.lock();
        pending.clock = pending.clock.max(self.clock);
        let new = Contribution {
            minute: (document.start / MINUTE) as i32,
            view: view_tag(document.suffix),
            is_retracted: false,
            play: document.figures.sums.play as u32,
            rebuffering: document.figures.sums.rebuffering as u32,
            startup: document.startup.unwrap_or(0).max(0) as u32,
            cell: [pending.number(run, 0, document.cdn), pending.number(run, 1, document.platform.unwrap_or("N/A"))],
            start_failure: document.outcome == Some(ViewOutcome::StartFailure),
            playback_failure: document.outcome == Some(ViewOutcome::PlaybackFailure),
        };
        let old = self.enter(new, floor);
        if old == Some(new) {
            return;
        }
        let stalled = new.rebuffering > 0 || old.is_some_and(|old| old.rebuffering > 0);
        let key = ((stalled || new.startup > 0) && key.len() <= MAX_NAMED_KEY).then(|| key.into());
        pending.changes.push(ContributionUpdate { old, new, key });
        if pending.changes.len() >= BATCH {
            pending.flush(run);
        }
    }

    /// Takes back the contribution of a document that has been retracted.
    pub(crate) fn retract(&mut self, start: i64, suffix: Suffix) {
        let is_it =
            |contribution: &&mut Contribution| contribution.start() == start && contribution.view == view_tag(suffix);
        if let Some(contribution) = self.contributions.iter_mut().find(is_it) {
            let old = *contribution;
            contribution.is_retracted = true;
            self.probe.pending.lock().changes.push(ContributionUpdate {
                old: Some(old),
                new: *contribution,
                key: None,
            });
        }
    }

    /// Adds a contribution to the key's list, and gives the one that it replaces.
    #[inline]
    fn enter(&mut self, new: Contribution, floor: i64) -> Option<Contribution> {
        let later =
            self.contributions.iter().rev().take_while(|contribution| contribution.place() >= new.place()).count();
        let index = self.contributions.len() - later;
        if let Some(old) = self.contributions.get_mut(index).filter(|old| old.place() == new.place()) {
            return Some(std::mem::replace(old, new));
        }
        self.contributions.insert(index, new);
        let gone = self.contributions.iter().take_while(|contribution| contribution.start() < floor).count();
        self.contributions.drain(..gone);
        None
    }
}

/// Tells apart a key's documents of one interval, in few bytes.
fn view_tag(suffix: Suffix) -> u16 {
    const PARTIAL: u16 = 1 << 15;
    match suffix {
        Suffix::None => 0,
        Suffix::Number(number) => number as u16 % PARTIAL,
        Suffix::Partial(start) => PARTIAL | (start / 1000) as u16,
    }
}
