//! The command `collect`.

use systole_config::Properties;
use systole_core::Result;
use systole_video::collect;
use systole_video::collect::{CollectSettings, TABLE};

use super::arguments::{PropertyArguments, RunArguments};
use super::host;
use super::report::print_check;
use super::stream::StreamRunner;
use super::summary::{self, RunSummary};
use super::terminal::Terminal;

pub(super) const HELP: &str = "\
It answers a player only once the target has its reports, so any number of copies can run behind a load balancer.

Examples:
  systole collect -f conf/collect.json
  systole collect -D sourceEndpoint=cmcd://0.0.0.0:8062 \\
    -D targetEndpoint=kafka://localhost:9092/reports
  systole collect -D sourceEndpoint=cmcd://127.0.0.1:8062 \\
    -D targetEndpoint=archive";

/// Collects until a signal, and prints the summary.
pub(super) fn run(terminal: &Terminal, arguments: &RunArguments) -> Result<()> {
    let settings = settings(&arguments.properties)?;
    let file = arguments.summary.as_deref();
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    let stream = StreamRunner {
        command: TABLE.command,
        group: &settings.group,
        http_address: settings.http_address,
        dead_letters: Some(&settings.dead_letters),
        drain: false,
    };
    let (summary, _) = stream.run(terminal, |context, control| collect::run(context, control, &settings))?;
    let stored =
        summary::OutputDescription { what: "stored reports", counter: "accepted", place: settings.target.to_string() };
    terminal.print(RunSummary { outputs: vec![stored], ..summary }.finish(file)?)
}

/// Prints a line for each endpoint, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, arguments: &PropertyArguments) -> Result<()> {
    let settings = settings(arguments)?;
    print_check(terminal, TABLE.command, |context, report| collect::check(context, &settings, report))
}

/// Whether the settings seem to be written for this command.
pub(super) fn fits(arguments: &PropertyArguments) -> bool {
    let layers = arguments.layers(TABLE.default_groups);
    layers.is_ok_and(|layers| collect::fits(&layers, &Properties::new(&layers, &host::environment)))
}

fn settings(arguments: &PropertyArguments) -> Result<CollectSettings> {
    CollectSettings::read(&host::properties(&TABLE, &arguments.layers(TABLE.default_groups)?))
}
