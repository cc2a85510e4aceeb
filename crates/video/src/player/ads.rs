//! Which reports are of ads.

use super::step::ReportStep;
use crate::wire::report::{CmcdEvent, CmcdState};

/// An ad's reports may say that it plays for up to this many ms outside its start and end events.
pub(super) const SLACK: i64 = 1_000;

/// `follows_summary` says that the run began before these steps.
pub(super) fn mark(steps: &mut [ReportStep<'_>], follows_summary: bool) {
    if steps.iter().any(|step| is_ad_event(step.event)) {
        fill_states(steps);
        mark_between_events(steps);
        mark_by_content(steps, follows_summary);
    }
}

pub(super) fn is_ad_event(event: CmcdEvent) -> bool {
    matches!(event, CmcdEvent::AdBreakStart | CmcdEvent::AdStart | CmcdEvent::AdEnd | CmcdEvent::AdBreakEnd)
}

/// An ad's events may lack the state, in a player that otherwise sends it. An ad that starts is playing, unless
/// the player goes on to say when it does.
fn fill_states(steps: &mut [ReportStep<'_>]) {
    if steps.iter().all(|step| step.state.is_none()) {
        return;
    }
    let mut before = None;
    for index in 0..steps.len() {
        let step = &steps[index];
        if step.state.is_none() && is_ad_event(step.event) {
            let begins_to_play =
                |next: &ReportStep<'_>| next.event == CmcdEvent::StateChange && next.is(CmcdState::Playing);
            let plays = step.event == CmcdEvent::AdStart && !steps.get(index + 1).is_some_and(begins_to_play);
            steps[index].state = if plays { Some(CmcdState::Playing) } else { before };
        }
        before = steps[index].state.or(before);
    }
}

/// Marks the reports from the start of an ad or a break to its end. If the report of the end is lost,
/// the content that plays on shows it.
fn mark_between_events(steps: &mut [ReportStep<'_>]) {
    let mut in_break = false;
    let mut in_ad = false;
    let mut break_had_ad = false;
    let mut main_content = "";
    let mut content_before = "";
    for step in steps {
        let had_own_content = !content_before.is_empty() && content_before != main_content;
        let left_ad_content = had_own_content && step.content != content_before;
        match step.event {
            CmcdEvent::AdBreakStart => {
                in_break = true;
                break_had_ad = false;
            }
            CmcdEvent::AdStart => {
                in_ad = true;
                break_had_ad = true;
            }
            CmcdEvent::AdEnd => in_ad = false,
            CmcdEvent::AdBreakEnd => {
                in_ad = false;
                in_break = false;
            }
            _ if in_ad && left_ad_content => in_ad = false,
            CmcdEvent::Tick | CmcdEvent::StateChange if break_had_ad && !in_ad && step.is(CmcdState::Playing) => {
                in_break = false
            }
            _ => {}
        }
        step.in_ad = in_break || in_ad;
        step.in_ad_break = in_break;
        if !step.in_ad && !step.ends_ad() && !step.content.is_empty() {
            main_content = step.content;
        }
        content_before = step.content;
    }
}

/// An ad with a content id of its own may use it just before its start and after its end. Those reports are its too.
fn mark_by_content(steps: &mut [ReportStep<'_>], follows_summary: bool) {
    let count = steps.len();
    for run in steps.chunk_by_mut(|a, b| a.content == b.content) {
        if (follows_summary || run.len() < count) && !run[0].content.is_empty() && is_of_ad(run) {
            for step in run {
                step.in_ad = true;
            }
        }
    }
}

/// Whether a run of reports with one content id is an ad's.
fn is_of_ad(run: &[ReportStep<'_>]) -> bool {
    let plays_outside_ads = |steps: &[ReportStep<'_>]| {
        let playing = steps.windows(2).filter(|pair| !pair[0].in_ad && pair[0].is(CmcdState::Playing));
        playing.map(|pair| pair[1].time - pair[0].time).sum::<i64>() > SLACK
    };
    if run.iter().any(|step| step.event == CmcdEvent::AdStart) {
        return !plays_outside_ads(run);
    }
    // The report of its start is lost, or has the main content's id.
    let end = run.iter().position(|step| step.event == CmcdEvent::AdEnd);
    end.is_some_and(|end| end > 0 && !plays_outside_ads(&run[end..]))
}
