//! Follows a view's [`ViewTraits`], to tell when a report changes what was made of the earlier ones.

use super::step::{self, ReportStep};
use super::summary::{PlayerSummary, ViewTraits};
use super::{ReportLog, clock, start_up};
use crate::wire::report::ReportContext;

impl ViewTraits {
    /// Adds the view's next steps, and says whether they change anything for the time before them.
    pub(super) fn extend(&mut self, log: &ReportLog, steps: &[ReportStep<'_>]) -> bool {
        let lasting = |it: &Self| {
            (it.says_starting, it.has_start_delay, it.host_source, it.live, it.content.is_empty(), it.labels)
        };
        let before = lasting(self);
        self.says_starting |= step::says_starting(steps);
        self.has_start_delay |= steps.iter().any(start_up::has_believed_delay);
        for step in steps.iter().filter(|step| !step.in_ad) {
            self.host_source = self.host_source.max(step.entry.facts.host_source);
            self.live = self.live.or(step.entry.facts.live);
            if self.content.is_empty() {
                self.content.push_str(step.content);
            }
        }
        let known = self.contexts.len();
        for run in steps.chunk_by(|a, b| a.entry.context == b.entry.context) {
            self.contexts.retain(|context| *context != run[0].entry.context);
            self.contexts.push(run[0].entry.context);
        }
        if self.contexts.len() > known {
            self.count_labels(log);
        }
        lasting(self) != before
    }

    /// Also leaves out the contexts whose labels have all been sent again since.
    fn count_labels(&mut self, log: &ReportLog) {
        let mut names = Vec::new();
        self.contexts.reverse();
        self.contexts.retain(|context| {
            let known = names.len();
            for label in ReportContext::new(log.context((*context).into())).labels() {
                if !names.contains(&(label.origin, label.name)) {
                    names.push((label.origin, label.name));
                }
            }
            names.len() > known
        });
        self.contexts.reverse();
        self.labels = names.len();
    }
}

impl PlayerSummary {
    /// Whether the view's steps from the cut on make the summary untrue.
    pub(super) fn is_disproved_by(&self, log: &ReportLog, steps: &[ReportStep<'_>]) -> bool {
        steps[0].in_ad || steps.iter().any(clock::is_ahead) || self.traits.clone().extend(log, steps)
    }
}
