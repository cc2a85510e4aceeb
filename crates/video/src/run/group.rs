//! `stats` as one of several copies.

use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::{Connectors, StreamOptions};
use systole_core::{Context, Result, Share};
use systole_runtime::live::group::{Upstream, WorkerGroup};

use super::fingerprint;
use crate::settings::{Stats, VideoSettings, table};

/// Calls `run` with the group of this name.
pub(super) fn with(
    connectors: &Connectors,
    settings: &VideoSettings,
    stats: &Stats,
    source: &Endpoint,
    options: StreamOptions,
    name: &str,
    run: impl FnOnce(&WorkerGroup<'_>) -> Result<()>,
) -> Result<()> {
    warn_of_folders(settings, stats);
    let repartition = stats.inputs.repartition.as_ref();
    let log = connectors.shared_log(repartition.unwrap_or(source), &options, repartition.is_some())?;
    let outlet = repartition.map(|topic| connectors.outlet(topic, &settings.services.sinks)).transpose()?;
    let options = options.with_separate_group(name, "source");
    let open = |context: &Context, share: Share| connectors.share(context, source, &options, share);
    run(&WorkerGroup {
        name,
        log: &*log,
        upstream: outlet.as_deref().map(|outlet| Upstream { open: &open, outlet }),
        undivided: fingerprint::undivided(settings, stats, source),
        horizon: stats.rules.horizon(),
    })
}

/// Nothing shows whether a folder is on a disk that the machines share.
fn warn_of_folders(settings: &VideoSettings, stats: &Stats) {
    if let Location::Local(_) = stats.streams.checkpoints {
        let key = table::CHECKPOINTS.name;
        tracing::warn!("`{key}` is a folder; a copy that does not see the same one would read the stream again");
    }
    for (key, sink) in [
        (table::INTERVALS.name, Some(&stats.intervals)),
        (table::REPORTS.name, stats.reports.as_ref()),
        (table::DEAD_LETTERS.name, Some(&settings.dead_letters)),
    ] {
        if let Some(Endpoint::Files(Location::Local(_))) = sink {
            tracing::warn!("`{key}` is a folder; unless every copy sees the same one, a crash may lose a file there");
        }
    }
}
