//! The commands `rcse` and `encode`.

use std::io::{self, BufWriter, Write};

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::civil::Date;
use systole_batch::rcse;
use systole_batch::rcse::settings::EncodeSettings;
use systole_batch::rcse::settings::table::{ENCODE, RCSE};
use systole_batch::rcse::{Regime, settings};
use systole_core::{Error, Result};

use super::arguments::{DateArguments, PropertyArguments, RunArguments};
use super::host::environment;
use super::terminal::{self, Terminal};
use super::{help, host, job};
use crate::service::task::JobCommand;

const RCSE_HELP: &str = "\
Examples:
  systole rcse all -f conf/rcse.conf -Dconfig.processingDate=20201006
  systole rcse all -f conf/rcse.conf -Dconfig.processingDate=20201006 \\
    --through 20201007
  CONFIG_ENCODINGKEY=... systole rcse events -f app.json -g Rcse";

const ENCODE_HELP: &str = "\
Example:
  CONFIG_ENCODINGKEY=... systole encode msisdns.txt > msisdn_encoded.csv";

#[derive(Args)]
#[command(after_help = help::brief(RCSE_HELP), after_long_help = help::full(RCSE_HELP, &RCSE))]
pub(super) struct RcseArguments {
    /// One regime, or all six in their daily order
    #[arg(value_name = "REGIME", value_parser = regimes())]
    regimes: &'static [Regime],
    /// Go on from the processing date to this one, day by day
    #[arg(long, value_name = "yyyyMMdd", value_parser = settings::date)]
    through: Option<Date>,
    #[command(flatten)]
    run: RunArguments,
}

#[derive(Args)]
#[command(after_help = help::brief(ENCODE_HELP), after_long_help = help::full(ENCODE_HELP, &ENCODE))]
pub(super) struct EncodeArguments {
    /// File with one value on each line, or - for standard input
    #[arg(value_name = "FILE")]
    file: String,
    #[command(flatten)]
    properties: PropertyArguments,
}

fn regimes() -> impl TypedValueParser<Value = &'static [Regime]> {
    let all: &'static [Regime] = &Regime::ALL;
    PossibleValuesParser::new(all.iter().map(|regime| regime.name()).chain(["all"]))
        .map(move |name| all.chunks(1).find(|one| one[0].name() == name).unwrap_or(all))
}

/// Runs regimes as the command line describes them, and prints their summary.
pub(super) fn run(terminal: &Terminal, arguments: &RcseArguments) -> Result<()> {
    let command = JobCommand::Rcse(arguments.regimes, arguments.through);
    job::run(terminal, command, &arguments.run, &DateArguments::default(), false)
}

/// Prints `<code>,<value>` for each line of the file.
pub(super) fn encode(arguments: &EncodeArguments) -> Result<()> {
    let settings = EncodeSettings::read(&arguments.properties.rcse_layers()?, &environment)?;
    let file = if arguments.file == "-" { "/dev/stdin" } else { &arguments.file };
    let file = file.parse().map_err(|cause| Error::settings(format!("FILE: {cause}")))?;
    let mut out = BufWriter::new(io::stdout().lock());
    let written = host::with_context(|context| rcse::encode(context, &settings, &file, &mut out))?;
    terminal::outcome(written.and_then(|()| out.flush()))
}
