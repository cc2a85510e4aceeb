//! The keyed operator: the one place where heartbeats and reports become documents, live or replayed.

#[cfg(test)]
mod block_tests;
mod describe;
#[cfg(test)]
mod harness;
#[cfg(test)]
mod live_tests;
mod open;
mod packed;
mod plan;
#[cfg(test)]
mod player_tests;
mod publish;
mod state;
#[cfg(test)]
mod tests;
mod write;
mod written;

use std::sync::Arc;

pub use open::OpenState;
pub use packed::KeyState;
use parking_lot::RwLock;
pub use state::UnpackedState;
use systole_core::{DeadLetter, Rejection, Result};
use systole_runtime::{Input, LiveOperator, Operator, Scope, text_of};

use super::enrich::Enrichment;
use super::player::PlayerSession;
use super::quality::MonitorProbe;
use super::rules::SessionRules;
use super::session::{Admission, SharedPart};
use super::wire::report::CmcdReport;
use super::wire::{Beat, RunCoverage, SessionFilter, Skeleton, Wire};

/// With more sessions than this, a record does not look through them all to set the key's timer.
const FEW_SESSIONS: usize = 8;

/// Writes the documents of each interval length to the sink of that index, and reports to the next.
pub struct SessionOperator {
    rules: SessionRules,
    /// That of `rules`.
    fingerprint: u32,
    /// Control commands replace its parts while a stream runs.
    enrichment: Arc<RwLock<Enrichment>>,
    reports: bool,
    selection: SessionFilter,
    probe: Option<MonitorProbe>,
}

impl SessionOperator {
    /// `reports` says whether there is a sink for them.
    pub fn new(rules: SessionRules, enrichment: Arc<RwLock<Enrichment>>, reports: bool) -> Self {
        let selection = SessionFilter::new(i64::MIN..=i64::MAX);
        Self { fingerprint: rules.fingerprint(), rules, enrichment, reports, selection, probe: None }
    }

    /// For a replay: filters out the sessions that are outside the run, where only their sorted records show that.
    pub fn within(self, coverage: RunCoverage) -> Self {
        Self { selection: SessionFilter::new(coverage), ..self }
    }

    /// Makes the operator tell `probe`, if there is one, what it writes.
    pub(crate) fn probed(self, probe: Option<MonitorProbe>) -> Self {
        Self { probe, ..self }
    }

    /// Fails if a block cannot be read.
    #[inline]
    fn take_heartbeat(
        &self,
        state: &mut UnpackedState,
        input: Input<'_>,
        scope: &mut Scope<'_>,
    ) -> Result<Result<Admission, Rejection>> {
        let beat = Beat::new(input.record);
        if let Err(rejection) = self.check_heartbeat(state, &beat, scope) {
            return Ok(Err(rejection));
        }
        let shared = SharedPart { bytes: input.record.shared, keep: || input.keep_shared(), is_free: input.is_held() };
        state.open.get_or_insert_default().take_heartbeat(&beat, shared, scope).map(Ok)
    }

    #[inline]
    fn check_heartbeat(&self, state: &mut UnpackedState, beat: &Beat<'_>, scope: &Scope<'_>) -> Result<(), Rejection> {
        if beat.age < 0 {
            return Err(Rejection { reason: "negative_time", detail: "`st` is negative".into() });
        }
        if beat.age > self.rules.lifetime {
            // It may have arrived before all the rest of its session, so the key's state is kept to remember it.
            state.open.get_or_insert_default().heartbeats.note_over_lifetime(beat.time);
            let detail = format!("`st` is {} ms, which is above session.lifetime.hours", beat.age);
            return Err(Rejection { reason: "over_lifetime", detail });
        }
        self.check_age(beat.time, scope)?;
        let links = || state.open.as_ref().is_some_and(|open| open.heartbeats.links(beat.time));
        if state.has_closed(beat.time) && !links() {
            return Err(late());
        }
        state.open.as_ref().map_or(Ok(()), |open| open.heartbeats.check_limits(beat.time))
    }

    /// Fails if a block cannot be read.
    fn take_report(
        &self,
        state: &mut UnpackedState,
        input: Input<'_>,
        scope: &mut Scope<'_>,
    ) -> Result<Result<Admission, Rejection>> {
        let report = CmcdReport::of(input.record);
        if let Err(rejection) = self.check_age(report.received, scope) {
            return Ok(Err(rejection));
        }
        if scope.is_live() && state.has_closed(report.facts.time) {
            return Ok(Err(late()));
        }
        let open = state.open.get_or_insert_default();
        open.reopen_for_report(&report, scope)?;
        let player = open.player.get_or_insert_with(|| Box::new(PlayerSession::new(scope.clock())));
        Ok(player.offer(&report, input, scope.clock()))
    }

