//! A table's columns, and how a snapshot changes them.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::kind::ColumnType;

pub(super) const FILEDATE: &str = "filedate";
pub(super) const TIMESTAMP: &str = "timestamp";
pub(super) const HASH: &str = "hash_id";
pub(super) const STATUS: &str = "transaction_status";
pub(super) const LOADED_AT: &str = "registry_state";
pub(super) const LOAD_SEQ: &str = "load_seq";

/// The columns that follow the business columns in every file.
pub(super) const AUDIT: [(&str, ColumnType); 10] = [
    (FILEDATE, ColumnType::Long),
    ("filename", ColumnType::String),
    ("fileip", ColumnType::String),
    ("sourceid", ColumnType::String),
    ("datasetname", ColumnType::String),
    (TIMESTAMP, ColumnType::Long),
    (HASH, ColumnType::String),
    (STATUS, ColumnType::String),
    (LOADED_AT, ColumnType::String),
    (LOAD_SEQ, ColumnType::Long),
];

/// The audit columns that a source may bring.
pub(super) const FROM_SOURCE: [&str; 6] = [FILEDATE, "filename", "fileip", "sourceid", "datasetname", TIMESTAMP];

/// The columns that are folders. A table has all three, or the first two.
pub(super) const PARTITIONS: [&str; 3] = ["year", "month", "day"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableColumn {
    pub name: String,
    pub kind: ColumnType,
}

impl TableColumn {
    pub(super) fn new(name: &str, kind: ColumnType) -> Self {
        Self { name: name.to_owned(), kind }
    }
}

/// A column of a source file. It has no type if it can hold only nulls.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SourceField {
    pub(super) name: String,
    pub(super) kind: Option<ColumnType>,
}

/// Whether the table uses this name for a column of its own.
pub(super) fn is_reserved(name: &str) -> bool {
    PARTITIONS.contains(&name) || AUDIT.iter().any(|(audit, _)| *audit == name)
}

pub(super) fn is_business(name: &str) -> bool {
    !name.is_empty() && !is_reserved(name)
}

/// The columns of a data file.
pub(super) fn with_audit(business: &[TableColumn]) -> Vec<TableColumn> {
    business.iter().cloned().chain(AUDIT.map(|(name, kind)| TableColumn::new(name, kind))).collect()
}

/// Where an audit column is among `width` columns that end with them.
#[inline]
pub(super) fn audit_position(width: usize, name: &str) -> usize {
    width - AUDIT.len() + AUDIT.iter().take_while(|(audit, _)| *audit != name).count()
}

/// The name that a heading has in the table. What Spark forbids in a name becomes `_`.
pub(super) fn clean(heading: &str) -> String {
    let mut name = String::new();
    for letter in heading.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}').to_lowercase().chars() {
        match letter {
            '-' | '[' | ']' | '(' | ')' => {}
            'ñ' => name.push('n'),
            'í' => name.push('i'),
            '#' => name.push_str("num"),
            ',' | ';' | '{' | '}' | '=' => name.push('_'),
            _ if letter.is_whitespace() || letter.is_control() => name.push('_'),
            _ => name.push(letter),
        }
    }
    name
}

/// How a snapshot's columns differ from the table's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evolution {
    pub added: Vec<String>,
    /// Columns that the snapshot lacks. They stay in the table, and are not compared.
    pub missing: Vec<String>,
    /// Name, old type and new type.
    pub retyped: Vec<[String; 3]>,
}

/// The business columns after a snapshot with these fields, of which several may have one name.
pub(super) fn evolve<'a>(
    table: &[TableColumn],
    fields: impl Iterator<Item = &'a SourceField>,
) -> (Vec<TableColumn>, Evolution) {
    let mut kinds: HashMap<&str, Option<ColumnType>> =
        table.iter().map(|it| (it.name.as_str(), Some(it.kind))).collect();
    let mut present = HashSet::new();
    let mut evolution = Evolution::default();
    for SourceField { name, kind } in fields.filter(|field| is_business(&field.name)) {
        let known = kinds.entry(name).or_insert_with(|| {
            evolution.added.push(name.clone());
            None
        });
        *known = known.iter().chain(kind).copied().reduce(ColumnType::merge);
        present.insert(name);
    }
    let names = table.iter().map(|column| &column.name).chain(&evolution.added);
    let columns: Vec<_> =
        names.map(|name| TableColumn::new(name, kinds[name.as_str()].unwrap_or(ColumnType::String))).collect();
    for (old, new) in table.iter().zip(&columns) {
        if !present.contains(&old.name) {
            evolution.missing.push(old.name.clone());
        } else if old.kind != new.kind {
            evolution.retyped.push([old.name.clone(), old.kind.to_string(), new.kind.to_string()]);
        }
    }
    (columns, evolution)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_are_cleaned_alike_in_any_case() {
        let headings = [" Owner Name ", "Año", "AÑO", "PAÍS", "# Serie", "[Co-de] (x)", "Price, net", "a\nb"];
        let names = ["owner_name", "ano", "ano", "pais", "num_serie", "code_x", "price__net", "a_b"];
        assert_eq!(headings.map(clean), names);
        assert_eq!(names.map(clean), names);
    }

    #[test]
    fn columns_are_added_kept_and_widened() {
        let table = [
            ("a", ColumnType::Int),
            ("b", ColumnType::Long),
            ("c", ColumnType::Float),
            ("d", ColumnType::Date),
            ("e", ColumnType::Int),
        ];
        let fields = [
            ("z", None),
            ("e", None),
            ("c", Some(ColumnType::Int)),
            ("b", Some(ColumnType::Int)),
            ("a", Some(ColumnType::Long)),
        ];
        let fields = fields.map(|(name, kind)| SourceField { name: name.into(), kind });
        let (columns, evolution) = evolve(&table.map(|(name, kind)| TableColumn::new(name, kind)), fields.iter());
        let columns: Vec<_> = columns.iter().map(|column| format!("{} {}", column.name, column.kind)).collect();
        assert_eq!(columns, ["a long", "b long", "c string", "d date", "e integer", "z string"]);
        assert_eq!((evolution.added, evolution.missing), (vec!["z".to_owned()], vec!["d".to_owned()]));
        assert_eq!(evolution.retyped, [["a", "integer", "long"], ["c", "float", "string"]]);
    }
}
