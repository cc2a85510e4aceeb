//! A view's states, as a heartbeat would have them.

use super::ending::EndSteps;
use super::start_up::StartUp;
use super::step::{MOMENT, ReportStep};
use crate::view::state::*;
use crate::wire::report::{CmcdEvent, CmcdState};

/// Of two entries at one ms, the later in the list stands.
pub(super) fn of(steps: &[ReportStep<'_>], start_up: Option<StartUp>, ending: &EndSteps) -> Vec<(i64, u8)> {
    let wish = start_up.map_or(i64::MIN, |start_up| start_up.wish);
    let first_frame = start_up.map_or(i64::MIN, |start_up| start_up.first_frame.unwrap_or(i64::MAX));
    let fatal = ending.end.filter(|_| ending.is_fatal);
    let before_fatal = &steps[..fatal.unwrap_or(steps.len())];
    let stated = before_fatal.iter().enumerate().filter(|(_, step)| step.state.is_some() && step.time >= wish);

    let mut states = Vec::with_capacity(steps.len() + 3);
    if start_up.is_some() {
        states.push((wish, INITIALISING));
    }
    if let Some(time) = start_up.and_then(|start_up| start_up.first_frame) {
        let is_ad = steps.iter().find(|step| step.is(CmcdState::Playing)).is_some_and(|first_play| first_play.in_ad);
        states.push((time, if is_ad { AD_START } else { PLAY }));
    }
    for (index, step) in stated {
        if step.time < first_frame {
            states.push((step.time, before_first_frame(step)));
        } else if step.is_seek_in_pause
            && !next_state(&steps[index..]).is_some_and(|next| next.is(CmcdState::Buffering))
        {
            // The seek only explains a later wait. Its time is part of the pause.
            states.extend([(step.time - 1, SEEK_START), (step.time, PAUSE)]);
        } else {
            states.push((step.time, from_first_frame(&steps[index..])));
        }
    }
    if fatal.is_some() {
        states.push((steps[steps.len() - 1].time, COMPLETE));
    }
    states
}

fn before_first_frame(step: &ReportStep<'_>) -> u8 {
    match step.state {
        Some(CmcdState::Buffering) => BUFFER_START,
        Some(CmcdState::Paused | CmcdState::Preloading) => PAUSE,
        _ if step.is_end() => COMPLETE,
        _ => INITIALISING,
    }
}

/// The state of the first of these steps.
fn from_first_frame(steps: &[ReportStep<'_>]) -> u8 {
    let step = &steps[0];
    match step.state {
        Some(CmcdState::Paused | CmcdState::Preloading) => PAUSE,
        _ if step.is_end() => COMPLETE,
        _ if leaves_ads(steps) => after_ads(steps),
        Some(CmcdState::Playing) if step.in_ad => AD_START,
        Some(CmcdState::Playing) => PLAY,
        Some(CmcdState::Buffering) => BUFFER_START,
        Some(CmcdState::Seeking) => SEEK_START,
        Some(CmcdState::Fatal) => INTERRUPT,
        Some(CmcdState::Ended | CmcdState::Quit) => AD_END,
        Some(CmcdState::Starting) | None => INITIALISING,
    }
}

/// Whether the first step is the end of the last ad before the content.
fn leaves_ads(steps: &[ReportStep<'_>]) -> bool {
    let step = &steps[0];
    let ad_follows = steps.get(1).is_some_and(|next| next.in_ad && next.time - step.time < MOMENT);
    step.ends_ad() && !step.in_ad_break && !ad_follows
}

/// The state from the end of the ads on. The content may play on without a word, or first have to load.
fn after_ads(steps: &[ReportStep<'_>]) -> u8 {
    let changes_at_once = |next: &ReportStep<'_>| {
        next.event == CmcdEvent::StateChange && (next.is(CmcdState::Playing) || next.time - steps[0].time < MOMENT)
    };
    let plays_on = steps[0].is(CmcdState::Playing) && next_state(steps).is_some_and(|next| !changes_at_once(next));
    if plays_on { PLAY } else { AD_END }
}

/// The first step after the first that has a state.
fn next_state<'s, 'a>(steps: &'s [ReportStep<'a>]) -> Option<&'s ReportStep<'a>> {
    steps[1..].iter().find(|step| step.state.is_some())
}
