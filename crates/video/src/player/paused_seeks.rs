//! A seek during a pause, which leaves the video paused. Only hls.js says so.

use super::step::{self, ReportStep};
use crate::wire::report::{CmcdEvent, CmcdState};

/// A paused player still fills its buffer for up to this many ms after a seek.
const REFILL: i64 = 10_000;

/// Corrects the states of one view. `has_said_starting` is of its steps before these.
pub(super) fn correct(steps: &mut [ReportStep<'_>], has_said_starting: bool) {
    let says_starting = has_said_starting || step::says_starting(steps);
    let mut is_paused = false;
    let mut has_sought = false;
    for index in 0..steps.len() {
        match steps[index].state {
            Some(CmcdState::Paused) => {
                is_paused = true;
                has_sought = false;
            }
            Some(CmcdState::Seeking) if is_paused => {
                steps[index].is_seek_in_pause = true;
                has_sought = true;
            }
            Some(CmcdState::Playing) if has_sought => {
                let false_play = false_play(&steps[index..], says_starting);
                for step in steps[index..][..false_play].iter_mut().filter(|step| step.state.is_some()) {
                    step.state = Some(CmcdState::Paused);
                }
                is_paused = false_play > 0;
                has_sought = false;
            }
            Some(CmcdState::Playing) => is_paused = false,
            _ => {}
        }
    }
}

/// How many steps, from one that says `playing` after such a seek, are still of the pause.
///
/// Shaka Player says `playing` when the seek is done, and nothing when play is resumed. So its word counts only
/// once something shows that the video has moved.
fn false_play(steps: &[ReportStep<'_>], is_trusted: bool) -> usize {
    let length = steps.iter().take_while(|step| step.state.is_none_or(|state| state == CmcdState::Playing)).count();
    let first = &steps[0];
    let later = &steps[1..length];
    if let Some(resumed) = later.iter().position(|step| step.event == CmcdEvent::StateChange) {
        return 1 + resumed;
    }
    // A video that is paused neither pauses, ends nor stalls.
    let stops = steps.get(length).is_some_and(|next| !next.is(CmcdState::Seeking) && !next.is(CmcdState::Quit));
    let moves = |step: &ReportStep<'_>| {
        let loads = matches!(step.event, CmcdEvent::Change | CmcdEvent::Response) && step.time > first.time + REFILL;
        loads || step.entry.facts.play_head > first.entry.facts.play_head
    };
    if is_trusted || stops || later.iter().any(moves) { 0 } else { length }
}
