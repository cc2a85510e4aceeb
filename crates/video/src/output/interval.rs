//! Interval documents.

use systole_runtime::Scope;

use super::json::{DateTime, MemberWriter};
use super::{DocumentIds, Suffix, ViewEnding, ViewWriter, outcome_name};
use crate::quality::{DocumentCounter, DocumentFigures};
use crate::rules::IntervalLength;
use crate::view::{InputKnowledge, ViewFigures, ViewMessage};
use crate::wire::Label;

/// The documents of one length: where they go, and who counts them.
pub(crate) struct IntervalOutput<'s, 't> {
    pub length: IntervalLength,
    pub sink: usize,
    pub(crate) counter: Option<&'s mut DocumentCounter<'t>>,
}

/// Which of a view's documents are out of date.
#[derive(Clone, Copy)]
pub(crate) struct OutdatedDocuments {
    /// Those from this time on.
    pub from: Option<i64>,
    /// The one that says how the view ended, wherever that is.
    pub(crate) ending: bool,
}

impl OutdatedDocuments {
    pub(crate) const ALL: Self = Self { from: Some(i64::MIN), ending: true };
}

impl ViewWriter<'_> {
    /// Writes the documents of one length that have changed, or that `ending` changes.
    pub(crate) fn intervals(
        &mut self,
        ids: &mut DocumentIds<'_>,
        interval_output: &mut IntervalOutput<'_, '_>,
        (changes, ending): (OutdatedDocuments, Option<ViewEnding>),
        suffix_of: impl Fn(i64) -> Suffix,
        scope: &mut Scope<'_>,
    ) {
        let length = interval_output.length;
        let extent = self.view.extent;
        let first = length.start_of(extent.first);
        let last = length.start_of(extent.last);
        // The interval that holds the end, or the newest if none does.
        let holder = |end: i64| Some(length.start_of(end)).filter(|it| (first..=last).contains(it)).unwrap_or(last);
        let closing = ending.map(|ending| (holder(ending.time), ending));
        let changed = changes.from.map_or(last + 1, |time| length.start_of(time.max(first)));
        let earlier = closing.map(|(start, _)| start).filter(|start| changes.ending && *start < changed);
        let now = DateTime::new(scope.wall_clock());
        let played_before = self.view.timelines.played_before_documents(length, extent.first);
        let mut written = 0;
        for start in earlier.into_iter().chain((changed..=last).step_by(length.millis() as usize)) {
            let ending = closing.filter(|(closing, _)| *closing == start).map(|(_, ending)| ending);
            let interval = IntervalDocument { start, suffix: suffix_of(start), ending, now, played_before };
            self.interval(ids, interval_output, &interval, scope);
            written += 1;
        }
        scope.count("intervals", written);
    }

    #[inline]
    fn interval(
        &mut self,
        ids: &mut DocumentIds<'_>,
        interval_output: &mut IntervalOutput<'_, '_>,
        interval: &IntervalDocument,
        scope: &mut Scope<'_>,
    ) {
        let IntervalDocument { start, suffix, ending, now, played_before } = *interval;
        let timelines = &self.view.timelines;
        let end = start + interval_output.length.millis();
        let touching = spans_touching(&timelines.messages, start, end);
        let Some(newest) = touching.clone().last() else { return };
        let mut figures = ViewFigures::of_interval(timelines, interval_output.length, start);
        for message in timelines.messages[touching].iter().rev().take_while(|message| message.time >= end) {
            figures.add_sequence(message.sequence);
        }
        let sums = &figures.sums;
        let description = self.descriptions.at(newest, start..end);
        let startup = figures.holds_first_play.then(|| timelines.startup_time(&description.on_demand_platform()));
        let outcome = ending.and_then(|_| timelines.outcome());
        if let Some(counter) = &mut interval_output.counter {
            let platform = description.label(Label::Platform);
            let document = DocumentFigures {
                start,
                suffix,
                cdn: description.cdn(),
                platform: platform.as_deref(),
                figures: &figures,
                startup: startup.flatten(),
                outcome,
            };
            counter.count(ids.key, &document);
        }
        let is_attempt = !timelines.is_partial() && (start..end).contains(&self.view.extent.start);
        let knowledge = self.view.knowledge.of(start, end, ViewEnding::rank(ending));

        ids.emit((interval_output.sink, "id"), (start, suffix), knowledge, scope, |json| {
            json.raw(&self.identity);
            write_times(json, start, interval_output.length, &now);
            if let Some((lowest, highest)) = figures.sequences {
                json.integer("seq_st", i64::from(lowest)).integer("seq_end", i64::from(highest));
            }
            if timelines.has_state_before(end) {
                json.integer("pd", sums.play)
                    .integer("rbd", sums.rebuffering)
                    .integer("crd", sums.connection_induced)
                    .integer("stall_count", sums.stalls);
                json.decimal("rbr", sums.ratio(sums.rebuffering));
                json.decimal("cirr", sums.ratio(sums.connection_induced));
            }
            json.integer("watched_time", sums.watched);
            json.integer("pd_total", Some(timelines.played_before(end) - played_before).filter(|&total| total > 0));
            let bitrate = sums.bitrate.mean().unwrap_or(0);
            json.whole_decimal("br", bitrate)
                .integer("bits", bitrate * sums.play)
                .whole_decimal("afps", sums.frame_rate.mean());
            json.integer("attempt", is_attempt.then_some(1));
            json.integer("vst", startup.flatten().filter(|&startup| startup != 0));
            json.integer("first_frame_time", figures.first_frame_time);
            json.integer("vrt", sums.mean_restart()).integer("vrt_total", sums.restart_total);
            json.integer("vrt_count", sums.restarts);
            write_errors(json, &figures);
            if let Some(ending) = ending {
                json.integer("eos", ending.time).integer("expired", ending.expired());
            }
            if let Some(outcome) = outcome {
                json.integer(outcome_name(outcome), 1);
            }
            json.raw(&description.interval_members);
        });
    }
}

