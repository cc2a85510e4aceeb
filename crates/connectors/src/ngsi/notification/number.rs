//! The number in an attribute's value. IoT agents pass on what devices send, so it is often in quotes.

use serde_json::{Number, Value};

/// Types that declare a number, in any letter case.
const NUMERIC_TYPES: [&str; 8] = ["Number", "Integer", "Int", "Long", "Float", "Double", "Decimal", "Numeric"];

/// Types whose text is no quantity, even if it is all digits.
const OTHER_TYPES: [&str; 8] =
    ["Text", "TextUnrestricted", "String", "Relationship", "Boolean", "DateTime", "Date", "Time"];

/// The finite number that a value of the type `kind` holds.
pub(super) fn of(value: &Value, kind: Option<&str>) -> Option<f64> {
    // A JSON-LD literal, such as `{"@type": "xsd:double", "@value": "30"}`, has a type of its own.
    let (value, kind) = match value.get("@value") {
        Some(literal) => (literal, value["@type"].as_str().or(value["type"].as_str()).or(kind)),
        None => (value, kind),
    };
    let Some(text) = value.as_str().map(str::trim) else { return value.as_f64() };
    // `xsd:double` and `https://schema.org/Float` go by their last word.
    let kind = kind.and_then(|kind| kind.rsplit([':', '/', '#']).next()).unwrap_or_default();
    let is_among = |types: &[&str]| types.iter().any(|known| known.eq_ignore_ascii_case(kind));
    // Without a type to go by, JSON's grammar keeps out codes such as `007` and `+34600123456`.
    let is_number = is_among(&NUMERIC_TYPES) || (!is_among(&OTHER_TYPES) && text.parse::<Number>().is_ok());
    text.parse().ok().filter(|number: &f64| is_number && number.is_finite())
}
