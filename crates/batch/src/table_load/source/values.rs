//! Turns the Arrow values that Avro and Parquet files are decoded to into rows.
//!
//! Tables hold fingerprints and hashes of these texts, so the text of a value must never change.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Write;

use datafusion::arrow::array::{Array, ArrowPrimitiveType, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Decimal128Type, Decimal256Type, DecimalType, Field, Float16Type,
    Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, IntervalMonthDayNanoType, IntervalUnit,
    Schema, Time32MillisecondType, Time64MicrosecondType, Time64NanosecondType, TimeUnit, TimestampMicrosecondType,
    TimestampMillisecondType, TimestampNanosecondType, UInt8Type, UInt16Type, UInt32Type, UInt64Type, i256,
};
use datafusion::arrow::temporal_conversions::time64ns_to_time;
use serde_json::Value;
use systole_core::binary::Reader;

use crate::table_load::kind::{ColumnType, ValueError};
use crate::table_load::row::BREAK;
use crate::table_load::{kind, row};

/// In a field's metadata, what its bytes stand for: `uuid`, `enum` or `big-decimal`.
pub(super) const LOGICAL_TYPE: &str = "logicalType";

/// In a record's metadata, a JSON array of the names of further fields, which are always null.
pub(super) const NULL_FIELDS: &str = "nullFields";

/// The most parts of one nested value. Nulls take no room in a file, so its size is no limit.
const MAX_PARTS: usize = 1 << 22;

/// The type that such values have in a table, unless they are always null. What a table has no type for is text.
pub(super) fn kind_of(data_type: &DataType) -> Option<ColumnType> {
    Some(match data_type {
        DataType::Null => return None,
        DataType::Union(choices, _) => {
            return choices.iter().filter_map(|(_, choice)| kind_of(choice.data_type())).reduce(ColumnType::merge);
        }
        DataType::Boolean => ColumnType::Boolean,
        DataType::Int8 | DataType::Int16 | DataType::Int32 | DataType::UInt8 | DataType::UInt16 => ColumnType::Int,
        DataType::Int64 | DataType::UInt32 => ColumnType::Long,
        DataType::UInt64 => ColumnType::Decimal(20, 0),
        DataType::Float16 | DataType::Float32 => ColumnType::Float,
        DataType::Float64 => ColumnType::Double,
        DataType::Date32 => ColumnType::Date,
        DataType::Timestamp(..) => ColumnType::Timestamp,
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale)
            if *precision <= DECIMAL128_MAX_PRECISION =>
        {
            ColumnType::Decimal(*precision, *scale)
        }
        _ => ColumnType::String,
    })
}

/// Makes `row` of the record at `index`. `kinds` are the types of its columns in the table, if they are known.
pub(super) fn make_row(
    schema: &Schema,
    batch: &RecordBatch,
    index: usize,
    kinds: &[ColumnType],
    row: &mut Vec<u8>,
) -> Result<(), String> {
    row.clear();
    for (column, (field, values)) in schema.fields().iter().zip(batch.columns()).enumerate() {
        if let Some(cell) = ArrowValue::at(field, values.as_ref(), index) {
            let start = row.len();
            let written = cell.write(kinds.get(column).copied().unwrap_or(ColumnType::String), row);
            written.map_err(|cause| format!("in the column {}, {cause}", row::shown(field.name().as_bytes())))?;
            if row.len() == start {
                row.extend_from_slice(row::EMPTY);
            }
        }
        row.push(BREAK);
    }
    row.pop();
    Ok(())
}

/// The name of a column with a timestamp that is finer than the microseconds of a table.
pub(super) fn column_with_nanoseconds(batch: &RecordBatch) -> Option<&str> {
    let has_nanoseconds = |values: &dyn Array| {
        let timestamps = values.as_primitive_opt::<TimestampNanosecondType>();
        timestamps.is_some_and(|timestamps| timestamps.iter().flatten().any(|nanos| nanos % 1000 != 0))
    };
    let column = batch.columns().iter().position(|values| has_nanoseconds(values.as_ref()))?;
    Some(batch.schema_ref().field(column).name())
}

/// One value that is not null.
#[derive(Clone, Copy)]
struct ArrowValue<'a> {
    field: &'a Field,
    values: &'a dyn Array,
    index: usize,
}

impl<'a> ArrowValue<'a> {
    /// Of a union, it is the value of the branch that was chosen.
    fn at(field: &'a Field, values: &'a dyn Array, index: usize) -> Option<Self> {
        match field.data_type() {
            DataType::Null => None,
            DataType::Union(choices, _) => {
                let union = values.as_union();
                let (id, choice) = choices.iter().find(|(id, _)| *id == union.type_id(index))?;
                Self::at(choice, union.child(id).as_ref(), union.value_offset(index))
            }
            _ => values.is_valid(index).then_some(Self { field, values, index }),
        }
    }