/// Replaces a document that no view has any more by one without figures, since not every sink can delete.
/// `inputs` are those of all the key's sessions.
pub(crate) fn retract(
    ids: &mut DocumentIds<'_>,
    interval_output: &mut IntervalOutput<'_, '_>,
    start: i64,
    suffix: Suffix,
    inputs: &[InputKnowledge],
    scope: &mut Scope<'_>,
) {
    if let Some(counter) = &mut interval_output.counter {
        counter.retract(start, suffix);
    }
    let session_id = ids.session_id;
    let now = DateTime::new(scope.wall_clock());
    let end = start + interval_output.length.millis();
    let knowledge = inputs.iter().map(|input| input.of(start, end, ViewEnding::rank(None))).max().unwrap_or(0);
    ids.emit((interval_output.sink, "id"), (start, suffix), knowledge, scope, |json| {
        json.integer("sid", session_id);
        write_times(json, start, interval_output.length, &now);
        json.integer("retracted", 1);
    });
    scope.count("intervals", 1);
}

#[derive(Clone, Copy)]
struct IntervalDocument {
    start: i64,
    suffix: Suffix,
    /// How the view ended, if this is the interval that says so.
    ending: Option<ViewEnding>,
    now: DateTime,
    /// Play before the view's first interval, which no document counts.
    played_before: i64,
}

/// The messages whose span touches `start..end`: those within it, and those of the first time after it.
#[inline]
fn spans_touching(messages: &[ViewMessage], start: i64, end: i64) -> std::ops::Range<usize> {
    let first = messages.partition_point(|message| message.time < start);
    let later = &messages[first..];
    let last_time = later.iter().map(|message| message.time).find(|&time| time >= end).unwrap_or(end);
    first..first + later.iter().take_while(|message| message.time <= last_time).count()
}

#[inline(always)]
fn write_times(json: &mut MemberWriter<'_>, start: i64, length: IntervalLength, now: &DateTime) {
    json.time("timestamp", &DateTime::new(start), "").time("lastupdatets", now, "");
    json.integer("intervalStartTS", start).integer("intervalLength", length.minutes());
}

#[inline]
fn write_errors(json: &mut MemberWriter<'_>, figures: &ViewFigures<'_>) {
    if figures.errors.is_empty() {
        return;
    }
    json.name("cl_err_detail");
    for (index, error) in figures.errors.iter().enumerate() {
        json.raw(if index == 0 { b"[" } else { b"," })
            .raw(br#"{"errorCode":"#)
            .string(&String::from_utf8_lossy(error.code));
        json.flag("isFatal", error.fatal).integer("count", error.count as i64).raw(b"}");
    }
    let total =
        |fatal| figures.errors.iter().filter(|error| error.fatal == fatal).map(|error| error.count as i64).sum::<i64>();
    json.raw(b"]").integer("cl_fatal_err_cnt", total(true)).integer("cl_nonfatal_err_cnt", total(false));
}
