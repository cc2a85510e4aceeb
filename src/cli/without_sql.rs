//! The commands that need the feature `sql`, in a build without it.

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

fn refuse(command: &str) -> Result<()> {
    Err(Error::settings(format!("`{command}` {ADVICE}")))
}

pub(super) mod cluster {
    use systole_core::Result;

    use crate::cli::terminal::Terminal;
    use crate::cli::without_sql::{IgnoredArguments, refuse};

    pub(crate) type ClusterArguments = IgnoredArguments;

    pub(crate) fn run(_: &Terminal, _: &IgnoredArguments) -> Result<()> {
        refuse("cluster")
    }
}

pub(super) mod rcse {
    use systole_core::Result;

    use crate::cli::arguments::PropertyArguments;
    use crate::cli::terminal::Terminal;
    use crate::cli::without_sql::{IgnoredArguments, refuse};

    pub(crate) type RcseArguments = IgnoredArguments;
    pub(crate) type EncodeArguments = IgnoredArguments;

    pub(crate) fn run(_: &Terminal, _: &IgnoredArguments) -> Result<()> {
        refuse("rcse")
    }

    pub(crate) fn encode(_: &Terminal, _: &IgnoredArguments) -> Result<()> {
        refuse("encode")
    }

    pub(crate) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check rcse")
    }
}

pub(super) mod sql {
    use systole_config::{Layers, PropertyTable};
    use systole_core::Result;

    use crate::cli::arguments::PropertyArguments;
    use crate::cli::pipeline::PipelineArguments;
    use crate::cli::terminal::Terminal;
    use crate::cli::without_sql::{ADVICE, refuse};

    pub(crate) fn help(_long: bool) -> String {
        format!("This command {ADVICE}.")
    }

    pub(crate) fn table_for(_: &Layers) -> Option<&'static PropertyTable> {
        None
    }

    pub(crate) fn run(_: &Terminal, _: &PipelineArguments) -> Result<()> {
        refuse("sql")
    }

    pub(crate) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check sql")
    }

    pub(crate) fn resend(_: &Terminal, _: &PropertyArguments, _redirect: bool) -> Result<()> {
        refuse("resend")
    }
}

pub(super) mod tables {
    use systole_config::Property;
    use systole_core::Result;

    use crate::cli::arguments::PropertyArguments;
    use crate::cli::terminal::Terminal;
    use crate::cli::without_sql::{IgnoredArguments, refuse};

    pub(crate) type LoadArguments = IgnoredArguments;
    pub(crate) type TableArguments = IgnoredArguments;

    pub(crate) fn load(_: &Terminal, _: &IgnoredArguments) -> Result<()> {
        refuse("load")
    }

    pub(crate) fn table(_: &Terminal, _: &IgnoredArguments) -> Result<()> {
        refuse("table")
    }

    pub(crate) fn fits(arguments: &PropertyArguments) -> bool {
        arguments.layers(&["Load"]).is_ok_and(|layers| layers.has(&Property::new("mode", "")))
    }

    pub(crate) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check load")
    }
}