    fn get<T: ArrowPrimitiveType>(self) -> T::Native {
        self.values.as_primitive::<T>().value(self.index)
    }

    /// Appends the text that it has in a column of the type `kind`.
    fn write(self, kind: ColumnType, out: &mut Vec<u8>) -> Result<(), ValueError> {
        let Self { field, values, index } = self;
        match field.data_type() {
            DataType::Utf8 => write_text(out, values.as_string::<i32>().value(index)),
            DataType::Boolean => write_text(out, if values.as_boolean().value(index) { "true" } else { "false" }),
            DataType::Int8 => write_integer(out, self.get::<Int8Type>()),
            DataType::Int16 => write_integer(out, self.get::<Int16Type>()),
            DataType::Int32 => write_integer(out, self.get::<Int32Type>()),
            DataType::Int64 => write_integer(out, self.get::<Int64Type>()),
            DataType::UInt8 => write_integer(out, self.get::<UInt8Type>()),
            DataType::UInt16 => write_integer(out, self.get::<UInt16Type>()),
            DataType::UInt32 => write_integer(out, self.get::<UInt32Type>()),
            DataType::UInt64 => kind.write_decimal(out, self.get::<UInt64Type>().into(), 20, 0),
            DataType::Float16 => write_single(out, self.get::<Float16Type>().to_f32(), kind),
            DataType::Float32 => write_single(out, self.get::<Float32Type>(), kind),
            DataType::Float64 => kind::write_float(out, self.get::<Float64Type>()),
            DataType::Decimal128(precision, scale) => {
                kind.write_decimal(out, self.get::<Decimal128Type>(), *precision, *scale)
            }
            DataType::Decimal256(precision, scale) => match self.get::<Decimal256Type>() {
                digits if *precision <= DECIMAL128_MAX_PRECISION => {
                    kind.write_decimal(out, digits.to_i128().unwrap_or(i128::MAX), *precision, *scale)
                }
                digits => write_text(out, &Decimal256Type::format_decimal(digits, u8::MAX, *scale)),
            },
            DataType::Date32 => kind::write_date(out, self.get::<Date32Type>().into()),
            DataType::Timestamp(TimeUnit::Millisecond, _) => {
                kind::write_timestamp(out, self.get::<TimestampMillisecondType>().saturating_mul(1000))
            }
            DataType::Timestamp(TimeUnit::Microsecond, _) => {
                kind::write_timestamp(out, self.get::<TimestampMicrosecondType>())
            }
            DataType::Timestamp(TimeUnit::Nanosecond, _) => {
                kind::write_timestamp(out, self.get::<TimestampNanosecondType>().div_euclid(1000))
            }
            DataType::Time32(TimeUnit::Millisecond) => {
                write_time(out, i64::from(self.get::<Time32MillisecondType>()) * 1_000_000)
            }
            DataType::Time64(TimeUnit::Microsecond) => {
                write_time(out, self.get::<Time64MicrosecondType>().saturating_mul(1000))
            }
            DataType::Time64(TimeUnit::Nanosecond) => write_time(out, self.get::<Time64NanosecondType>()),
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                // The parts of Avro's duration have no sign.
                let duration = self.get::<IntervalMonthDayNanoType>();
                let months = duration.months as u32;
                let days = duration.days as u32;
                let millis = duration.nanoseconds / 1_000_000;
                write_shown(out, format_args!("P{months}M{days}DT{}.{:03}S", millis / 1000, millis % 1000))
            }
            DataType::Binary => write_bytes(out, values.as_binary::<i32>().value(index), field),
            DataType::FixedSizeBinary(_) => write_bytes(out, values.as_fixed_size_binary().value(index), field),
            DataType::Dictionary(..) => {
                let symbols = values.as_dictionary::<Int32Type>();
                write_text(out, symbols.values().as_string::<i32>().value(symbols.keys().value(index) as usize))
            }
            DataType::List(_) | DataType::Map(..) | DataType::Struct(_) => {
                let mut parts = MAX_PARTS;
                write_shown(out, json(Some(self), &mut parts)?)
            }
            // Such as Parquet's INTERVAL, whose months the decoder drops.
            _ => Err("the type cannot be read; cast it to a string in the source"),
        }
    }

    fn text(self) -> Result<String, ValueError> {
        let mut text = Vec::new();
        self.write(ColumnType::String, &mut text)?;
        String::from_utf8(text).map_err(|_| NOT_UTF8)
    }
}

const NOT_UTF8: ValueError = "a string is not UTF-8";

