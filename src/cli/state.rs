//! The command `state`.

use clap::Subcommand;
use console::{Alignment, measure_text_width, pad_str};
use indicatif::{DecimalBytes, HumanCount};
use systole_core::{Error, Result};
use systole_state::checkpoint::CheckpointSummary;
use systole_video::settings::{CheckpointSettings, VideoJob};
use systole_video::state;

use super::arguments::PropertyArguments;
use super::terminal::Terminal;
use super::{host, sql};

#[derive(Subcommand)]
pub(super) enum StateCommand {
    /// List the checkpoints, and the settings that they depend on
    List(PropertyArguments),
    /// Read every checkpoint in full, and fail if one is damaged
    Verify(PropertyArguments),
    /// Print one session as JSON, as the newest checkpoint has it
    Show {
        /// The session's `sid` and `vid`, or a player's `session_id`
        #[arg(value_name = "SID@VID")]
        key: String,
        #[command(flatten)]
        properties: PropertyArguments,
    },
}

pub(super) fn run(terminal: &Terminal, command: &StateCommand) -> Result<()> {
    let (StateCommand::List(properties) | StateCommand::Verify(properties) | StateCommand::Show { properties, .. }) =
        command;
    let layers = properties.layers(VideoJob::Stats.table().default_groups)?;
    let table = sql::table_for(&layers).unwrap_or(VideoJob::Stats.table());
    let stored = CheckpointSettings::read(&host::properties(table, &layers))?;
    host::with_context(|context| match command {
        StateCommand::List(_) => print(terminal, &state::list(context, &stored, false)?, "newest", "older"),
        StateCommand::Verify(_) => {
            print(terminal, &state::list(context, &stored, true)?, "newest, sound", "older, sound")
        }
        StateCommand::Show { key, .. } => {
            state::session(context, &stored, key)?.iter().try_for_each(|it| terminal.print(format_args!("{it:#}")))
        }
    })
}

/// Fails, after printing, if any is damaged.
fn print(terminal: &Terminal, checkpoints: &[CheckpointSummary], newest: &str, older: &str) -> Result<()> {
    let head = ["UNIT", "NUMBER", "TAKEN", "WATERMARK", "OPEN", "KEYS", "SIZE", "FILES", "STATUS"].map(String::from);
    let row = |it: &CheckpointSummary| {
        [
            it.unit.clone(),
            it.number.to_string(),
            time(it.taken_at),
            time(it.watermark),
            HumanCount(it.open_keys).to_string(),
            HumanCount(it.keys).to_string(),
            DecimalBytes(it.bytes).to_string(),
            it.staged.to_string(),
            match (&it.damage, it.newest) {
                (Some(_), _) => "DAMAGED",
                (None, true) => newest,
                (None, false) => older,
            }
            .to_owned(),
        ]
    };
    terminal.print(table(&[head].into_iter().chain(checkpoints.iter().map(row)).collect::<Vec<_>>()))?;
    if let Some(latest) = checkpoints.iter().filter(|it| !it.settings.is_empty()).max_by_key(|it| it.taken_at) {
        let settings: Vec<_> = latest.settings.iter().map(|(key, value)| [format!("  {key}"), value.clone()]).collect();
        terminal.print(format_args!("\nA restart must keep:\n{}", table(&settings)))?;
    }
    let damaged = checkpoints.iter().filter_map(|it| Some(format!("{}: {}", it.location, it.damage.as_ref()?)));
    let damaged: Vec<_> = damaged.collect();
    if damaged.is_empty() { Ok(()) } else { Err(Error::failed(format!("cannot use {}", damaged.join("; nor ")))) }
}

fn time(millis: Option<i64>) -> String {
    let time = millis.and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    time.map_or_else(|| "-".into(), |time| format!("{time:.0}"))
}

fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let widths: [_; N] =
        std::array::from_fn(|column| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| pad_str(cell, width, Alignment::Left, None));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
