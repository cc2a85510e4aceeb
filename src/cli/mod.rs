//! Arguments, progress, summaries and exit codes. The only place that prints.

mod arguments;
mod check;
#[cfg(feature = "sql")]
mod cluster;
mod commands;
mod demo;
mod exit;
mod help;
mod host;
mod job;
pub(crate) mod job_program;
mod manual;
mod ngsi;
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
mod terminal;
#[cfg(debug_assertions)]
mod test_clock;
#[cfg(not(feature = "sql"))]
mod without_sql;

use std::path::PathBuf;
use std::process::ExitCode;

use arguments::DateArguments;
use clap::{CommandFactory, FromArgMatches};
use commands::{Arguments, CliCommand};
use exit::exit_code;
use systole_core::Result;
use systole_video::settings::VideoJob::{Backfill, Sort, Stats};
use terminal::Terminal;
#[cfg(not(feature = "sql"))]
use without_sql::{refuse, sql, tables};

use crate::service::task::JobCommand::{Collect, Heartbeats, Taxi};

/// Runs the command that the process's arguments name.
///
/// The exit code is 0 if it is done, 1 if it failed, and 2 if usage or settings are wrong.
pub fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let terminal = Terminal::install(arguments.verbosity.level());
    let file = std::iter::successors(Some(&matches), |outer| Some(outer.subcommand()?.1))
        .find_map(|matches| matches.try_get_one::<PathBuf>("summary").ok()?);
    let name = matches.subcommand_name().unwrap_or_default();
    exit_code(summary::ensure(name, file.map(PathBuf::as_path), || run(&terminal, name, arguments.command)))
}

#[cfg_attr(feature = "sql", expect(unused_variables))]
fn run(terminal: &Terminal, name: &str, command: CliCommand) -> Result<()> {
    let no_dates = &DateArguments::default();
    match command {
        CliCommand::Demo(arguments) => demo::run(terminal, &arguments),
        CliCommand::Backfill { run, dates } => job::run(terminal, Heartbeats(Backfill), &run, &dates, false),
        CliCommand::Sort { run, dates } => job::run(terminal, Heartbeats(Sort), &run, &dates, false),
        CliCommand::Stats { run, drain } => job::run(terminal, Heartbeats(Stats), &run, no_dates, drain),
        CliCommand::Collect(run) => job::run(terminal, Collect, &run, no_dates, false),
        CliCommand::Taxi(run) => job::run(terminal, Taxi, &run, no_dates, false),
        CliCommand::Ngsi { command } => ngsi::run(terminal, &command),
        CliCommand::Serve(arguments) => serve::run(&arguments),
        CliCommand::State { command } => state::run(terminal, &command),
        CliCommand::Resend(arguments) => resend::run(terminal, &arguments),
        CliCommand::Check { job, properties, dates } => check::run(terminal, job.as_deref(), &properties, &dates),
        CliCommand::Completions { shell } => manual::completions(terminal, Arguments::command(), shell),
        CliCommand::Manual { folder } => manual::pages(terminal, Arguments::command(), &folder),
        #[cfg(feature = "sql")]
        CliCommand::Sql(sql) => {
            job::run(terminal, crate::service::task::JobCommand::Sql, &sql.run, no_dates, sql.drain)
        }
        #[cfg(feature = "sql")]
        CliCommand::Rcse(arguments) => rcse::run(terminal, &arguments),
        #[cfg(feature = "sql")]
        CliCommand::Encode(arguments) => rcse::encode(&arguments),
        #[cfg(feature = "sql")]
        CliCommand::Load(arguments) => tables::load(terminal, &arguments),
        #[cfg(feature = "sql")]
        CliCommand::Table(arguments) => tables::table(terminal, &arguments),
        #[cfg(feature = "sql")]
        CliCommand::Cluster(arguments) => cluster::run(&arguments),
        #[cfg(not(feature = "sql"))]
        _ => refuse(name),
    }
}
