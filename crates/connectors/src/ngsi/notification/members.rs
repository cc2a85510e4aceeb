//! Reads text and times from the members of a JSON object.

use serde_json::{Map, Value};

pub(super) type Object = Map<String, Value>;

/// Takes a member out if it is text.
pub(super) fn take_text(object: &mut Object, name: &str) -> Option<String> {
    object.get(name)?.as_str()?;
    match object.remove(name) {
        Some(Value::String(text)) => Some(text),
        _ => None,
    }
}

/// Takes a member out that must be a time, if it is there.
pub(super) fn take_time(object: &mut Object, name: &str) -> Result<Option<i64>, String> {
    let value = object.remove(name).filter(|value| !value.is_null());
    value.map(|value| time(&value).ok_or_else(|| format!("`{name}` is not an ISO 8601 time"))).transpose()
}

pub(super) fn time(value: &Value) -> Option<i64> {
    let text = value.get("@value").unwrap_or(value).as_str()?;
    let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    text.parse::<jiff::Timestamp>().ok().or_else(in_utc).map(|time| time.as_millisecond())
}
