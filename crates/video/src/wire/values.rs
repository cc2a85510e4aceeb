//! What a JSON value means in a field of each type. `null` is no value.
//!
//! In a field that is not text, neither is a value that [stands for an unknown one](is_unknown).

use std::borrow::Cow;
use std::ops::Range;

use systole_codec::framing::json::{Value, utf8};
use systole_codec::framing::unknown::is_unknown_text;
use systole_core::Rejection;

/// The first ms of the year 3000.
const END_OF_TIME: f64 = 32_503_680_000_000.0;

/// The years 1980 to 2286 in Unix seconds. As ms they would all be in the first months of 1970.
const LIKELY_SECONDS: Range<f64> = 315_532_800.0..1e10;

/// A value of another type than its field's. It holds what was wanted, in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct WrongType(pub(super) &'static str);

impl WrongType {
    pub(super) fn in_field(self, name: &str) -> Rejection {
        Rejection { reason: "wrong_type", detail: format!("`{name}` must be {}", self.0) }
    }
}

/// The rejection for a required field whose `value` is absent, or is an unknown number.
pub(super) fn missing(value: Value<'_>, name: &str) -> Rejection {
    match value {
        Value::Null => Rejection { reason: "missing_field", detail: format!("no `{name}`") },
        _ => WrongType("a number").in_field(name),
    }
}

pub(super) type Typed<T> = Result<Option<T>, WrongType>;

/// A string, or a bare number as it was written.
pub(super) fn text(value: Value<'_>) -> Typed<Cow<'_, str>> {
    match value {
        Value::Null => Ok(None),
        Value::Text(text) => Ok(Some(text.string())),
        Value::Number(digits) => Ok(Some(utf8(digits))),
        Value::Bool(_) | Value::Nested => Err(WrongType("a string")),
    }
}

/// Any single value as text, for a label of no fixed type. Empty text is no value.
pub(super) fn label(value: Value<'_>) -> Option<Cow<'_, str>> {
    match value {
        Value::Bool(flag) => Some(flag.to_string().into()),
        _ => text(value).ok()?.filter(|text| !text.is_empty()),
    }
}

/// Whether a value is `null`, a word such as `"undefined"`, or a number that is not finite, such as `"NaN"` or `1e999`.
pub(super) fn is_unknown(value: Value<'_>) -> bool {
    text(value).is_ok_and(|written| written.is_none_or(|written| is_unknown_text(written.trim())))
}

/// `true`, `false`, 1 or 0, with or without quotes.
pub(super) fn flag(value: Value<'_>) -> Typed<bool> {
    match value {
        Value::Bool(flag) => Ok(Some(flag)),
        _ => parsed(value, truth, WrongType("true, false, 1 or 0")),
    }
}

pub(super) fn decimal(value: Value<'_>) -> Typed<f64> {
    parsed(value, finite, WrongType("a number"))
}

pub(super) fn long(value: Value<'_>) -> Typed<i64> {
    parsed(value, rounded, WrongType("a number that fits in 64 bits"))
}

/// A length, position or rate. One that is too large to hold is unknown, as players mean by `Number.MAX_VALUE`.
pub(super) fn measurement(value: Value<'_>) -> Typed<i64> {
    long(value).or_else(|_| decimal(value).map(|_| None))
}

/// Narrows what [`measurement`] gave, by the same rule.
#[inline(always)]
pub(super) fn rate(wide: Typed<i64>) -> Typed<i32> {
    wide.map(|wide| i32::try_from(wide?).ok())
}

/// Only text that `parse` refuses is trimmed or compared with the words for an unknown value.
fn parsed<T>(value: Value<'_>, parse: impl Fn(&str) -> Option<T>, wanted: WrongType) -> Typed<T> {
    let Some(written) = text(value).map_err(|_| wanted)? else { return Ok(None) };
    match parse(&written).or_else(|| parse(written.trim())) {
        None if !is_unknown_text(written.trim()) => Err(wanted),
        known => Ok(known),
    }
}

/// Narrows what [`long`] gave.
#[inline(always)]
pub(super) fn narrow(wide: Typed<i64>) -> Typed<i32> {
    const WANTED: WrongType = WrongType("a number that fits in 32 bits");
    wide.map_err(|_| WANTED)?.map(|wide| i32::try_from(wide).map_err(|_| WANTED)).transpose()
}

fn truth(written: &str) -> Option<bool> {
    let is = |word: &str, number: f64| written.eq_ignore_ascii_case(word) || finite(written) == Some(number);
    if is("true", 1.0) {
        Some(true)
    } else if is("false", 0.0) {
        Some(false)
    } else {
        None
    }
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

/// Checks the time at which a session began, which must be in ms.
pub(super) fn check_start(start: f64) -> Result<(), Rejection> {
    if LIKELY_SECONDS.contains(&start) {
        let detail = format!("`sst` is {start}, which looks like Unix seconds; it must be in milliseconds");
        return Err(Rejection { reason: "bad_time", detail });
    }
    instant(start, "`sst`").map(drop)
}
