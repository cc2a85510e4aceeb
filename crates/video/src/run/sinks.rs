//! Opens a run's sinks.

use std::sync::Arc;

use systole_config::endpoint::{Endpoint, resolve};
use systole_connectors::{Checkpointing, Connectors, OutputLineage, RecordKind, Rerun, SinkOptions, Span, opensearch};
use systole_core::{Result, Sink};

use super::identity;
use crate::output::{FIELD_TYPES, REPORT_FIELD_TYPES};
use crate::replay::Targets;
use crate::settings::{Stats, VideoSettings, VideoSource};

const DEAD_LETTERS: &str = "dead-letters";
pub(super) const REPORTS: &str = "reports";

/// The name of the sink for the documents of one interval length.
pub(super) fn intervals_name(minutes: i64) -> String {
    format!("intervals-{minutes}min")
}

/// What a run's sinks have in common. Opening one reaches it, so a wrong one fails there.
pub(crate) struct SinkFactory<'a> {
    connectors: &'a Connectors,
    dead_letters: &'a Endpoint,
    common: SinkOptions,
}

impl<'a> SinkFactory<'a> {
    /// `scope` and `live` are as in [`SinkOptions`].
    pub(crate) fn new(connectors: &'a Connectors, settings: &'a VideoSettings, scope: String, live: bool) -> Self {
        let common = SinkOptions { scope, live, lineage: lineage(settings), ..settings.services.sinks.clone() };
        Self { connectors, dead_letters: &settings.dead_letters, common }
    }

    /// See [`SinkOptions::stamp`].
    #[cfg(feature = "sql")]
    pub(crate) fn stamped(mut self, time: i64) -> Self {
        self.common.stamp = Some(time);
        self
    }

    pub(crate) fn dead_letters(&self) -> Result<Arc<dyn Sink>> {
        self.connectors.sink(self.dead_letters, &self.named(DEAD_LETTERS.into()))
    }

    /// Makes them the sinks of a job that takes checkpoints.
    pub(crate) fn checkpointed(mut self, checkpointing: Checkpointing) -> Self {
        self.common.checkpointing = Some(checkpointing);
        self
    }

    /// All the sinks of the statistics.
    pub(crate) fn targets(&self, stats: &Stats) -> Result<Targets> {
        self.targets_on(stats, &self.cluster(stats)?)
    }

    /// The same, with options from [`SinkFactory::cluster`].
    pub(crate) fn targets_on(&self, stats: &Stats, cluster: &opensearch::OpenSearchOptions) -> Result<Targets> {
        let intervals = (0..stats.rules.lengths.len())
            .map(|position| self.connectors.sink(&stats.intervals, &self.for_intervals(stats, position, cluster)));
        let reports = |endpoint| self.connectors.sink(endpoint, &self.for_reports(stats, cluster));
        Ok(Targets {
            intervals: intervals.collect::<Result<_>>()?,
            reports: stats.reports.as_ref().map(reports).transpose()?,
            dead_letters: self.dead_letters()?,
        })
    }

    /// Each sink of the statistics with its options, not yet opened.
    pub(crate) fn outputs(&self, stats: &Stats) -> Result<Vec<(Endpoint, SinkOptions)>> {
        let cluster = self.cluster(stats)?;
        let intervals = (0..stats.rules.lengths.len())
            .map(|position| (stats.intervals.clone(), self.for_intervals(stats, position, &cluster)));
        let reports = stats.reports.clone().map(|endpoint| (endpoint, self.for_reports(stats, &cluster)));
        Ok(intervals.chain(reports).collect())
    }

    /// Reaches a sink without writing to it, and says what is there.
    pub(crate) fn check(&self, endpoint: &Endpoint) -> Result<String> {
        self.connectors.check_sink(endpoint, &self.common)
    }

    /// The same for the sink of interval documents.
    pub(crate) fn check_intervals(&self, stats: &Stats) -> Result<String> {
        self.connectors
            .check_sink(&stats.intervals, &SinkOptions { opensearch: self.cluster(stats)?, ..self.common.clone() })
    }

    /// The same for the sink of reports.
    pub(crate) fn check_reports(&self, stats: &Stats, endpoint: &Endpoint) -> Result<String> {
        self.connectors.check_sink(endpoint, &self.for_reports(stats, &self.cluster(stats)?))
    }

    fn named(&self, name: String) -> SinkOptions {
        SinkOptions { name, ..self.common.clone() }
    }

    /// The options for the length at this position in `intervalLength`.
    fn for_intervals(&self, stats: &Stats, position: usize, cluster: &opensearch::OpenSearchOptions) -> SinkOptions {
        let mut options = self.named(intervals_name(stats.rules.lengths[position].minutes()));
        options.lineage.records = RecordKind::Sessions(identity::of_document);
        options.opensearch = cluster.for_indices(stats.index_prefix(position), FIELD_TYPES);
        options
    }

    fn for_reports(&self, stats: &Stats, cluster: &opensearch::OpenSearchOptions) -> SinkOptions {
        let mut options = self.named(REPORTS.into());
        options.lineage.records = RecordKind::Sessions(identity::of_report);
        options.opensearch = cluster.for_indices(stats.report_index_prefix(), REPORT_FIELD_TYPES);
        options
    }

    /// The options of OpenSearch, for which a file may have to be read.
    pub(crate) fn cluster(&self, stats: &Stats) -> Result<opensearch::OpenSearchOptions> {
        let ca = stats.ca.as_ref().map(|file| self.connectors.read_file(file)).transpose()?;
        let dates = self.common.lineage.dates.as_ref().map(|dates| dates.first..=dates.last);
        Ok(opensearch::OpenSearchOptions { ca, dates, ..stats.cluster.clone() })
    }
}

/// What later runs know this run's files by. Markers store the hash of `source`, so its text must not change.
fn lineage(settings: &VideoSettings) -> OutputLineage {
    let spill_dir = settings.machine.spill_dir.clone();
    let mut lineage = OutputLineage { rerun: Rerun::Files, spill_dir, ..OutputLineage::default() };
    if let VideoSource::Archive(archive) = &settings.source {
        let (first, last) = archive.dates.starts().into_inner();
        lineage.source = resolve(&archive.root).to_string();
        lineage.dates = (first > i64::MIN && last < i64::MAX).then_some(Span { first, last });
    }
    lineage
}
