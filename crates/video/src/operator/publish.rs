//! Brings a key's documents up to date with its views, and writes the reports of those that close.

use std::collections::BTreeSet;

use systole_runtime::Scope;

use super::state::WrittenView;
use crate::enrich::Enrichment;
use crate::output;
use crate::output::{DocumentIds, EndStatus, IntervalOutput, OutdatedDocuments, Suffixes, ViewEnding, ViewWriter};
use crate::quality::DocumentCounter;
use crate::rules::SessionRules;
use crate::view::{Extent, InputKnowledge, View};

/// Which documents are out of date, given the same view as it was written and as it is now.
fn outdated(written: &WrittenView, view: &View<'_>) -> OutdatedDocuments {
    // Watched time stops at the end, so a later end changes the documents from the earlier one on.
    let moved_end = written.end.filter(|_| written.end != view.timelines.end);
    OutdatedDocuments {
        from: view.changed_from.into_iter().chain(moved_end).min(),
        written_end: written.end.map(|end| (end, written.extent.last)),
    }
}

pub(super) struct CurrentView<'a> {
    pub(super) view: View<'a>,
    pub(super) closes: bool,
}

pub(super) struct Publisher<'a> {
    pub(super) rules: &'a SessionRules,
    pub(super) enrichment: &'a Enrichment,
    /// Whether there is a sink for reports.
    pub(super) reports: bool,
    pub(super) ids: DocumentIds<'a>,
    pub(super) counter: Option<DocumentCounter<'a>>,
    /// Gives the input of each of the key's sessions, also of one that has no view.
    pub(super) inputs: &'a dyn Fn() -> Vec<InputKnowledge>,
}

impl Publisher<'_> {
    /// `views` and `written` are in order of their starts. `closed` are the earlier views that still own ids.
    pub(super) fn publish(
        &mut self,
        views: &[CurrentView<'_>],
        written: &[WrittenView],
        closed: impl Iterator<Item = Extent> + Clone,
        scope: &mut Scope<'_>,
    ) {
        let extents: Vec<_> = views.iter().map(|current| current.view.extent).chain(closed.clone()).collect();
        let suffixes: Vec<_> = self.rules.lengths.iter().map(|length| Suffixes::new(&extents, *length)).collect();
        let continued = continued(views, written);
        for (index, CurrentView { view, closes }) in views.iter().enumerate() {
            let changes =
                written[..continued].get(index).map_or(OutdatedDocuments::ALL, |written| outdated(written, view));
            if changes.from.is_none() && !closes {
                continue;
            }
            let ending = self.ending(view, *closes);
            let mut writer = ViewWriter::new(view, self.ids.session_id, self.enrichment, self.rules);
            for (sink, suffixes) in suffixes.iter().enumerate() {
                let mut interval_output = interval_output(self.rules, sink, &mut self.counter);
                let suffix_of = |interval| suffixes.of(index, interval);
                writer.intervals(&mut self.ids, &mut interval_output, (changes, ending), suffix_of, scope);
            }
            if *closes
                && self.reports
                && let Some(ending) = ending
            {
                writer.report(&mut self.ids, self.rules.lengths.len(), ending, scope);
            }
        }
        if continued < written.len() {
            let before: Vec<_> = written.iter().map(|written| written.extent).chain(closed).collect();
            self.retract(&before, &extents, scope);
        }
    }

    fn ending(&self, view: &View<'_>, closes: bool) -> Option<ViewEnding> {
        if let Some(time) = view.timelines.end {
            return Some(ViewEnding { status: EndStatus::Ended, time });
        }
        let status = if view.is_cut_off { EndStatus::OverLifetime } else { EndStatus::Expired };
        closes.then(|| ViewEnding { status, time: self.rules.deadline(view.extent.last) })
    }

    /// Retracts the documents that the views had before, and no longer have.
    fn retract(&mut self, before: &[Extent], now: &[Extent], scope: &mut Scope<'_>) {
        let inputs = (self.inputs)();
        for (sink, &length) in self.rules.lengths.iter().enumerate() {
            let mut stale = BTreeSet::new();
            output::each_document(before, length, |_, interval, suffix| {
                stale.insert((interval, suffix));
            });
            output::each_document(now, length, |_, interval, suffix| {
                stale.remove(&(interval, suffix));
            });
            let mut interval_output = interval_output(self.rules, sink, &mut self.counter);
            for (interval, suffix) in stale {
                output::retract(&mut self.ids, &mut interval_output, interval, suffix, &inputs, scope);
            }
        }
    }
}

fn interval_output<'s, 't>(
    rules: &SessionRules,
    sink: usize,
    counter: &'s mut Option<DocumentCounter<'t>>,
) -> IntervalOutput<'s, 't> {
    IntervalOutput {
        length: rules.lengths[sink],
        sink,
        counter: counter.as_mut().filter(|counter| counter.counts(sink)),
    }
}

/// How many of the first views carry on from what is written, under the same ids. One that has grown
/// may take an id from the views after it.
fn continued(views: &[CurrentView<'_>], written: &[WrittenView]) -> usize {
    let mut count = 0;
    for (current, written) in views.iter().zip(written) {
        let now = current.view.extent;
        let before = written.extent;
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
