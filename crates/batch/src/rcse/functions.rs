//! The functions that the queries call. Each is plain data, so that it can be sent to a cluster.

use datafusion::logical_expr::ScalarUDF;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use systole_core::Result;
use systole_runtime::exchange::{decode, encode};

use super::tables::TextRow;

#[derive(Serialize, Deserialize)]
pub(super) enum Function {
    /// The value of a key, or null. It joins a large table to a small one without sorting either.
    Lookup(Vec<TextRow<2>>),
    /// The value of a key, or the key itself.
    Successor(Vec<TextRow<2>>),
    /// A line of an output file, of this many values.
    Line(usize),
}

impl Function {
    pub(crate) fn named(self, name: &str) -> Result<ScalarUDF> {
        let definition = encode(&self)?;
        let is_successor = matches!(self, Self::Successor(_));
        let function = match self {
            Self::Lookup(pairs) | Self::Successor(pairs) => {
                let values: HashMap<_, _> = pairs.into_iter().filter_map(|[key, value]| key.zip(value)).collect();
                systole_sql::text_function(name, 1, move |arguments, out| {
                    let key = arguments[0]?;
                    out.push_str(values.get(key).map(String::as_str).or(is_successor.then_some(key))?);
                    Some(())
                })
            }
            Self::Line(values) => systole_sql::text_function(name, values, |values, line| {
                write_line(values, line);
                Some(())
            }),
        };
        Ok(systole_sql::portable(function, definition))
    }
}

/// The function that a plan names and defines.
pub fn function(name: &str, definition: &[u8]) -> Option<ScalarUDF> {
    decode::<Function>(definition).and_then(|function| function.named(name)).ok()
}

/// Joins values with `|`. Each is trimmed, and quoted only if it must be.
fn write_line(values: &[Option<&str>], line: &mut String) {
    for (index, value) in values.iter().enumerate() {
        if index > 0 {
            line.push('|');
        }
        let value = value.unwrap_or_default().trim_matches(|character| character <= ' ');
        // The fold has no early exit, so that the compiler vectorises it.
        if value.bytes().fold(false, |found, byte| found | matches!(byte, b'|' | b'"' | b'\r' | b'\n')) {
            line.extend(["\"", &value.replace('\\', "\\\\").replace('"', "\\\""), "\""]);
        } else {
            line.push_str(value);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn values_are_trimmed_and_quoted_only_where_they_must_be() {
        let values = [None, Some(""), Some("\t a b\u{1}"), Some(r"a\b"), Some(r#"a\"b"#), Some("a|b"), Some("a\nb\n")];
        let mut line = String::new();
        super::write_line(&values, &mut line);
        assert_eq!(line, concat!(r#"||a b|a\b|"a\\\"b"|"a|b"|"#, "\"a\nb\""));
    }
}
