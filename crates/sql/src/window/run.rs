//! Wires the rules into a pipeline.

use systole_core::{Context, Result};
use systole_runtime::Graph;
use systole_runtime::live::Control;
use systole_state::checkpoint::MAIN_STAGE;

use super::input::RowDecoder;
use super::operator::WindowOperator;
use super::settings::SqlSettings;

/// Runs the job to the end of its files or, on a stream, until `control` ends it. The counts are in
/// the context's metrics.
pub fn run(context: &Context, control: &Control, settings: &SqlSettings) -> Result<()> {
    settings.pipeline.run(context, control, &graph(context, settings))
}

pub(super) fn graph(context: &Context, SqlSettings { pipeline, rules }: &SqlSettings) -> Graph<'static> {
    let rows = pipeline.sources[0].input(RowDecoder::new(rules));
    let context = context.clone();
    let rules = rules.clone();
    let results = pipeline.results();
    let mut graph = Graph::default();
    graph.add_stage(MAIN_STAGE, vec![rows], move || WindowOperator::new(&context, &rules, results));
    graph
}
