//! The session of a player that reports in CMCD, and the views that its reports prove.
//!
//! Players' states cannot be taken at their word: `docs/reference/views.md` has the rules. The views are worked out
//! anew from the reports each time, so they depend neither on the order of arrival nor on repeats. On a stream, a
//! summary stands for the older reports: see [`cuts`].

mod ads;
mod boundaries;
mod clock;
mod cuts;
mod ending;
mod errors;
mod labels;
mod log;
mod paused_seeks;
mod sealing;
mod start_up;
mod states;
mod step;
mod summary;
mod traits;
mod views;

pub(crate) use log::ReportLog;
use systole_core::Rejection;
use systole_core::binary::{Put, Reader};
use systole_runtime::Input;
use views::AnalysedView;
use xxhash_rust::xxh3::xxh3_64;

use super::custom_labels::CustomLabels;
use super::rules::SessionRules;
use super::session::{Admission, Attempt};
use super::view::{Extent, FinishedViews, LabelCursor, View};
use super::wire::report::{CmcdEvent, CmcdReport, Facts};

/// How long a stream waits for a report that others have overtaken, before it writes without it, in ms.
/// A missing report can make a view seem longer than it is, and its extra documents would have to be retracted.
const WAIT_FOR_MISSING: i64 = 10_000;

#[derive(Default)]
pub struct PlayerSession {
    pub log: ReportLog,
    /// The engine's clock when the latest report came that was not idle, or else the first.
    pub clock: i64,
    has_changed: bool,
    /// The gaps in the reports' numbers that are no longer waited for.
    known_gaps: usize,
    /// The wall clock when a new gap was noticed.
    waits_since: Option<i64>,
    written: Vec<ViewDigest>,
    /// The views without states that have been counted.
    counted_stateless: usize,
    /// After no cut was found, the reports in memory at which one is looked for again. It is not stored.
    next_seal_at: usize,
}

/// Stands for all that a view's documents were made of when they were written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ViewDigest {
    start: i64,
    last: i64,
    end: Option<i64>,
    hash: u64,
}

/// What the session must remember once its views are written. It is a separate value since the views borrow the
/// session.
pub(crate) struct WriteSummary {
    digests: Vec<ViewDigest>,
    stateless: usize,
}

impl PlayerSession {
    pub fn new(clock: i64) -> Self {
        Self { clock, ..Self::default() }
    }

    /// Takes a report that came at `clock`, unless a limit is reached.
    #[inline]
    pub(crate) fn offer(
        &mut self,
        report: &CmcdReport<'_>,
        input: Input<'_>,
        clock: i64,
    ) -> Result<Admission, Rejection> {
        let admission = self.log.insert(report, input)?;
        self.has_changed = true;
        // A page that stays open after the end must not keep its session open.
        if !report.facts.is_idle() {
            self.clock = self.clock.max(clock);
        }
        Ok(admission)
    }

    /// When it closes. A replay has all the reports at hand, so it waits for as long as a stream would call one late.
    #[inline]
    pub fn timer(&self, rules: &SessionRules, live: bool) -> i64 {
        let deadline = rules.deadline(self.clock);
        if live { deadline } else { deadline.saturating_add(rules.closed_memory) }
    }

    pub(crate) fn heap_size(&self) -> usize {
        size_of::<Self>() + self.log.heap_size() + size_of_val(&*self.written)
    }

    pub(crate) fn has_changed(&self) -> bool {
        self.has_changed
    }

    /// Whether its changes should wait for a report that is missing. `now` is the wall clock.
    pub fn waits(&mut self, now: i64) -> bool {
        let gaps = self.log.gaps();
        if gaps > self.known_gaps && now - *self.waits_since.get_or_insert(now) < WAIT_FOR_MISSING {
            return true;
        }
        self.known_gaps = gaps;
        self.waits_since = None;
        false
    }

    /// The time from which its reports must be in memory, before it is offered this one.
    #[inline]
    pub(crate) fn needs_reports_from(&self, report: &CmcdReport<'_>) -> i64 {
        let Facts { time, sequence, event, .. } = report.facts;
        let may_fill_gap = self.log.summary.as_ref().is_some_and(|summary| sequence < summary.highest_after_gap);
        if event == CmcdEvent::Response && may_fill_gap { i64::MIN } else { time - 1 }
    }

