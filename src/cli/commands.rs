//! The commands of `systole`, each with its flags and help.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use systole_batch::taxi;
use systole_video::collect::TABLE as COLLECT;
use systole_video::settings::VideoJob::{Backfill, Sort, Stats};

use super::arguments::{DateArguments, PipelineArguments, PropertyArguments, RunArguments, Verbosity};
use super::demo::DemoArguments;
use super::ngsi::NgsiCommand;
use super::state::StateCommand;
#[cfg(not(feature = "sql"))]
use super::without_sql::{ClusterArguments, EncodeArguments, LoadArguments, RcseArguments, TableArguments};
use super::{check, help, manual, resend, serve, sql};
#[cfg(feature = "sql")]
use super::{
    cluster::ClusterArguments,
    rcse::{EncodeArguments, RcseArguments},
    tables::{LoadArguments, TableArguments},
};
use crate::service::settings::TABLE as SERVE;

/// Turns video-player heartbeats into figures of viewing quality.
#[derive(Parser)]
#[command(name = "systole", version, propagate_version = true, max_term_width = 120, after_help = help::MAIN)]
pub(super) struct Arguments {
    #[command(subcommand)]
    pub command: CliCommand,
    #[command(flatten)]
    pub verbosity: Verbosity,
}

#[derive(Subcommand)]
pub(super) enum CliCommand {
    /// Make up an evening of heartbeats, backfill it and show the figures; --live serves the dashboard
    Demo(DemoArguments),
    /// Compute the statistics of a range of dates from an archive: `sort` and `stats` in one pass
    #[command(after_help = help::brief(help::BACKFILL), after_long_help = help::full(help::BACKFILL, Backfill.table()))]
    Backfill {
        #[command(flatten)]
        run: RunArguments,
        #[command(flatten)]
        dates: DateArguments,
    },
    /// Copy a range of dates from an archive into files that are sorted by time
    #[command(after_help = help::brief(help::SORT), after_long_help = help::full(help::SORT, Sort.table()))]
    Sort {
        #[command(flatten)]
        run: RunArguments,
        #[command(flatten)]
        dates: DateArguments,
    },
    /// Compute interval documents and session reports from files, or live from a stream
    #[command(after_help = help::brief(help::STATS), after_long_help = help::full(help::STATS, Stats.table()))]
    Stats {
        #[command(flatten)]
        run: RunArguments,
        /// Read a stream to its present end, close every session and exit
        #[arg(long)]
        drain: bool,
    },
    /// Take the CMCD reports of video players over HTTP, and write them to Kafka, Kinesis or an archive
    #[command(after_help = help::brief(help::COLLECT), after_long_help = help::full(help::COLLECT, &COLLECT))]
    Collect(RunArguments),
    /// Run a SQL query on each window of a stream or of files, such as FIWARE notifications
    #[command(after_help = sql::help(false), after_long_help = sql::help(true))]
    Sql(PipelineArguments),
    /// Count taxi trips by day, service and region, from call records and web logs
    #[command(after_help = help::brief(help::TAXI), after_long_help = help::full(help::TAXI, &taxi::settings::TABLE))]
    Taxi(RunArguments),
    /// Turn a day of rich-messaging events into stage tables and the files for dashboards
    Rcse(RcseArguments),
    /// Print the code of each MSISDN or IMSI in a file, as `rcse` encodes them
    Encode(EncodeArguments),
    /// Append a snapshot of a data set to a history table, whole or as its changes
    Load(LoadArguments),
    /// Read a history table, register it in other engines, or import an older one
    Table(TableArguments),
    /// Tell a FIWARE context broker to notify a job
    Ngsi {
        #[command(subcommand)]
        command: NgsiCommand,
    },
    /// Host streams and replays in one process, with schedules, an API and a dashboard
    #[command(after_help = help::brief(serve::HELP), after_long_help = help::full(serve::HELP, &SERVE))]
    Serve(PropertyArguments),
    /// Run the scheduler or an executor, for replays on several machines
    Cluster(ClusterArguments),
    /// List and verify the checkpoints of a stream, or print a session from them
    #[command(after_help = help::STATE)]
    State {
        #[command(subcommand)]
        command: StateCommand,
    },
    /// Send the output that a sink has refused again, from the dead letters
    #[command(after_help = resend::HELP)]
    Resend(resend::ResendArguments),
    /// Validate settings and reach every endpoint, writing nothing
    #[command(after_help = help::CHECK)]
    Check {
        /// The command that the settings are for [default: the one that they fit]
        #[arg(value_name = "COMMAND", value_parser = check::COMMANDS)]
        job: Option<String>,
        #[command(flatten)]
        properties: PropertyArguments,
        #[command(flatten)]
        dates: DateArguments,
    },
    /// Print a shell's script for completing commands and flags
    #[command(after_help = manual::COMPLETIONS_HELP)]
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command, with its flags and properties
    #[command(after_help = manual::HELP)]
    Manual {
        /// Where the pages go. It is made if need be
        folder: PathBuf,
    },
}
