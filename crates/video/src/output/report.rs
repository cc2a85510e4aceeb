//! Session reports.

use systole_runtime::Scope;

use super::json::{DateTime, MemberWriter};
use super::{DocumentIds, Suffix, ViewEnding, ViewWriter, outcome_name};
use crate::view::{ErrorCount, ViewFigures, ViewOutcome};

impl ViewWriter<'_> {
    pub(crate) fn report(&mut self, ids: &mut DocumentIds<'_>, sink: usize, ending: ViewEnding, scope: &mut Scope<'_>) {
        let view = self.view;
        let timelines = &self.view.timelines;
        let start = view.extent.start;
        let newest = view.extent.last;
        let figures = ViewFigures::of_view(timelines, newest);
        let sums = &figures.sums;
        let description = self.descriptions.at(timelines.messages.len() - 1, newest..newest + 1);
        let outcome = timelines.outcome();
        let startup = figures.holds_first_play.then(|| timelines.startup_time(&description.on_demand_platform()));
        let never_played = matches!(outcome, Some(ViewOutcome::ExitBeforeStart | ViewOutcome::StartFailure));
        let percentage = (i128::from(view.play_head) * 100).checked_div(description.content_length().into());
        let percentage = percentage.unwrap_or(-1).clamp(i32::MIN.into(), i32::MAX.into()) as i64;
        let session_id = ids.session_id;
        let knowledge = view.knowledge.of(start, i64::MAX, ViewEnding::rank(Some(ending)));

        ids.emit((sink, "report_id"), (start, Suffix::None), knowledge, scope, |json| {
            json.integer("sid", session_id)
                .integer("partial", timelines.is_partial().then_some(1))
                .time("start_time", &DateTime::new(start), "Z")
                .time("end_time", &DateTime::new(ending.time), "Z")
                .integer("ended_status", ending.status as i64)
                .integer("startup_time", startup.flatten().unwrap_or(-1))
                .integer("first_frame_time", figures.first_frame_time)
                .integer("watched_time", sums.watched)
                .integer("playing_time", timelines.has_state_before(i64::MAX).then_some(sums.play))
                .integer("buffering_time", sums.rebuffering)
                .integer("connection_induced_rebuffering_time", sums.connection_induced)
                .integer("stall_count", sums.stalls)
                .integer("interrupts", sums.interrupts)
                .whole_decimal("average_bitrate", if never_played { Some(0) } else { sums.bitrate.mean() })
                .integer("video_restart_time", sums.mean_restart().unwrap_or(0))
                .integer("video_restart_time_total", sums.restart_total)
                .integer("video_restart_count", sums.restarts)
                .integer("percentage_complete", percentage);
            for failure in [ViewOutcome::StartFailure, ViewOutcome::PlaybackFailure, ViewOutcome::ExitBeforeStart] {
                json.integer(outcome_name(failure), i64::from(outcome == Some(failure)));
            }
            write_error_lists(json, &figures.errors, outcome);
            description.write_report_members(json);
        });
        scope.count("reports", 1);
    }
}

fn write_error_lists(json: &mut MemberWriter<'_>, errors: &[ErrorCount<'_>], outcome: Option<ViewOutcome>) {
    if errors.is_empty() {
        return;
    }
    let mut fatal = Vec::new();
    let mut minor = Vec::new();
    for error in errors {
        let code = String::from_utf8_lossy(error.code);
        if error.fatal {
            fatal.extend(std::iter::repeat_n(code.trim_matches(|letter| letter <= ' ').to_owned(), error.count));
        } else {
            minor.push(format!("{code}-{}", error.count));
        }
    }
    fatal.sort_unstable();
    let fatal = fatal.join("&");
    let (others, in_playback) =
        if outcome == Some(ViewOutcome::PlaybackFailure) { ("", &*fatal) } else { (&*fatal, "") };
    json.text("error_list", others).text("vpf_error_list", in_playback).text("minor_error_list", &*minor.join("&"));
}
