//! The command `sql`, in a build without that feature.

use super::arguments::PropertyArguments;
use super::pipeline::PipelineArguments;
use super::rcse::ADVICE;
use super::terminal::Terminal;
use crate::config::{Layers, Table};
use crate::engine::{Error, Result};

pub(super) fn help(_long: bool) -> String {
    format!("This command {ADVICE}.")
}

pub(super) fn table_for(_: &Layers) -> Option<&'static Table> {
    None
}

pub(super) fn run(_: &Terminal, _: &PipelineArguments) -> Result<()> {
    Err(Error::settings(format!("`sql` {ADVICE}")))
}

pub(super) fn check(_: &Terminal, _: &PropertyArguments) -> Result<()> {
    Err(Error::settings(format!("`check sql` {ADVICE}")))
}
