//! Wires the rules into a pipeline.

use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::input::Rows;
use super::operator::Windows;
use super::settings::Settings;

/// Runs the job to the end of its files or, on a stream, until `control` ends it. The counts are in
/// the context's metrics.
pub fn run(context: &Context, control: &Control, settings: &Settings) -> Result<()> {
    let Settings { pipeline, rules } = settings;
    pipeline.run(context, control, Rows::new(rules), || Windows::new(context, rules, pipeline.results()))
}
