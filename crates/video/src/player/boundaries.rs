//! Where one view ends and the next begins, within a run of reports.

use super::step::ReportStep;
use crate::wire::report::{CmcdEvent, CmcdState};

/// The reports that are searched for the signs of a start.
const LOOK_AHEAD: usize = 64;

/// A player that changes videos sends a few reports that are of neither. They span less than this many ms.
const CHANGE_OVER: i64 = 1_000;

/// What is known of the view in hand. Its ads play no part.
#[derive(Default)]
struct ViewSoFar<'a> {
    begin: usize,
    content: &'a str,
    sequence: Option<i32>,
    state: Option<CmcdState>,
    has_played: bool,
    has_ended: bool,
    has_failed: bool,
}

/// The index of each view's first step.
pub(super) fn find(steps: &[ReportStep<'_>]) -> Vec<usize> {
    let mut begins = vec![0];
    let mut current = ViewSoFar::default();
    for (index, step) in steps.iter().enumerate().filter(|(_, step)| !step.in_ad) {
        if let Some(begin) = current.next_begin(steps, index) {
            begins.push(begin);
            current = ViewSoFar { begin, ..ViewSoFar::default() };
        }
        current.observe(step);
    }
    begins
}

/// For each step, whether a start delay in it may show that a video began before it.
pub(super) fn looked_ahead_to(steps: &[ReportStep<'_>]) -> Vec<bool> {
    let mut so_far = ViewSoFar::default();
    let mut until = 0;
    let mut looked_at = Vec::with_capacity(steps.len());
    for (index, step) in steps.iter().enumerate() {
        if !step.in_ad {
            if so_far.numbers_restart(step) && so_far.state == Some(CmcdState::Buffering) {
                until = index + LOOK_AHEAD;
            }
            so_far.observe(step);
        }
        looked_at.push(index < until);
    }
    looked_at
}

/// Whether the steps that follow a view are only the traces of a change of video.
pub(super) fn is_change_over(steps: &[ReportStep<'_>], before: &ReportStep<'_>) -> bool {
    let first = &steps[0];
    let is_new = first.content != before.content || first.sequence() == 0;
    let is_attempt = |step: &ReportStep<'_>| {
        (is_new && step.is(CmcdState::Starting)) || step.start_delay().is_some() || step.event == CmcdEvent::Error
    };
    steps[steps.len() - 1].time - first.time < CHANGE_OVER && !steps.iter().any(is_attempt)
}

impl<'a> ViewSoFar<'a> {
    /// Where the next view begins, if the step at `index` shows that there is one.
    fn next_begin(&self, steps: &[ReportStep<'_>], index: usize) -> Option<usize> {
        let step = &steps[index];
        let own = &steps[self.begin..index];
        if own.is_empty() {
            return None;
        }
        let content_changes = !self.content.is_empty() && !step.content.is_empty() && step.content != self.content;
        let is_over = self.has_ended || self.has_failed;
        let tries_again = is_over && step.is(CmcdState::Starting) && step.event == CmcdEvent::StateChange;
        if content_changes || tries_again || (self.numbers_restart(step) && self.starts_video(&steps[index..])) {
            return Some(index - self.pre_roll(own));
        }
        if self.has_ended && step.is(CmcdState::Playing) {
            let waits = own.iter().rev().take_while(|step| step.is_waiting()).count();
            return Some(index - waits);
        }
        None
    }

    fn numbers_restart(&self, step: &ReportStep<'_>) -> bool {
        let restarts = |before: i32| step.sequence() == 0 || (0..before).contains(&step.sequence());
        step.event != CmcdEvent::Response && self.sequence.is_some_and(restarts)
    }

    /// Numbers also start again when a player is configured anew, in the middle of a view.
    fn starts_video(&self, steps: &[ReportStep<'_>]) -> bool {
        let ahead = &steps[..steps.len().min(LOOK_AHEAD)];
        match ahead.iter().find_map(|step| step.state) {
            Some(CmcdState::Preloading | CmcdState::Starting) => self.state.is_some(),
            // Shaka Player never says that it starts, but each video begins by buffering and has a start delay.
            Some(CmcdState::Buffering) => {
                let has_start_delay = ahead.iter().any(|step| step.start_delay().is_some());
                self.has_played && (self.state != Some(CmcdState::Buffering) || has_start_delay)
            }
            _ => false,
        }
    }

    /// How many of the view's last steps are ads before the next video. After its end they are its own
    /// post-roll, unless one has a start delay.
    fn pre_roll(&self, own: &[ReportStep<'_>]) -> usize {
        let count = own.iter().rev().take_while(|step| step.in_ad).count();
        let ads = &own[own.len() - count..];
        if !self.has_ended || ads.iter().any(|step| step.start_delay().is_some()) { count } else { 0 }
    }

    fn observe(&mut self, step: &ReportStep<'a>) {
        if !step.content.is_empty() {
            self.content = step.content;
        }
        if step.event != CmcdEvent::Response {
            self.sequence = Some(step.sequence());
        }
        self.state = step.state.or(self.state);
        self.has_played |= step.is(CmcdState::Playing);
        self.has_ended |= step.is_end();
        self.has_failed = step.is(CmcdState::Fatal) || (self.has_failed && !step.is(CmcdState::Playing));
    }
}
