//! Puts the rules together: a log's reports become views.

use std::rc::Rc;

use super::step::{self, ReportStep};
use super::{ReportLog, ads, boundaries, ending, errors, paused_seeks, start_up, states};
use crate::rules::IDLE_TIMEOUT;
use crate::view::{Beginning, Extent, InputKnowledge, PlayerLabels, TimelineEntries, Timelines, View, ViewMessage};
use crate::wire::report::{CmcdEvent, CmcdState, HostSource, ReportContext};

/// A clock is wrong if even the promptest report is this many ms old when it is received, or as many ahead.
const MAX_CLOCK_BEHIND: i64 = 300_000;
const MAX_CLOCK_AHEAD: i64 = 60_000;

pub(super) fn of(log: &ReportLog) -> Vec<View<'_>> {
    let mut steps = step::all(log);
    let knowledge = log.knowledge();
    let mut views = Vec::with_capacity(1);
    let mut run = 0..0;
    while run.end < steps.len() {
        run = run.end..run.end + step::run_length(&steps[run.end..]);
        ads::mark(&mut steps[run.clone()]);
        let begins: Vec<_> = boundaries::find(&steps[run.clone()]).iter().map(|begin| run.start + begin).collect();
        for (number, &begin) in begins.iter().enumerate() {
            let next = begins.get(number + 1).copied();
            let range = begin..next.unwrap_or(run.end);
            paused_seeks::correct(&mut steps[range.clone()]);
            let own = &steps[range];
            let Some(first) = own.first() else { continue };
            // The ticks of an idle player lead up to a new run too.
            let leads_up =
                |before: &&ReportStep<'_>| before.entry.facts.is_idle() && first.time - before.time < IDLE_TIMEOUT;
            let before = steps[..begin].last().filter(|before| number > 0 || leads_up(before));
            let is_change_over = number > 0 && before.is_some_and(|before| boundaries::is_change_over(own, before));
            if !is_change_over {
                views.extend(view(log, &knowledge, own, before, next.map(|next| steps[next].time)));
            }
        }
    }
    views
}

/// `before` is the report that these directly follow. `replaced_at` is when the next video began, if one did.
fn view<'a>(
    log: &'a ReportLog,
    knowledge: &InputKnowledge,
    steps: &[ReportStep<'a>],
    before: Option<&ReportStep<'_>>,
    replaced_at: Option<i64>,
) -> Option<View<'a>> {
    let only_repeats_failure = steps.iter().all(|step| step.state.is_none_or(|state| state == CmcdState::Fatal))
        && steps[0].is(CmcdState::Fatal)
        && (steps[0].entry.facts.is_idle() || before.is_some_and(|before| before.is(CmcdState::Fatal)));
    if only_repeats_failure {
        return None;
    }
    let start_up = start_up::find(steps, before.is_some());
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
        summary: None,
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

    let offset = clock_offset(counted);
    shift(&mut entries, offset);
    let first = start.min(steps[first].time);
    Some(View {
        extent: Extent { start: start + offset, first: first + offset, last: last + offset, own_ids: false },
        heard: steps[0].time..=steps[steps.len() - 1].time,
        timelines: Timelines::new(start + offset, beginning, entries),
        play_head: counted.iter().rev().map(|step| step.entry.facts.play_head).find(|it| *it > 0).unwrap_or(0).into(),
        is_cut_off: false,
        shared: Rc::new(log),
        player: Some(labels(log, steps, counted.len(), offset)),
        changed_from: Some(i64::MIN),
        knowledge: knowledge.clone(),
    })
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

/// What to add to the player's times, so that a wrong clock lands in the minutes in which its reports were received.
/// It is in whole seconds, so that it seldom changes as more reports come.
fn clock_offset(steps: &[ReportStep<'_>]) -> i64 {
    let least_age = steps.iter().map(|step| step.entry.received - step.time).min().unwrap_or(0);
    if (-MAX_CLOCK_AHEAD..=MAX_CLOCK_BEHIND).contains(&least_age) { 0 } else { least_age.div_euclid(1000) * 1000 }
}

fn shift(entries: &mut TimelineEntries<'_>, offset: i64) {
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

/// An ad's content and host are not the view's, unless it never got past its ads.
fn labels<'a>(log: &'a ReportLog, all: &[ReportStep<'a>], counted: usize, offset: i64) -> PlayerLabels<'a> {
    let (steps, later) = all.split_at(counted);
    let mut later_contexts: Vec<_> = later.iter().map(|step| step.entry.context.into()).collect();
    later_contexts.dedup();
    let only_ads = steps.iter().all(|step| step.in_ad);
    let own = || steps.iter().filter(move |step| only_ads || !step.in_ad);
    let best = own().map(|step| step.entry.facts.host_source).max().filter(|best| *best != HostSource::None);
    let hosts = own().filter(|step| Some(step.entry.facts.host_source) == best);
    let mut hosts: Vec<_> = hosts.map(|step| (step.time + offset, log.text(step.entry.host))).collect();
    hosts.dedup_by_key(|(_, host)| *host);
    PlayerLabels {
        session_id: ReportContext::new(log.context(0)).session_id(),
        content_id: own().map(|step| step.content).find(|content| !content.is_empty()).unwrap_or_default(),
        live: own().find_map(|step| step.entry.facts.live),
        hosts,
        later_contexts,
    }
}
