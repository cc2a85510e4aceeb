//! The commands that write a table: `load` and `table import`.

use std::fmt::Write;

use clap::Args;
use indicatif::HumanCount;
use systole_batch::table_load::run::{APPENDED, LoadOutcome, LoadReport, Observer};
use systole_batch::table_load::settings::{LoadSettings, TABLE};
use systole_batch::table_load::{run, settings};
use systole_config::PropertyTable;
use systole_core::{Context, Result};

use super::printer::printable;
use crate::cli::arguments::{PropertyArguments, RunArguments};
use crate::cli::summary::{self, RunSummary};
use crate::cli::terminal::Terminal;
use crate::cli::{help, host, progress};

const HELP: &str = "\
Examples:
  systole load -D sourceEndpoint=a_20240101.csv -D targetEndpoint=assets \\
    -D mode=delta -D keys=id
  systole load -f conf/load.json --dry-run";

#[derive(Args)]
#[command(after_help = help::brief(HELP), after_long_help = help::full(HELP, &TABLE))]
pub(crate) struct LoadArguments {
    #[command(flatten)]
    run: RunArguments,
    /// Show what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn load(terminal: &Terminal, arguments: &LoadArguments) -> Result<()> {
    execute(terminal, arguments, &TABLE, run::observed)
}

/// Whether the properties seem to be written for `load`.
pub(crate) fn fits(arguments: &PropertyArguments) -> bool {
    arguments.layers(TABLE.default_groups).is_ok_and(|layers| settings::fits(&layers))
}

/// Runs `work`, and prints what becomes of each snapshot as soon as that is known.
pub(super) fn execute(
    terminal: &Terminal,
    arguments: &LoadArguments,
    table: &PropertyTable,
    work: fn(&Context, &LoadSettings, Observer<'_>) -> Result<()>,
) -> Result<()> {
    let layers = arguments.run.properties.layers(table.default_groups)?;
    let mut settings = LoadSettings::read(&host::properties(table, &layers), host::cores())?;
    let file = arguments.run.summary.as_deref();
    settings.dry_run = arguments.dry_run;
    if let Some(file) = file {
        summary::check_writable(file)?;
    }
    host::allow_many_files();
    let summary = host::with_context(|context| {
        let work = || work(context, &settings, &mut |report| terminal.print(describe(report)));
        let work = || progress::during(terminal, context.metrics(), work);
        RunSummary::of(table.command, context.metrics(), None, work).finish(file)
    })?;
    let seconds = summary.elapsed.as_secs_f64();
    let place = &settings.target.place;
    let effect = match summary.count(APPENDED) {
        _ if settings.dry_run => format!("a dry run, so {place} is as it was"),
        1 => format!("1 row appended to {place}"),
        rows => format!("{} rows appended to {place}", HumanCount(rows)),
    };
    terminal.print(format_args!("{} done in {seconds:.2} s: {effect}", table.command))
}

fn describe(LoadReport { load, outcome, control, examples }: &LoadReport<'_>) -> String {
    let outcome = match outcome {
        LoadOutcome::Committed => "",
        LoadOutcome::Rerun => ": loaded before, with these figures",
        LoadOutcome::DryRun => ": this would be done",
    };
    let count = |(name, count): (&str, u64)| {
        format!("{} {}", name.trim_end_matches("_COUNT").to_lowercase(), HumanCount(count))
    };
    let counts = load.counts.named().map(count).join(", ");
    let mut text =
        format!("load {} of {}, {}{outcome}\n  {counts}", load.seq, load.filedate, printable(&load.filename));
    let mut line = |label: &str, items: &[String]| {
        if !items.is_empty() {
            let _ = write!(text, "\n  {label}: {}", printable(&items.join(", ")));
        }
    };
    let retyped = load.evolution.retyped.iter().map(|[name, old, new]| format!("{name} from {old} to {new}"));
    line(if load.seq == 1 { "columns" } else { "new columns" }, &load.evolution.added);
    line("missing columns, kept and not compared", &load.evolution.missing);
    line("changed types", &retyped.collect::<Vec<_>>());
    for (status, keys) in examples {
        line(&format!("first keys to {status}"), &keys.iter().map(|key| format!("({key})")).collect::<Vec<_>>());
    }
    line("control figures", control.as_slice());
    text
}
