//! The correction of a player's clock that is wrong.

use super::step::ReportStep;
use crate::view::TimelineEntries;

/// A clock is wrong if even the promptest report is this many ms old when it is received, or as many ahead.
const MAX_CLOCK_BEHIND: i64 = 300_000;
const MAX_CLOCK_AHEAD: i64 = 60_000;

/// What to add to the player's times, so that a wrong clock lands in the minutes in which its reports were received.
/// It is in whole seconds, so that it seldom changes as more reports come.
pub(super) fn offset(steps: &[ReportStep<'_>]) -> i64 {
    let least_age = steps.iter().map(|step| step.entry.received - step.time).min().unwrap_or(0);
    if (-MAX_CLOCK_AHEAD..=MAX_CLOCK_BEHIND).contains(&least_age) { 0 } else { least_age.div_euclid(1000) * 1000 }
}

pub(super) fn is_ahead(step: &ReportStep<'_>) -> bool {
    step.entry.received - step.time < -MAX_CLOCK_AHEAD
}

pub(super) fn is_behind(step: &ReportStep<'_>) -> bool {
    step.entry.received - step.time > MAX_CLOCK_BEHIND
}

pub(super) fn shift(entries: &mut TimelineEntries<'_>, offset: i64) {
    for message in &mut entries.messages {
        message.time += offset;
    }
    for (time, _) in &mut entries.states {
        *time += offset;
    }
    for (time, _) in &mut entries.bitrates {
        *time += offset;
    }
    for (time, _) in &mut entries.errors {
        *time += offset;
    }
    if let Some(end) = &mut entries.end {
        *end += offset;
    }
}
