//! The command `sql`.

use systole_config::{Layers, PropertyTable};
use systole_core::Result;
use systole_sql::window::settings::{self, SqlSettings, TABLE};

use super::arguments::PropertyArguments;
use super::report::print_resend;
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

pub(super) fn resend(terminal: &Terminal, arguments: &PropertyArguments, redirect: bool) -> Result<()> {
    let layers = arguments.layers(TABLE.default_groups)?;
    let settings = SqlSettings::read(&host::properties(&TABLE, &layers), host::cores())?;
    print_resend(terminal, |context| settings.pipeline.resend(context, redirect))
}
