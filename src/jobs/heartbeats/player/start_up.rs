//! When the viewer wished to play, and when the first frame came.

use super::step::Step;
use crate::jobs::heartbeats::wire::report::{Event, State};

/// A player may send its first report this many ms before its first state. If it is earlier, it was only idle.
const MAX_LEAD_IN: i64 = 1_000;

/// Two times that a player gives for one moment differ by up to this many ms.
const JITTER: i64 = 250;

/// A longer `msd` is not believed.
const MAX_START_DELAY: i64 = 24 * 3_600_000;

/// No start-up is dated further before the first report than this many ms.
const MAX_UNREPORTED: i64 = 600_000;

#[derive(Clone, Copy)]
pub(super) struct StartUp {
    pub(super) wish: i64,
    pub(super) first_frame: Option<i64>,
}

/// It gives `None` if the reports do not show the beginning. `follows_view` says that they follow another's without a gap.
pub(super) fn find(steps: &[Step<'_>], follows_view: bool) -> Option<StartUp> {
    let first_stated = steps.iter().find(|step| step.state.is_some())?;
    let announces_start = first_stated.is(State::Preloading)
        || (first_stated.is(State::Starting) && first_stated.event == Event::StateChange);
    if !(follows_view || announces_start || steps[0].sequence() <= 0) {
        return None;
    }
    let play = steps.iter().position(|step| step.is(State::Playing));
    let before_play = &steps[..play.unwrap_or(steps.len())];
    let Some(play) = play.map(|index| &steps[index]) else {
        let wish = steps.iter().find(|step| step.state.is_some_and(|state| state != State::Preloading))?;
        return Some(StartUp { wish: wish.time - lead_in(steps, wish), first_frame: None });
    };
    // The wait began after the player last rested.
    let rested = before_play.iter().rposition(|step| step.is(State::Preloading) || step.is(State::Paused));
    let wait = before_play[rested.map_or(0, |index| index + 1)..].iter().find(|step| step.state.is_some());
    let last_stated = before_play.iter().rfind(|step| step.state.is_some());
    // A tick that says `playing` tells only that play began since the report before.
    let play_is_dated = matches!(play.event, Event::StateChange | Event::AdStart)
        || last_stated.is_some_and(|last| play.time - last.time <= JITTER);
    let delay =
        steps.iter().find_map(|step| Some((step.start_delay().filter(|it| *it <= MAX_START_DELAY)?, step.time)));

    let (wish, first_frame) = match (wait, delay) {
        (Some(wait), Some((delay, reported))) => {
            let by_delay = wait.time + delay;
            let says_starting = before_play.iter().any(|step| step.is(State::Starting) || step.is(State::Preloading));
            if !says_starting && (play.time + JITTER..=reported + MAX_LEAD_IN).contains(&by_delay) {
                // Shaka Player says `playing` once it has preloaded, and counts its delay on to the real
                // first frame. The video was ready, so that came at the wish.
                (by_delay, by_delay)
            } else {
                let earliest = last_stated.map_or(wait.time, |last| last.time);
                let first_frame = if play_is_dated { play.time } else { by_delay.clamp(earliest, play.time) };
                (first_frame - delay - lead_in(steps, wait), first_frame)
            }
        }
        (None, Some((delay, _))) => (play.time - delay, play.time),
        (Some(wait), None) if play_is_dated => (wait.time - lead_in(steps, wait), play.time),
        (None, None) if play_is_dated && (follows_view || rested.is_some()) => (play.time, play.time),
        (_, None) => return None,
    };
    (wish >= steps[0].time - MAX_UNREPORTED).then_some(StartUp { wish, first_frame: Some(first_frame) })
}

/// The time from the first report to `wait`, if that is the first with a state. Players count their delay from there.
fn lead_in(steps: &[Step<'_>], wait: &Step<'_>) -> i64 {
    let stated_before = steps.iter().take_while(|step| step.time < wait.time).any(|step| step.state.is_some());
    let lead_in = wait.time - steps[0].time;
    if stated_before || lead_in > MAX_LEAD_IN { 0 } else { lead_in }
}
