//! Runs and checks a [`Pipeline`], for `sql` and for programs that are built on the library.

use clap::Args;
use systole_core::{Context, Result};
use systole_pipeline::Pipeline;
use systole_pipeline::results::RESULTS;
use systole_runtime::live::Control;

use super::arguments::RunArguments;
use super::report::print_check;
use super::stream::StreamRunner;
use super::summary::{self, OutputDescription, RunSummary};
use super::terminal::Terminal;
use super::{host, progress};

#[derive(Args)]
pub(super) struct PipelineArguments {
    #[command(flatten)]
    pub run: RunArguments,
    /// Read a stream to its present end, close all that is open and exit
    #[arg(long)]
    drain: bool,
}

/// Runs `work` to the end of its files or, on a stream, until it is stopped or has drained it.
/// The summary has `outputs` before the results.
pub(super) fn run(
    terminal: &Terminal,
    pipeline: &Pipeline,
    arguments: &PipelineArguments,
    mut outputs: Vec<OutputDescription>,
    work: impl FnOnce(&Context, &Control) -> Result<()>,
) -> Result<()> {
    let file = arguments.run.summary.as_deref();
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    outputs.push(OutputDescription { what: "results", counter: RESULTS, place: pipeline.target.to_string() });
    let command = pipeline.command;
    let dead_letters = Some(&pipeline.dead_letters);
    let Some(streams) = pipeline.streams() else {
        return terminal.print(host::with_context(|context| {
            let work = || progress::during(terminal, context.metrics(), || work(context, &Control::default()));
            RunSummary { outputs, ..RunSummary::of(command, context.metrics(), dead_letters, work) }.finish(file)
        })?);
    };
    let stream = StreamRunner {
        command,
        group: &streams.group,
        http_address: streams.http_address,
        dead_letters,
        drain: arguments.drain,
    };
    let (summary, open) = stream.run(terminal, work)?;
    terminal.print(RunSummary { outputs, open_keys: Some(open), ..summary }.finish(file)?)
}

/// Prints a line for each place, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, pipeline: &Pipeline) -> Result<()> {
    print_check(terminal, pipeline.command, |context, report| pipeline.check(context, report))
}
