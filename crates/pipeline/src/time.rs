//! Which time a job goes by, and how times and spans are written.

use std::ops::Range;
use std::sync::{Arc, Once};

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use systole_codec::framing::json::{Value, utf8};
use systole_config::{Properties, Property};
use systole_connectors::ngsi::notification::{Attribute, Entity, Notification};
use systole_core::{Rejection, Result};
use systole_runtime::{SourceTime, Timing};

use super::settings::MAX_SPAN;
use super::table::{self, of_source};

const UNITS: [(&str, i64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// The lag when none is set, in ms, unless records come in order of time.
const DEFAULT_LAG: i64 = 2000;

/// The years from 1980 to 2286, in Unix seconds. A number that lies within them as seconds,
/// microseconds or nanoseconds is in that unit. Any other is in ms.
const USUAL_YEARS: Range<i64> = 315_532_800..10_000_000_000;

/// Times and spans are in ms.
#[derive(Clone, Debug)]
pub struct TimeSettings {
    /// Where a record has its time. Without one, the job goes by arrival.
    pub field: Option<String>,
    pub lag: i64,
    most_behind: Option<i64>,
    max_ahead: i64,
    warning_of_1970: Arc<Once>,
}

impl TimeSettings {
    /// The settings of the source with this name, which has those of the job unless it has its own.
    /// `in_order` says that the source stamps its records itself, as it takes them in.
    pub fn read(properties: &Properties<'_>, source: Option<&str>, in_order: bool) -> Result<Self> {
        let choose =
            |common: Property| Some(of_source(source, common)).filter(|own| properties.has(own)).unwrap_or(common);
        let field = properties.text(&choose(table::TIME_FIELD))?;
        let default_lag = if in_order && field.is_none() { 0 } else { DEFAULT_LAG };
        Ok(Self {
            field,
            lag: properties.optional(&choose(table::TIME_LAG), span)?.unwrap_or(default_lag),
            most_behind: properties.optional(&choose(table::TIME_BEHIND), span)?,
            max_ahead: properties.get(&choose(table::TIME_AHEAD), span)?,
            warning_of_1970: Arc::new(Once::new()),
        })
    }

    pub(super) fn source_time(&self) -> SourceTime {
        let timing = match self.field {
            Some(_) => Timing::Event { most_behind: self.most_behind },
            None => Timing::Ingestion,
        };
        SourceTime { timing, lag: self.lag }
    }

    /// The time in a record's time field, if it can be used. `arrived` is given only on a stream.
    pub fn validate(&self, time: Option<i64>, arrived: Option<i64>) -> Result<i64, Rejection> {
        let field = self.field.as_deref().unwrap_or_default();
        let time = time
            .and_then(in_range)
            .ok_or_else(|| Rejection { reason: "no_time", detail: format!("`{field}` holds no time") })?;
        if (0..USUAL_YEARS.start).contains(&time) {
            self.warning_of_1970.call_once(|| {
                let time = shown(time);
                let least = USUAL_YEARS.start;
                tracing::warn!("`{field}` holds the time {time}; a number below {least} is read as ms, not as seconds");
            });
        }
        if let Some(arrived) = arrived
            && time - arrived > self.max_ahead
        {
            let time = shown(time);
            let arrived = shown(arrived);
            let key = table::TIME_AHEAD.name;
            let detail = format!("`{field}` is {time}, but it arrived at {arrived}; that is more than `{key}`");
            return Err(Rejection { reason: "future_time", detail });
        }
        Ok(time)
    }
}

/// Reads a span such as `10s`, into ms.
pub fn span(text: &str) -> Result<i64, &'static str> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|it: char| !it.is_ascii_digit()).unwrap_or(text.len()));
    let unit = if text == "0" { Some(&UNITS[0]) } else { UNITS.iter().find(|(name, _)| *name == unit.trim()) };
    let millis = unit.zip(number.parse::<i64>().ok()).and_then(|((_, unit), number)| number.checked_mul(*unit));
    millis.filter(|&millis| millis <= MAX_SPAN).ok_or("expected a whole number and ms, s, m, h or d, as in 10s")
}

/// A span in the largest unit that it is a multiple of. Checkpoints store this text.
pub fn shown_span(millis: i64) -> String {
    let (name, unit) = UNITS.into_iter().find(|(_, unit)| millis % unit == 0).unwrap_or(("ms", 1));
    format!("{}{name}", millis / unit)
}

/// The time in a JSON value: ISO 8601, or a Unix time, which may be quoted.
pub fn of_json(value: Value<'_>) -> Option<i64> {
    match value {
        Value::Text(text) => of_text(&text.string()),
        Value::Number(digits) => of_digits(&utf8(digits)),
        _ => None,
    }
}

/// The time in ISO 8601 or in a quoted Unix time.
pub fn of_text(text: &str) -> Option<i64> {
    let text = text.trim();
    // Digits such as 20250314190000 are a date in another form, and not the year 2611.
    parse(text).or_else(|| of_digits(text).filter(|millis| *millis < USUAL_YEARS.end * 1000))
}

fn of_digits(digits: &str) -> Option<i64> {
    digits.parse().map_or_else(|_| of_float(digits.parse().ok()?), of_integer)
}

/// The years 1980 to 2099 written as `yyyyMMddHHmm` and `yyyyMMddHHmmss`. As ms they would be 1976 and about 2600.
const COMPACT_DATES: [Range<i64>; 2] = [198_001_010_000..210_001_010_000, 19_800_101_000_000..21_000_101_000_000];

/// A Unix time in the unit that its size tells: see [`USUAL_YEARS`].
pub fn of_integer(number: i64) -> Option<i64> {
    if COMPACT_DATES.iter().any(|dates| dates.contains(&number)) {
        return None;
    }
    match units_per_second(number) {
        1 => Some(number * 1000),
        units => in_range(number.div_euclid(units / 1000)),
    }
}

/// The same for a number that may have a fraction.
pub fn of_float(number: f64) -> Option<i64> {
    if !number.is_finite() || number.abs() >= i64::MAX as f64 {
        return None;
    }
    match units_per_second(number as i64) {
        // The nearest double to 1700000000.123 is a little less, so it is rounded to microseconds first.
        1 => Some(((number * 1e6).round() as i64).div_euclid(1000)),
        1_000_000_000 => Some(((number / 1e3).round() as i64).div_euclid(1000)),
        _ => of_integer(number.floor() as i64),
    }
}

fn units_per_second(number: i64) -> i64 {
    let is_usual = |units: &i64| USUAL_YEARS.contains(&(number / units).saturating_abs());
    [1, 1_000_000, 1_000_000_000].into_iter().find(is_usual).unwrap_or(1000)
}

/// The time in an attribute's value.
fn of_value(attribute: &Attribute) -> Option<i64> {
    attribute.time().or_else(|| match &attribute.value {
        serde_json::Value::Number(number) => number.as_i64().map_or_else(|| of_float(number.as_f64()?), of_integer),
        serde_json::Value::String(text) => of_text(text),
        _ => None,
    })
}

/// The time that `field` names for an entity: one of those that NGSI defines, or else an attribute.
/// If only its attributes have such a time, it is the latest of theirs.
pub fn of_entity(field: &str, notification: &Notification, entity: &Entity) -> Option<i64> {
    let own = match field {
        "modified_at" | "modifiedAt" => entity.modified_at,
        "created_at" | "createdAt" => entity.created_at,
        "notified_at" | "notifiedAt" => notification.notified_at,
        "arrived_at" => notification.arrived_at,
        name => entity.attribute(name).and_then(of_value),
    };
    own.or_else(|| entity.attributes.iter().filter_map(|attribute| of_attribute(field, attribute)).max())
}

/// The time that `field` names, if an attribute has its own.
pub fn of_attribute(field: &str, attribute: &Attribute) -> Option<i64> {
    match field {
        "observed_at" | "observedAt" => attribute.observed_at,
        "modified_at" | "modifiedAt" => attribute.modified_at,
        "created_at" | "createdAt" => attribute.created_at,
        _ => None,
    }
}

/// Reads ISO 8601, which is UTC if it names no offset.
pub fn parse(text: &str) -> Option<i64> {
    let without_offset = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    text.parse::<Timestamp>().ok().or_else(without_offset).map(|time| time.as_millisecond())
}

/// `millis`, if it lies within the years -9999 to 9999.
pub fn in_range(millis: i64) -> Option<i64> {
    Timestamp::from_millisecond(millis).ok().map(|_| millis)
}

/// A time for people.
pub fn shown(millis: i64) -> String {
    Timestamp::from_millisecond(millis).map_or_else(|_| millis.to_string(), |time| time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_need_a_unit_and_times_need_none() {
        assert_eq!(["0", "250ms", " 10 s", "5m", "2d"].map(span), [0, 250, 10_000, 300_000, 172_800_000].map(Ok));
        for wrong in ["", "10", "s", "-1s", "1.5s", "1w", "99999999999999999d", "40000d"] {
            assert!(span(wrong).is_err(), "{wrong}");
        }
        for text in ["1970-01-01T00:00:01.5Z", "1970-01-01 00:00:01.500", "1970-01-01T02:00:01.5+02:00"] {
            assert_eq!(parse(text), Some(1500), "{text}");
        }
        assert_eq!([parse("soon"), of_json(Value::Number(b"1e300")), of_json(Value::Null)], [None; 3]);
        assert_eq!(of_json(Value::Number(b"1700000000123")), Some(1_700_000_000_123));
    }

    #[test]
    fn the_size_of_a_unix_time_tells_its_unit() {
        for (digits, millis) in [
            ("1700000000", 1_700_000_000_000),
            ("1.7e9", 1_700_000_000_000),
            ("1700000000.1239", 1_700_000_000_123),
            ("1700000000123.9", 1_700_000_000_123),
            ("1700000000123999", 1_700_000_000_123),
            ("1700000000123999999", 1_700_000_000_123),
            ("1.700000000123e18", 1_700_000_000_123),
            ("946684800", 946_684_800_000),
            ("-1000000000", -1_000_000_000_000),
            ("180000000", 180_000_000),
            ("31536000000", 31_536_000_000),
            ("0", 0),
        ] {
            assert_eq!([of_json(Value::Number(digits.as_bytes())), of_text(digits)], [Some(millis); 2], "{digits}");
        }
        for millis in 0..1000 {
            assert_eq!(of_text(&format!("1700000000.{millis:03}")), Some(1_700_000_000_000 + millis));
        }
        assert_eq!([202_503_141_900, 20_250_314_190_000].map(of_integer), [None; 2]);
        assert_eq!(["NaN", "inf", "", "1e19", "20250314190000", "50000000000000000"].map(of_text), [None; 6]);
    }
}
