//! What a JSON value means in a field of each type. `null` is no value.

use std::borrow::Cow;

use crate::connectors::framing::json::{Value, utf8};
use crate::engine::Rejection;

/// The first ms of the year 3000.
const END_OF_TIME: f64 = 32_503_680_000_000.0;

/// A value of another type than its field's. It holds what was wanted, in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Wanted(pub(super) &'static str);

impl Wanted {
    pub(super) fn in_field(self, name: &str) -> Rejection {
        Rejection { reason: "wrong_type", detail: format!("`{name}` must be {}", self.0) }
    }
}

pub(super) type Typed<T> = Result<Option<T>, Wanted>;

/// A string, or a bare number as it was written.
pub(super) fn text(value: Value<'_>) -> Typed<Cow<'_, str>> {
    match value {
        Value::Null => Ok(None),
        Value::Text(text) => Ok(Some(text.string())),
        Value::Number(digits) => Ok(Some(utf8(digits))),
        Value::Bool(_) | Value::Nested => Err(Wanted("a string")),
    }
}

/// Any single value as text, for a label of no fixed type. Empty text is no value.
pub(super) fn label(value: Value<'_>) -> Option<Cow<'_, str>> {
    match value {
        Value::Bool(flag) => Some(flag.to_string().into()),
        _ => text(value).ok()?.filter(|text| !text.is_empty()),
    }
}

pub(super) fn flag(value: Value<'_>) -> Typed<bool> {
    match value {
        Value::Null => Ok(None),
        Value::Bool(flag) => Ok(Some(flag)),
        Value::Text(text) if text.bytes().eq_ignore_ascii_case(b"true") => Ok(Some(true)),
        Value::Text(text) if text.bytes().eq_ignore_ascii_case(b"false") => Ok(Some(false)),
        _ => Err(Wanted("true or false")),
    }
}

pub(super) fn decimal(value: Value<'_>) -> Typed<f64> {
    number(value, finite, Wanted("a number"))
}

pub(super) fn long(value: Value<'_>) -> Typed<i64> {
    number(value, rounded, Wanted("a number that fits in 64 bits"))
}

fn number<T>(value: Value<'_>, parse: impl Fn(&str) -> Option<T>, wanted: Wanted) -> Typed<T> {
    text(value).map_err(|_| wanted)?.map(|written| parse(&written).ok_or(wanted)).transpose()
}

/// Narrows what [`long`] gave.
#[inline(always)]
pub(super) fn narrow(wide: Typed<i64>) -> Typed<i32> {
    const WANTED: Wanted = Wanted("a number that fits in 32 bits");
    wide.map_err(|_| WANTED)?.map(|wide| i32::try_from(wide).map_err(|_| WANTED)).transpose()
}

fn finite(written: &str) -> Option<f64> {
    written.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Rounds half away from zero. It goes by the digits where it can, since ids exceed 2^53.
fn rounded(written: &str) -> Option<i64> {
    let (whole, fraction) = written.split_once('.').unwrap_or((written, ""));
    if let Ok(truncated) = whole.parse::<i64>()
        && fraction.bytes().all(|digit| digit.is_ascii_digit())
    {
        let away = if whole.starts_with('-') { -1 } else { 1 };
        return truncated.checked_add(if fraction >= "5" { away } else { 0 });
    }
    let nearest = finite(written)?.round();
    (nearest.abs() < i64::MAX as f64).then_some(nearest as i64)
}

/// Whether `time` lies in the years 1970 to 2999.
#[inline]
pub(crate) fn is_instant(time: f64) -> bool {
    (0.0..END_OF_TIME).contains(&time)
}

/// The whole ms of `time`, which must lie in the years 1970 to 2999. `what` names it.
#[inline]
pub(super) fn instant(time: f64, what: &str) -> Result<i64, Rejection> {
    if is_instant(time) {
        return Ok(time as i64);
    }
    Err(Rejection { reason: "bad_time", detail: format!("{what} is {time:e} ms, outside the years 1970 to 2999") })
}
