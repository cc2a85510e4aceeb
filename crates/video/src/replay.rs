//! `backfill`, and `stats` on files: the live operator, fed from the sorter.

use std::sync::Arc;

use parking_lot::RwLock;
use systole_core::{Result, Sink};
use systole_runtime::{Bounded, Graph, Sinks};

use super::enrich::Enrichment;
use super::operator::SessionOperator;
use super::rules::SessionRules;
use super::wire::{RunCoverage, Wire};

/// Where the job's output goes.
#[derive(Clone)]
pub(crate) struct Targets {
    /// One for each interval length.
    pub intervals: Vec<Arc<dyn Sink>>,
    pub reports: Option<Arc<dyn Sink>>,
    pub dead_letters: Arc<dyn Sink>,
}

impl Targets {
    /// The sinks, in the order that [`SessionOperator`] knows them by.
    pub(crate) fn into_sinks(self) -> Sinks {
        Sinks { outputs: self.intervals.into_iter().chain(self.reports).collect(), dead_letters: self.dead_letters }
    }
}

/// Writes the documents and reports of the sessions that the run covers.
pub(crate) fn replay(
    run: &Bounded<'_>,
    coverage: RunCoverage,
    rules: &SessionRules,
    enrichment: Enrichment,
    targets: Targets,
) -> Result<()> {
    let enrichment = Arc::new(RwLock::new(enrichment));
    let reports = targets.reports.is_some();
    let operator = || SessionOperator::new(rules.clone(), enrichment.clone(), reports).within(coverage.clone());
    let format = Wire::new(coverage.clone()).with_labels(&rules.custom_labels);
    let (graph, _) = Graph::with_format(format, rules.lag, operator);
    run.run(&graph, &[], &targets.into_sinks())
}
