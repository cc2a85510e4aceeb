//! Brings a key's documents up to date with its views, and writes the reports of those that close.

use std::collections::BTreeSet;

use systole_runtime::Scope;

use super::plan::{CurrentView, WritePlan};
use super::written::WrittenView;
use crate::enrich::Enrichment;
use crate::output;
use crate::output::{DocumentIds, EndStatus, IdOwners, IntervalOutput, Suffixes, ViewEnding, ViewWriter};
use crate::quality::DocumentCounter;
use crate::rules::SessionRules;
use crate::view::{Extent, FinishedViews, InputKnowledge, View};

pub(super) struct Publisher<'a> {
    pub(super) rules: &'a SessionRules,
    pub(super) enrichment: &'a Enrichment,
    /// Whether there is a sink for reports.
    pub(super) reports: bool,
    pub(super) ids: DocumentIds<'a>,
    pub(super) finished: &'a [FinishedViews],
    pub(super) counter: Option<DocumentCounter<'a>>,
    /// Gives the input of each of the key's sessions, also of one that has no view.
    pub(super) inputs: &'a dyn Fn() -> Vec<InputKnowledge>,
}

impl Publisher<'_> {
    /// `views` and `written` are in order of their starts. `closed` are the earlier views that still own ids.
    pub(super) fn publish(
        &mut self,
        (views, plan): (&[CurrentView<'_>], &WritePlan),
        written: &[WrittenView],
        closed: impl Iterator<Item = Extent> + Clone,
        scope: &mut Scope<'_>,
    ) {
        let extents: Vec<_> = views.iter().map(|current| current.view.extent).chain(closed.clone()).collect();
        let owners = IdOwners { extents: &extents, finished: self.finished, from: plan.from };
        let suffixes: Vec<_> = self.rules.lengths.iter().map(|length| Suffixes::new(owners, *length)).collect();
        for (index, (CurrentView { view, closes, .. }, changes)) in views.iter().zip(&plan.outdated).enumerate() {
            if changes.from.is_none() && !closes {
                continue;
            }
            let ending = self.ending(view, *closes);
            let mut writer = ViewWriter::new(view, self.ids.session_id, self.enrichment, self.rules);
            for (sink, suffixes) in suffixes.iter().enumerate() {
                let mut interval_output = interval_output(self.rules, sink, &mut self.counter);
                let suffix_of = |interval| suffixes.of(index, interval);
                writer.intervals(&mut self.ids, &mut interval_output, (*changes, ending), suffix_of, scope);
            }
            if *closes
                && self.reports
                && let Some(ending) = ending
            {
                writer.report(&mut self.ids, self.rules.lengths.len(), ending, scope);
            }
        }
        if plan.may_retract {
            let before: Vec<_> = written.iter().map(|written| written.extent).chain(closed).collect();
            self.retract(IdOwners { extents: &before, ..owners }, owners, scope);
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
    fn retract(&mut self, before: IdOwners<'_>, now: IdOwners<'_>, scope: &mut Scope<'_>) {
        let inputs = (self.inputs)();
        for (sink, &length) in self.rules.lengths.iter().enumerate() {
            let mut stale = BTreeSet::new();
            before.each_document(length, |_, interval, suffix| {
                stale.insert((interval, suffix));
            });
            now.each_document(length, |_, interval, suffix| {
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
