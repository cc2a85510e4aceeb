//! The commands that need the feature `sql`, in a build without it.

use std::ffi::OsString;

use clap::Args;
use systole_core::{Error, Result};

use super::arguments::PropertyArguments;
use super::terminal::Terminal;

const ADVICE: &str = "needs the feature `sql`, which this build lacks; build it with `cargo build --release`";

/// Whatever follows the command.
#[derive(Args)]
#[command(after_help = sql::help(false))]
pub(super) struct Words {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _words: Vec<OsString>,
}

fn refuse(command: &str) -> Result<()> {
    Err(Error::settings(format!("`{command}` {ADVICE}")))
}

pub(super) mod cluster {
    use super::{Result, Terminal, Words, refuse};

    pub(in crate::cli) type ClusterArguments = Words;

    pub(in crate::cli) fn run(_: &Terminal, _: &Words) -> Result<()> {
        refuse("cluster")
    }
}

pub(super) mod rcse {
    use super::{PropertyArguments, Result, Terminal, Words, refuse};

    pub(in crate::cli) type RcseArguments = Words;
    pub(in crate::cli) type EncodeArguments = Words;

    pub(in crate::cli) fn run(_: &Terminal, _: &Words) -> Result<()> {
        refuse("rcse")
    }

    pub(in crate::cli) fn encode(_: &Terminal, _: &Words) -> Result<()> {
        refuse("encode")
    }

    pub(in crate::cli) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check rcse")
    }
}

pub(super) mod sql {
    use systole_config::{Layers, PropertyTable};

    use super::{ADVICE, PropertyArguments, Result, Terminal, refuse};
    use crate::cli::pipeline::PipelineArguments;

    pub(in crate::cli) fn help(_long: bool) -> String {
        format!("This command {ADVICE}.")
    }

    pub(in crate::cli) fn table_for(_: &Layers) -> Option<&'static PropertyTable> {
        None
    }

    pub(in crate::cli) fn run(_: &Terminal, _: &PipelineArguments) -> Result<()> {
        refuse("sql")
    }

    pub(in crate::cli) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check sql")
    }

    pub(in crate::cli) fn resend(_: &Terminal, _: &PropertyArguments, _redirect: bool) -> Result<()> {
        refuse("resend")
    }
}

pub(super) mod tables {
    use systole_config::Property;

    use super::{PropertyArguments, Result, Terminal, Words, refuse};

    pub(in crate::cli) type LoadArguments = Words;
    pub(in crate::cli) type TableArguments = Words;

    pub(in crate::cli) fn load(_: &Terminal, _: &Words) -> Result<()> {
        refuse("load")
    }

    pub(in crate::cli) fn table(_: &Terminal, _: &Words) -> Result<()> {
        refuse("table")
    }

    pub(in crate::cli) fn fits(arguments: &PropertyArguments) -> bool {
        arguments.layers(&["Load"]).is_ok_and(|layers| layers.has(&Property::new("mode", "")))
    }

    pub(in crate::cli) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        refuse("check load")
    }
}
