//! Puts the rules together: a log's reports become views.

use std::ops::Range;
use std::rc::Rc;

use super::step::{self, ReportStep};
use super::summary::PlayerSummary;
use super::{ReportLog, ads, boundaries, clock, ending, errors, labels, paused_seeks, start_up, states};
use crate::rules::IDLE_TIMEOUT;
use crate::view::{Beginning, Extent, InputKnowledge, TimelineEntries, Timelines, View, ViewMessage};
use crate::wire::report::{CmcdEvent, CmcdState};

/// The reports in memory as the rules see them, and their views.
pub(super) struct Analysis<'a> {
    pub(super) steps: Vec<ReportStep<'a>>,
    pub(super) views: Vec<AnalysedView<'a>>,
}

pub(super) struct AnalysedView<'a> {
    pub(super) view: View<'a>,
    /// The indices of its steps.
    pub(super) steps: Range<usize>,
    /// The time of the first report in its run, and when that was received.
    pub(super) run_start: (i64, i64),
    pub(super) clock_offset: i64,
}

/// What a view's reports follow, and what follows them.
struct Surroundings<'s, 'a> {
    /// The report that they directly follow.
    before: Option<&'s ReportStep<'a>>,
    /// Stands for the view's own earlier reports.
    summary: Option<&'a PlayerSummary>,
    /// When the next video began, if one did.
    replaced_at: Option<i64>,
}

/// If the log's summary no longer holds, the error is the time from which the reports must be in memory.
pub(super) fn of(log: &ReportLog) -> Result<Analysis<'_>, i64> {
    let mut steps = step::all(log);
    let knowledge = log.knowledge();
    let highest_sealed_response = log.summary.as_ref().map_or(-1, |summary| summary.highest_response);
    let mut views = Vec::with_capacity(1);
    let mut run = 0..0;
    while let Some(first) = steps.get(run.end) {
        let summary = log.summary.as_deref().filter(|_| run.end == 0);
        let run_start = summary.map_or((first.time, first.entry.received), |summary| summary.run_start);
        run = run.end..run.end + step::run_length(&steps[run.end..], run_start).max(1);
        ads::mark(&mut steps[run.clone()], summary.is_some());
        let begins: Vec<_> = boundaries::find(&steps[run.clone()]).iter().map(|begin| run.start + begin).collect();
        for (number, &begin) in begins.iter().enumerate() {
            let next = begins.get(number + 1).copied();
            let range = begin..next.unwrap_or(run.end);
            let summary = summary.filter(|_| number == 0);
            paused_seeks::correct(&mut steps[range.clone()], summary.is_some_and(|it| it.traits.says_starting));
            let own = &steps[range.clone()];
            if let Some(summary) = summary.filter(|summary| own.is_empty() || summary.is_disproved_by(log, own)) {
                return Err(summary.first_report);
            }
            let Some(first) = own.first() else { continue };
            let may_lack_response = |step: &ReportStep<'_>| {
                step.missing_before > 0 && step.follows_gap_from.is_some_and(|lowest| lowest <= highest_sealed_response)
            };
            if highest_sealed_response >= 0
                && summary.is_none()
                && step::up_to_first_play(own).iter().any(may_lack_response)
            {
                return Err(i64::MIN);
            }
            // The ticks of an idle player lead up to a new run too.
            let leads_up =
                |before: &&ReportStep<'_>| before.entry.facts.is_idle() && first.time - before.time < IDLE_TIMEOUT;
            let before = steps[..begin].last().filter(|before| number > 0 || leads_up(before));
            let is_change_over = number > 0 && before.is_some_and(|before| boundaries::is_change_over(own, before));
            let surroundings = Surroundings { before, summary, replaced_at: next.map(|next| steps[next].time) };
            if !is_change_over && let Some((view, clock_offset)) = view(log, &knowledge, own, &surroundings) {
                views.push(AnalysedView { view, steps: range, run_start, clock_offset });
            }
        }
    }
    Ok(Analysis { steps, views })
}