/// A nested value of at most that many `parts`. Its keys are sorted, so that equal values have equal texts.
fn json(cell: Option<ArrowValue<'_>>, parts: &mut usize) -> Result<Value, ValueError> {
    *parts = parts.checked_sub(1).ok_or("a nested value has over 4 million parts, which is the limit")?;
    let Some(cell @ ArrowValue { field, values, index }) = cell else { return Ok(Value::Null) };
    let items = |offsets: &[i32]| offsets[index] as usize..offsets[index + 1] as usize;
    let mut members = BTreeMap::new();
    match field.data_type() {
        DataType::List(item) => {
            let list = values.as_list::<i32>();
            return items(list.value_offsets())
                .map(|at| json(ArrowValue::at(item, list.values(), at), parts))
                .collect();
        }
        DataType::Map(entry, _) => {
            let map = values.as_map();
            let DataType::Struct(pair) = entry.data_type() else { return Err("a map has no keys") };
            for at in items(map.value_offsets()) {
                let key = ArrowValue::at(&pair[0], map.keys(), at).ok_or("the key of a map is null")?;
                members.insert(key.text()?, json(ArrowValue::at(&pair[1], map.values(), at), parts)?);
            }
        }
        DataType::Struct(fields) => {
            for (field, values) in fields.iter().zip(values.as_struct().columns()) {
                members.insert(field.name().clone(), json(ArrowValue::at(field, values, index), parts)?);
            }
            if let Some(names) = field.metadata().get(NULL_FIELDS) {
                let names: Vec<String> = serde_json::from_str(names).unwrap_or_default();
                members.extend(names.into_iter().map(|name| (name, Value::Null)));
            }
        }
        plain if plain.is_integer() || plain.is_floating() || *plain == DataType::Boolean => {
            // JSON has no numbers for NaN and infinity.
            let text = cell.text()?;
            return Ok(text.parse().unwrap_or(Value::String(text)));
        }
        _ => return cell.text().map(Value::String),
    }
    Ok(members.into_iter().collect())
}

fn write_text(out: &mut Vec<u8>, text: &str) -> Result<(), ValueError> {
    out.extend_from_slice(text.as_bytes());
    Ok(())
}

fn write_shown(out: &mut Vec<u8>, value: impl Display) -> Result<(), ValueError> {
    write!(out, "{value}").map_err(|_| "out of memory")
}

fn write_integer(out: &mut Vec<u8>, value: impl itoa::Integer) -> Result<(), ValueError> {
    write_text(out, itoa::Buffer::new().format(value))
}

fn write_single(out: &mut Vec<u8>, value: f32, kind: ColumnType) -> Result<(), ValueError> {
    if kind == ColumnType::Double { kind::write_float(out, f64::from(value)) } else { kind::write_float(out, value) }
}

fn write_time(out: &mut Vec<u8>, nanos: i64) -> Result<(), ValueError> {
    let time = (0..86_400_000_000_000).contains(&nanos).then(|| time64ns_to_time(nanos)).flatten();
    write_shown(out, time.ok_or("a time is outside the day")?)
}

fn write_bytes(out: &mut Vec<u8>, bytes: &[u8], field: &Field) -> Result<(), ValueError> {
    let logical_type = field.metadata().get(LOGICAL_TYPE).map(String::as_str);
    match logical_type {
        Some("enum") => return write_text(out, str::from_utf8(bytes).map_err(|_| NOT_UTF8)?),
        Some("big-decimal") => return write_big_decimal(out, bytes),
        _ => {}
    }
    for (at, byte) in bytes.iter().enumerate() {
        if logical_type == Some("uuid") && [4, 6, 8, 10].contains(&at) {
            out.push(b'-');
        }
        out.extend(row::hex(*byte));
    }
    Ok(())
}

/// Each value has its digits, as Avro's bytes in two's complement, and then its own scale.
fn write_big_decimal(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), ValueError> {
    let mut reader = Reader::new(bytes);
    let length = reader.i64() as usize;
    let stored = reader.take(length);
    let scale = i32::try_from(reader.i64()).ok().filter(|_| !reader.overran() && reader.is_empty());
    let scale = scale.ok_or("a big-decimal is damaged")?;
    let mut padded = [if stored.first().is_some_and(|first| *first >= 0x80) { 0xff } else { 0 }; 32];
    let start = padded.len().checked_sub(stored.len()).ok_or("a big-decimal has over 76 digits, which is the limit")?;
    padded[start..].copy_from_slice(stored);
    let digits = i256::from_be_bytes(padded);
    match i8::try_from(scale) {
        Ok(scale @ 0..) => write_text(out, &Decimal256Type::format_decimal(digits, u8::MAX, scale)),
        _ => write_shown(out, format_args!("{digits}E{}", -i64::from(scale))),
    }
}
