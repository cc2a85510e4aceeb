//! The command `check`.

use clap::ValueEnum;
use systole_core::{Error, Result};
use systole_video::settings::VideoJob;

use super::arguments::{DateArguments, PropertyArguments};
use super::terminal::Terminal;
use super::{collect, heartbeats, rcse, serve, sql, tables, taxi};

/// The commands whose settings can be checked.
#[derive(Clone, Copy, ValueEnum)]
pub(super) enum CheckedCommand {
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
    command: Option<CheckedCommand>,
    properties: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    if command.is_none()
        && !dates.any()
        && let Ok(hosted) = properties.hosted()
    {
        return serve::check(terminal, hosted);
    }
    let layers = || properties.layers(systole_batch::taxi::settings::TABLE.default_groups);
    let fits_taxi = || layers().is_ok_and(|layers| systole_batch::taxi::settings::fits(&layers));
    let fits_sql = || properties.layers(&[]).is_ok_and(|layers| sql::table_for(&layers).is_some());
    let command = command.or_else(|| fits_sql().then_some(CheckedCommand::Sql));
    let command = command.or_else(|| collect::fits(properties).then_some(CheckedCommand::Collect));
    let command = command.or_else(|| tables::fits(properties).then_some(CheckedCommand::Load));
    let job = match command.or_else(|| fits_taxi().then_some(CheckedCommand::Taxi)) {
        Some(CheckedCommand::Sql) if dates.any() => return Err(Error::settings("`sql` takes no -s, -e or -t")),
        Some(CheckedCommand::Sql) => return sql::check(terminal, properties),
        Some(CheckedCommand::Taxi) if dates.any() => {
            return Err(Error::settings("`taxi` takes no -s, -e or -t; set `date` and `days`"));
        }
        Some(CheckedCommand::Taxi) => return taxi::check(terminal, properties),
        Some(CheckedCommand::Rcse) if dates.any() => {
            return Err(Error::settings("`rcse` takes no -s, -e or -t; set `config.processingDate`"));
        }
        Some(CheckedCommand::Rcse) => return rcse::check(terminal, properties),
        Some(CheckedCommand::Load) if dates.any() => {
            return Err(Error::settings("`load` takes no -s, -e or -t; set `filedate`"));
        }
        Some(CheckedCommand::Load) => return tables::check(terminal, properties),
        Some(CheckedCommand::Serve) if dates.any() => return Err(Error::settings("`serve` takes no -s, -e or -t")),
        Some(CheckedCommand::Serve) => return serve::check(terminal, properties.hosted()?),
        Some(CheckedCommand::Collect) if dates.any() => return Err(Error::settings("`collect` takes no -s, -e or -t")),
        Some(CheckedCommand::Collect) => return collect::check(terminal, properties),
        Some(CheckedCommand::Sort) => Some(VideoJob::Sort),
        Some(CheckedCommand::Stats) => Some(VideoJob::Stats),
        Some(CheckedCommand::Backfill) => Some(VideoJob::Backfill),
        None => None,
    };
    heartbeats::check(terminal, job, properties, dates)
}