    #[inline]
    fn check_age(&self, time: i64, scope: &Scope<'_>) -> Result<(), Rejection> {
        let age = scope.wall_clock() - time;
        if self.rules.time_traveller.is_some_and(|tolerance| age > tolerance) {
            let detail = format!("it is {age} ms old, which is above timetraveller.tolerance.hours");
            return Err(Rejection { reason: "too_old", detail });
        }
        Ok(())
    }

    #[inline]
    fn apply(&self, state: &mut UnpackedState, input: Input<'_>, scope: &mut Scope<'_>) -> Result<()> {
        let admission = if Skeleton::is_of_report(input.record.shared) {
            self.take_report(state, input, scope)?
        } else {
            self.take_heartbeat(state, input, scope)?
        };
        match admission {
            Ok(Admission::Accepted) => scope.count("accepted", 1),
            Ok(Admission::Duplicate) => scope.count("duplicates", 1),
            Err(Rejection { reason, detail }) => {
                scope.dead_letter(&DeadLetter::new(reason, detail, input.origin, &text_of::<Wire>(input.record)));
            }
        }
        let Some(open) = &state.open else { return Ok(()) };
        let of_record = || self.rules.deadline(scope.clock());
        let timer = match scope.timer() {
            // A timer that is too early only finds nothing due, and is then set right.
            Some(timer) if open.heartbeats.sessions().len() > FEW_SESSIONS => timer.min(of_record()),
            _ => open.timer(&self.rules, scope.is_live()).unwrap_or_else(of_record),
        };
        scope.set_timer(timer);
        Ok(())
    }

    fn close_due(&self, state: &mut UnpackedState, scope: &mut Scope<'_>) -> Result<()> {
        if let Some(open) = &mut state.open {
            let due = open.take_due(&self.rules, scope)?;
            self.write(state, due, scope)?;
        }
        state.open.take_if(|open| open.is_empty());
        state.forget(scope.clock());
        if let Some(timer) = state.timer(&self.rules, scope.is_live()) {
            scope.set_timer(timer);
        }
        Ok(())
    }

    fn flush(&self, state: &mut UnpackedState, scope: &mut Scope<'_>) -> Result<()> {
        let Some(open) = &mut state.open else { return Ok(()) };
        let player = open.player.as_mut().filter(|player| player.has_changed());
        let is_ready = match player {
            Some(player) => !player.waits(scope.wall_clock()),
            None => open.heartbeats.has_changed(),
        };
        if is_ready { self.write(state, OpenState::default(), scope) } else { Ok(()) }
    }

    /// Lets `write` bring a key's documents up to date, and then leaves as little of the key in memory as it can.
    fn write_and_shrink(
        &self,
        state: &mut KeyState,
        scope: &mut Scope<'_>,
        write: impl FnOnce(&Self, &mut UnpackedState, &mut Scope<'_>) -> Result<()>,
    ) -> Result<()> {
        let unpacked = state.unpack()?;
        if let Some(open) = &mut unpacked.open
            && open.summarised_with != self.fingerprint
        {
            open.reopen(i64::MIN, scope)?;
        }
        write(self, unpacked, scope)?;
        let is_live = scope.is_live();
        let Some(blocks) = scope.blocks() else { return Ok(()) };
        if let Some(open) = unpacked.open.as_mut().filter(|_| is_live) {
            open.seal((&self.rules, self.fingerprint), blocks)?;
        }
        state.pack();
        Ok(())
    }
}

fn late() -> Rejection {
    Rejection { reason: "late", detail: "its session had closed when it came".into() }
}

impl Operator for SessionOperator {
    type Format = Wire;
    type State = KeyState;

    #[inline]
    fn on_record(&mut self, state: &mut KeyState, input: Input<'_>, scope: &mut Scope<'_>) {
        if !self.selection.keeps(input.record) {
            return scope.count("filtered", 1);
        }
        if let Err(failure) = state.unpack().and_then(|state| self.apply(state, input, scope)) {
            scope.fail(failure);
        }
    }

    fn on_timer(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        if let Err(failure) = self.write_and_shrink(state, scope, Self::close_due) {
            scope.fail(failure);
        }
    }
}

impl LiveOperator for SessionOperator {
    fn on_flush(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        if let Err(failure) = self.write_and_shrink(state, scope, Self::flush) {
            scope.fail(failure);
        }
    }

    fn is_flushed(state: &KeyState) -> bool {
        !state.player().is_some_and(PlayerSession::has_changed)
    }

    fn is_open(state: &KeyState) -> bool {
        state.is_open()
    }
}
