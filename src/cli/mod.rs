//! Arguments, progress, summaries and exit codes. The only place that prints.

mod arguments;
mod check;
#[cfg(feature = "sql")]
mod cluster;
mod collect;
mod commands;
mod demo;
mod exit;
mod heartbeats;
mod help;
mod host;
mod job;
pub(crate) mod job_program;
mod manual;
mod ngsi;
mod pipeline;
mod progress;
#[cfg(feature = "sql")]
mod rcse;
mod report;
mod resend;
mod serve;
#[cfg(feature = "sql")]
mod sql;
mod state;
mod stream;
mod summary;
#[cfg(feature = "sql")]
mod tables;
mod taxi;
mod terminal;
#[cfg(debug_assertions)]
mod test_clock;
#[cfg(not(feature = "sql"))]
mod without_sql;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use commands::{Arguments, CliCommand};
use exit::exit_code;
use systole_core::Result;
use systole_video::settings::VideoJob;
use terminal::Terminal;
#[cfg(not(feature = "sql"))]
use without_sql::{cluster, rcse, sql, tables};

/// Runs the command that the process's arguments name.
///
/// The exit code is 0 if it is done, 1 if it failed, and 2 if usage or settings are wrong.
pub fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let terminal = Terminal::install(arguments.verbosity.level());
    let file = std::iter::successors(Some(&matches), |outer| Some(outer.subcommand()?.1))
        .find_map(|matches| matches.try_get_one::<PathBuf>("summary").ok()?);
    let command = matches.subcommand_name().unwrap_or_default();
    exit_code(summary::ensure(command, file.map(PathBuf::as_path), || run(&terminal, arguments.command)))
}

fn run(terminal: &Terminal, command: CliCommand) -> Result<()> {
    match command {
        CliCommand::Demo(arguments) => demo::run(terminal, &arguments),
        CliCommand::Backfill { run, dates } => heartbeats::run(terminal, VideoJob::Backfill, &run, &dates),
        CliCommand::Sort { run, dates } => heartbeats::run(terminal, VideoJob::Sort, &run, &dates),
        CliCommand::Stats { run, drain } => heartbeats::stats(terminal, &run, drain),
        CliCommand::Collect(arguments) => collect::run(terminal, &arguments),
        CliCommand::Sql(arguments) => sql::run(terminal, &arguments),
        CliCommand::Taxi(arguments) => taxi::run(terminal, &arguments),
        CliCommand::Rcse(arguments) => rcse::run(terminal, &arguments),
        CliCommand::Encode(arguments) => rcse::encode(terminal, &arguments),
        CliCommand::Load(arguments) => tables::load(terminal, &arguments),
        CliCommand::Table(arguments) => tables::table(terminal, &arguments),
        CliCommand::Ngsi { command } => ngsi::run(terminal, &command),
        CliCommand::Serve(arguments) => serve::run(&arguments),
        CliCommand::Cluster(arguments) => cluster::run(terminal, &arguments),
        CliCommand::State { command } => state::run(terminal, &command),
        CliCommand::Resend(arguments) => resend::run(terminal, &arguments),
        CliCommand::Check { job, properties, dates } => check::run(terminal, job, &properties, &dates),
        CliCommand::Completions { shell } => manual::completions(terminal, Arguments::command(), shell),
        CliCommand::Manual { folder } => manual::pages(terminal, Arguments::command(), &folder),
    }
}