    /// Adds the views that have reports in memory, in the order of those.
    pub(crate) fn add_views<'a>(&'a self, mut add: impl FnMut(View<'a>)) -> Attempt<()> {
        let views = match views::of(&self.log) {
            Ok(analysis) => analysis.views,
            Err(time) => return Attempt::ReopenFrom(time),
        };
        for (index, AnalysedView { mut view, .. }) in views.into_iter().enumerate() {
            if let Some(written) = self.written.get(index)
                && view.extent.start == written.start
                && hash(&view, written.last) == written.hash
            {
                let is_same = view.extent.last == written.last && view.timelines.end == written.end;
                view.changed_from = (!is_same).then_some(written.last);
            }
            add(view);
        }
        Attempt::Done(())
    }

    /// The views that are no longer in memory, as far as they affect the ids of later ones.
    pub(crate) fn finished_views(&self) -> &[FinishedViews] {
        self.log.summary.as_ref().map_or(&[], |summary| &summary.finished)
    }

    /// To be made of the views that are being written, and then given to [`PlayerSession::mark_written`].
    pub(crate) fn summary<'v, 'a: 'v>(views: impl Iterator<Item = &'v View<'a>>, closes: bool) -> WriteSummary {
        let mut summary = WriteSummary { digests: Vec::new(), stateless: 0 };
        for view in views {
            summary.stateless += usize::from(is_stateless(view, closes));
            if !closes {
                summary.digests.push(ViewDigest::of(view));
            }
        }
        summary
    }

    /// Gives the number of views that are newly known to have no states.
    pub(crate) fn mark_written(&mut self, summary: WriteSummary) -> usize {
        let stateless = summary.stateless + self.log.summary.as_ref().map_or(0, |sealed| sealed.stateless);
        let newly_stateless = stateless.saturating_sub(self.counted_stateless);
        self.counted_stateless += newly_stateless;
        self.written = summary.digests;
        self.has_changed = false;
        self.waits_since = None;
        newly_stateless
    }

    pub fn save(&self, out: &mut Vec<u8>) {
        let Self { log, clock, has_changed, known_gaps, waits_since, written, counted_stateless, next_seal_at: _ } =
            self;
        out.put_i64(*clock);
        out.push((*has_changed).into());
        out.put_u64(*known_gaps as u64);
        out.put_optional(*waits_since);
        out.put_u64(*counted_stateless as u64);
        out.put_list(written, |out, ViewDigest { start, last, end, hash }| {
            out.put_i64(*start);
            out.put_i64(*last);
            out.put_optional(*end);
            out.put_u64(*hash);
        });
        log.save(out);
    }

    /// Reads what [`PlayerSession::save`] wrote. The caller asks whether `reader` overran.
    pub fn load(reader: &mut Reader<'_>) -> Self {
        let digest = |reader: &mut Reader<'_>| ViewDigest {
            start: reader.i64(),
            last: reader.i64(),
            end: reader.optional(),
            hash: reader.u64(),
        };
        Self {
            clock: reader.i64(),
            has_changed: reader.u8() != 0,
            known_gaps: reader.usize(),
            waits_since: reader.optional(),
            counted_stateless: reader.usize(),
            written: reader.list(digest),
            log: ReportLog::load(reader),
            next_seal_at: 0,
        }
    }
}

impl ViewDigest {
    fn of(view: &View<'_>) -> Self {
        let Extent { start, last, .. } = view.extent;
        Self { start, last, end: view.timelines.end, hash: hash(view, last) }
    }
}

/// Whether a view is known to have no states. A player that has them may begin with a report that has none.
fn is_stateless(view: &View<'_>, closes: bool) -> bool {
    (closes || view.timelines.outcome().is_some()) && !view.timelines.has_state_before(i64::MAX)
}

/// A hash of all that decides a view's documents up to the time `until`.
fn hash(view: &View<'_>, until: i64) -> u64 {
    let mut bytes = Vec::with_capacity(16 * view.timelines.messages.len() + 128);
    view.timelines.encode_until(until, &mut bytes);
    // A label, the content and the first host also count for the time before they were sent.
    LabelCursor::new(view, &CustomLabels::default()).encode_first_values(&mut bytes);
    if let Some(player) = &view.player {
        bytes.put_bytes(player.content_id.as_bytes());
        bytes.put_optional(player.live.map(i64::from));
        let hosts = player.hosts.iter().enumerate().filter(|(index, (time, _))| *index == 0 || *time <= until);
        for (_, (time, host)) in hosts {
            bytes.put_i64(*time);
            bytes.put_bytes(host.as_bytes());
        }
    }
    xxh3_64(&bytes)
}
