//! The command `sql`.

use systole_config::{Layers, PropertyTable};
use systole_core::Result;
use systole_sql::window::operator::WINDOWS;
use systole_sql::window::settings::{SqlSettings, TABLE};
use systole_sql::window::{run, settings};

use super::arguments::PropertyArguments;
use super::pipeline::{self, PipelineArguments};
use super::report::print_resend;
use super::summary::OutputDescription;
use super::terminal::Terminal;
use super::{help, host};

const EXAMPLES: &str = r#"Examples:
  systole sql -D sourceEndpoint=ngsi://127.0.0.1:8061 -D window=tumbling:10s \
    -D targetEndpoint=out \
    -D query="SELECT entity_id, min(value_number) AS low FROM events
      WHERE attr = 'temperature' GROUP BY 1"
  systole sql -D sourceEndpoint=clicks \
    -D schema="visitor VARCHAR, at TIMESTAMP" -D time.field=at \
    -D window=session:30m -D window.key=visitor -D targetEndpoint=visits \
    -D query="SELECT visitor, window_start, count(*) AS clicks
      FROM events GROUP BY 1, 2""#;

/// The end of `-h` or, if it is `long`, of `--help`.
pub(super) fn help(long: bool) -> String {
    if long { help::full(EXAMPLES, &TABLE) } else { help::brief(EXAMPLES) }
}

/// The command's properties, if these settings can only be meant for it.
pub(super) fn table_for(layers: &Layers) -> Option<&'static PropertyTable> {
    settings::fits(layers).then_some(&TABLE)
}

/// Runs the job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, arguments: &PipelineArguments) -> Result<()> {
    let settings = read(&arguments.run.properties)?;
    let windows = vec![OutputDescription { what: "windows", counter: WINDOWS, place: String::new() }];
    pipeline::run(terminal, &settings.pipeline, arguments, windows, |context, control| {
        run::run(context, control, &settings)
    })
}

pub(super) fn resend(terminal: &Terminal, arguments: &PropertyArguments, redirect: bool) -> Result<()> {
    let settings = read(arguments)?;
    print_resend(terminal, |context| settings.pipeline.resend(context, redirect))
}

fn read(arguments: &PropertyArguments) -> Result<SqlSettings> {
    SqlSettings::read(&host::properties(&TABLE, &arguments.layers(TABLE.default_groups)?), host::cores())
}
