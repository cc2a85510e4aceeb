//! Where a view's reports can be cut, so that the rules can go on from there without the earlier ones.
//!
//! That is at a *steady* report: one which says that the content plays, while no rule is still looking back or ahead.
//! The rules then make the same of the reports from it on, whether they have the earlier ones or not, and no later
//! report changes what they made of the earlier ones. The exceptions are the [`ViewTraits`](super::summary::ViewTraits).

use super::step::{MOMENT, ReportStep};
use super::{ReportLog, ads, ending};
use crate::wire::report::{CmcdEvent, CmcdState, ReportContext};

/// What the rules may still be looking for, after some of a view's steps.
#[derive(Default)]
struct OpenQuestions {
    /// The play outside ads since the last event of an ad. Enough of it proves that a content id is no ad's.
    played: i64,
    /// A later wait may make the last error a fatal one.
    last_error: Option<i64>,
    /// Whether the player says `playing` after a seek in a pause, which a later report may disprove.
    follows_paused_seek: bool,
    has_sought_in_pause: bool,
    has_content: bool,
}

/// The indices of the steady ones among a view's steps. `earlier` are the session's steps before those.
pub(super) fn find(log: &ReportLog, earlier: &[ReportStep<'_>], steps: &[ReportStep<'_>]) -> Vec<usize> {
    let ending = ending::find(steps);
    let counted = &steps[..ending.end.unwrap_or(ending.last).min(ending.last)];
    let has_content = earlier.iter().rev().any(|step| !step.content.is_empty());
    let mut open = OpenQuestions { has_content, ..OpenQuestions::default() };
    let mut cuts = Vec::new();
    for (index, step) in counted.iter().enumerate().take_while(|(_, step)| !step.is_end()) {
        let next = &steps[index + 1];
        let is_alone = index > 0 && steps[index - 1].time < step.time && step.time < next.time;
        open.has_content |= !step.content.is_empty();
        open.follow_paused_seeks(step);
        if is_alone && open.allow_cut_at(log, step) {
            cuts.push(index);
        }
        open.pass(step, next);
    }
    cuts
}

impl OpenQuestions {
    fn allow_cut_at(&self, log: &ReportLog, step: &ReportStep<'_>) -> bool {
        let names_content = || !ReportContext::new(log.context(step.entry.context.into())).content_id().is_empty();
        step.is(CmcdState::Playing)
            && !step.in_ad
            && !ads::is_ad_event(step.event)
            && self.played > ads::SLACK.max(MOMENT)
            && self.last_error.is_none_or(|time| step.time - time > ending::MAX_BUFFER)
            && !self.follows_paused_seek
            && (!self.has_content || names_content())
    }

    fn follow_paused_seeks(&mut self, step: &ReportStep<'_>) {
        self.has_sought_in_pause |= step.is_seek_in_pause;
        // The state as it was sent, since the rule has corrected the step's.
        let sent = step.entry.facts.state.filter(|_| step.event != CmcdEvent::Response).or(step.state);
        if sent == Some(CmcdState::Playing) && self.has_sought_in_pause {
            self.has_sought_in_pause = false;
            self.follows_paused_seek = true;
        } else if sent.is_some_and(|state| state != CmcdState::Playing) {
            self.follows_paused_seek = false;
        }
    }

    fn pass(&mut self, step: &ReportStep<'_>, next: &ReportStep<'_>) {
        if step.event == CmcdEvent::Error || step.has_error_codes() {
            self.last_error = Some(step.time);
        }
        if step.in_ad || ads::is_ad_event(step.event) || step.content != next.content {
            self.played = 0;
        } else if step.is(CmcdState::Playing) {
            self.played += next.time - step.time;
        }
    }
}
