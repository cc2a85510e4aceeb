//! A view's errors.

use super::ReportLog;
use super::ending::EndSteps;
use super::step::{MOMENT, ReportStep};
use crate::wire::PlayerError;
use crate::wire::report::{CmcdEvent, CmcdReport};

/// The code of an error that a player gives none for.
const UNKNOWN_ERROR: &str = "unknown";

/// Errors after the end are not the view's. Shaka Player, for one, repeats a fatal error with each retry.
pub(super) fn of<'a>(log: &'a ReportLog, steps: &[ReportStep<'a>], ending: &EndSteps) -> Vec<(i64, PlayerError<'a>)> {
    let mut errors = Vec::new();
    let mut add = |at: &ReportStep<'_>, with_codes: &ReportStep<'_>, fatal: bool| {
        let codes = if with_codes.has_error_codes() { log.text(with_codes.entry.error_codes) } else { UNKNOWN_ERROR };
        for code in CmcdReport::split_codes(codes) {
            errors.push((at.time, PlayerError { sequence: at.sequence(), code: code.as_bytes(), fatal }));
        }
    };
    let mut minor = &steps[..=ending.last];
    if let Some(index) = ending.end.filter(|_| ending.is_fatal) {
        // The code comes in a report of its own, just before or after that of the state.
        let fatal = &steps[index];
        let first = steps.partition_point(|step| step.time < fatal.time - MOMENT);
        let mut after = steps[index..].iter().take_while(|step| step.time <= fatal.time + MOMENT);
        let before = (first..index).rfind(|index| steps[*index].has_error_codes());
        let after = after.find(|step| step.has_error_codes());
        let before = before.filter(|_| after.is_none());
        add(fatal, after.or(before.map(|index| &steps[index])).unwrap_or(fatal), true);
        minor = &steps[..before.unwrap_or(index)];
    }
    for step in minor.iter().filter(|step| step.event == CmcdEvent::Error || step.has_error_codes()) {
        add(step, step, false);
    }
    errors
}
