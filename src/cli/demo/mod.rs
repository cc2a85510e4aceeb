//! The command `demo`: makes a sample archive, backfills it and shows the figures. With `--live`, it runs
//! the service instead.

mod figures;
mod folder;
mod live;
mod picture;
mod player;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use clap::Args;
use console::style;
use figures::DemoFigures;
use folder::DemoFolder;
use indicatif::HumanCount;
use systole_config::{Layers, escape};
use systole_core::{Error, Result};
use systole_video::sample::SampleEvening;
use systole_video::settings::VideoJob;

use super::terminal::Terminal;
use super::{host, job};
use crate::service::task::JobCommand;

/// 2025-03-14 19:00 UTC.
const EVENING: i64 = 1_741_978_800_000;

const SESSIONS: u32 = 3000;
const LIVE_SESSIONS: u32 = 12_000;

/// The sample is made in memory, at some 20 kB a session.
const MAX_SESSIONS: i64 = 50_000;

#[derive(Args)]
pub(super) struct DemoArguments {
    /// Where the sample and its results go: a new or empty folder, or that of an earlier demo
    #[arg(long, value_name = "DIR", default_value = "systole-demo")]
    dir: PathBuf,
    /// How many viewing sessions the sample has; with --live, how many begin in an hour [default: 3000; 12000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(10..=MAX_SESSIONS))]
    sessions: Option<u32>,
    /// Run the service on a simulated audience, one of whose CDNs is about to fail, and watch it on the dashboard
    #[arg(long)]
    live: bool,
    /// The dashboard's port on 127.0.0.1; 0 takes any that is free
    #[arg(long, value_name = "PORT", default_value_t = 8081, requires = "live")]
    port: u16,
}

pub(super) fn run(terminal: &Terminal, arguments: &DemoArguments) -> Result<()> {
    let folder = DemoFolder::claim(&arguments.dir)?;
    if arguments.live {
        let sessions = arguments.sessions.unwrap_or(LIVE_SESSIONS);
        let archive = SampleEvening { seed: 1, sessions: sessions.min(SESSIONS), start: EVENING };
        return live::run(terminal, &folder, &archive, sessions, arguments.port);
    }
    let properties = [
        ("sourceEndpoint", folder.path(folder::ARCHIVE)),
        ("cdn.map.location", folder.path(folder::CDN_MAP)),
        ("intervalLength", "1".to_owned()),
        ("intervalStatsEndpoint", folder.path(folder::INTERVALS)),
        ("sessionStatsEndpoint", folder.path(folder::REPORTS)),
        ("deadLetterEndpoint", folder.path(folder::DEAD_LETTERS)),
    ];
    let properties = properties.each_ref().map(|(key, value)| (*key, value.as_str()));

    let summary = host::with_context(|context| {
        let sample = SampleEvening { seed: 1, sessions: arguments.sessions.unwrap_or(SESSIONS), start: EVENING };
        folder.write_archive(&sample.arrivals())?;
        let sessions = HumanCount(sample.sessions.into());
        let archive = folder.path(folder::ARCHIVE);
        terminal.print(format_args!("Made up an evening of {sessions} viewing sessions in {archive}."))?;
        terminal.print("As in a real archive, some heartbeats are late, doubled or broken.\n")?;
        let mut layers = Layers::default();
        for (key, value) in properties {
            layers.set(key, &escape(value), "backfill");
        }
        let task = job::read(JobCommand::Heartbeats(VideoJob::Backfill), &layers)?;
        job::execute(terminal, context, &task).finish(None)
    })?;
    terminal.print(format_args!("{summary}\n"))?;

    let figures = DemoFigures::new(&folder.read_documents()?, picture::COLUMNS)
        .ok_or_else(|| Error::failed(format!("no documents in {}", folder.path(folder::INTERVALS))))?;
    terminal.print(picture::draw(&figures))?;
    let program = std::env::args_os().next().unwrap_or_else(|| "systole".into());
    terminal.print(format_args!(
        "The documents behind this picture are JSON lines in {}.\n\
         docs/reference/heartbeats.md explains their fields.\n\
         `systole demo --live` shows such an incident on the dashboard, as it happens.\n\
         To make them again, or from an archive of your own:\n\n{}",
        style(folder.path(folder::INTERVALS)).bold(),
        command(&program.to_string_lossy(), &properties)
    ))
}

/// The shell command for a backfill with these properties.
fn command(program: &str, properties: &[(&str, &str)]) -> String {
    let define = |(key, value): &(&str, &str)| format!(" \\\n    -D {}", quoted(&format!("{key}={}", escape(value))));
    format!("  {} backfill{}", quoted(program), properties.iter().map(define).collect::<String>())
}

fn quoted(word: &str) -> String {
    if word.chars().all(|letter| letter.is_ascii_alphanumeric() || "=/._-".contains(letter)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
