//! The statements that register a table in other engines.

use systole_core::{Context, Result};

use super::columns::{self, Column};
use super::kind::Kind;
use super::manifest;
use super::settings::Target;
use super::table::{Site, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Hive,
    Spark,
    Trino,
    /// And every other that reads a Hive metastore's table through manifests.
    Presto,
}

/// The statements for each engine. `name` is `table` or `schema.table`. For Presto it writes the
/// manifests, which every later load then keeps up to date.
pub fn statements(context: &Context, target: &Target, name: Option<&str>, engines: &[Engine]) -> Result<String> {
    let site = Site::new(context, target, &[])?;
    let table = Table::open(&site)?;
    if engines.contains(&Engine::Presto) {
        manifest::write(&site, &table.folders())?;
    }
    let own_name = site.name().to_lowercase().replace(|it: char| !it.is_ascii_alphanumeric(), "_");
    let name = name.unwrap_or(&own_name);
    let (schema, name) = name.split_once('.').unwrap_or(("default", name));
    let full_name = format!("{}.{}", identifier(schema), identifier(name));
    let stored = columns::with_audit(&table.columns);
    let partitions: Vec<_> = table.rules.partition_columns().iter().map(|name| Column::new(name, Kind::Int)).collect();
    let [hadoop_url, url] = ["s3a", "s3"].map(|scheme| manifest::url(&site.place, scheme));
    let statement = |engine: &Engine| match engine {
        Engine::Hive => format!(
            "-- Hive, with Delta Lake's Hive connector. Drop and create it again when the columns change.\n\
             CREATE EXTERNAL TABLE {full_name} {}\nSTORED BY 'io.delta.hive.DeltaStorageHandler'\nLOCATION {};",
            list(&[&stored[..], &partitions[..]].concat()),
            hive_string(&hadoop_url),
        ),
        Engine::Spark => format!(
            "-- Spark, with Delta Lake.\nCREATE TABLE {full_name} USING DELTA LOCATION {};",
            hive_string(&hadoop_url)
        ),
        Engine::Trino => {
            let [schema, name, url] = [schema, name, url.as_str()].map(|text| text.replace('\'', "''"));
            format!(
                "-- Trino, in a catalog of its Delta Lake connector that has delta.register-table-procedure.enabled.\n\
                 CALL system.register_table(schema_name => '{schema}', table_name => '{name}', table_location => '{url}');"
            )
        }
        Engine::Presto => format!(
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

fn list(columns: &[Column]) -> String {
    let line = |Column { name, kind }: &Column| {
        let kind = match kind {
            Kind::Int => "INT".into(),
            Kind::Long => "BIGINT".into(),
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
        assert_eq!(list(&[Column::new("a`b", Kind::Decimal(9, 2))]), "(\n  `a``b` DECIMAL(9,2)\n)");
        assert_eq!(hive_string(r"/it's\${x}"), r"'/it\'s\\$\u007bx}'");
    }
}
