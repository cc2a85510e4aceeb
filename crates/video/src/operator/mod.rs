//! The keyed operator: the one place where heartbeats and reports become documents, live or replayed.

mod describe;
#[cfg(test)]
mod harness;
#[cfg(test)]
mod live_tests;
#[cfg(test)]
mod player_tests;
mod publish;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::RwLock;
use publish::{CurrentView, Publisher};
use state::{ClosedView, WrittenView};
pub use state::{KeyState, OpenState};
use systole_core::{DeadLetter, Rejection, Result};
use systole_runtime::{Input, LiveOperator, Operator, Scope, text_of};

use super::enrich::Enrichment;
use super::output::DocumentIds;
use super::player::PlayerSession;
use super::quality::{KeyContributions, MonitorProbe};
use super::rules::SessionRules;
use super::session::{Admission, SharedPart};
use super::view::View;
use super::wire::report::CmcdReport;
use super::wire::{Beat, RunCoverage, SessionFilter, Skeleton, Wire};

const NO_STATES: &str = "a player reports no states (`sta`), so its views are partial: they have no playing time, \
    start-up or stalls. Shaka Player's production build does this; watch its <video> with the collector's /systole.js. \
    For another player, add `ps` to the events and `sta` to the keys of its CMCD target";

/// Writes the documents of each interval length to the sink of that index, and reports to the next.
pub struct SessionOperator {
    rules: SessionRules,
    /// Control commands replace its parts while a stream runs.
    enrichment: Arc<RwLock<Enrichment>>,
    reports: bool,
    selection: SessionFilter,
    probe: Option<MonitorProbe>,
}

impl SessionOperator {
    /// `reports` says whether there is a sink for them.
    pub fn new(rules: SessionRules, enrichment: Arc<RwLock<Enrichment>>, reports: bool) -> Self {
        Self { rules, enrichment, reports, selection: SessionFilter::new(i64::MIN..=i64::MAX), probe: None }
    }

    /// For a replay: filters out the sessions that are outside the run, where only their sorted records show that.
    pub fn within(self, coverage: RunCoverage) -> Self {
        Self { selection: SessionFilter::new(coverage), ..self }
    }

    /// Makes the operator tell `probe`, if there is one, what it writes.
    pub(crate) fn probed(self, probe: Option<MonitorProbe>) -> Self {
        Self { probe, ..self }
    }

    #[inline]
    fn take_heartbeat(
        &self,
        state: &mut KeyState,
        input: Input<'_>,
        scope: &mut Scope<'_>,
    ) -> Result<Admission, Rejection> {
        let beat = Beat::new(input.record);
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
        let shared = SharedPart { bytes: input.record.shared, keep: || input.keep_shared(), is_free: input.is_held() };
        state.open.get_or_insert_default().heartbeats.offer(&beat, shared, scope.clock(), &self.rules)
    }

