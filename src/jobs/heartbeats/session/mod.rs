//! Which of a key's heartbeats make up its session.
//!
//! The answer is defined by taking them in order of time, but they may come in any order. So one
//! that does not link up with the session is held, and tried again whenever the session grows.

mod figures;
mod log;
mod stored;
mod timelines;

use std::sync::Arc;

pub(crate) use figures::{ErrorCount, Figures};
pub(crate) use log::{Entry, Log};
pub(crate) use timelines::{Outcome, Timelines};

use super::rules::IDLE_TIMEOUT;
use super::wire::{Beat, Change, Wire};
use crate::engine::{DeadLetter, Input, Origin, Place, Record, text_of};

/// Three weeks of a heartbeat every ten seconds fit within these two.
const MAX_ACCEPTED: usize = 200_000;
const MAX_ACCEPTED_BYTES: usize = 64 << 20;

const MAX_HELD: usize = 2_000;
const MAX_HELD_BYTES: usize = 4 << 20;

/// A heartbeat that does not link up with its session, or not yet.
pub(crate) struct Held {
    order: (i64, i32),
    /// The engine's clock when it came.
    clock: i64,
    shared: Arc<[u8]>,
    own: Box<[u8]>,
    origin: Box<str>,
}

impl Held {
    fn record(&self) -> Record<'_> {
        Record { shared: &self.shared, own: &self.own }
    }

    fn size(&self) -> usize {
        self.shared.len() + self.own.len()
    }

    fn into_letter(self, (reason, detail): Fault) -> DeadLetter {
        let nowhere = Origin { source: "", place: Place::Byte(0) };
        let mut letter = DeadLetter::new(reason, detail, nowhere, &text_of::<Wire>(self.record()));
        letter.origin = self.origin.into();
        letter
    }
}

/// A dead letter's reason and detail.
type Fault = (&'static str, &'static str);

const NOT_OPENED: Fault = ("unlinked", "no heartbeat with `hbseq` 0 opened a session before it");
const AFTER_GAP: Fault = ("unlinked", "it lies 240 s or more after the last heartbeat of its session, or after `sst`");
const TOO_MANY: Fault = ("session_limit", "the session already has 200,000 heartbeats, or 64 MB of them");
const TOO_MANY_HELD: Fault =
    ("session_limit", "the key already has 2,000 heartbeats that wait for a link, or 4 MB of them");

/// What became of the heartbeats that a call settled.
#[derive(Default)]
pub(crate) struct Fates {
    pub(crate) accepted: u64,
    pub(crate) duplicates: u64,
    pub(crate) dead_letters: Vec<DeadLetter>,
}

#[derive(Default)]
pub(crate) struct Session {
    /// `sst`, once a heartbeat is accepted.
    pub(crate) start: i64,
    /// The order of the heartbeat that opened it.
    opener: (i64, i32),
    pub(crate) log: Log,
    /// In order, and those of one order as they came.
    held: Vec<Held>,
    held_bytes: usize,
    /// The clock of the latest accepted heartbeat, or of the first held one while there is none.
    pub(crate) clock: i64,
    /// The earliest `T` among the heartbeats that were dropped as above the lifetime.
    over_lifetime: Option<i64>,
    /// The documents from this time on have changed since they were written.
    pub(crate) changed_from: Option<i64>,
    /// The last end event and the newest `T`, as the written documents have them.
    pub(crate) written_end: Option<(i64, i64)>,
}

impl Session {
    /// A session whose first heartbeat is about to be offered at `clock`.
    pub(crate) fn new(clock: i64) -> Self {
        Self { clock, ..Self::default() }
    }

    /// Takes a heartbeat that came at `clock`.
    #[inline]
    pub(crate) fn offer(&mut self, beat: &Beat<'_>, input: Input<'_>, clock: i64, fates: &mut Fates) {
        let refuse =
            |(reason, detail): Fault| DeadLetter::new(reason, detail, input.origin, &text_of::<Wire>(input.record));
        if self.log.is_empty()
            && self.held.is_empty()
            && beat.sequence == 0
            && beat.time - beat.session_start < IDLE_TIMEOUT
        {
            self.open(beat);
        } else if !self.links(beat.order()) {
            // The heartbeat that opens the session always has room, or none of the others could link.
            let opens = beat.sequence == 0 && self.held.iter().all(|held| held.order.1 != 0);
            if !opens && (self.held.len() >= MAX_HELD || self.held_bytes >= MAX_HELD_BYTES) {
                return fates.dead_letters.push(refuse(TOO_MANY_HELD));
            }
            let known = self.held.last().filter(|last| *last.shared == *input.record.shared);
            let shared = known.map_or_else(|| input.keep_shared(), |last| last.shared.clone());
            let origin = input.origin.to_string().into();
            self.hold(Held { order: beat.order(), clock, shared, own: input.record.own.into(), origin });
            return self.link_held(clock, fates);
        }
        if let Err(fault) =
            self.accept(beat, input.record.shared, input.is_held(), || input.keep_shared(), clock, fates)
        {
            fates.dead_letters.push(refuse(fault));
        }
        if !self.held.is_empty() {
            self.link_held(clock, fates);
        }
    }

    /// Notes a heartbeat of this time that was dropped as above the lifetime.
    pub(crate) fn note_over_lifetime(&mut self, time: i64) {
        self.over_lifetime = Some(self.over_lifetime.map_or(time, |earliest| earliest.min(time)));
    }

