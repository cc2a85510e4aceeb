//! Shell completions and manual pages, made from the definitions of the arguments and properties.

use std::path::Path;
use std::{fs, io};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use systole_core::{Result, ResultExt};

use super::terminal::Terminal;

pub(super) const COMPLETIONS_HELP: &str = "\
Examples:
  source <(systole completions bash)
  systole completions fish > ~/.config/fish/completions/systole.fish";

pub(super) const HELP: &str = "\
Example:
  systole manual ~/.local/share/man/man1 && man systole-backfill";

pub(super) fn completions(terminal: &Terminal, mut command: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "systole", &mut script);
    terminal.print(String::from_utf8_lossy(&script).trim_end())
}

/// Writes `systole.1`, and a page for each command.
pub(super) fn pages(terminal: &Terminal, command: Command, folder: &Path) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let written = fs::create_dir_all(folder).and_then(|()| write_pages(&command, folder));
    let count = written.context(format_args!("cannot write to {}", folder.display()))?;
    terminal.print(format_args!("{count} pages are in {}", folder.display()))
}

/// Writes the pages of a command and its subcommands, and gives their number.
fn write_pages(command: &Command, folder: &Path) -> io::Result<usize> {
    let page = Man::new(command.clone()).source(concat!("systole ", env!("CARGO_PKG_VERSION")));
    let mut roff = Vec::new();
    page.render(&mut roff)?;
    // What ends the help is laid out in lines, which would be run together.
    let roff = String::from_utf8_lossy(&roff).replace("\n.SH EXTRA\n", "\n.SH USAGE\n.nf\n");
    fs::write(folder.join(page.get_filename()), roff)?;
    command.get_subcommands().try_fold(1, |count, inner| Ok(count + write_pages(inner, folder)?))
}
