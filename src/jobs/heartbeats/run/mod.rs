//! Wires settings, connectors and rules into a run.

pub(super) mod bounded;
pub(super) mod lookups;
pub(super) mod memory;
mod overlap;
pub(super) mod sinks;

use super::settings::Settings;
use crate::engine::{Context, Result};

/// Fails if the settings, valid as they are, would have a rerun read this run's output.
pub(crate) fn vet(settings: &Settings) -> Result<()> {
    overlap::refuse(settings, &settings.source)
}

/// Runs the job to its end. The counts are in the context's metrics.
pub(crate) fn run(context: &Context, settings: &Settings) -> Result<()> {
    bounded::run(context, settings, &settings.source)
}
