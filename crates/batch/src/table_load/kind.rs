//! The types of columns, and the one text that each value has.
//!
//! Values are compared and hashed as that text, and read back from it without loss.

use std::fmt;
use std::io::Write;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, StringArray, StringBuilder};
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Decimal128Type, DecimalType, Float32Type, Float64Type, TimeUnit,
    TimestampMicrosecondType,
};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::temporal_conversions::{date32_to_datetime, timestamp_us_to_datetime};
use serde::{Deserialize, Serialize};
use systole_sql::cast;

/// Days since 1970 of the years 1 to 9999.
const DAYS: std::ops::RangeInclusive<i64> = -719_162..=2_932_896;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    String,
    Int,
    Long,
    Float,
    Double,
    Boolean,
    Date,
    /// Microseconds, in UTC.
    Timestamp,
    /// Precision and scale.
    Decimal(u8, i8),
}

const NAMES: [(ColumnType, &str); 8] = [
    (ColumnType::String, "string"),
    (ColumnType::Int, "integer"),
    (ColumnType::Long, "long"),
    (ColumnType::Float, "float"),
    (ColumnType::Double, "double"),
    (ColumnType::Boolean, "boolean"),
    (ColumnType::Date, "date"),
    (ColumnType::Timestamp, "timestamp"),
];

impl ColumnType {
    /// The type of a column that has held values of both types.
    pub(super) fn merge(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            (Self::Int | Self::Long, Self::Int | Self::Long) => Self::Long,
            (Self::Float | Self::Double, Self::Float | Self::Double) => Self::Double,
            (Self::Decimal(precision, scale), Self::Decimal(other_precision, other_scale)) => {
                let whole_digits = |precision: u8, scale: i8| i16::from(precision) - i16::from(scale);
                let whole = whole_digits(precision, scale).max(whole_digits(other_precision, other_scale));
                let scale = scale.max(other_scale);
                match u8::try_from(whole + i16::from(scale)) {
                    Ok(precision @ ..=DECIMAL128_MAX_PRECISION) => Self::Decimal(precision, scale),
                    // No decimal of Delta Lake holds the values of both.
                    _ => Self::String,
                }
            }
            _ => Self::String,
        }
    }

    pub(super) fn data_type(self) -> DataType {
        match self {
            Self::String => DataType::Utf8,
            Self::Int => DataType::Int32,
            Self::Long => DataType::Int64,
            Self::Float => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
            Self::Decimal(precision, scale) => DataType::Decimal128(precision, scale),
        }
    }

    /// The values that `texts` stand for.
    pub(super) fn parse(self, texts: StringArray) -> Result<ArrayRef, ArrowError> {
        if self == Self::String { Ok(Arc::new(texts)) } else { cast(&texts, &self.data_type()) }
    }

    /// The texts of stored values, in a column that may since have been widened to this type.
    pub(super) fn texts(self, values: &dyn Array) -> Result<StringArray, ArrowError> {
        match values.data_type() {
            DataType::Float32 if self != Self::Double => each::<Float32Type>(values, write_float),
            DataType::Float32 | DataType::Float64 => {
                each::<Float64Type>(&cast(values, &DataType::Float64)?, write_float)
            }
            DataType::Date32 => each::<Date32Type>(values, |out, days| write_date(out, days.into())),
            DataType::Timestamp(_, zone) => {
                let micros = cast(values, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))?;
                each::<TimestampMicrosecondType>(&micros, write_timestamp)
            }
            DataType::Decimal128(precision, scale) => {
                each::<Decimal128Type>(values, |out, digits| self.write_decimal(out, digits, *precision, *scale))
            }
            _ => Ok(cast(values, &DataType::Utf8)?.as_string::<i32>().clone()),
        }
    }

    /// Appends the text of a decimal in a column of this type. If that is a decimal too, the text has its scale.
    pub(super) fn write_decimal(
        self,
        out: &mut Vec<u8>,
        digits: i128,
        precision: u8,
        scale: i8,
    ) -> Result<(), ValueError> {
        if !Decimal128Type::is_valid_decimal_precision(digits, precision) {
            return Err("a decimal has more digits than its type allows");
        }
        out.extend_from_slice(Decimal128Type::format_decimal(digits, precision, scale).as_bytes());
        if let Self::Decimal(_, wider_scale) = self
            && wider_scale > scale
        {
            if scale == 0 {
                out.push(b'.');
            }
            out.extend((scale..wider_scale).map(|_| b'0'));
        }
        Ok(())
    }
}

/// Why a value has no text.
pub(super) type ValueError = &'static str;

pub(super) fn write_float(out: &mut Vec<u8>, value: impl ryu::Float) -> Result<(), ValueError> {
    out.extend_from_slice(ryu::Buffer::new().format(value).as_bytes());
    Ok(())
}

