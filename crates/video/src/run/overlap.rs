//! Keeps a run from writing where the next one would read.

use systole_config::endpoint::Endpoint;
use systole_core::Result;
use systole_pipeline::overlap;

use super::live;
use crate::settings::{Computation, VideoSettings, VideoSource, table};

/// Fails if this run or the next would take this run's output for input.
pub(super) fn refuse(settings: &VideoSettings) -> Result<()> {
    match (&settings.source, &settings.work) {
        (VideoSource::Archive(archive), _) => {
            let source = ("the source".to_owned(), Endpoint::Files(archive.root.clone()));
            overlap::refuse(&[source], &archive.prefixes(), &settings.targets())
        }
        (VideoSource::Stream(stream), Computation::Stats(stats)) => {
            let control = stats.inputs.control.clone().map(|control| (format!("`{}`", table::CONTROL.name), control));
            live::stream_job(settings, stats, stream).refuse_overlap(Vec::from_iter(control))
        }
        (VideoSource::Stream(_), Computation::Sort(_)) => Ok(()),
    }
}
