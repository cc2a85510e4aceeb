//! The command `check`.

use clap::ValueEnum;
use console::style;
use systole_core::{Context, Error, Result};
use systole_video::settings::VideoJob;

use super::arguments::{DateArguments, PropertyArguments};
use super::terminal::Terminal;
use super::{collect, heartbeats, host, rcse, serve, sql, tables, taxi};

/// The commands whose settings can be checked.
#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Checked {
    Sort,
    Stats,
    Backfill,
    Collect,
    Sql,
    Taxi,
    Rcse,
    Load,
    Serve,
}

/// Checks the settings for `command`, or for the one that they fit.
pub(super) fn run(
    terminal: &Terminal,
    command: Option<Checked>,
    properties: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    if let Some(hosted) = (command.is_none() && !dates.any()).then(|| properties.hosted().ok()).flatten() {
        return serve::check(terminal, hosted);
    }
    let layers = || properties.layers(systole_batch::taxi::settings::TABLE.default_groups);
    let fits_taxi = || layers().is_ok_and(|layers| systole_batch::taxi::settings::fits(&layers));
    let fits_sql = || properties.layers(&[]).is_ok_and(|layers| sql::table_for(&layers).is_some());
    let command = command.or_else(|| fits_sql().then_some(Checked::Sql));
    let command = command.or_else(|| collect::fits(properties).then_some(Checked::Collect));
    let command = command.or_else(|| tables::fits(properties).then_some(Checked::Load));
    let job = match command.or_else(|| fits_taxi().then_some(Checked::Taxi)) {
        Some(Checked::Sql) if dates.any() => return Err(Error::settings("`sql` takes no -s, -e or -t")),
        Some(Checked::Sql) => return sql::check(terminal, properties),
        Some(Checked::Taxi) if dates.any() => {
            return Err(Error::settings("`taxi` takes no -s, -e or -t; set `date` and `days`"));
        }
        Some(Checked::Taxi) => return taxi::check(terminal, properties),
        Some(Checked::Rcse) if dates.any() => {
            return Err(Error::settings("`rcse` takes no -s, -e or -t; set `config.processingDate`"));
        }
        Some(Checked::Rcse) => return rcse::check(terminal, properties),
        Some(Checked::Load) if dates.any() => {
            return Err(Error::settings("`load` takes no -s, -e or -t; set `filedate`"));
        }
        Some(Checked::Load) => return tables::check(terminal, properties),
        Some(Checked::Serve) if dates.any() => return Err(Error::settings("`serve` takes no -s, -e or -t")),
        Some(Checked::Serve) => return serve::check(terminal, properties.hosted()?),
        Some(Checked::Collect) if dates.any() => return Err(Error::settings("`collect` takes no -s, -e or -t")),
        Some(Checked::Collect) => return collect::check(terminal, properties),
        Some(Checked::Sort) => Some(VideoJob::Sort),
        Some(Checked::Stats) => Some(VideoJob::Stats),
        Some(Checked::Backfill) => Some(VideoJob::Backfill),
        None => None,
    };
    heartbeats::check(terminal, job, properties, dates)
}

/// Prints a line for each place that `reach` reports on, and fails if any cannot be used.
pub(super) fn report(
    terminal: &Terminal,
    command: &str,
    reach: impl FnOnce(&Context, &mut dyn FnMut(&'static str, Result<String>) -> Result<()>) -> Result<()>,
) -> Result<()> {
    let line = |good: bool, key: &str, text: String| {
        let mark = if good { style("ok    ").green() } else { style("FAILED").red().bold() };
        terminal.print(format_args!("{mark}  {key:21}  {text}"))
    };
    line(true, "settings", format!("valid for `{command}`"))?;
    let mut failed = Vec::new();
    host::with_context(|context| {
        reach(context, &mut |key, outcome| {
            failed.extend(outcome.is_err().then_some(key));
            line(outcome.is_ok(), key, outcome.unwrap_or_else(|error| error.to_string()))
        })
    })?;
    if failed.is_empty() { Ok(()) } else { Err(Error::failed(format!("cannot use {}", failed.join(", ")))) }
}
