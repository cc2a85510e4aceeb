//! What stands in for the commands that need the feature `sql`, in a build without it.

use std::ffi::OsString;

use clap::Args;
use systole_core::{Error, Result};

const ADVICE: &str = "needs the feature `sql`, which this build lacks; build it with `cargo build --release`";

/// Whatever follows the command.
#[derive(Args)]
#[command(after_help = sql::help(false))]
pub(super) struct IgnoredArguments {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _words: Vec<OsString>,
}

pub(super) type ClusterArguments = IgnoredArguments;
pub(super) type RcseArguments = IgnoredArguments;
pub(super) type EncodeArguments = IgnoredArguments;
pub(super) type LoadArguments = IgnoredArguments;
pub(super) type TableArguments = IgnoredArguments;

pub(super) fn refuse(command: &str) -> Result<()> {
    Err(Error::settings(format!("`{command}` {ADVICE}")))
}

pub(super) mod sql {
    use systole_config::{Layers, PropertyTable};

    use crate::cli::without_sql::ADVICE;

    pub(crate) fn help(_long: bool) -> String {
        format!("This command {ADVICE}.")
    }

    pub(crate) fn table_for(_: &Layers) -> Option<&'static PropertyTable> {
        None
    }
}

pub(super) mod tables {
    use systole_config::Property;

    use crate::cli::arguments::PropertyArguments;

    pub(crate) fn fits(arguments: &PropertyArguments) -> bool {
        arguments.layers(&["Load"]).is_ok_and(|layers| layers.has(&Property::new("mode", "")))
    }
}
