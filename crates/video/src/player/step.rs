//! A report as the rules see it.

use super::log::{ReportEntry, ReportLog};
use crate::rules::IDLE_TIMEOUT;
use crate::wire::report::{CmcdEvent, CmcdState, ReportContext};

/// Reports within this many ms of one another tell of one moment.
pub(super) const MOMENT: i64 = 1_000;

/// A run of reports spans at most this many ms more than the time in which they were received. So no sender
/// can make documents, or indices, further back than this.
const MAX_DELAY: i64 = 24 * 3_600_000;

#[derive(Clone, Copy)]
pub(super) struct ReportStep<'a> {
    pub(super) entry: &'a ReportEntry,
    pub(super) time: i64,
    pub(super) event: CmcdEvent,
    /// The state from now on, as far as the report can be trusted.
    pub(super) state: Option<CmcdState>,
    /// The reports that are missing between the one before and this one.
    pub(super) missing_before: usize,
    /// The lowest number between the two, be it that of a response.
    pub(super) follows_gap_from: Option<i32>,
    /// `cid`, or that of the report before. It is empty if neither tells.
    pub(super) content: &'a str,
    pub(super) in_ad: bool,
    pub(super) in_ad_break: bool,
    pub(super) is_seek_in_pause: bool,
}

impl ReportStep<'_> {
    pub(super) fn is(&self, state: CmcdState) -> bool {
        self.state == Some(state)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.state.is_some_and(CmcdState::is_waiting)
    }

    /// Whether it ends the view. The end of an ad does not.
    pub(super) fn is_end(&self) -> bool {
        self.is(CmcdState::Quit) || (self.is(CmcdState::Ended) && !self.in_ad && !self.ends_ad())
    }

    pub(super) fn ends_ad(&self) -> bool {
        matches!(self.event, CmcdEvent::AdEnd | CmcdEvent::AdBreakEnd)
    }

    /// Whether it says `playing` in passing, and so tells only that play began since the report before.
    pub(super) fn is_undated_play(&self) -> bool {
        self.is(CmcdState::Playing) && !matches!(self.event, CmcdEvent::StateChange | CmcdEvent::AdStart)
    }

    /// Whether it was sent because something happened in playback, and not merely because time passed.
    pub(super) fn is_activity(&self) -> bool {
        !matches!(self.event, CmcdEvent::Tick | CmcdEvent::Other)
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

/// Whether the player tells start-up from rebuffering. Shaka Player does not, and several rules know it by that.
pub(super) fn says_starting(steps: &[ReportStep<'_>]) -> bool {
    steps.iter().any(|step| step.is(CmcdState::Starting) || step.is(CmcdState::Preloading))
}

/// The steps for which it matters whether reports are missing before them.
pub(super) fn up_to_first_play<'s, 'a>(steps: &'s [ReportStep<'a>]) -> &'s [ReportStep<'a>] {
    &steps[..steps.iter().position(|step| step.is(CmcdState::Playing)).map_or(steps.len(), |play| play + 1)]
}

/// The reports of a log, in the order that they were made in.
pub(super) fn all(log: &ReportLog) -> Vec<ReportStep<'_>> {
    let mut steps = Vec::with_capacity(log.entries.len());
    for run in log.entries.chunk_by(|a, b| a.context == b.context) {
        let content = ReportContext::new(log.context(run[0].context.into())).content_id();
        steps.extend(run.iter().map(|entry| step(entry, content)));
    }
    order_ties(&mut steps);
    count_missing(&mut steps);
    let mut content = "";
    for step in &mut steps {
        if !step.content.is_empty() {
            content = step.content;
        }
        step.content = content;
        if step.ends_ad() {
            content = "";
        }
    }
    steps
}

fn step<'a>(entry: &'a ReportEntry, content: &'a str) -> ReportStep<'a> {
    ReportStep {
        entry,
        time: entry.facts.time,
        event: entry.facts.event,
        // A response is dated at its request, but has the state of when it came.
        state: entry.facts.state.filter(|_| entry.facts.event != CmcdEvent::Response),
        content,
        missing_before: 0,
        follows_gap_from: None,
        in_ad: false,
        in_ad_break: false,
        is_seek_in_pause: false,
    }
}

/// Where the numbers start again within one ms, the reports that still count on come first.
fn order_ties(steps: &mut [ReportStep<'_>]) {
    let mut before = -1;
    for tie in steps.chunk_by_mut(|a, b| a.time == b.time) {
        let started_again = tie.partition_point(|step| step.sequence() <= before);
        tie.rotate_left(started_again);
        before = tie[tie.len() - 1].sequence();
    }
}

/// Sets `missing_before`. A response is dated at its request but numbered when it arrives, so its place in the order
/// says nothing. Its number only counts as present.
fn count_missing(steps: &mut [ReportStep<'_>]) {
    let mut responses: Vec<_> =
        steps.iter().filter(|step| step.event == CmcdEvent::Response).map(ReportStep::sequence).collect();
    responses.sort_unstable();
    let mut before: Option<i32> = None;
    for step in steps.iter_mut().filter(|step| step.event != CmcdEvent::Response) {
        if let Some(before) = before.filter(|before| (0..step.sequence()).contains(before)) {
            let present =
                responses.partition_point(|it| *it < step.sequence()) - responses.partition_point(|it| *it <= before);
            step.follows_gap_from = Some(before + 1).filter(|lowest| *lowest < step.sequence());
            step.missing_before = ((step.sequence() - before - 1) as usize).saturating_sub(present);
        }
        before = Some(step.sequence());
    }
}

/// The length of the run that the steps begin with. It ends at a silence that reaches the idle timeout, and
/// idle reports do not break a silence. The run's first report has the time `start`, and was `received` then.
pub(super) fn run_length(steps: &[ReportStep<'_>], (start, received): (i64, i64)) -> usize {
    let Some(first) = steps.first() else { return 0 };
    let mut heard = first.time;
    let links = |step: &&ReportStep<'_>| {
        let receiving = (step.entry.received - received).max(0);
        let links = step.time - heard < IDLE_TIMEOUT && step.time - start <= receiving + MAX_DELAY;
        if !step.entry.facts.is_idle() {
            heard = step.time;
        }
        links
    };
    steps.iter().take_while(links).count()
}
