//! Session reports.

use super::json::{DateTime, Members};
use super::{Ending, Writer, outcome_name};
use crate::engine::Scope;
use crate::jobs::heartbeats::session::{ErrorCount, Figures, Outcome};

impl Writer<'_> {
    pub(crate) fn report(&mut self, sink: usize, ending: Ending, scope: &mut Scope<'_>) {
        let (timelines, start, log) = (self.timelines, self.session.start, &self.session.log);
        let Some(newest) = timelines.beats.last() else { return };
        let figures = Figures::new(timelines, start, newest.time, newest.time);
        let description = self.descriptions.of(newest.skeleton);
        let outcome = timelines.outcome();
        let startup =
            figures.holds_first_play.then(|| timelines.startup_time(start, &description.on_demand_platform()));
        let never_played = matches!(outcome, Outcome::ExitBeforeStart | Outcome::StartFailure);
        let percentage = (i128::from(log.play_head()) * 100).checked_div(description.content_length().into());

        let mut digits = itoa::Buffer::new();
        let start_digits = digits.format(start);
        self.rest_of_id.replace_range(1.., start_digits);
        scope.emit(sink, &self.shown_key, &self.rest_of_id, start, |line| {
            let json = &mut Members(line);
            json.raw(br#"{"report_id":"#).raw(&self.id_opening).raw(start_digits.as_bytes()).raw(b"\"");
            json.integer("sid", self.session_id)
                .time("start_time", &DateTime::new(start), "Z")
                .time("end_time", &DateTime::new(ending.time), "Z")
                .integer("ended_status", ending.status as i64)
                .integer("startup_time", startup.flatten().unwrap_or(-1))
                .integer("playing_time", timelines.has_state_before(i64::MAX).then_some(figures.play))
                .integer("buffering_time", figures.rebuffering)
                .integer("connection_induced_rebuffering_time", figures.connection_induced)
                .integer("interrupts", figures.interrupts)
                .whole_decimal("average_bitrate", if never_played { Some(0) } else { figures.bitrate })
                .integer("video_restart_time", figures.mean_restart().unwrap_or(0))
                .integer("video_restart_time_total", figures.restart_total)
                .integer("video_restart_count", figures.restarts)
                .integer(
                    "percentage_complete",
                    percentage.unwrap_or(-1).clamp(i32::MIN.into(), i32::MAX.into()) as i64,
                );
            for failure in [Outcome::StartFailure, Outcome::PlaybackFailure, Outcome::ExitBeforeStart] {
                json.integer(outcome_name(failure), i64::from(outcome == failure));
            }
            write_error_lists(json, &figures.errors, outcome);
            description.write_report_members(json);
            json.raw(b"}");
        });
        scope.count("reports", 1);
    }
}

fn write_error_lists(json: &mut Members<'_>, errors: &[ErrorCount<'_>], outcome: Outcome) {
    if errors.is_empty() {
        return;
    }
    let (mut fatal, mut minor) = (Vec::new(), Vec::new());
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
    let (others, in_playback) = if outcome == Outcome::PlaybackFailure { ("", &*fatal) } else { (&*fatal, "") };
    json.text("error_list", others).text("vpf_error_list", in_playback).text("minor_error_list", &*minor.join("&"));
}
