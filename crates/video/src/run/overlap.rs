//! Keeps a run from writing where the next one would read.

use systole_config::endpoint::Endpoint;
use systole_core::Result;
use systole_pipeline::overlap;

use crate::settings::{Computation, VideoSettings, VideoSource, table};

/// Fails if this run or the next would take this run's output for input.
pub(super) fn refuse(settings: &VideoSettings) -> Result<()> {
    let (source, prefixes) = match &settings.source {
        VideoSource::Archive(archive) => (Endpoint::Files(archive.root.clone()), archive.prefixes()),
        VideoSource::Stream(stream) => (stream.clone(), Vec::new()),
    };
    let mut inputs = vec![("the source".to_owned(), source)];
    let mut targets = settings.targets();
    if let (VideoSource::Stream(_), Computation::Stats(stats)) = (&settings.source, &settings.work) {
        let others = [
            (table::BOOTSTRAP.name, stats.inputs.bootstrap.clone().map(Endpoint::Files)),
            (table::CONTROL.name, stats.inputs.control.clone()),
        ];
        inputs.extend(others.into_iter().filter_map(|(key, input)| Some((format!("`{key}`"), input?))));
        targets.push((table::CHECKPOINTS.name, Endpoint::Files(stats.streams.checkpoints.clone())));
        if let Some(topic) = &stats.inputs.repartition {
            overlap::refuse(&[(format!("`{}`", table::REPARTITION.name), topic.clone())], &[], &targets)?;
            targets.push((table::REPARTITION.name, topic.clone()));
        }
    }
    overlap::refuse(&inputs, &prefixes, &targets)
}
