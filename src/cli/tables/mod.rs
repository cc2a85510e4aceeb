//! The commands `load` and `table`.

mod load;
mod printer;

use std::io::{self, BufWriter, IsTerminal};

use clap::{Args, Subcommand, ValueEnum};
pub(super) use load::{LoadArguments, fits, load};
use printer::{OutputFormat, Printer};
use systole_batch::table_load::ddl::QueryEngine;
use systole_batch::table_load::query::{ResultSink, TableQuery};
use systole_batch::table_load::settings::{IMPORT, QUERY, TARGET, TableTarget};
use systole_batch::table_load::{FileDate, ddl, query, repair, run};
use systole_config::escape;
use systole_core::{Context, Result};

use super::arguments::PropertyArguments;
use super::terminal::Terminal;
use super::{help, host, progress};

const TABLE_HELP: &str = "\
Examples:
  systole table current out/assets --as-of 20240102
  systole table history out/assets --key S1,T2
  systole table loads -f conf/load.json --format jsonl
  systole table ddl s3://bucket/tables/assets --name finance.assets \\
    --engine trino";

const IMPORT_HELP: &str = "\
Example:
  systole table import -D sourceEndpoint=old -D targetEndpoint=assets \\
    -D mode=delta -D keys=site,tag";

#[derive(Args)]
#[command(after_help = TABLE_HELP)]
pub(super) struct TableArguments {
    #[command(subcommand)]
    command: TableCommand,
}

#[derive(Subcommand)]
enum TableCommand {
    /// Print the live records; of a table in full mode, the latest snapshot
    Current(RowArguments),
    /// Print every version of every record
    History(RowArguments),
    /// Print the control figures of every load
    Loads {
        #[command(flatten)]
        table: TableSelection,
        #[command(flatten)]
        output: OutputArguments,
    },
    /// Print the statements that register the table in other engines
    Ddl {
        #[command(flatten)]
        table: TableSelection,
        /// Its name there, as TABLE or SCHEMA.TABLE [default: that of its folder]
        #[arg(long)]
        name: Option<String>,
        /// Only for this engine; may repeat
        #[arg(long, value_enum, value_delimiter = ',', default_value = "hive,spark,trino")]
        engine: Vec<EngineName>,
    },
    /// Restore the loads whose commits another engine has overwritten
    Repair {
        #[command(flatten)]
        table: TableSelection,
        /// Restore nothing, and let loads go on from the table as it is
        #[arg(long)]
        accept_loss: bool,
    },
    /// Make a new table of the Avro history that the Spark job left
    #[command(after_help = help::brief(IMPORT_HELP), after_long_help = help::full(IMPORT_HELP, &IMPORT))]
    Import(LoadArguments),
}

#[derive(Clone, Copy, ValueEnum)]
enum EngineName {
    Hive,
    Spark,
    Trino,
    /// Or Athena. This also writes the manifests that they read
    Presto,
}

/// The table that a command is about.
#[derive(Args)]
struct TableSelection {
    /// Folder of the table [default: `targetEndpoint`]
    #[arg(value_name = "TABLE")]
    place: Option<String>,
    #[command(flatten)]
    properties: PropertyArguments,
}

#[derive(Args)]
struct OutputArguments {
    /// Form of the output [default: table on a terminal, and else csv]
    #[arg(long, value_enum)]
    format: Option<OutputFormat>,
}

#[derive(Args)]
struct RowArguments {
    #[command(flatten)]
    table: TableSelection,
    /// Leave out the loads of later dates
    #[arg(long, value_name = "yyyyMMdd")]
    as_of: Option<FileDate>,
    /// Only this record: the values of its key columns, as a line of CSV
    #[arg(long, value_name = "VALUES", allow_hyphen_values = true)]
    key: Option<String>,
    /// Add all audit columns
    #[arg(long)]
    audit: bool,
    #[command(flatten)]
    output: OutputArguments,
}

pub(super) fn table(terminal: &Terminal, arguments: &TableArguments) -> Result<()> {
    match &arguments.command {
        TableCommand::Current(arguments) => rows(terminal, arguments, false),
        TableCommand::History(arguments) => rows(terminal, arguments, true),
        TableCommand::Loads { table, output } => {
            let target = table.target()?;
            output.print(|context, sheet| query::loads(context, &target, sheet))
        }
        TableCommand::Ddl { table, name, engine } => {
            let engines = engine.iter().map(|engine| match engine {
                EngineName::Hive => QueryEngine::Hive,
                EngineName::Spark => QueryEngine::Spark,
                EngineName::Trino => QueryEngine::Trino,
                EngineName::Presto => QueryEngine::Presto,
            });
            let engines: Vec<_> = engines.collect();
            let target = table.target()?;
            terminal.print(host::with_context(|context| ddl::statements(context, &target, name.as_deref(), &engines))?)
        }
        TableCommand::Repair { table, accept_loss } => {
            let target = table.target()?;
            terminal.print(host::with_context(|context| repair::repair(context, &target, *accept_loss))?)
        }
        TableCommand::Import(arguments) => load::execute(terminal, arguments, &IMPORT, run::import),
    }
}

fn rows(terminal: &Terminal, arguments: &RowArguments, history: bool) -> Result<()> {
    let RowArguments { table, as_of, key, audit, output } = arguments;
    let target = table.target()?;
    let query = TableQuery { history, as_of: *as_of, key: key.clone(), audit: *audit };
    output.print(|context, sheet| {
        progress::during(terminal, context.metrics(), || query::select(context, &target, &query))?.give(context, sheet)
    })
}

impl TableSelection {
    fn target(&self) -> Result<TableTarget> {
        let mut layers = self.properties.layers(QUERY.default_groups)?;
        if let Some(place) = &self.place {
            layers.set(TARGET.name, &escape(place), "TABLE");
        }
        TableTarget::read(&host::properties(&QUERY, &layers), host::cores())
    }
}

impl OutputArguments {
    fn print(&self, fill: impl FnOnce(&Context, &mut dyn ResultSink) -> Result<()>) -> Result<()> {
        let format =
            self.format.unwrap_or(if io::stdout().is_terminal() { OutputFormat::Table } else { OutputFormat::Csv });
        let mut printer = Printer::new(format, BufWriter::with_capacity(1 << 16, io::stdout()));
        let outcome = host::with_context(|context| fill(context, &mut printer));
        printer.finish(outcome)
    }
}
