//! How a view ended, and which of its reports count.

use super::step::ReportStep;
use crate::rules::IDLE_TIMEOUT;
use crate::wire::report::{CmcdEvent, CmcdState};

/// After a fatal error the buffer plays on for up to this many ms.
pub(super) const MAX_BUFFER: i64 = 60_000;

/// An error this many ms before a wait is taken for its cause even without further evidence.
const SHORT_BUFFER: i64 = 10_000;

/// Its fields are indices of steps.
pub(super) struct EndSteps {
    /// The last step that counts. Later ones do not, since ticks go on for as long as the page is open.
    pub(super) last: usize,
    /// The one that ended the view.
    pub(super) end: Option<usize>,
    /// Whether that is a fatal error.
    pub(super) is_fatal: bool,
}

pub(super) fn find(steps: &[ReportStep<'_>]) -> EndSteps {
    let end = steps.iter().position(ReportStep::is_end);
    let active = &steps[..end.unwrap_or(steps.len())];
    // Play disproves any failure before it.
    let since_play = active.iter().rposition(|step| step.is(CmcdState::Playing)).map_or(0, |index| index + 1);
    let declared = (since_play..active.len()).find(|index| steps[*index].is(CmcdState::Fatal));
    let played_to_its_end = end.is_some_and(|end| steps[end].is(CmcdState::Ended));
    let inferred = || if played_to_its_end { None } else { error_before_endless_wait(active, since_play) };
    if let Some(fatal) = declared.or_else(inferred) {
        return EndSteps { last: picture_stops(steps, fatal), end: Some(fatal), is_fatal: true };
    }
    let Some(end) = end else { return EndSteps { last: last_evidence(steps, since_play), end: None, is_fatal: false } };
    let post_roll = steps.iter().rposition(|step| step.in_ad && !step.entry.facts.is_idle());
    let last = post_roll.map_or(end, |post_roll| post_roll.max(end));
    EndSteps { last, end: Some(last), is_fatal: false }
}

/// dash.js never says `fatal`. An error was fatal if the player has been waiting ever since its buffer ran out.
fn error_before_endless_wait(steps: &[ReportStep<'_>], since_play: usize) -> Option<usize> {
    let starves = |step: &ReportStep<'_>| step.is(CmcdState::Buffering) || step.is(CmcdState::Starting);
    let wait = since_play + steps[since_play..].iter().position(starves)?;
    // A wait that nothing confirms may be an ordinary stall, in which the page was closed.
    let reach = if wait + 1 < steps.len() { MAX_BUFFER } else { SHORT_BUFFER };
    // An error before an earlier stall was overcome.
    let recovered = steps[..since_play].iter().rposition(ReportStep::is_waiting).map_or(0, |index| index + 1);
    let is_cause = |step: &ReportStep<'_>| {
        step.event == CmcdEvent::Error && step.has_error_codes() && step.time >= steps[wait].time - reach
    };
    (recovered..steps.len()).find(|index| is_cause(&steps[*index]))
}

/// If the video was playing at the fatal error, the next other state shows until when it played on.
fn picture_stops(steps: &[ReportStep<'_>], fatal: usize) -> usize {
    let is_stated = |step: &&ReportStep<'_>| step.state.is_some_and(|state| state != CmcdState::Fatal);
    if !steps[..=fatal].iter().rfind(is_stated).is_some_and(|step| step.is(CmcdState::Playing)) {
        return fatal;
    }
    let stops = |step: &ReportStep<'_>| is_stated(&step) && !step.is(CmcdState::Playing);
    let mut buffered = steps[fatal..].iter().take_while(|step| step.time - steps[fatal].time <= MAX_BUFFER);
    buffered.position(stops).map_or(fatal, |later| fatal + later)
}

/// Ticks prove play and pauses. They prove nothing without a state. And they prove a wait only for the idle
/// timeout, since hls.js goes on saying `rebuffering` after it has given up.
fn last_evidence(steps: &[ReportStep<'_>], since_play: usize) -> usize {
    let reach = match steps.iter().rev().find_map(|step| step.state) {
        Some(CmcdState::Playing | CmcdState::Paused) => return steps.len() - 1,
        Some(state) if state.is_waiting() => IDLE_TIMEOUT,
        _ => 0,
    };
    let news = steps.iter().rposition(|step| step.is_activity() || step.start_delay().is_some());
    let news = news.unwrap_or(0).max(since_play).min(steps.len() - 1);
    steps.partition_point(|step| step.time <= steps[news].time + reach) - 1
}
