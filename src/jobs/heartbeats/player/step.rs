//! A report as the rules see it.

use super::log::{Entry, ReportLog};
use crate::jobs::heartbeats::rules::IDLE_TIMEOUT;
use crate::jobs::heartbeats::wire::report::{Context, Event, State};

/// Reports within this many ms of one another tell of one moment.
pub(super) const MOMENT: i64 = 1_000;

#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub(super) entry: &'a Entry,
    pub(super) time: i64,
    pub(super) event: Event,
    /// The state from now on, as far as the report can be trusted.
    pub(super) state: Option<State>,
    /// `cid`, or that of the report before.
    pub(super) content: &'a str,
    pub(super) in_ad: bool,
    pub(super) is_seek_in_pause: bool,
}

impl Step<'_> {
    pub(super) fn is(&self, state: State) -> bool {
        self.state == Some(state)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.state.is_some_and(State::is_waiting)
    }

    /// Whether it ends the view. The end of an ad does not.
    pub(super) fn is_end(&self) -> bool {
        self.is(State::Quit) || (self.is(State::Ended) && !self.in_ad)
    }

    /// Whether it was sent because something happened in playback, and not merely because time passed.
    pub(super) fn is_activity(&self) -> bool {
        !matches!(self.event, Event::Tick | Event::Other)
    }

    pub(super) fn sequence(&self) -> i32 {
        self.entry.facts.sequence
    }

    /// `msd`.
    pub(super) fn start_delay(&self) -> Option<i64> {
        Some(self.entry.facts.start_delay.into()).filter(|delay| *delay >= 0)
    }

    pub(super) fn has_error_codes(&self) -> bool {
        self.entry.error_codes != 0
    }
}

/// The reports of a log, in the order that they were made in.
pub(super) fn all(log: &ReportLog) -> Vec<Step<'_>> {
    let contents: Vec<_> = log.contexts.iter().map(|context| Context::new(context).content_id()).collect();
    let mut steps: Vec<_> = log.entries.iter().map(|entry| step(entry, &contents)).collect();
    order_ties(&mut steps);
    let mut content = "";
    for step in &mut steps {
        if !step.content.is_empty() {
            content = step.content;
        }
        step.content = content;
    }
    steps
}

fn step<'a>(entry: &'a Entry, contents: &[&'a str]) -> Step<'a> {
    Step {
        entry,
        time: entry.facts.time,
        event: entry.facts.event,
        // A response is dated at its request, but has the state of when it came.
        state: entry.facts.state.filter(|_| entry.facts.event != Event::Response),
        content: contents.get(usize::from(entry.context)).copied().unwrap_or_default(),
        in_ad: false,
        is_seek_in_pause: false,
    }
}

/// Where the numbers start again within one ms, the reports that still count on come first.
fn order_ties(steps: &mut [Step<'_>]) {
    let mut before = -1;
    for tie in steps.chunk_by_mut(|a, b| a.time == b.time) {
        let started_again = tie.partition_point(|step| step.sequence() <= before);
        tie.rotate_left(started_again);
        before = tie[tie.len() - 1].sequence();
    }
}

/// Cuts the steps at each silence that reaches the idle timeout. Idle reports do not break a silence.
pub(super) fn runs<'s, 'a>(steps: &'s mut [Step<'a>]) -> impl Iterator<Item = &'s mut [Step<'a>]> {
    let mut rest = steps;
    std::iter::from_fn(move || {
        let mut heard = rest.first()?.time;
        let linked = rest.iter().take_while(|step| {
            let links = step.time - heard < IDLE_TIMEOUT;
            if !step.entry.facts.is_idle() {
                heard = step.time;
            }
            links
        });
        let length = linked.count();
        rest.split_off_mut(..length)
    })
}
