//! A row of `events` as bytes: its cells in order, each with a tag. State stores this form.

use serde_json::Value;
use systole_core::binary::{Put, Reader};
use systole_pipeline::time;

use super::schema::{EventColumn, SqlType};

// No tag may be 0xff, which marks a partly late row in `state`.
const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INTEGER: u8 = 3;
const FLOAT: u8 = 4;
const TEXT: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SqlValue<'a> {
    Null,
    Boolean(bool),
    /// A time too, in ms.
    Integer(i64),
    Float(f64),
    /// UTF-8.
    Text(&'a [u8]),
}

impl<'a> SqlValue<'a> {
    pub(crate) fn text(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null, |text| Self::Text(text.as_bytes()))
    }

    pub(crate) fn integer(number: Option<i64>) -> Self {
        number.map_or(Self::Null, Self::Integer)
    }

    #[inline]
    pub(crate) fn put(self, row: &mut Vec<u8>) {
        match self {
            Self::Null => row.push(NULL),
            Self::Boolean(truth) => row.push(if truth { TRUE } else { FALSE }),
            Self::Integer(number) => {
                row.push(INTEGER);
                row.put_i64(number);
            }
            Self::Float(number) => {
                row.push(FLOAT);
                row.extend_from_slice(&number.to_le_bytes());
            }
            Self::Text(text) => {
                row.push(TEXT);
                row.put_bytes(text);
            }
        }
    }

    /// The time that it holds in a column of this kind, in any form that a JSON field may have one.
    pub(crate) fn time(self, kind: SqlType) -> Option<i64> {
        match self {
            Self::Integer(millis) if kind == SqlType::Timestamp => time::in_range(millis),
            Self::Integer(number) => time::of_integer(number),
            Self::Float(number) => time::of_float(number),
            Self::Text(text) => time::of_text(std::str::from_utf8(text).ok()?),
            Self::Null | Self::Boolean(_) => None,
        }
    }

    fn to_json(self, kind: SqlType) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Boolean(truth) => truth.into(),
            Self::Integer(millis) if kind == SqlType::Timestamp => time::shown(millis).into(),
            Self::Integer(number) => number.into(),
            Self::Float(number) => number.into(),
            Self::Text(text) => String::from_utf8_lossy(text).into(),
        }
    }
}

/// A row's cells, and then nulls without end: a column that a later release adds is null in older rows.
#[inline]
pub(super) fn cells(row: &[u8]) -> impl Iterator<Item = SqlValue<'_>> {
    let mut reader = Reader::new(row);
    std::iter::repeat_with(move || match reader.u8() {
        FALSE => SqlValue::Boolean(false),
        TRUE => SqlValue::Boolean(true),
        INTEGER => SqlValue::Integer(reader.i64()),
        FLOAT => SqlValue::Float(f64::from_bits(reader.word())),
        TEXT => SqlValue::Text(reader.bytes()),
        _ => SqlValue::Null,
    })
}

/// Appends the key that the cells of these columns form. Different cells always give a different key.
pub(super) fn put_key(row: &[u8], columns: &[usize], key: &mut Vec<u8>) {
    for (position, &column) in columns.iter().enumerate() {
        if position > 0 {
            key.push(b',');
        }
        match cells(row).nth(column).unwrap_or(SqlValue::Null) {
            SqlValue::Null => key.extend_from_slice(b"\\N"),
            SqlValue::Text(text) => {
                for &byte in text {
                    if matches!(byte, b',' | b'\\') {
                        key.push(b'\\');
                    }
                    key.push(byte);
                }
            }
            other => key.extend_from_slice(other.to_json(SqlType::Integer).to_string().as_bytes()),
        }
    }
}

/// The row as a JSON object that reads as the same row. `mark` is its first member, if it is not empty.
pub(super) fn to_json(row: &[u8], columns: &[EventColumn], mark: &str) -> String {
    let member = |(column, cell): (&EventColumn, SqlValue<'_>)| {
        (cell != SqlValue::Null).then(|| format!("{}:{}", Value::from(&*column.path), cell.to_json(column.kind)))
    };
    let mark = (!mark.is_empty()).then(|| mark.to_owned());
    let members: Vec<_> = mark.into_iter().chain(columns.iter().zip(cells(row)).filter_map(member)).collect();
    format!("{{{}}}", members.join(","))
}
