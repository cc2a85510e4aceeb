//! Wires the rules into a pipeline.

use super::input::Rows;
use super::operator::Windows;
use super::settings::Settings;
use crate::engine::live::Control;
use crate::engine::{Context, Result};

/// Runs the job to the end of its files or, on a stream, until `control` ends it. The counts are in
/// the context's metrics.
pub(crate) fn run(context: &Context, control: &Control, settings: &Settings) -> Result<()> {
    let Settings { pipeline, rules } = settings;
    pipeline.run(context, control, Rows::new(rules), || Windows::new(context, rules, pipeline.results()))
}
