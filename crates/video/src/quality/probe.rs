//! The operator's end of a monitor.
//!
//! A document is written again whenever it changes, and only its last version may count. So a key
//! keeps a [`Ledger`] of what its documents have added, and each new version takes the old one back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_runtime::Scope;

use super::table::{AHEAD, Change, Names, Share};
use super::{MINUTE, Run};
use crate::operator::Open;
use crate::output::Suffix;
use crate::view::{Figures, Outcome};

/// The changes that a shard gathers before it takes the lock that all shards share.
const BATCH: usize = 256;

/// The shares that a full ledger makes room for. Doubling would waste much, over a million keys.
const GROWTH: usize = 8;

/// A session with a longer key is counted, but not named.
const MAX_NAMED_KEY: usize = 256;

/// `None` until the key is first written in this run. It is one word, since every key has one, monitored or not.
#[derive(Default)]
pub(crate) struct Ledger(Option<Box<Shares>>);

/// The shares of a key's documents in the intervals that are kept, from the oldest.
#[derive(Default)]
struct Shares(Vec<Share>);

/// What a monitor takes from an interval document.
pub(crate) struct Document<'a> {
    pub start: i64,
    pub(crate) suffix: Suffix,
    pub cdn: &'a str,
    pub(crate) platform: Option<&'a str>,
    pub figures: &'a Figures<'a>,
    pub(crate) startup: Option<i64>,
    pub outcome: Option<Outcome>,
}

/// What a shard has not yet handed to the table. Whoever reads the table fetches it first.
#[derive(Default)]
pub(super) struct Pending {
    changes: Vec<Change>,
    clock: i64,
    /// A copy of the table's, which may be behind.
    names: [Names; 2],
}

impl Pending {
    pub(super) fn hand_over(&mut self, run: &Run) {
        let mut table = run.table.lock();
        self.changes.drain(..).for_each(|change| table.apply(change));
        table.clock = table.clock.max(self.clock);
        run.floor.fetch_max(table.floor, Relaxed);
    }

    #[inline]
    fn number(&mut self, run: &Run, kind: usize, name: &str) -> u8 {
        self.names[kind].number(name).unwrap_or_else(|| {
            let names = &mut run.table.lock().names[kind];
            let number = names.add(name);
            self.names[kind].clone_from(names);
            number
        })
    }
}

/// One shard's. Its calls are not inlined, so a run without one has only a branch in their place.
pub(crate) struct Probe {
    run: Arc<Run>,
    /// Never held while the operator writes, which may wait for a sink.
    pending: Arc<Mutex<Pending>>,
    /// How far ahead of the wall clock a document may be, in ms.
    ahead: i64,
}

impl Probe {
    pub(crate) fn new(run: &Arc<Run>) -> Self {
        let pending = Arc::default();
        run.probes.lock().push(Arc::downgrade(&pending));
        let ahead = run.table.lock().length * (AHEAD as i64 - 1);
        Self { run: run.clone(), pending, ahead }
    }

    /// To be called before a key's changes are written. `clock` is when its latest record came, and
    /// `written_until` how far its documents have been written.
    #[inline(never)]
    pub(crate) fn tap<'a>(
        &'a self,
        clock: i64,
        written_until: Option<i64>,
        ledger: &'a mut Ledger,
        scope: &Scope<'_>,
    ) -> Tap<'a> {
        let clock = clock.min(scope.wall_clock());
        if let Some(written) = written_until.filter(|_| ledger.0.is_none()) {
            // It comes from a checkpoint, so an earlier run has written the intervals up to here.
            let written = written.min(clock);
            if written >= self.run.floor.load(Relaxed) {
                self.run.table.lock().give_up_through(written);
                self.run.floor.fetch_max(written + 1, Relaxed);
            }
        }
        let shares = &mut ledger.0.get_or_insert_default().0;
        Tap { probe: self, shares, clock, horizon: scope.wall_clock() + self.ahead }
    }

    /// To be called once they are written.
    #[inline(never)]
    pub(crate) fn written(&self, key: &str, session_id: i64, closed: &Open, open: &Open, now: i64) {
        self.run.copies.offer(key, session_id, closed, true, now);
        self.run.copies.offer(key, session_id, open, false, now);
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.pending.lock().hand_over(&self.run);
    }
}

/// Counts the documents of one session as they are written.
pub(crate) struct Tap<'a> {
    probe: &'a Probe,
    shares: &'a mut Vec<Share>,
    clock: i64,
    /// The last start of an interval that counts.
    horizon: i64,
}

impl Tap<'_> {
    /// Whether the documents that go to this sink are the ones that count.
    #[inline]
    pub(crate) fn counts(&self, sink: usize) -> bool {
        sink == self.probe.run.sink
    }

    #[inline(never)]
    pub(crate) fn count(&mut self, key: &str, document: &Document<'_>) {
        let (run, floor) = (&*self.probe.run, self.probe.run.floor.load(Relaxed));
        if !(floor..=self.horizon).contains(&document.start) {
            return;
        }
        let mut pending = self.probe.pending.lock();
        pending.clock = pending.clock.max(self.clock);
        let new = Share {
            minute: (document.start / MINUTE) as i32,
            view: view_tag(document.suffix),
            is_retracted: false,
            play: document.figures.play as u32,
            rebuffering: document.figures.rebuffering as u32,
            startup: document.startup.unwrap_or(0).max(0) as u32,
            cell: [pending.number(run, 0, document.cdn), pending.number(run, 1, document.platform.unwrap_or("N/A"))],
            start_failure: document.outcome == Some(Outcome::StartFailure),
            playback_failure: document.outcome == Some(Outcome::PlaybackFailure),
        };
        let old = self.enter(new, floor);
        if old == Some(new) {
            return;
        }
        let stalled = new.rebuffering > 0 || old.is_some_and(|old| old.rebuffering > 0);
        let key = ((stalled || new.startup > 0) && key.len() <= MAX_NAMED_KEY).then(|| key.into());
        pending.changes.push(Change { old, new, key });
        if pending.changes.len() >= BATCH {
            pending.hand_over(run);
        }
    }

    /// Takes back the share of a document that has been retracted.
    pub(crate) fn retract(&mut self, start: i64, suffix: Suffix) {
        let is_it = |share: &&mut Share| share.start() == start && share.view == view_tag(suffix);
        if let Some(share) = self.shares.iter_mut().find(is_it) {
            let old = *share;
            share.is_retracted = true;
            self.probe.pending.lock().changes.push(Change { old: Some(old), new: *share, key: None });
        }
    }

    /// Puts a share in the ledger, and gives the one that it replaces.
    #[inline]
    fn enter(&mut self, new: Share, floor: i64) -> Option<Share> {
        let place = |share: &Share| (share.minute, share.view);
        let later = self.shares.iter().rev().take_while(|share| place(share) >= place(&new)).count();
        let index = self.shares.len() - later;
        if let Some(old) = self.shares.get_mut(index).filter(|old| place(old) == place(&new)) {
            return Some(std::mem::replace(old, new));
        }
        if self.shares.len() == self.shares.capacity() {
            self.shares.reserve_exact(GROWTH);
        }
        self.shares.insert(index, new);
        let gone = self.shares.iter().take_while(|share| share.start() < floor).count();
        self.shares.drain(..gone);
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
