//! Brings a key's documents up to date with its views, and writes the reports of those that close.

use std::collections::BTreeSet;

use systole_runtime::Scope;

use crate::enrich::Enrichment;
use crate::output;
use crate::output::{Changes, Ending, Ids, Series, Status, Suffixes, Writer};
use crate::quality::Tap;
use crate::rules::Rules;
use crate::view::{Extent, Knowledge, View};

/// An open view, as its written documents have it.
#[derive(Clone, Copy)]
pub(super) struct Written {
    pub(super) extent: Extent,
    pub(super) end: Option<i64>,
}

impl Written {
    pub(super) fn of(view: &View<'_>) -> Self {
        Self { extent: view.extent, end: view.timelines.end }
    }

    /// What is out of date, given the same view as it is now.
    fn changes(&self, view: &View<'_>) -> Changes {
        // Watched time stops at the end, so a later end changes the documents from the earlier one on.
        let moved_end = self.end.filter(|_| self.end != view.timelines.end);
        Changes {
            from: view.changed_from.into_iter().chain(moved_end).min(),
            written_end: self.end.map(|end| (end, self.extent.last)),
        }
    }
}

pub(super) struct Current<'a> {
    pub(super) view: View<'a>,
    pub(super) closes: bool,
}

pub(super) struct Publisher<'a> {
    pub(super) rules: &'a Rules,
    pub(super) enrichment: &'a Enrichment,
    /// Whether there is a sink for reports.
    pub(super) reports: bool,
    pub(super) ids: Ids<'a>,
    pub(super) tap: Option<Tap<'a>>,
    /// Gives the input of each of the key's sessions, also of one that has no view.
    pub(super) inputs: &'a dyn Fn() -> Vec<Knowledge>,
}

impl Publisher<'_> {
    /// `views` and `written` are in order of their starts. `closed` are the earlier views that still own ids.
    pub(super) fn publish(
        &mut self,
        views: &[Current<'_>],
        written: &[Written],
        closed: impl Iterator<Item = Extent> + Clone,
        scope: &mut Scope<'_>,
    ) {
        let extents: Vec<_> = views.iter().map(|current| current.view.extent).chain(closed.clone()).collect();
        let suffixes: Vec<_> = self.rules.lengths.iter().map(|length| Suffixes::new(&extents, *length)).collect();
        let continued = continued(views, written);
        for (index, Current { view, closes }) in views.iter().enumerate() {
            let changes = written[..continued].get(index).map_or(Changes::ALL, |written| written.changes(view));
            if changes.from.is_none() && !closes {
                continue;
            }
            let ending = self.ending(view, *closes);
            let mut writer = Writer::new(view, self.ids.session_id, self.enrichment, self.rules);
            for (sink, suffixes) in suffixes.iter().enumerate() {
                let mut series = series(self.rules, sink, &mut self.tap);
                let suffix_of = |interval| suffixes.of(index, interval);
                writer.intervals(&mut self.ids, &mut series, (changes, ending), suffix_of, scope);
            }
            if let Some(ending) = ending.filter(|_| *closes && self.reports) {
                writer.report(&mut self.ids, self.rules.lengths.len(), ending, scope);
            }
        }
        if continued < written.len() {
            let before: Vec<_> = written.iter().map(|written| written.extent).chain(closed).collect();
            self.retract(&before, &extents, scope);
        }
    }

    fn ending(&self, view: &View<'_>, closes: bool) -> Option<Ending> {
        if let Some(time) = view.timelines.end {
            return Some(Ending { status: Status::Ended, time });
        }
        let status = if view.is_cut_off { Status::OverLifetime } else { Status::Expired };
        closes.then(|| Ending { status, time: self.rules.deadline(view.extent.last) })
    }

    /// Retracts the documents that the views had before, and no longer have.
    fn retract(&mut self, before: &[Extent], now: &[Extent], scope: &mut Scope<'_>) {
        let inputs = (self.inputs)();
        for (sink, &length) in self.rules.lengths.iter().enumerate() {
            let mut stale = BTreeSet::new();
            output::each_document(before, length, |_, interval, suffix| _ = stale.insert((interval, suffix)));
            output::each_document(now, length, |_, interval, suffix| _ = stale.remove(&(interval, suffix)));
            let mut series = series(self.rules, sink, &mut self.tap);
            for (interval, suffix) in stale {
                output::retract(&mut self.ids, &mut series, interval, suffix, &inputs, scope);
            }
        }
    }
}

fn series<'s, 't>(rules: &Rules, sink: usize, tap: &'s mut Option<Tap<'t>>) -> Series<'s, 't> {
    Series { length: rules.lengths[sink], sink, tap: tap.as_mut().filter(|tap| tap.counts(sink)) }
}

/// How many of the first views carry on from what is written, under the same ids. One that has grown
/// may take an id from the views after it.
fn continued(views: &[Current<'_>], written: &[Written]) -> usize {
    let mut count = 0;
    for (current, written) in views.iter().zip(written) {
        let (now, before) = (current.view.extent, written.extent);
        if now.last < before.last || (Extent { last: before.last, ..now }) != before {
            break;
        }
        count += 1;
        if now.last > before.last {
            break;
        }
    }
    count
}
