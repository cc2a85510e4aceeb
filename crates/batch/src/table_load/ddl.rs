//! The statements that register a table in other engines.

use systole_core::{Context, Result};

use super::columns::{self, TableColumn};
use super::env::TableEnv;
use super::kind::ColumnType;
use super::manifest;
use super::settings::TableTarget;
use super::table::HistoryTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryEngine {
    Hive,
    Spark,
    Trino,
    /// Presto, and every other engine that reads a Hive metastore's table through manifests.
    Presto,
}

/// The statements for each engine. `name` is `table` or `schema.table`. For Presto it writes the
/// manifests, which every later load then keeps up to date.
pub fn statements(
    context: &Context,
    target: &TableTarget,
    name: Option<&str>,
    engines: &[QueryEngine],
) -> Result<String> {
    let env = TableEnv::new(context, target, &[])?;
    let table = HistoryTable::open(&env)?;
    if engines.contains(&QueryEngine::Presto) {
        manifest::write(&env, &table.folders())?;
    }
    let own_name = env.name().to_lowercase().replace(|it: char| !it.is_ascii_alphanumeric(), "_");
    let name = name.unwrap_or(&own_name);
    let (schema, name) = name.split_once('.').unwrap_or(("default", name));
    let full_name = format!("{}.{}", identifier(schema), identifier(name));
    let stored = columns::with_audit(&table.columns);
    let partitions: Vec<_> =
        table.rules.partition_columns().iter().map(|name| TableColumn::new(name, ColumnType::Int)).collect();
    let [hadoop_url, url] = ["s3a", "s3"].map(|scheme| manifest::url(&env.place, scheme));
    let statement = |engine: &QueryEngine| match engine {
        QueryEngine::Hive => format!(
            "-- Hive, with Delta Lake's Hive connector. Drop and create it again when the columns change.\n\
             CREATE EXTERNAL TABLE {full_name} {}\nSTORED BY 'io.delta.hive.DeltaStorageHandler'\nLOCATION {};",
            list(&[&stored[..], &partitions[..]].concat()),
            hive_string(&hadoop_url),
        ),
        QueryEngine::Spark => format!(
            "-- Spark, with Delta Lake.\nCREATE TABLE {full_name} USING DELTA LOCATION {};",
            hive_string(&hadoop_url)
        ),
        QueryEngine::Trino => {
            let [schema, name, url] = [schema, name, url.as_str()].map(|text| text.replace('\'', "''"));
            format!(
                "-- Trino, in a catalog of its Delta Lake connector that has delta.register-table-procedure.enabled.\n\
                 CALL system.register_table(schema_name => '{schema}', table_name => '{name}', table_location => '{url}');"
            )
        }
        QueryEngine::Presto => format!(
            "-- Presto or Athena, through manifests. Run this in Hive or Athena, and the last line after each load.\n\
             CREATE EXTERNAL TABLE {full_name} {}\nPARTITIONED BY {}\n\
             ROW FORMAT SERDE 'org.apache.hadoop.hive.ql.io.parquet.serde.ParquetHiveSerDe'\n\
             STORED AS INPUTFORMAT 'org.apache.hadoop.hive.ql.io.SymlinkTextInputFormat'\n\
             OUTPUTFORMAT 'org.apache.hadoop.hive.ql.io.HiveIgnoreKeyTextOutputFormat'\n\
             LOCATION {};\nMSCK REPAIR TABLE {full_name};",
            list(&stored),
            list(&partitions),
            hive_string(&format!("{url}/{}", manifest::FOLDER)),
        ),
    };
    Ok(engines.iter().map(statement).collect::<Vec<_>>().join("\n\n"))
}

fn list(columns: &[TableColumn]) -> String {
    let line = |TableColumn { name, kind }: &TableColumn| {
        let kind = match kind {
            ColumnType::Int => "INT".into(),
            ColumnType::Long => "BIGINT".into(),
            other => other.to_string().to_uppercase(),
        };
        format!("  {} {kind}", identifier(name))
    };
    format!("(\n{}\n)", columns.iter().map(line).collect::<Vec<_>>().join(",\n"))
}

fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// Hive and Spark fill in `${name}` even within quotes, so the brace is escaped too.
fn hive_string(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'").replace("${", "$\\u007b"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_paths_stay_text() {
        assert_eq!(list(&[TableColumn::new("a`b", ColumnType::Decimal(9, 2))]), "(\n  `a``b` DECIMAL(9,2)\n)");
        assert_eq!(hive_string(r"/it's\${x}"), r"'/it\'s\\$\u007bx}'");
    }
}