    /// Whether it would have gone on, but for the lifetime.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.over_lifetime.is_some_and(|time| time < self.log.newest_time() + IDLE_TIMEOUT)
    }

    /// The `T` that a replay would take the key's timer from.
    pub(crate) fn timer_time(&self) -> i64 {
        self.held.first().filter(|_| self.log.is_empty()).map_or(self.log.newest_time(), |first| first.order.0)
    }

    /// The number of heartbeats that are held.
    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    /// Ends the session, and gives up the heartbeats that it holds.
    ///
    /// A replay would have closed it before any heartbeat at or after `cut`. So if one of those
    /// opens a session, they live on in that one.
    pub(crate) fn close(mut self, cut: i64, fates: &mut Fates) -> Option<Self> {
        let opener = self.held.iter().position(|held| held.order.1 == 0 && held.order.0 >= cut);
        let later = self.held.split_off(opener.unwrap_or(self.held.len()));
        let mut opened = false;
        for held in self.held {
            opened |= held.order.1 == 0 || (!self.log.is_empty() && held.order > self.opener);
            fates.dead_letters.push(held.into_letter(if opened { AFTER_GAP } else { NOT_OPENED }));
        }
        Self::of_held(later, fates)
    }

    /// Takes out the held heartbeats from before the session, if one of them has `hbseq` 0. They
    /// are an earlier session of the key, which this one has overtaken on its way.
    ///
    /// The two may share an interval, where the later one's document stands. So all of this one's
    /// are due to be written again.
    pub(crate) fn take_overtaken(&mut self, fates: &mut Fates) -> Option<Self> {
        let count = self.held.partition_point(|held| held.order < self.opener);
        if self.log.is_empty() || self.held[..count].iter().all(|held| held.order.1 != 0) {
            return None;
        }
        let earlier: Vec<_> = self.held.drain(..count).collect();
        self.held_bytes -= earlier.iter().map(Held::size).sum::<usize>();
        self.changed_from = Some(i64::MIN);
        Self::of_held(earlier, fates)
    }

    /// The session that these heartbeats make, if there are any.
    fn of_held(held: Vec<Held>, fates: &mut Fates) -> Option<Self> {
        let mut session = Self::new(held.first()?.clock);
        held.into_iter().for_each(|held| session.hold(held));
        session.link_held(i64::MIN, fates);
        Some(session)
    }

    fn open(&mut self, opener: &Beat<'_>) {
        (self.start, self.opener, self.changed_from) = (opener.session_start, opener.order(), Some(i64::MIN));
    }

    /// No gap among accepted heartbeats reaches the idle timeout, so only the newest matters.
    #[inline]
    fn links(&self, order: (i64, i32)) -> bool {
        !self.log.is_empty() && order >= self.opener && order.0 - self.log.newest_time() < IDLE_TIMEOUT
    }

    #[inline]
    fn accept(
        &mut self,
        beat: &Beat<'_>,
        shared: &[u8],
        free: bool,
        keep: impl FnOnce() -> Arc<[u8]>,
        clock: i64,
        fates: &mut Fates,
    ) -> Result<(), Fault> {
        let Some(slot) = self.log.slot(beat.order()) else {
            fates.duplicates += 1;
            return Ok(());
        };
        if self.log.count >= MAX_ACCEPTED || self.log.size() >= MAX_ACCEPTED_BYTES {
            return Err(TOO_MANY);
        }
        if self.changed_from != Some(i64::MIN) {
            let times = Change::all(beat.changes, beat.time).map(|change| change.time);
            self.changed_from = times.chain([slot.before]).chain(self.changed_from).min();
        }
        self.log.insert(slot, beat, shared, free, keep);
        self.clock = self.clock.max(clock);
        fates.accepted += 1;
        Ok(())
    }

    fn hold(&mut self, held: Held) {
        self.held_bytes += held.size();
        self.held.insert(self.held.partition_point(|other| other.order <= held.order), held);
    }

    /// Accepts the held heartbeats that link up, as of `clock` or their own arrival if that is later.
    fn link_held(&mut self, clock: i64, fates: &mut Fates) {
        let opener = self.held_opener();
        if let Some(index) = opener {
            let (shared, own) = (self.held[index].shared.clone(), self.held[index].own.clone());
            self.open(&Beat::new(Record { shared: &shared, own: &own }));
        }
        let index = self.held.partition_point(|held| held.order < self.opener);
        while self
            .held
            .get(index)
            .is_some_and(|held| self.links(held.order) || (opener.is_some() && self.log.is_empty()))
        {
            let held = self.held.remove(index);
            self.held_bytes -= held.size();
            let (beat, clock) = (Beat::new(held.record()), clock.max(held.clock));
            if let Err(fault) = self.accept(&beat, &held.shared, false, || held.shared.clone(), clock, fates) {
                fates.dead_letters.push(held.into_letter(fault));
            }
        }
        if self.held.is_empty() {
            self.held = Vec::new();
        }
    }

    /// The first held heartbeat with `hbseq` 0, if it opens the session. It takes the place of a
    /// later one that did only if the two link up, since documents cannot be taken back.
    fn held_opener(&self) -> Option<usize> {
        let earlier = |held: &&Held| self.log.is_empty() || held.order < self.opener;
        let index = self.held.iter().take_while(earlier).position(|held| held.order.1 == 0)?;
        let opener = Beat::new(self.held[index].record());
        let bridge = self.held[index..].iter().take_while(|held| !self.log.is_empty() && held.order < self.opener);
        let goal = if self.log.is_empty() { opener.time } else { self.opener.0 };
        let mut times = bridge.map(|held| held.order.0).chain([goal]);
        times.try_fold(opener.session_start, |before, time| (time - before < IDLE_TIMEOUT).then_some(time))?;
        Some(index)
    }
}
