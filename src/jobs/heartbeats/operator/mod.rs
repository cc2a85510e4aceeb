//! The keyed operator: the one place where heartbeats become documents, live or replayed.

#[cfg(test)]
mod harness;
#[cfg(test)]
mod live_tests;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::RwLock;
pub(crate) use state::KeyState;

use super::enrich::Enrichment;
use super::output::{Ending, Status, Writer};
use super::quality::{Ledger, Probe};
use super::rules::Rules;
use super::session::{Fates, Session, Timelines};
use super::wire::{Beat, Wire};
use crate::engine::{DeadLetter, Input, LiveOperator, Operator, Rejection, Result, Scope, text_of};

/// Writes the documents of each interval length to the sink of that index, and reports to the next.
pub(crate) struct Sessions {
    rules: Rules,
    /// Control commands replace its parts while a stream runs.
    enrichment: Arc<RwLock<Enrichment>>,
    reports: bool,
    probe: Option<Probe>,
}

impl Sessions {
    /// `reports` says whether there is a sink for them.
    pub(crate) fn new(rules: Rules, enrichment: Arc<RwLock<Enrichment>>, reports: bool) -> Self {
        Self { rules, enrichment, reports, probe: None }
    }

    /// Has it tell `probe`, if there is one, what it writes.
    pub(crate) fn probed(self, probe: Option<Probe>) -> Self {
        Self { probe, ..self }
    }

    /// Why the heartbeat can belong to no session, if it cannot.
    #[inline]
    fn judge(&self, state: &mut KeyState, beat: &Beat<'_>, now: i64) -> Option<Rejection> {
        let (reason, detail) = if beat.age < 0 {
            ("negative_time", "`st` is negative".into())
        } else if beat.age > self.rules.lifetime {
            state.session.iter_mut().for_each(|session| session.note_over_lifetime(beat.time));
            ("over_lifetime", format!("`st` is {} ms, which is above session.lifetime.hours", beat.age))
        } else if self.rules.time_traveller.is_some_and(|tolerance| now - beat.time > tolerance) {
            ("too_old", format!("it is {} ms old, which is above timetraveller.tolerance.hours", now - beat.time))
        } else if state.has_closed(beat.session_start) {
            ("late", "its session had closed when it came".into())
        } else {
            return None;
        };
        Some(Rejection { reason, detail })
    }

    /// Writes the documents that have changed and, if the session `closes`, its report.
    fn write(&self, session: &mut Session, ledger: &mut Ledger, closes: bool, scope: &mut Scope<'_>) {
        if session.log.is_empty() || !(closes || session.changed_from.is_some()) {
            return;
        }
        let (timelines, newest) = (Timelines::new(&session.log), session.log.newest_time());
        let ending = timelines.end.map(|time| Ending { status: Status::Ended, time }).or_else(|| {
            let status = if session.is_cut_off() { Status::OverLifetime } else { Status::Expired };
            closes.then(|| Ending { status, time: self.rules.deadline(newest) })
        });
        let (key, enrichment) = (String::from_utf8_lossy(scope.key()), self.enrichment.read().clone());
        let mut writer = Writer::new(&key, session, &timelines, &enrichment, &self.rules.redaction);
        let mut tap = self.probe.as_ref().map(|probe| probe.tap(session, ledger, scope));
        for (sink, &length) in self.rules.lengths.iter().enumerate() {
            writer.intervals(length, sink, ending, tap.as_mut().filter(|tap| tap.counts(sink)), scope);
        }
        if let Some(ending) = ending.filter(|_| closes && self.reports) {
            writer.report(self.rules.lengths.len(), ending, scope);
        }
        if let Some(probe) = &self.probe {
            probe.written(&key, writer.session_id, session, closes, scope.wall_clock());
        }
        (session.written_end, session.changed_from) = (timelines.end.map(|end| (end, newest)), None);
    }

    /// Writes a session for the last time, and gives the next one that its held heartbeats make.
    fn close(
        &self,
        mut session: Session,
        state: &mut KeyState,
        fates: &mut Fates,
        scope: &mut Scope<'_>,
    ) -> Option<Session> {
        self.write(&mut session, &mut state.ledger, true, scope);
        if scope.is_live() && !session.log.is_empty() {
            state.remember(session.start, scope.clock().saturating_add(self.rules.closed_memory));
        }
        let cut = self.rules.deadline(session.timer_time()).saturating_add(self.rules.lag);
        session.close(cut, fates)
    }
}

impl Operator for Sessions {
    type Format = Wire;
    type State = KeyState;

    #[inline]
    fn on_record(&mut self, state: &mut KeyState, input: Input<'_>, scope: &mut Scope<'_>) {
        let beat = Beat::new(input.record);
        if let Some(Rejection { reason, detail }) = self.judge(state, &beat, scope.wall_clock()) {
            return scope.dead_letter(&DeadLetter::new(reason, detail, input.origin, &text_of::<Wire>(input.record)));
        }
        let mut fates = Fates::default();
        let session = state.session.get_or_insert_with(|| Box::new(Session::new(scope.clock())));
        let held = session.held();
        session.offer(&beat, input, scope.clock(), &mut fates);
        tally_held(held, session.held(), scope);
        scope.set_timer(self.rules.deadline(session.clock));
        tally(fates, scope);
    }

    fn on_timer(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        let clock = scope.clock();
        let mut due = state.session.take();
        let held = due.as_ref().map_or(0, |session| session.held());
        while let Some(mut session) = due {
            let mut fates = Fates::default();
            let mut overtaken = session.take_overtaken(&mut fates);
            while let Some(earlier) = overtaken {
                overtaken = self.close(earlier, state, &mut fates, scope);
            }
            state.session = self.close(*session, state, &mut fates, scope).map(Box::new);
            tally(fates, scope);
            due = state.session.take_if(|next| self.rules.deadline(next.clock) <= clock);
        }
        match &mut state.session {
            Some(next) => self.write(next, &mut state.ledger, false, scope),
            None => state.ledger = Ledger::default(),
        }
        tally_held(held, state.session.as_ref().map_or(0, |session| session.held()), scope);
        state.forget(clock);
        state.timer(&self.rules).into_iter().for_each(|timer| scope.set_timer(timer));
    }
}

impl LiveOperator for Sessions {
    fn on_flush(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        if let Some(session) = &mut state.session {
            self.write(session, &mut state.ledger, false, scope);
        }
    }

    fn save(state: &KeyState, out: &mut Vec<u8>) {
        state.save(out);
    }

    fn load(saved: &[u8]) -> Result<KeyState> {
        KeyState::load(saved)
    }

    fn is_open(state: &KeyState) -> bool {
        state.session.is_some()
    }
}

/// Counts the heartbeats that begin and cease to wait for a link, which have no fate meanwhile.
#[inline]
fn tally_held(before: usize, after: usize, scope: &mut Scope<'_>) {
    if before != after {
        scope.count(if after > before { "held" } else { "released" }, after.abs_diff(before) as u64);
    }
}

#[inline]
fn tally(fates: Fates, scope: &mut Scope<'_>) {
    for (name, count) in [("accepted", fates.accepted), ("duplicates", fates.duplicates)] {
        if count > 0 {
            scope.count(name, count);
        }
    }
    fates.dead_letters.iter().for_each(|letter| scope.dead_letter(letter));
}
