//! A JSON object as one row.

use systole_codec::framing::json::{Scan, Scanner, Value, utf8};
use systole_codec::framing::unknown::is_unknown_text;
use systole_core::Rejection;
use systole_pipeline::time;

use super::row::SqlValue;
use super::schema::{EventColumn, SqlType};

/// A column's value, and its text.
type FoundValue<'a> = Option<(Value<'a>, &'a [u8])>;

/// Appends the row. A member that is missing is null, and one that is not declared is passed over.
pub(super) fn put_row(text: &[u8], columns: &[EventColumn], row: &mut Vec<u8>) -> Result<(), Rejection> {
    let mut found = vec![None; columns.len()];
    if collect(text, b"", columns, &mut found).is_err() {
        return Err(Rejection { reason: "not_json", detail: "it is not a JSON object".into() });
    }
    for (column, found) in columns.iter().zip(found) {
        let (value, written) = found.unwrap_or((Value::Null, b""));
        put_cell(column.kind, value, written, row).ok_or_else(|| {
            let written: String = utf8(written).chars().take(80).collect();
            let detail = format!("`{}` is {written}, which is no {}", column.path, column.kind.name());
            Rejection { reason: "wrong_type", detail }
        })?;
    }
    Ok(())
}

/// Looks through an object whose members' paths begin with `prefix`.
fn collect<'a>(object: &'a [u8], prefix: &[u8], columns: &[EventColumn], found: &mut [FoundValue<'a>]) -> Scan<()> {
    Scanner::new(object, 0).object(|scanner, name| {
        let name = name.bytes();
        let is_object = scanner.peek()? == b'{';
        let start = scanner.at();
        let value = scanner.value()?;
        let written = &object[start..scanner.at()];
        let mut inner = None;
        for (column, found) in columns.iter().zip(&mut *found) {
            let path = column.path.as_bytes();
            let Some((declared, rest)) = path.strip_prefix(prefix).and_then(|own| own.split_at_checked(name.len()))
            else {
                continue;
            };
            if !declared.eq_ignore_ascii_case(&name) {
                continue;
            }
            match rest {
                // A member in the declared letter case wins over one in another.
                [] if found.is_none() || *declared == *name => *found = Some((value, written)),
                [b'.', ..] if is_object && (inner.is_none() || *declared == *name) => {
                    inner = Some(&path[..=prefix.len() + name.len()]);
                }
                _ => {}
            }
        }
        inner.map_or(Ok(()), |prefix| collect(written, prefix, columns, found))
    })
}

/// Gives `None` if the value is not of this kind. Numbers may be quoted, and anything can be text.
/// In a column that is not text, a value that stands for an unknown one, such as `""` or `"NaN"`, is null.
fn put_cell(kind: SqlType, value: Value<'_>, written: &[u8], row: &mut Vec<u8>) -> Option<()> {
    let text = if let Value::Text(text) = value { text.bytes() } else { written.into() };
    let float = || utf8(&text).trim().parse::<f64>().ok().filter(|number| number.is_finite());
    let whole = || float().filter(|it| it.fract() == 0.0 && it.abs() < 2f64.powi(53)).map(|it| it as i64);
    let cell = match (kind, value) {
        (_, Value::Null) => Some(SqlValue::Null),
        (SqlType::Text, _) => Some(SqlValue::Text(&text)),
        (SqlType::Integer, _) => utf8(&text).trim().parse().ok().or_else(whole).map(SqlValue::Integer),
        (SqlType::Float, _) => float().map(SqlValue::Float),
        (SqlType::Boolean, _) => flag(utf8(&text).trim()).map(SqlValue::Boolean),
        (SqlType::Timestamp, _) => time::of_json(value).map(SqlValue::Integer),
    };
    let unknown = || is_unknown_text(utf8(&text).trim()).then_some(SqlValue::Null);
    cell.or_else(unknown)?.put(row);
    Some(())
}

fn flag(written: &str) -> Option<bool> {
    match written {
        "1" => Some(true),
        "0" => Some(false),
        _ if written.eq_ignore_ascii_case("true") => Some(true),
        _ => written.eq_ignore_ascii_case("false").then_some(false),
    }
}
