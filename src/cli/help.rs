//! The examples and the lists of properties that end each command's help.

use std::fmt::Write;

use systole_config::PropertyTable;

pub(super) const MAIN: &str = "\
New here? `systole demo` needs no file and no service.
`systole COMMAND --help` has examples and every property.
Exit codes: 0 done, 1 failed, 2 wrong usage or settings.";

pub(super) const CHECK: &str = "\
Examples:
  systole check -f app.json -g Reprocess
  systole check backfill -f app.json -g Preprocess -g Reprocess -s 2020-02-24 \\
    -e 2020-02-25";

pub(super) const STATE: &str = "\
Examples:
  systole state list -f app.json -g Live
  systole state verify -D checkpointEndpoint=s3://bucket/checkpoints/live
  systole state show 7001@viewer-a -f app.json -g Live";

pub(super) const TAXI: &str = "\
Examples:
  systole taxi -f conf/taxi.json -D date=20210310
  systole taxi -D dimEndpoint=dim -D sourceEndpoint=logs \\
    -D targetEndpoint=out -D date=20210308 -D days=7";

pub(super) const SORT: &str = "\
Examples:
  systole sort -f app.json -g Preprocess -s 2020-02-24 -e 2020-02-25
  systole sort -D sourceEndpoint=s3://bucket/heartbeats \\
    -D targetEndpoint=sorted -D parallelism=16";

pub(super) const STATS: &str = "\
Examples:
  systole stats -f app.json -g Reprocess
  systole stats -f app.json -g Live \\
    -D sourceEndpoint=kafka://localhost:9092/heartbeats
  systole stats -f app.json -g Live -D sourceEndpoint=cmcd://0.0.0.0:8062
  systole stats -D sourceEndpoint=sorted -D intervalLength=1,5 \\
    -D intervalStatsEndpoint=es://localhost:9200";

pub(super) const BACKFILL: &str = "\
Examples:
  systole backfill -f app.json -g Preprocess -g Reprocess -s 2020-02-24 \\
    -e 2020-02-25
  systole backfill -D sourceEndpoint=archive -D intervalLength=1 \\
    -D intervalStatsEndpoint=out/intervals";

pub(super) const COLLECT: &str = "\
It answers a player only once the target has its reports, so any number of copies can run behind a load balancer.

Examples:
  systole collect -f conf/collect.json
  systole collect -D sourceEndpoint=cmcd://0.0.0.0:8062 \\
    -D targetEndpoint=kafka://localhost:9092/reports
  systole collect -D sourceEndpoint=cmcd://127.0.0.1:8062 \\
    -D targetEndpoint=archive";

/// The end of `-h`.
pub(super) fn brief(examples: &str) -> String {
    format!("{examples}\n\n--help also lists the properties.")
}

/// The end of `--help`.
pub(super) fn full(examples: &str, table: &PropertyTable) -> String {
    let mut text = format!("{examples}\n\nProperties, for the file or -D. Values may hold ${{ENV_VAR}}.\n");
    for section in table.sections {
        let _ = writeln!(text, "\n{}:", section.title);
        for property in section.properties {
            let default = property.default.map(|value| format!(" [default: {value}]")).unwrap_or_default();
            let aliases: String = property.aliases.iter().flat_map(|alias| [" [also: ", alias, "]"]).collect();
            let _ = writeln!(text, "  {}\n          {}{default}{aliases}", property.name, property.help);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use clap::{Command, CommandFactory};

    /// A longer one would be wrapped into two commands.
    #[test]
    fn every_example_fits_a_terminal_of_80_columns() {
        fn examples(command: &Command) -> Vec<String> {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let own = help.lines().filter(|line| line.starts_with("  ")).map(String::from);
            own.chain(command.get_subcommands().flat_map(examples)).collect()
        }
        let lines = examples(&crate::cli::commands::Arguments::command());
        assert!(lines.len() > 20);
        assert_eq!(Vec::from_iter(lines.iter().filter(|line| line.len() > 80)), [""; 0]);
    }
}
