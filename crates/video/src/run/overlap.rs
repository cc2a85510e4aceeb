//! Keeps a run from writing where the next one would read.

use systole_config::endpoint::Endpoint;
use systole_core::Result;
use systole_pipeline::overlap;

use crate::settings::{Computation, Source, VideoSettings, table};

/// Fails if this run or the next would take this run's output for input.
pub(super) fn refuse(settings: &VideoSettings) -> Result<()> {
    let (source, prefixes) = match &settings.source {
        Source::Archive(archive) => (Endpoint::Files(archive.root.clone()), archive.prefixes()),
        Source::Stream(stream) => (stream.clone(), Vec::new()),
    };
    let (mut inputs, mut targets) = (vec![("the source".to_owned(), source)], settings.targets());
    if let (Source::Stream(_), Computation::Stats(stats)) = (&settings.source, &settings.work) {
        let others = [
            (table::BOOTSTRAP.name, stats.feeds.bootstrap.clone().map(Endpoint::Files)),
            (table::CONTROL.name, stats.feeds.control.clone()),
        ];
        inputs.extend(others.into_iter().filter_map(|(key, input)| Some((format!("`{key}`"), input?))));
        targets.push((table::CHECKPOINTS.name, Endpoint::Files(stats.streams.checkpoints.clone())));
        if let Some(topic) = &stats.feeds.repartition {
            overlap::refuse(&[(format!("`{}`", table::REPARTITION.name), topic.clone())], &[], &targets)?;
            targets.push((table::REPARTITION.name, topic.clone()));
        }
    }
    overlap::refuse(&inputs, &prefixes, &targets)
}
