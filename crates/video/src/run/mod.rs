//! Wires settings, connectors and rules into a run.

pub(super) mod bounded;
#[cfg(feature = "sql")]
pub mod cluster;
mod fingerprint;
mod identity;
pub(super) mod input;
mod listing;
pub(super) mod live;
mod lookahead;
pub(super) mod lookups;
pub(super) mod memory;
mod overlap;
mod resend;
pub(super) mod sinks;

pub use resend::resend;
use systole_core::{Context, Error, Result};
use systole_runtime::live::Control;

use super::settings::{Computation, VideoSettings, VideoSource};

/// Fails if the settings, valid as they are, would have the job read its own output.
pub fn validate(settings: &VideoSettings) -> Result<()> {
    overlap::refuse(settings)
}

/// Runs the job to the end of its files or, on a stream, until `control` ends it. The counts are in
/// the context's metrics.
pub fn run(context: &Context, control: &Control, settings: &VideoSettings) -> Result<()> {
    match (&settings.source, &settings.work) {
        (VideoSource::Archive(archive), _) => bounded::run(context, settings, archive),
        (VideoSource::Stream(stream), Computation::Stats(stats)) => {
            live::run(context, control, settings, stats, stream)
        }
        (VideoSource::Stream(stream), Computation::Sort(_)) => {
            Err(Error::settings(format!("{stream} has no end to sort to")))
        }
    }
}

/// What a run over files covers. Runs with the same scope take turns.
pub fn scope(settings: &VideoSettings) -> Option<String> {
    match &settings.source {
        VideoSource::Archive(archive) => Some(bounded::scope(settings.job, archive)),
        VideoSource::Stream(_) => None,
    }
}
