//! The flags that several commands share.

use std::path::PathBuf;

use clap::Args;
use systole_config::{Layers, Property};
use systole_core::{Error, Result};
use systole_video::settings::table;
use tracing::Level;

use crate::service::settings::split_groups;

#[derive(Args)]
pub(super) struct Verbosity {
    /// Log only warnings and errors, and show no progress
    #[arg(short, long, global = true, display_order = 100, conflicts_with = "verbose")]
    quiet: bool,
    /// Log more
    #[arg(short, long, global = true, display_order = 100)]
    verbose: bool,
}

impl Verbosity {
    pub(crate) fn level(&self) -> Level {
        match (self.quiet, self.verbose) {
            (true, _) => Level::WARN,
            (_, true) => Level::DEBUG,
            _ => Level::INFO,
        }
    }
}

/// What every job takes.
#[derive(Args)]
pub(super) struct RunArguments {
    #[command(flatten)]
    pub properties: PropertyArguments,
    /// Write the run's counts to this file, as JSON
    #[arg(long, value_name = "FILE")]
    pub summary: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct PipelineArguments {
    #[command(flatten)]
    pub run: RunArguments,
    /// Read a stream to its present end, close all that is open and exit
    #[arg(long)]
    pub drain: bool,
}

/// Where the settings come from.
#[derive(Args)]
pub(super) struct PropertyArguments {
    /// Property file, in the JSON form of Managed Service for Apache Flink; may repeat
    #[arg(short = 'f', long, value_name = "FILE")]
    property_file: Vec<PathBuf>,
    /// Group to use. With several, the source comes from the first, and otherwise the last wins
    #[arg(short = 'g', long, value_name = "GROUP", requires = "property_file")]
    property_group: Vec<String>,
    /// Set a property, over the file's value
    #[arg(short = 'D', value_name = "KEY=VALUE")]
    define: Vec<String>,
}

impl PropertyArguments {
    pub(crate) fn layers(&self, default_groups: &[&str]) -> Result<Layers> {
        self.defined_over(Layers::from_files(&self.property_file, &self.property_group, default_groups)?)
    }

    /// The same, with `defaults` for what the files do not set.
    pub(crate) fn layers_or(&self, defaults: &[(&'static str, &str)]) -> Result<Layers> {
        let mut layers = Layers::from_files(&self.property_file, &self.property_group, &[])?;
        for (key, value) in defaults {
            if !layers.has(&Property::new(key, "")) {
                layers.set(key, value, "the program's default");
            }
        }
        self.defined_over(layers)
    }

    /// The layers of `rcse`. A file named `*.conf` is not read here: its path becomes the value of a property.
    #[cfg(feature = "sql")]
    pub(crate) fn rcse_layers(&self) -> Result<Layers> {
        use systole_batch::rcse::settings::table::{FILE, RCSE};
        use systole_config::escape;

        let is_hocon = |path: &PathBuf| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("conf"));
        let (hocon, json): (Vec<_>, Vec<_>) = self.property_file.iter().cloned().partition(is_hocon);
        if json.is_empty() && !self.property_group.is_empty() {
            return Err(Error::settings("-g names a group of a JSON property file; a .conf file has none"));
        }
        let mut layers = Layers::from_files(&json, &self.property_group, RCSE.default_groups)?;
        match hocon.as_slice() {
            [] => {}
            [file] => layers.set(FILE.name, &escape(&file.to_string_lossy()), "-f"),
            _ => return Err(Error::settings("-f takes one .conf file; have that one `include` the others")),
        }
        self.defined_over(layers)
    }

    /// The groups for `serve` to host, and its own settings. With no file, -D describes one job.
    pub(crate) fn hosted(&self) -> Result<(Vec<Layers>, Layers)> {
        match self.property_file.as_slice() {
            [] => split_groups(vec![self.layers(&[])?], &[], Ok),
            files => split_groups(Layers::each_group(files)?, &self.property_group, |group| self.defined_over(group)),
        }
    }

    fn defined_over(&self, mut layers: Layers) -> Result<Layers> {
        for (index, define) in self.define.iter().enumerate() {
            // The text is not quoted, since `-D es.password:secret` is an easy slip.
            let malformed = || Error::settings(format!("-D takes KEY=VALUE, but -D number {} has no `=`", index + 1));
            let (key, value) = define.split_once('=').ok_or_else(malformed)?;
            layers.set(key, value, "-D");
        }
        Ok(layers)
    }
}

/// The sorter's flags, which win over properties.
#[derive(Args, Default)]
pub(super) struct DateArguments {
    /// First session start, in UTC: 2020-02-24, 2020-02-24:13 or 2020-02-24T13:05:00
    #[arg(short, long, value_name = "DATE")]
    start_date: Option<String>,
    /// Last session start, in the same forms; all of that day or hour is included
    #[arg(short, long, value_name = "DATE")]
    end_date: Option<String>,
    /// Hours to read past the end, for sessions that run on
    #[arg(short = 't', long, value_name = "HOURS", allow_negative_numbers = true)]
    session_ttl: Option<String>,
}

impl DateArguments {
    pub(crate) fn any(&self) -> bool {
        [&self.start_date, &self.end_date, &self.session_ttl].iter().any(|flag| flag.is_some())
    }

    pub(crate) fn over(&self, mut layers: Layers) -> Result<Layers> {
        for (flag, property, value) in [
            ("--start-date", table::START_DATE, &self.start_date),
            ("--end-date", table::END_DATE, &self.end_date),
            ("--session-ttl", table::SESSION_TTL, &self.session_ttl),
        ] {
            match value {
                // An unset shell variable must not widen a run to the whole archive.
                Some(value) if value.trim().is_empty() => return Err(Error::settings(format!("{flag} is empty"))),
                Some(value) => layers.set(property.name, value, flag),
                None => {}
            }
        }
        Ok(layers)
    }
}
