//! The command `demo`: makes a sample archive, backfills it and shows the figures.

mod figures;
mod folder;
mod picture;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use clap::Args;
use console::style;
use indicatif::HumanCount;

use super::terminal::Terminal;
use super::{heartbeats, host};
use crate::engine::{Error, Result};
use crate::jobs::heartbeats::sample::Sample;
use figures::Figures;
use folder::Folder;

/// 2025-03-14 19:00 UTC.
const EVENING: i64 = 1_741_978_800_000;

/// The sample is made in memory, at some 20 kB a session.
const MAX_SESSIONS: i64 = 50_000;

#[derive(Args)]
pub(super) struct DemoArguments {
    /// Where the sample and its results go: a new or empty folder, or that of an earlier demo
    #[arg(long, value_name = "DIR", default_value = "systole-demo")]
    dir: PathBuf,
    /// How many viewing sessions the sample has
    #[arg(long, value_name = "N", default_value_t = 3000, value_parser = clap::value_parser!(u32).range(10..=MAX_SESSIONS))]
    sessions: u32,
}

pub(super) fn run(terminal: &Terminal, arguments: &DemoArguments) -> Result<()> {
    let folder = Folder::claim(&arguments.dir)?;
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
        let sample = Sample { seed: 1, sessions: arguments.sessions, start: EVENING };
        folder.write_archive(&sample.arrivals())?;
        let (sessions, archive) = (HumanCount(sample.sessions.into()), folder.path(folder::ARCHIVE));
        terminal.print(format_args!("Made up an evening of {sessions} viewing sessions in {archive}."))?;
        terminal.print("As in a real archive, some heartbeats are late, doubled or broken.\n")?;
        heartbeats::backfill(terminal, context, &properties)
    })?;
    terminal.print(format_args!("{summary}\n"))?;

    let figures = Figures::new(&folder.read_documents()?, picture::COLUMNS)
        .ok_or_else(|| Error::failed(format!("no documents in {}", folder.path(folder::INTERVALS))))?;
    terminal.print(picture::draw(&figures))?;
    let program = std::env::args_os().next().unwrap_or_else(|| "systole".into());
    terminal.print(format_args!(
        "The documents behind this picture are JSON lines in {}.\n\
         docs/heartbeats.md explains their fields.\n\
         To make them again, or from an archive of your own:\n\n{}",
        style(folder.path(folder::INTERVALS)).bold(),
        command(&program.to_string_lossy(), &properties)
    ))
}

/// The shell command for a backfill with these properties.
fn command(program: &str, properties: &[(&str, &str)]) -> String {
    let define = |(key, value): &(&str, &str)| {
        format!(" \\\n    -D {}", quoted(&format!("{key}={}", value.replace("${", "$${"))))
    };
    format!("  {} backfill{}", quoted(program), properties.iter().map(define).collect::<String>())
}

fn quoted(word: &str) -> String {
    if word.chars().all(|letter| letter.is_ascii_alphanumeric() || "=/._-".contains(letter)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
