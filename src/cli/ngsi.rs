//! The command `ngsi`.

use clap::Subcommand;
use systole_config::{Properties, PropertyTable};
use systole_connectors::ngsi::{RECEIVER, SHARED, SUBSCRIPTION, Subscription};
use systole_core::{Context, Result};

use super::arguments::PropertyArguments;
use super::terminal::Terminal;
use super::{help, host};

const EXAMPLES: &str = "\
Examples:
  systole ngsi subscribe -f conf/ngsi.json
  systole ngsi subscribe -D subscription.broker=http://orion:1026 \\
    -D subscription.url=http://systole:8061/notify -D subscription.type=Room \\
    -D subscription.watch=temperature";

const TABLE: PropertyTable = PropertyTable {
    command: "ngsi subscribe",
    default_groups: &[],
    sections: &[SUBSCRIPTION, SHARED],
    silent: &[RECEIVER],
    unused: &[],
    ignored: &[],
};

#[derive(Subcommand)]
pub(super) enum NgsiCommand {
    /// Create a job's subscription, or find and revive it, and print its id
    #[command(after_help = help::brief(EXAMPLES), after_long_help = help::full(EXAMPLES, &TABLE))]
    Subscribe(PropertyArguments),
}

pub(super) fn run(terminal: &Terminal, NgsiCommand::Subscribe(arguments): &NgsiCommand) -> Result<()> {
    let layers = arguments.layers(TABLE.default_groups)?;
    let properties = Properties::new(&layers, &host::environment);
    // The file is the job's, so most of its other keys are not typos.
    let is_typo = |warning: &&String| {
        warning.starts_with("-D") || ["property `subscription", "property `ngsi"].iter().any(|it| warning.contains(it))
    };
    for warning in properties.warnings(&TABLE).iter().filter(is_typo) {
        tracing::warn!("{warning}");
    }
    let subscribe = |context: &Context| context.wait(Subscription::read(&properties, context.now())?.subscribe());
    terminal.print(host::with_context(subscribe)?)
}
