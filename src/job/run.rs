//! Wires a [`Job`] into a pipeline, and that into a command line.

use std::process::ExitCode;
use std::sync::Arc;

use systole_connectors::ngsi::record_type::RecordType;
use systole_core::Context;
use systole_pipeline::Pipeline;
use systole_runtime::live::Control;

use super::Job;
use super::decoder::JobDecoder;
use super::operator::JobOperator;

/// Runs `job` as the process's arguments say; `--help` lists them.
///
/// The exit code is 0 if it is done, 1 if it failed, and 2 if usage or settings are wrong.
pub fn main<J: Job>(job: J) -> ExitCode {
    let job = Arc::new(job);
    let work = |context: &Context, control: &Control, pipeline: &Pipeline| run(&job, context, control, pipeline);
    crate::cli::job_program::main(J::NAME, J::DEFAULTS, J::Input::IS_NGSI, &work)
}

pub(super) fn run<J: Job>(
    job: &Arc<J>,
    context: &Context,
    control: &Control,
    pipeline: &Pipeline,
) -> systole_core::Result<()> {
    let operator = || JobOperator::new(job.clone(), pipeline.timing.field.is_some(), pipeline.results());
    pipeline.run(context, control, JobDecoder(job.clone()), operator)
}
