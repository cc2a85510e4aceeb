//! Wires the rules into a pipeline.

use systole_core::{Context, Result};
use systole_runtime::live::Control;

use super::input::RowDecoder;
use super::operator::WindowOperator;
use super::settings::SqlSettings;

/// Runs the job to the end of its files or, on a stream, until `control` ends it. The counts are in
/// the context's metrics.
pub fn run(context: &Context, control: &Control, settings: &SqlSettings) -> Result<()> {
    let SqlSettings { pipeline, rules } = settings;
    pipeline.run(context, control, RowDecoder::new(rules), || WindowOperator::new(context, rules, pipeline.results()))
}
