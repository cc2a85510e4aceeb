//! The command `check`.

use systole_batch::taxi;
use systole_config::{Layers, Properties};
use systole_core::{Error, Result};
use systole_video::collect;
use systole_video::settings::VideoJob;

use super::arguments::{DateArguments, PropertyArguments};
use super::report::print_check;
use super::terminal::Terminal;
use super::{host, job, serve, sql, tables};
use crate::service::task::JobCommand;

/// The commands whose settings can be checked.
pub(super) const COMMANDS: [&str; 9] = ["sort", "stats", "backfill", "collect", "sql", "taxi", "rcse", "load", "serve"];

/// Checks the settings for `command`, or for the one that they fit.
pub(super) fn run(
    terminal: &Terminal,
    command: Option<&str>,
    properties: &PropertyArguments,
    dates: &DateArguments,
) -> Result<()> {
    if command.is_none()
        && !dates.any()
        && let Ok(hosted) = properties.hosted()
    {
        return serve::check(terminal, hosted);
    }
    let task = match command.or_else(|| fitting(properties)) {
        None => {
            let layers = dates.over(properties.layers(VideoJob::Backfill.table().default_groups)?)?;
            job::read(JobCommand::Heartbeats(VideoJob::fitting(&layers)), &layers)?
        }
        Some(name) if dates.any() && !["sort", "stats", "backfill"].contains(&name) => return Err(no_dates(name)),
        Some("serve") => return serve::check(terminal, properties.hosted()?),
        #[cfg(not(feature = "sql"))]
        Some(name @ ("sql" | "rcse" | "load")) => return super::without_sql::refuse(&format!("check {name}")),
        Some(name) => job::task(name.parse().map_err(Error::settings)?, properties, dates)?,
    };
    print_check(terminal, task.name, task.check)
}

/// The command that the settings seem to be written for, unless it is one that works on heartbeats.
fn fitting(properties: &PropertyArguments) -> Option<&'static str> {
    let fits = |groups, test: fn(&Layers) -> bool| properties.layers(groups).is_ok_and(|layers| test(&layers));
    let fits_collect = |layers: &Layers| collect::fits(layers, &Properties::new(layers, &host::environment));
    if fits(&[], |layers| sql::table_for(layers).is_some()) {
        Some("sql")
    } else if fits(collect::TABLE.default_groups, fits_collect) {
        Some("collect")
    } else if tables::fits(properties) {
        Some("load")
    } else {
        fits(taxi::settings::TABLE.default_groups, taxi::settings::fits).then_some("taxi")
    }
}

fn no_dates(command: &str) -> Error {
    let advice = match command {
        "taxi" => "; set `date` and `days`",
        "rcse" => "; set `config.processingDate`",
        "load" => "; set `filedate`",
        _ => "",
    };
    Error::settings(format!("`{command}` takes no -s, -e or -t{advice}"))
}
