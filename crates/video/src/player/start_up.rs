//! When the viewer wished to play, and when the first frame came.

use super::step::{self, MOMENT, ReportStep};
use crate::wire::report::{CmcdEvent, CmcdState};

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

/// The reports that bear on the start-up, by their indices.
struct StartUpEvidence<'s, 'a> {
    steps: &'s [ReportStep<'a>],
    /// The first that says `playing`.
    play: Option<usize>,
    /// The first with a state since the player last rested, if that comes before `play`.
    wait: Option<usize>,
    /// Whether the player was preloading or paused before `play`.
    has_rested: bool,
}

/// It gives `None` if the reports do not show the start-up. `follows_view` says that they directly follow another
/// view's.
pub(super) fn find(steps: &[ReportStep<'_>], follows_view: bool) -> Option<StartUp> {
    if !shows_beginning(steps, follows_view)? {
        return None;
    }
    let evidence = StartUpEvidence::new(steps);
    let start_up = match steps.iter().position(has_believed_delay) {
        Some(carrier) => evidence.by_start_delay(carrier)?,
        None => evidence.by_states(follows_view)?,
    };
    (start_up.wish >= steps[0].time - MAX_UNREPORTED).then_some(start_up)
}

pub(super) fn has_believed_delay(step: &ReportStep<'_>) -> bool {
    step.start_delay().is_some_and(|delay| delay <= MAX_START_DELAY)
}

/// It gives `None` if no report has a state.
fn shows_beginning(steps: &[ReportStep<'_>], follows_view: bool) -> Option<bool> {
    let first = steps.iter().find(|step| step.state.is_some())?;
    let is_change = first.event == CmcdEvent::StateChange;
    let announces_start = first.is(CmcdState::Preloading) || (first.is(CmcdState::Starting) && is_change);
    let is_first_report = match steps[0].sequence() {
        -1 => first.is(CmcdState::Starting) || is_change,
        sequence => sequence == 0,
    };
    Some(follows_view || announces_start || is_first_report)
}

impl<'s, 'a> StartUpEvidence<'s, 'a> {
    fn new(steps: &'s [ReportStep<'a>]) -> Self {
        let play = steps.iter().position(|step| step.is(CmcdState::Playing));
        let before_play = &steps[..play.unwrap_or(steps.len())];
        // Without play, a pause is only the viewer giving up.
        let rests = |step: &ReportStep<'_>| step.is(CmcdState::Preloading) || step.is(CmcdState::Paused);
        let rest = before_play.iter().rposition(rests).filter(|_| play.is_some());
        let waits = |index: &usize| steps[*index].state.is_some_and(|state| state != CmcdState::Preloading);
        let wait = (rest.map_or(0, |rest| rest + 1)..before_play.len()).find(waits);
        Self { steps, play, wait, has_rested: rest.is_some() }
    }

    /// The start-up of a player that has sent `msd`, in the step at `carrier`.
    fn by_start_delay(&self, carrier: usize) -> Option<StartUp> {
        let delay = self.steps[carrier].start_delay()?;
        let ending_at =
            |first_frame: i64| StartUp { wish: first_frame - delay - self.lead_in(), first_frame: Some(first_frame) };
        let Some(wait) = self.wait else { return Some(ending_at(self.steps[self.play?].time)) };
        let is_dated = self.steps[wait].event == CmcdEvent::StateChange || self.steps[wait].missing_before == 0;
        let wait_began = self.steps[if is_dated { wait } else { wait.saturating_sub(1) }].time;
        let delay_ends = wait_began + delay;
        let reported = self.steps[carrier].time;
        let Some(play) = self.play else { return Some(ending_at(delay_ends.min(reported))) };
        let play_time = self.steps[play].time;

        if play == carrier && self.steps[play].event == CmcdEvent::StateChange {
            return Some(ending_at(play_time));
        }
        if !step::says_starting(self.steps) && (play_time + JITTER..=reported + MOMENT).contains(&delay_ends) {
            // Shaka Player says `playing` once it has preloaded, and counts its delay on to the real first frame.
            // The video was ready, so that came at the wish.
            return Some(StartUp { wish: delay_ends, first_frame: Some(delay_ends) });
        }
        let later = self.steps[wait..=play].iter().find(|step| step.state.is_some() && step.time > delay_ends + JITTER);
        let frame_is_unreported = later.is_some_and(|later| later.missing_before > 0 || later.is_undated_play());
        Some(ending_at(if frame_is_unreported { delay_ends } else { play_time }))
    }

    /// The start-up of a player that has sent no `msd`.
    fn by_states(&self, follows_view: bool) -> Option<StartUp> {
        let Some(wait) = self.wait else {
            // It has played at once.
            let play = &self.steps[self.play?];
            let is_dated = (follows_view || self.has_rested) && !play.is_undated_play();
            return is_dated.then_some(StartUp { wish: play.time, first_frame: Some(play.time) });
        };
        let last = self.play.unwrap_or(self.steps.len() - 1);
        let mut before = &self.steps[wait];
        for step in self.steps[wait + 1..=last].iter().filter(|step| step.state.is_some()) {
            if may_hide_first_frame(before, step) {
                return None;
            }
            if step.is(CmcdState::Fatal) || step.is_end() {
                break;
            }
            before = step;
        }
        let first_frame = self.play.map(|play| self.steps[play].time);
        Some(StartUp { wish: self.steps[wait].time - self.lead_in(), first_frame })
    }

    /// The time from the first report to the first with a state, if that is the wait. Players count their delay from
    /// there.
    fn lead_in(&self) -> i64 {
        let Some(wait) = self.wait else { return 0 };
        let is_first_state = self.steps[..wait].iter().all(|step| step.state.is_none());
        let lead_in = self.steps[wait].time - self.steps[0].time;
        if is_first_state && self.steps[wait].missing_before == 0 && lead_in <= MOMENT { lead_in } else { 0 }
    }
}

/// Whether the first frame may have come at an unknown time between two reports.
fn may_hide_first_frame(before: &ReportStep<'_>, step: &ReportStep<'_>) -> bool {
    if step.time - before.time <= JITTER {
        return false;
    }
    match step.state {
        Some(CmcdState::Starting | CmcdState::Preloading) => false,
        // Earlier play would have taken two reports: one of its start, and one of its stop.
        Some(CmcdState::Playing) => step.is_undated_play() || step.missing_before > 1,
        Some(CmcdState::Ended) => !step.in_ad,
        _ => step.missing_before > 0,
    }
}
