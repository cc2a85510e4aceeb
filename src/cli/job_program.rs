//! The command line of a program that is built of [`Job`](crate::job::Job)s.

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
use systole_config::PropertyTable;
use systole_core::Result;
use systole_pipeline::Pipeline;
use systole_pipeline::pipeline::TABLE;
use systole_pipeline::source::SourceDeclaration;
use systole_pipeline::table::{SOURCE, of_source};
use systole_runtime::Graph;

use super::arguments::{PipelineArguments, Verbosity};
use super::exit::exit_code;
use super::report::{print_check, print_resend};
use super::terminal::Terminal;
use super::{help, host, job, summary};
use crate::service::JobTask;

/// A keyed job on Systole: it reads any source and writes to any sink.
#[derive(Parser)]
#[command(max_term_width = 120)]
struct JobArguments {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// Validate settings and reach every endpoint, writing nothing
    #[arg(long, conflicts_with_all = ["drain", "summary"])]
    check: bool,
    /// Send the results that the target has refused again, from the dead letters
    #[arg(long, conflicts_with_all = ["drain", "summary", "check"])]
    resend: bool,
    /// With --resend: send also what was refused by another endpoint or index than the settings name
    #[arg(long, requires = "resend")]
    redirect: bool,
    #[command(flatten)]
    verbosity: Verbosity,
}

/// Runs the graph that `build` makes for the pipeline that the process's arguments describe, and gives the exit code.
pub(crate) fn main(
    name: &'static str,
    defaults: &[(&'static str, &str)],
    sources: &[SourceDeclaration],
    build: &dyn Fn(&Pipeline) -> Result<Graph<'static>>,
) -> ExitCode {
    let sections = sources.iter().filter_map(|source| source.section()).chain(TABLE.sections.iter().copied());
    let table = PropertyTable { command: name, sections: sections.collect::<Vec<_>>().leak(), ..TABLE };
    let example_source = |source: &SourceDeclaration| {
        format!(" -D {}=kafka://localhost:9092/{}", of_source(source.name, SOURCE).name, source.name.unwrap_or("in"))
    };
    let example_sources: String = sources.iter().map(example_source).collect();
    let own: String = defaults.iter().flat_map(|(key, value)| ["\nThis program sets ", key, "=", value]).collect();
    let example = format!("Example:\n  {name}{example_sources} -D targetEndpoint=out{own}");
    let command = JobArguments::command().name(name).after_help(help::brief(&example));
    let matches = command.after_long_help(help::full(&example, &table)).get_matches();
    let arguments = JobArguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let terminal = Terminal::install(arguments.verbosity.level());
    exit_code(summary::ensure(name, arguments.pipeline.run.summary.as_deref(), || {
        let layers = arguments.pipeline.run.properties.layers_or(defaults)?;
        let pipeline = Pipeline::read(name, &host::properties(&table, &layers), host::cores(), sources)?;
        let graph = build(&pipeline)?;
        if arguments.resend {
            return print_resend(&terminal, |context| pipeline.resend(context, arguments.redirect));
        }
        let task = JobTask::pipeline(
            (pipeline, graph),
            |(pipeline, _)| pipeline,
            |context, control, (pipeline, graph)| pipeline.run(context, control, graph),
        );
        if arguments.check {
            return print_check(&terminal, name, task.check);
        }
        job::run_task(&terminal, &task, &arguments.pipeline.run, arguments.pipeline.drain)
    }))
}
