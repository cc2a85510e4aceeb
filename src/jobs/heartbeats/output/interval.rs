//! Interval documents.

use super::json::{DateTime, Members};
use super::{Ending, Writer, outcome_name};
use crate::engine::Scope;
use crate::jobs::heartbeats::quality::{Document, Tap};
use crate::jobs::heartbeats::rules::IntervalLength;
use crate::jobs::heartbeats::session::{Entry, Figures};
use crate::jobs::heartbeats::wire::Label;

impl Writer<'_> {
    /// Writes the documents of one length that have changed, or that `ending` changes.
    pub(crate) fn intervals(
        &mut self,
        length: IntervalLength,
        sink: usize,
        ending: Option<Ending>,
        mut tap: Option<&mut Tap<'_>>,
        scope: &mut Scope<'_>,
    ) {
        let session = self.session;
        let (first, newest) = (length.start_of(session.start), session.log.newest_time());
        let last = length.start_of(newest);
        // The interval that holds the end, or the newest if none does.
        let holder = |end: i64, newest: i64| {
            let (start, last) = (length.start_of(end), length.start_of(newest));
            if (first..=last).contains(&start) { start } else { last }
        };
        let closing = ending.map(|ending| (holder(ending.time, newest), ending));
        let changed = session.changed_from.map_or(last + 1, |time| length.start_of(time.max(first)));
        let mut earlier = [None; 2];
        if session.changed_from.is_some() || ending.is_some_and(|ending| ending.expired().is_some()) {
            let was_closing = session.written_end.map(|(end, newest)| holder(end, newest));
            earlier =
                [closing.map(|(start, _)| start), was_closing.filter(|&was| closing.is_none_or(|(is, _)| is != was))];
        }
        let earlier = earlier.into_iter().flatten().filter(|start| (first..changed).contains(start));
        let (now, played_before) = (DateTime::new(scope.wall_clock()), self.timelines.played_before(first));
        let mut written = 0;
        for start in earlier.chain((changed..=last).step_by(length.millis() as usize)) {
            let ending = closing.filter(|(closing, _)| *closing == start).map(|(_, ending)| ending);
            self.interval(&Interval { start, length, sink, ending, now, played_before }, tap.as_deref_mut(), scope);
            written += 1;
        }
        scope.count("intervals", written);
    }

    #[inline]
    fn interval(&mut self, interval: &Interval, tap: Option<&mut Tap<'_>>, scope: &mut Scope<'_>) {
        let Interval { start, length, sink, ending, now, played_before } = *interval;
        let (timelines, session_start, end) = (self.timelines, self.session.start, start + length.millis());
        let touching = spans_touching(&timelines.beats, start, end);
        let Some(newest) = touching.last() else { return };
        let sequences = touching.iter().map(|beat| i64::from(beat.sequence));
        let figures = Figures::new(timelines, start, end, end - 1);
        let Self { key, shown_key, id_opening, identity, .. } = self;
        let description = self.descriptions.of(newest.skeleton);
        let startup =
            figures.holds_first_play.then(|| timelines.startup_time(session_start, &description.on_demand_platform()));
        if let Some(tap) = tap {
            let (platform, outcome) = (description.label(Label::Platform), ending.map(|_| timelines.outcome()));
            let (cdn, platform, startup) = (description.cdn(), platform.as_deref(), startup.flatten());
            tap.count(key, &Document { start, cdn, platform, figures: &figures, startup, outcome });
        }

        let mut digits = itoa::Buffer::new();
        let start_digits = digits.format(start);
        self.rest_of_id.replace_range(1.., start_digits);
        scope.emit(sink, shown_key, &self.rest_of_id, start, |line| {
            let json = &mut Members(line);
            json.raw(br#"{"id":"#).raw(id_opening).raw(start_digits.as_bytes()).raw(b"\"").raw(identity);
            json.time("timestamp", &DateTime::new(start), "").time("lastupdatets", &now, "");
            json.name("intervalStartTS").raw(start_digits.as_bytes()).integer("intervalLength", length.minutes());
            json.integer("seq_st", sequences.clone().min()).integer("seq_end", sequences.max());
            if timelines.has_state_before(end) {
                json.integer("pd", figures.play)
                    .integer("rbd", figures.rebuffering)
                    .integer("crd", figures.connection_induced);
                json.decimal("rbr", figures.ratio(figures.rebuffering));
                json.decimal("cirr", figures.ratio(figures.connection_induced));
            }
            json.integer("pd_total", Some(timelines.played_before(end) - played_before).filter(|&total| total > 0));
            let bitrate = figures.bitrate.unwrap_or(0);
            json.whole_decimal("br", bitrate)
                .integer("bits", bitrate * figures.play)
                .whole_decimal("afps", figures.frame_rate);
            json.integer("attempt", (start <= session_start).then_some(1));
            json.integer("vst", startup.flatten().filter(|&startup| startup != 0));
            json.integer("vrt", figures.mean_restart()).integer("vrt_total", figures.restart_total);
            json.integer("vrt_count", figures.restarts);
            write_errors(json, &figures);
            if let Some(ending) = ending {
                json.integer("eos", ending.time).integer("expired", ending.expired());
                json.integer(outcome_name(timelines.outcome()), 1);
            }
            json.raw(&description.interval_members).raw(b"}");
        });
    }
}

#[derive(Clone, Copy)]
struct Interval {
    start: i64,
    length: IntervalLength,
    sink: usize,
    /// How the session ended, if this is the interval that says so.
    ending: Option<Ending>,
    now: DateTime,
    /// Play before the session's first interval, which no document counts.
    played_before: i64,
}

/// The heartbeats whose span touches `start..end`: those within it, and those of the first time after it.
#[inline]
fn spans_touching<'b, 'a>(beats: &'b [Entry<'a>], start: i64, end: i64) -> &'b [Entry<'a>] {
    let later = &beats[beats.partition_point(|beat| beat.time < start)..];
    let last_time = later.iter().map(|beat| beat.time).find(|&time| time >= end).unwrap_or(end);
    &later[..later.iter().take_while(|beat| beat.time <= last_time).count()]
}

#[inline]
fn write_errors(json: &mut Members<'_>, figures: &Figures<'_>) {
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
