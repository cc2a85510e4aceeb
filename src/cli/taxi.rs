//! The command `taxi`.

use super::arguments::{PropertyArguments, RunArguments};
use super::summary::{self, Summary, Written};
use super::terminal::Terminal;
use super::{check, host, progress};
use crate::config::Layers;
use crate::engine::Result;
use crate::jobs::taxi::run::{self, STAGE_1, STAGE_2, STAGE_3};
use crate::jobs::taxi::settings::{Settings, TABLE};

/// Runs the job as the command line describes it, and prints its summary.
pub(super) fn run(terminal: &Terminal, arguments: &RunArguments) -> Result<()> {
    let (settings, file) =
        (settings(&arguments.properties.layers(TABLE.default_groups)?)?, arguments.summary.as_deref());
    file.map(summary::check_writable).transpose()?;
    let stages = [("events", "accepted", STAGE_1), ("groups", "groups", STAGE_2), ("totals", "totals", STAGE_3)];
    let written = |(what, counter, name)| Written { what, counter, place: settings.target.join(name).to_string() };
    terminal.print(host::with_context(|context| {
        let work = || progress::during(terminal, context.metrics(), || run::run(context, &settings));
        let summary = Summary::of(TABLE.command, context.metrics(), &settings.dead_letters, work);
        Summary { outputs: stages.map(written).into(), ..summary }.finish(file)
    })?)
}

/// Prints a line for each folder, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, arguments: &PropertyArguments) -> Result<()> {
    let settings = settings(&arguments.layers(TABLE.default_groups)?)?;
    check::report(terminal, TABLE.command, |context, report| run::check(context, &settings, report))
}

fn settings(layers: &Layers) -> Result<Settings> {
    Settings::read(&host::properties(&TABLE, layers), host::cores())
}
