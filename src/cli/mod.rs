//! Arguments, progress, summaries and exit codes. The only place that prints.

mod arguments;
mod check;
#[cfg(feature = "sql")]
mod cluster;
mod collect;
mod demo;
mod heartbeats;
mod help;
mod host;
mod job;
mod manual;
mod ngsi;
pub(crate) mod own;
mod pipeline;
mod progress;
#[cfg(feature = "sql")]
mod rcse;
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

use arguments::{Arguments, Command};
use clap::{CommandFactory, FromArgMatches};
use systole_core::{ErrorKind, Result};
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

/// Logs a failure.
fn exit_code(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    tracing::error!("{error}");
    ExitCode::from(if error.kind() == ErrorKind::Settings { 2 } else { 1 })
}

fn run(terminal: &Terminal, command: Command) -> Result<()> {
    match command {
        Command::Demo(arguments) => demo::run(terminal, &arguments),
        Command::Backfill { run, dates } => heartbeats::run(terminal, VideoJob::Backfill, &run, &dates),
        Command::Sort { run, dates } => heartbeats::run(terminal, VideoJob::Sort, &run, &dates),
        Command::Stats { run, drain } => heartbeats::stats(terminal, &run, drain),
        Command::Collect(arguments) => collect::run(terminal, &arguments),
        Command::Sql(arguments) => sql::run(terminal, &arguments),
        Command::Taxi(arguments) => taxi::run(terminal, &arguments),
        Command::Rcse(arguments) => rcse::run(terminal, &arguments),
        Command::Encode(arguments) => rcse::encode(terminal, &arguments),
        Command::Load(arguments) => tables::load(terminal, &arguments),
        Command::Table(arguments) => tables::table(terminal, &arguments),
        Command::Ngsi { command } => ngsi::run(terminal, &command),
        Command::Serve(arguments) => serve::run(&arguments),
        Command::Cluster(arguments) => cluster::run(terminal, &arguments),
        Command::State { command } => state::run(terminal, &command),
        Command::Resend(arguments) => resend::run(terminal, &arguments),
        Command::Check { job, properties, dates } => check::run(terminal, job, &properties, &dates),
        Command::Completions { shell } => manual::completions(terminal, shell),
        Command::Manual { folder } => manual::pages(terminal, &folder),
    }
}
