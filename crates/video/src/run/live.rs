//! `stats` on a stream.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::{Connectors, GROUP_ID, StreamOptions, archive};
use systole_core::{Context, Error, Result, Split, Start};
use systole_runtime::live::{Bootstrap, Control, Live, LiveOptions};

use super::sinks::SinkFactory;
use super::{fingerprint, group, lookups, memory};
use crate::control::{Channel, Commands, Memory};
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
    let recalled = match &stats.inputs.control {
        Some(_) => {
            let store = connectors.store(&streams.checkpoints)?;
            let memory = Memory::load(&*store)?;
            Some((store, memory))
        }
        None => None,
    };
    let (enrichment, database_bytes) = lookups::load(&connectors, &stats.lookups)?;
    let enrichment = Arc::new(RwLock::new(enrichment));
    let options = options(settings, stats, source, database_bytes)?;
    let open = || connectors.stream(source, &stream_options(settings, stats));
    let bootstrap = |root: &Location| {
        let splits = history(&connectors, root)?;
        tracing::info!("replaying {} files of {root} before the stream", splits.len());
        let probe = options.rewindable.then(open).transpose()?;
        Ok(Bootstrap { splits, delay: streams.watch_delay.as_millis() as i64, horizon: stats.rules.horizon(), probe })
    };
    let units = UnitSinks { connectors: &connectors, settings, stats, source, first: Mutex::default() };
    let live = Live {
        context,
        options: &options,
        control,
        store: connectors.checkpoints(&streams.checkpoints)?,
        sinks: &|unit| units.open(unit).map(Targets::into_sinks),
        bootstrap: stats.inputs.bootstrap.as_ref().map(|root| Box::new(|| bootstrap(root)) as Box<dyn FnOnce() -> _>),
    };
    let monitored = settings.monitor.as_ref().map(|monitor| {
        let stored =
            CheckpointSettings { checkpoints: streams.checkpoints.clone(), region: settings.services.region.clone() };
        let open_checkpoints = move |context: &Context| state::open(context, &stored);
        let interval = streams.checkpoint_interval.as_millis() as i64;
        monitor.begin(&stats.rules, enrichment.clone(), Box::new(open_checkpoints), interval)
    });
    let probe = || monitored.as_ref().map(MonitorProbe::new);
    let operator =
        || SessionOperator::new(stats.rules.clone(), enrichment.clone(), stats.reports.is_some()).probed(probe());
    let job = || {
        tracing::info!("reading {source}, with checkpoints in {}", streams.checkpoints);
        let format = Wire::new(i64::MIN..=i64::MAX).with_labels(&stats.rules.custom_labels);
        if let Some(name) = &stats.inputs.group {
            let options = stream_options(settings, stats);
            return group::with(&connectors, settings, stats, source, options, name, |group| {
                live.run_in(group, &format, operator)
            });
        }
        if settings.services.sinks.kafka.contains_key(GROUP_ID) {
            tracing::warn!(
                "copies share the work only with `source.keyed` or `repartitionEndpoint`; this one does it all"
            );
        }
        if options.keyed {
            live.check_keyed(&mut *open()?, &format)?;
        }
        live.run(&mut *open()?, &format, operator)
    };
    let Some((endpoint, recalled)) = stats.inputs.control.as_ref().zip(recalled) else { return job() };
    // A folder's commands are all meant for this job, but a stream's may be for an earlier job.
    let start = if matches!(endpoint, Endpoint::Files(_)) { Start::Earliest } else { streams.start };
    let channel = Channel { endpoint, options: control_options(settings, stats), start };
    Commands::restore(&connectors, channel, &stats.lookups, &enrichment, recalled).during(job)
}

/// The open sessions that a start would resume with, if there is a checkpoint. It fails if the
/// settings do not fit that checkpoint, or none could be written.
pub(crate) fn resumes(
    connectors: &Connectors,
    settings: &VideoSettings,
    stats: &Stats,
    source: &Endpoint,
) -> Result<Option<u64>> {
    let resumes = |wanted| systole_pipeline::resume::resumes(connectors, &stats.streams.checkpoints, &wanted);
    resumes(fingerprint::of(settings, stats, source)).or_else(|failure| match stats.inputs.group {
        Some(_) => resumes(fingerprint::undivided(settings, stats, source)).map_err(|_| failure),
        None => Err(failure),
    })
}

fn options(settings: &VideoSettings, stats: &Stats, source: &Endpoint, database_bytes: usize) -> Result<LiveOptions> {
    Ok(LiveOptions {
        budget: memory::budget(settings, database_bytes)?,
        start: stats.streams.start,
        lag: stats.rules.lag,
        event_time: None,
        keyed: stats.inputs.keyed,
        rewindable: !matches!(source, Endpoint::Sqs(_) | Endpoint::Cmcd { .. }),
        emit_interval: stats.streams.emit_interval,
        flushes_are_staged: matches!(stats.intervals, Endpoint::Files(_)),
        checkpoint_interval: stats.streams.checkpoint_interval,
        fingerprint: fingerprint::of(settings, stats, source),
    })
}

pub(crate) fn stream_options(settings: &VideoSettings, stats: &Stats) -> StreamOptions {
    StreamOptions { drops_duplicates: true, ..stats.streams.options(&settings.services) }
}

pub(crate) fn control_options(settings: &VideoSettings, stats: &Stats) -> StreamOptions {
    let mut options = stream_options(settings, stats);
    if let Some(group) = &stats.inputs.group {
        options = options.with_separate_group(group, "control");
    }
    StreamOptions {
        watch_delay: Duration::ZERO,
        drops_duplicates: false,
        rescan: stats.inputs.control_rescan,
        ..options
    }
}

/// The files of a bootstrap's archive, each with the time at which it was written.
pub(crate) fn history(connectors: &Connectors, root: &Location) -> Result<Vec<(Arc<dyn Split>, i64)>> {
    let store = connectors.store(root)?;
    let files = archive::find(&*store, &[])?;
    if files.is_empty() {
        return Err(Error::failed(format!("`{}`: {root} has no files", table::BOOTSTRAP.name)));
    }
    Ok(files.into_iter().map(|file| (archive::split(&store, file.clone()), file.modified)).collect())
}

/// Gives each unit files of its own, and has all of them share the connections to services.
struct UnitSinks<'a> {
    connectors: &'a Connectors,
    settings: &'a VideoSettings,
    stats: &'a Stats,
    source: &'a Endpoint,
    first: Mutex<Option<Targets>>,
}

impl UnitSinks<'_> {
    fn open(&self, unit: &str) -> Result<Targets> {
        let scope = systole_pipeline::fingerprint::scope(self.source, &self.stats.streams.checkpoints, unit);
        let mut first = self.first.lock();
        let targets =
            SinkFactory::new(self.connectors, self.settings, scope, true).targets_like(self.stats, first.as_ref())?;
        first.get_or_insert_with(|| targets.clone());
        Ok(targets)
    }
}
