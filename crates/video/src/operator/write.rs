//! Writes a key's changes, and brings back from its blocks the records that this needs.

use systole_core::Result;
use systole_runtime::Scope;

use super::plan::{CurrentView, WritePlan};
use super::publish::Publisher;
use super::state::ClosedView;
use super::{OpenState, SessionOperator, UnpackedState};
use crate::output::DocumentIds;
use crate::player::{PlayerSession, WriteSummary};
use crate::quality::KeyContributions;
use crate::session::{Attempt, OpenSessions};
use crate::view::View;

const NO_STATES: &str = "a player reports no states (`sta`), so its views are partial: they have no playing time, \
    start-up or stalls. Shaka Player's production build does this; watch its <video> with the collector's /systole.js. \
    For another player, add `ps` to the events and `sta` to the keys of its CMCD target";

impl SessionOperator {
    /// Writes what has changed in the open views, and the views of `due` for the last time.
    /// All the records of `due` must be in memory.
    pub(super) fn write(&self, state: &mut UnpackedState, mut due: OpenState, scope: &mut Scope<'_>) -> Result<()> {
        let Some(open) = &mut state.open else { return Ok(()) };
        let has_player = open.player.is_some() || due.player.is_some();
        if has_player && !(open.heartbeats.is_empty() && due.heartbeats.is_empty()) {
            // A player's view may be numbered among any of the heartbeats' views.
            open.reopen(i64::MIN, scope)?;
        }
        let (closed, summary) = loop {
            match self.try_to_write(open, &due, &state.closed, scope)? {
                Attempt::Done(outcome) => break outcome,
                Attempt::ReopenFrom(time) => open.reopen(time, scope)?,
            }
        };
        if scope.is_live() {
            open.heartbeats.mark_written();
        }
        if let Some(player) = due.player.as_mut().or(open.player.as_mut()) {
            scope.count_and_warn("views_without_states", player.mark_written(summary) as u64, NO_STATES);
        }
        match &self.probe {
            Some(probe) => probe.written(&due, open, scope)?,
            None => open.written.contributions = KeyContributions::default(),
        }
        if let Some(blocks) = scope.blocks() {
            due.heartbeats.remove_blocks(blocks);
        }
        if !closed.is_empty() {
            state.remember(closed.into_iter());
        }
        Ok(())
    }

    /// Gives the views that have closed, and what a player's session must remember.
    fn try_to_write(
        &self,
        open: &mut OpenState,
        due: &OpenState,
        closed: &[ClosedView],
        scope: &mut Scope<'_>,
    ) -> Result<Attempt<(Vec<ClosedView>, WriteSummary)>> {
        let clock = open.clock().max(due.clock()).unwrap_or_default();
        let in_memory_from = open.in_memory_from();
        let OpenState { heartbeats, player, written, .. } = open;
        let mut views = Vec::with_capacity(1);
        self.add_views(&mut views, (&due.heartbeats, due.player.as_deref()), true, scope)?;
        // A replay writes a view once, when it closes.
        if scope.is_live()
            && let Attempt::ReopenFrom(time) =
                self.add_views(&mut views, (heartbeats, player.as_deref()), false, scope)?
        {
            return Ok(Attempt::ReopenFrom(time));
        }
        let player_views = views.iter().map(|current| &current.view).filter(|view| view.player.is_some());
        let summary = PlayerSession::summary(player_views, due.player.is_some());
        views.sort_by_key(|current| current.view.extent.start);
        let plan = WritePlan::new(&views, &written.views);
        if plan.from < in_memory_from {
            return Ok(Attempt::ReopenFrom(plan.from));
        }

        let key = String::from_utf8_lossy(scope.key());
        let enrichment = self.enrichment.read().clone();
        let written_until = written.views.iter().map(|written| written.extent.last).max();
        let inputs = || {
            let of_heartbeats = heartbeats.sessions().chain(due.heartbeats.sessions()).map(|it| it.knowledge());
            of_heartbeats.chain(player.iter().chain(&due.player).map(|player| player.log.knowledge())).collect()
        };
        let finished_of_player = player.as_ref().map_or(&[][..], |player| player.finished_views());
        let contributions = &mut written.contributions;
        let mut publisher = Publisher {
            inputs: &inputs,
            rules: &self.rules,
            enrichment: &enrichment,
            reports: self.reports,
            ids: DocumentIds::new(&key, &self.rules.redaction),
            finished: &heartbeats.finished_views().chain(finished_of_player.iter().copied()).collect::<Vec<_>>(),
            counter: self.probe.as_ref().map(|probe| probe.counter(clock, written_until, contributions, scope)),
        };
        publisher.publish((&views, &plan), &written.views, closed.iter().map(|closed| closed.extent), scope);

        written.views.clear();
        written.views.extend(views.iter().filter(|current| !current.closes).map(CurrentView::as_written));
        let closing = views.iter().filter(|current| current.closes);
        Ok(Attempt::Done((closing.map(|current| self.closed(&current.view, scope)).collect(), summary)))
    }

    fn add_views<'a>(
        &self,
        views: &mut Vec<CurrentView<'a>>,
        (heartbeats, player): (&'a OpenSessions, Option<&'a PlayerSession>),
        closes: bool,
        scope: &Scope<'_>,
    ) -> Result<Attempt<()>> {
        let mut add = |view: View<'a>| {
            let first_labels = if scope.is_live() { view.first_labels(&self.rules.custom_labels) } else { 0 };
            views.push(CurrentView { view, closes, first_labels });
        };
        Ok(match (heartbeats.add_views(closes, scope.blocks.as_deref(), &mut add)?, player) {
            (Attempt::Done(()), Some(player)) => player.add_views(add),
            (attempt, _) => attempt,
        })
    }

    /// A view is remembered for `closed_memory`, and for as long as a later one could share an interval with it.
    fn closed(&self, view: &View<'_>, scope: &Scope<'_>) -> ClosedView {
        let longest = self.rules.lengths.iter().map(|length| length.millis()).max().unwrap_or(0);
        let until = scope.clock().saturating_add(self.rules.closed_memory.max(longest));
        ClosedView { extent: view.extent, heard: view.heard.clone(), until }
    }
}
