//! `stats` on a stream.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use systole_config::endpoint::Endpoint;
use systole_connectors::StreamOptions;
use systole_core::{Context, Result, Start};
use systole_pipeline::{StreamInput, StreamJob};
use systole_runtime::Graph;
use systole_runtime::live::{BroadcastInput, Control, LiveOptions};

use super::sinks::SinkFactory;
use super::{fingerprint, lookups, memory};
use crate::control::Commands;
use crate::operator::SessionOperator;
use crate::quality::MonitorProbe;
use crate::replay::Targets;
use crate::settings::{CheckpointSettings, Stats, VideoSettings, table};
use crate::state;
use crate::wire::Wire;

/// Runs until `control` ends the run.
pub(super) fn run(
    context: &Context,
    control: &Control,
    settings: &VideoSettings,
    stats: &Stats,
    source: &Endpoint,
) -> Result<()> {
    let connectors = memory::connectors(context, settings);
    let streams = &stats.streams;
    let (enrichment, database_bytes) = lookups::load(&connectors, &stats.lookups)?;
    let enrichment = Arc::new(RwLock::new(enrichment));
    let job = stream_job(settings, stats, source);
    let options = LiveOptions {
        key_name: "session",
        deduplication_horizon: Some(stats.rules.horizon()),
        flushes_are_staged: streams.stages(&stats.intervals),
        ..job.options(memory::budget(settings, database_bytes)?)
    };
    let monitored = settings.monitor.as_ref().map(|monitor| {
        let stored =
            CheckpointSettings { checkpoints: streams.checkpoints.clone(), region: settings.machine.region.clone() };
        let open_checkpoints = move |context: &Context| state::open(context, &stored);
        let interval = streams.checkpoint_interval.as_millis() as i64;
        monitor.begin(&stats.rules, enrichment.clone(), Box::new(open_checkpoints), interval)
    });
    let probe = || monitored.as_ref().map(MonitorProbe::new);
    let operator =
        || SessionOperator::new(stats.rules.clone(), enrichment.clone(), stats.reports.is_some()).probed(probe());
    let format = Wire::new(i64::MIN..=i64::MAX).with_labels(&stats.rules.custom_labels);
    let (graph, _) = Graph::with_format(format, stats.rules.lag, operator);

    let factory = |scope| SinkFactory::new(&connectors, settings, scope, true);
    let cluster = factory(String::new()).cluster(stats)?;
    let sinks = |unit: &str| {
        let factory = factory(systole_pipeline::fingerprint::scope(source, &streams.checkpoints, unit));
        factory.checkpointed(streams.checkpointing(control)).targets_on(stats, &cluster).map(Targets::into_sinks)
    };
    let Some(endpoint) = &stats.inputs.control else {
        return job.run(&connectors, control, (&graph, &options), &sinks, None);
    };
    let commands = BroadcastInput {
        name: table::CONTROL.name,
        endpoint: endpoint.to_string(),
        // A folder's commands are all meant for this job, but a stream's may be for an earlier job.
        start: if matches!(endpoint, Endpoint::Files(_)) { Start::Earliest } else { streams.start },
        open: &|| connectors.stream(endpoint, &control_options(settings, stats)),
        state: &Commands::new(&connectors, &stats.lookups, &enrichment),
    };
    job.run(&connectors, control, (&graph, &options), &sinks, Some(commands))
}

pub(crate) fn stream_job<'a>(settings: &'a VideoSettings, stats: &'a Stats, source: &Endpoint) -> StreamJob<'a> {
    let input = StreamInput {
        endpoint: source.clone(),
        endpoint_property: table::SOURCE,
        archive: stats.inputs.bootstrap.clone(),
        archive_property: table::BOOTSTRAP,
    };
    StreamJob {
        inputs: vec![input],
        streams: &stats.streams,
        scaling: &stats.inputs.scaling,
        stream_options: StreamOptions { drops_duplicates: true, ..stats.streams.options(&settings.services) },
        sink_options: &settings.services.sinks,
        targets: settings.targets(),
        depends_on: fingerprint::of(settings, stats, source),
    }
}

pub(crate) fn control_options(settings: &VideoSettings, stats: &Stats) -> StreamOptions {
    let mut options = stats.streams.options(&settings.services);
    if let Some(group) = &stats.inputs.scaling.group {
        options = options.with_separate_group(group, "control");
    }
    StreamOptions { watch_delay: Duration::ZERO, rescan: stats.inputs.control_rescan, ..options }
}