/// Also gives what has been added to the player's times.
fn view<'a>(
    log: &'a ReportLog,
    knowledge: &InputKnowledge,
    steps: &[ReportStep<'a>],
    &Surroundings { before, summary, replaced_at }: &Surroundings<'_, 'a>,
) -> Option<(View<'a>, i64)> {
    let only_repeats_failure = steps.iter().all(|step| step.state.is_none_or(|state| state == CmcdState::Fatal))
        && steps[0].is(CmcdState::Fatal)
        && (steps[0].entry.facts.is_idle() || before.is_some_and(|before| before.is(CmcdState::Fatal)));
    if only_repeats_failure {
        return None;
    }
    let start_up = if summary.is_some() { None } else { start_up::find(steps, before.is_some()) };
    let first = first_sign_of_viewing(steps, start_up.is_some())?;
    let ending = ending::find(steps);
    let counted = &steps[..=ending.last.max(first)];
    let newest = &counted[counted.len() - 1];
    let has_states = steps.iter().any(|step| step.state.is_some());

    let mut entries = TimelineEntries {
        messages: counted.iter().map(message).collect(),
        states: states::of(counted, start_up, &ending),
        bitrates: counted.iter().filter_map(bitrate).collect(),
        frame_rates: Vec::new(),
        errors: errors::of(log, steps, &ending),
        end: ending.end.map(|end| steps[end].time),
        summary: summary.map(|summary| &summary.view),
    };
    if let Some(time) = replaced_at.filter(|_| entries.end.is_none()) {
        // Its state held until then, unless its ticks had long ceased to count.
        let held = has_states && counted.len() == steps.len();
        if held {
            entries.messages.push(ViewMessage { time, ..message(newest) });
            entries.end = Some(time);
        } else {
            entries.end = Some(newest.time);
        }
    }
    let start = start_up.map_or(steps[first].time, |start_up| start_up.wish);
    let last = entries.messages.last().map_or(newest.time, |message| message.time);
    let start = start.min(last);
    let beginning = match start_up {
        Some(_) => Beginning::Known,
        None => Beginning::Unknown { has_played: proves_play(steps) },
    };

    let offset = if summary.is_some() { 0 } else { clock::offset(counted) };
    clock::shift(&mut entries, offset);
    let first = start.min(steps[first].time);
    let extent = Extent { start: start + offset, first: first + offset, last: last + offset, own_ids: false };
    let (extent, beginning, first_report) = match summary {
        Some(summary) => (Extent { last, ..summary.extent }, summary.beginning, summary.first_report),
        None => (extent, beginning, steps[0].time),
    };
    let view = View {
        extent,
        heard: first_report..=steps[steps.len() - 1].time,
        timelines: Timelines::new(extent.start, beginning, entries),
        play_head: counted.iter().rev().map(|step| step.entry.facts.play_head).find(|it| *it > 0).unwrap_or(0).into(),
        is_cut_off: false,
        shared: Rc::new(log),
        player: Some(labels::of(log, summary, steps.split_at(counted.len()), offset)),
        changed_from: Some(summary.map_or(i64::MIN, |summary| summary.cut)),
        knowledge: knowledge.clone(),
    };
    Some((view, offset))
}

/// The first step that has a document, if the steps are a view at all. Preloading is none, and neither are
/// the ticks of a page that has long been idle.
fn first_sign_of_viewing(steps: &[ReportStep<'_>], beginning_is_known: bool) -> Option<usize> {
    if steps.iter().all(|step| step.state.is_none()) {
        return Some(0);
    }
    let is_sign = |step: &ReportStep<'_>| match step.state {
        None | Some(CmcdState::Preloading) => false,
        Some(CmcdState::Playing) => true,
        Some(_) => beginning_is_known || step.is_activity(),
    };
    let sign = steps.iter().take_while(|step| !step.is_end()).position(is_sign)?;
    let preloaded = steps[..sign].iter().any(|step| step.is(CmcdState::Preloading));
    Some(if preloaded { sign } else { 0 })
}

/// Whether the reports show that the video has played, although none says so.
fn proves_play(steps: &[ReportStep<'_>]) -> bool {
    let shows_it = |step: &ReportStep<'_>| step.start_delay().is_some() || step.is(CmcdState::Ended);
    !steps.iter().any(|step| step.is(CmcdState::Playing)) && steps.iter().any(shows_it)
}

fn message(step: &ReportStep<'_>) -> ViewMessage {
    ViewMessage { time: step.time, sequence: step.sequence().max(0), shared: step.entry.context.into() }
}

/// The report of a response gives the bitrate of one track.
fn bitrate(step: &ReportStep<'_>) -> Option<(i64, i32)> {
    let bitrate = step.entry.facts.bitrate;
    (bitrate > 0 && step.event != CmcdEvent::Response).then_some((step.time, bitrate))
}