pub(super) fn write_date(out: &mut Vec<u8>, days: i64) -> Result<(), ValueError> {
    let time = DAYS.contains(&days).then(|| date32_to_datetime(days as i32)).flatten();
    write!(out, "{}", time.ok_or("a date is outside the years 1 to 9999")?.date()).map_err(|_| "out of memory")
}

pub(super) fn write_timestamp(out: &mut Vec<u8>, micros: i64) -> Result<(), ValueError> {
    let time = timestamp_us_to_datetime(micros).filter(|_| DAYS.contains(&micros.div_euclid(86_400_000_000)));
    let time = time.ok_or("a timestamp is outside the years 1 to 9999")?;
    write!(out, "{}T{}Z", time.date(), time.time()).map_err(|_| "out of memory")
}

fn each<T: ArrowPrimitiveType>(
    values: &dyn Array,
    write: impl Fn(&mut Vec<u8>, T::Native) -> Result<(), ValueError>,
) -> Result<StringArray, ArrowError> {
    let mut texts = StringBuilder::new();
    let mut text = Vec::new();
    for value in values.as_primitive::<T>() {
        text.clear();
        let written = value.map(|value| write(&mut text, value)).transpose();
        let written = written.map_err(|cause| ArrowError::CastError(cause.into()))?;
        texts.append_option(written.map(|()| String::from_utf8_lossy(&text)));
    }
    Ok(texts.finish())
}

/// As Delta Lake spells it.
impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal(precision, scale) => write!(f, "decimal({precision},{scale})"),
            _ => f.write_str(NAMES.iter().find(|(kind, _)| kind == self).map_or("", |(_, name)| name)),
        }
    }
}

impl FromStr for ColumnType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let decimal = || {
            let (precision, scale) = text.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
            Some(Self::Decimal(precision.trim().parse().ok()?, scale.trim().parse().ok()?))
        };
        let named = NAMES.iter().find(|(_, name)| *name == text).map(|(kind, _)| *kind);
        named.or_else(decimal).ok_or_else(|| format!("its type, {text}, is not one that a load writes"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_comes_back_as_its_text() {
        let cases: [(ColumnType, &[&str]); 8] = [
            (ColumnType::Int, &["-2147483648", "9"]),
            (ColumnType::Long, &["9223372036854775807"]),
            (ColumnType::Float, &["0.1", "9.0", "-0.0", "NaN", "inf", "-inf", "3.4028235e38"]),
            (ColumnType::Double, &["0.1", "9.0", "1e21", "5e-324", "NaN", "-inf"]),
            (ColumnType::Boolean, &["true", "false"]),
            (ColumnType::Date, &["0001-01-01", "9999-12-31"]),
            (
                ColumnType::Timestamp,
                &["0001-01-01T00:00:00Z", "1969-12-31T23:59:59.500Z", "9999-12-31T23:59:59.999999Z"],
            ),
            (ColumnType::Decimal(38, 2), &["-0.05", "0.00", "999999999999999999999999999999999999.99"]),
        ];
        for (kind, texts) in cases {
            let texts: StringArray = texts.iter().copied().map(Some).chain([None]).collect();
            assert_eq!(kind.texts(&kind.parse(texts.clone()).unwrap()).unwrap(), texts);
            assert_eq!(kind.to_string().parse(), Ok(kind));
        }
    }

    #[test]
    fn decimals_widen_to_hold_the_digits_of_both() {
        let cases = [
            (ColumnType::Decimal(10, 2), ColumnType::Decimal(12, 2), ColumnType::Decimal(12, 2), "-7.00"),
            (ColumnType::Decimal(10, 2), ColumnType::Decimal(10, 4), ColumnType::Decimal(12, 4), "-7.0000"),
            (ColumnType::Decimal(5, 0), ColumnType::Decimal(3, 3), ColumnType::Decimal(8, 3), "-7.000"),
            (ColumnType::Decimal(38, 0), ColumnType::Decimal(5, 2), ColumnType::String, "-7"),
        ];
        for (old, new, merged, text) in cases {
            assert_eq!([old.merge(new), new.merge(old)], [merged; 2]);
            assert_eq!(merged.texts(&old.parse(vec!["-7"].into()).unwrap()).unwrap().value(0), text);
        }
    }

    #[test]
    fn a_float_is_compared_in_the_wider_type() {
        let stored = ColumnType::Float.parse(vec!["0.1"].into()).unwrap();
        let text = |now: ColumnType| ColumnType::Float.merge(now).texts(&stored).unwrap().value(0).to_owned();
        assert_eq!([text(ColumnType::Double), text(ColumnType::Int)], ["0.10000000149011612", "0.1"]);
    }
}