    fn take_report(
        &self,
        state: &mut KeyState,
        input: Input<'_>,
        scope: &mut Scope<'_>,
    ) -> Result<Admission, Rejection> {
        let report = CmcdReport::of(input.record);
        self.check_age(report.received, scope)?;
        if scope.is_live() && state.has_closed(report.facts.time) {
            return Err(late());
        }
        let open = state.open.get_or_insert_default();
        let player = open.player.get_or_insert_with(|| Box::new(PlayerSession::new(scope.clock())));
        player.offer(&report, input, scope.clock())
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

    /// Writes what has changed in the open views, and the views of `due` for the last time.
    fn write(&self, state: &mut KeyState, mut due: OpenState, scope: &mut Scope<'_>) {
        let Some(open) = state.open.as_deref_mut() else { return };
        let mut views: Vec<_> = due.views().map(|view| CurrentView { view, closes: true }).collect();
        // A replay writes a view once, when it closes.
        let of_player = open.player.iter().flat_map(|player| player.views());
        let open_views = open.heartbeats.views(false).chain(of_player).filter(|_| scope.is_live());
        views.extend(open_views.map(|view| CurrentView { view, closes: false }));
        let player_views = views.iter().map(|current| &current.view).filter(|view| view.player.is_some());
        let summary = PlayerSession::summary(player_views, due.player.is_some());
        views.sort_by_key(|current| current.view.extent.start);

        let key = String::from_utf8_lossy(scope.key());
        let enrichment = self.enrichment.read().clone();
        let clock = open.clock().max(due.clock()).unwrap_or_default();
        let written_until = open.written.iter().map(|written| written.extent.last).max();
        let inputs = || open.knowledge().chain(due.knowledge()).collect();
        let mut publisher = Publisher {
            inputs: &inputs,
            rules: &self.rules,
            enrichment: &enrichment,
            reports: self.reports,
            ids: DocumentIds::new(&key, &self.rules.redaction),
            counter: self
                .probe
                .as_ref()
                .map(|probe| probe.counter(clock, written_until, &mut state.contributions, scope)),
        };
        publisher.publish(&views, &open.written, state.closed.iter().map(|closed| closed.extent), scope);
        let session_id = publisher.ids.session_id;

        let (closing, staying): (Vec<_>, Vec<_>) = views.iter().partition(|current| current.closes);
        let closed: Vec<_> = closing.iter().map(|current| self.closed(&current.view, scope)).collect();
        let written = staying.iter().map(|current| WrittenView::of(&current.view)).collect();
        drop(views);
        open.written = written;
        open.heartbeats.mark_written();
        if let Some(player) = due.player.as_mut().or(open.player.as_mut()) {
            scope.count_and_warn("views_without_states", player.mark_written(summary) as u64, NO_STATES);
        }
        if let Some(probe) = &self.probe {
            probe.written(&key, session_id, &due, open, scope.wall_clock());
        }
        if !closed.is_empty() {
            state.remember(closed.into_iter());
        }
    }

    /// A view is remembered for `closed_memory`, and for as long as a later one could share an interval with it.
    fn closed(&self, view: &View<'_>, scope: &Scope<'_>) -> ClosedView {
        let longest = self.rules.lengths.iter().map(|length| length.millis()).max().unwrap_or(0);
        let until = scope.clock().saturating_add(self.rules.closed_memory.max(longest));
        ClosedView { extent: view.extent, heard: view.heard.clone(), until }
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
        let admission = if Skeleton::is_of_report(input.record.shared) {
            self.take_report(state, input, scope)
        } else {
            self.take_heartbeat(state, input, scope)
        };
        match admission {
            Ok(Admission::Accepted) => scope.count("accepted", 1),
            Ok(Admission::Duplicate) => scope.count("duplicates", 1),
            Err(Rejection { reason, detail }) => {
                scope.dead_letter(&DeadLetter::new(reason, detail, input.origin, &text_of::<Wire>(input.record)));
            }
        }
        if let Some(open) = &state.open {
            let timer = open.timer(&self.rules, scope.is_live());
            scope.set_timer(timer.unwrap_or_else(|| self.rules.deadline(scope.clock())));
        }
    }

    fn on_timer(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        if let Some(open) = &mut state.open {
            let due = open.take_due(scope.clock(), &self.rules, scope.is_live());
            self.write(state, due, scope);
        }
        if state.open.take_if(|open| open.is_empty()).is_some() {
            state.contributions = KeyContributions::default();
        }
        state.forget(scope.clock());
        if let Some(timer) = state.timer(&self.rules, scope.is_live()) {
            scope.set_timer(timer);
        }
    }
}

impl LiveOperator for SessionOperator {
    fn on_flush(&mut self, state: &mut KeyState, scope: &mut Scope<'_>) {
        let Some(open) = &mut state.open else { return };
        let player = open.player.as_mut().filter(|player| player.has_changed());
        let is_ready = match player {
            Some(player) => !player.waits(scope.wall_clock()),
            None => open.heartbeats.has_changed(),
        };
        if is_ready {
            self.write(state, OpenState::default(), scope);
        }
    }

    fn is_flushed(state: &KeyState) -> bool {
        let player = state.open.as_ref().and_then(|open| open.player.as_ref());
        !player.is_some_and(|player| player.has_changed())
    }

    fn is_open(state: &KeyState) -> bool {
        state.open.is_some()
    }
}
