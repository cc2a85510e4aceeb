//! The commands that need the feature `sql`, in a build without it.

use std::ffi::OsString;

use clap::Args;

use super::arguments::PropertyArguments;
use super::terminal::Terminal;
use crate::engine::{Error, Result};

pub(super) const ADVICE: &str =
    "needs the feature `sql`, which this build lacks; build it with `cargo build --release`";

/// Whatever follows the command.
#[derive(Args)]
#[command(after_help = format!("This command {ADVICE}."))]
pub(super) struct RcseArguments {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _words: Vec<OsString>,
}

pub(super) type EncodeArguments = RcseArguments;

pub(super) fn run(_: &Terminal, _: &RcseArguments) -> Result<()> {
    Err(Error::settings(format!("`rcse` {ADVICE}")))
}

pub(super) fn encode(_: &Terminal, _: &EncodeArguments) -> Result<()> {
    Err(Error::settings(format!("`encode` {ADVICE}")))
}

pub(super) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
    Err(Error::settings(format!("`check rcse` {ADVICE}")))
}

/// `cluster`.
pub(super) mod cluster {
    use super::{ADVICE, Error, RcseArguments, Result, Terminal};

    pub(in crate::cli) type ClusterArguments = RcseArguments;

    pub(in crate::cli) fn run(_: &Terminal, _: &ClusterArguments) -> Result<()> {
        Err(Error::settings(format!("`cluster` {ADVICE}")))
    }
}

/// `load` and `table`.
pub(super) mod tables {
    use super::{ADVICE, Error, PropertyArguments, RcseArguments, Result, Terminal};
    use crate::config::Property;

    pub(in crate::cli) type LoadArguments = RcseArguments;
    pub(in crate::cli) type TableArguments = RcseArguments;

    pub(in crate::cli) fn load(_: &Terminal, _: &LoadArguments) -> Result<()> {
        Err(Error::settings(format!("`load` {ADVICE}")))
    }

    pub(in crate::cli) fn table(_: &Terminal, _: &TableArguments) -> Result<()> {
        Err(Error::settings(format!("`table` {ADVICE}")))
    }

    pub(in crate::cli) fn fits(arguments: &PropertyArguments) -> bool {
        arguments.layers(&["Load"]).is_ok_and(|layers| layers.has(&Property::new("mode", "")))
    }

    pub(in crate::cli) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
        Err(Error::settings(format!("`check load` {ADVICE}")))
    }
}
