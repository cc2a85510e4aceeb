//! Control commands, as they come from a source.

use serde_json::Value;
use systole_config::endpoint::Location;
use systole_config::{Property, integer};

use crate::settings::table;

/// The file that each code reloads, from code 1 up.
const FILES: [Property; 3] = [table::CDN_MAP, table::CITY_DATABASE, table::ISP_DATABASE];

/// An order to load a look-up file again.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Reload {
    /// The property that names the file.
    pub key: &'static str,
    /// None means the place that the property names.
    pub from: Option<Location>,
}

/// Reads `{"code": 1, "arg": "s3://…"}`. A code that means nothing here gives none.
pub(super) fn parse(text: &[u8]) -> Result<Option<Reload>, String> {
    let command: Value = serde_json::from_slice(text).map_err(|cause| cause.to_string())?;
    let code = match &command["code"] {
        Value::String(code) => code.clone(),
        other => other.to_string(),
    };
    let code = integer(&code, i64::MIN..=i64::MAX).map_err(|cause| format!("`code`: {cause}"))?;
    let Some((_, file)) = (1..).zip(FILES).find(|(known, _)| *known == code) else { return Ok(None) };
    let from = match &command["arg"] {
        Value::String(place) if !place.trim().is_empty() => {
            Some(place.parse().map_err(|cause| format!("`arg`: {cause}"))?)
        }
        Value::String(_) | Value::Null => None,
        _ => return Err("`arg`: expected a path, file:// or s3://".into()),
    };
    Ok(Some(Reload { key: file.name, from }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_names_a_file_and_an_argument_a_place() {
        let reload = |key, from: Option<&str>| Ok(Some(Reload { key, from: from.map(|from| from.parse().unwrap()) }));
        for (text, expected) in [
            (r#"{"code": 1}"#, reload("cdn.map.location", None)),
            (r#"{"code": "2", "arg": " "}"#, reload("maxMindCityEndpoint", None)),
            (
                r#"{"code": 3.0, "arg": "s3://maps/isp", "by": "me"}"#,
                reload("maxMindISPEndpoint", Some("s3://maps/isp")),
            ),
            (r#"{"code": 0, "arg": 7}"#, Ok(None)),
            (r#"{"code": 4}"#, Ok(None)),
        ] {
            assert_eq!(parse(text.as_bytes()), expected, "{text}");
        }
    }

    #[test]
    fn fuzz_commands() {
        systole_testkit::fuzz::run([r#"{"code": "2", "arg": "s3://maps/city.mmdb"}"#], |bytes| {
            assert!(parse(bytes).is_err() || serde_json::from_slice::<Value>(bytes).is_ok());
        });
    }

    #[test]
    fn a_bad_command_says_which_field_is_wrong_and_repeats_no_secret() {
        for (text, field) in [
            (r#"{"arg": "cdn.csv"}"#, "`code`"),
            (r#"{"code": 1.5}"#, "`code`"),
            (r#"{"code": 1, "arg": 7}"#, "`arg`"),
            (r#"{"code": 1, "arg": "s3://me:hunter2@maps/cdn.csv"}"#, "`arg`"),
        ] {
            let fault = parse(text.as_bytes()).unwrap_err();
            assert!(fault.starts_with(field) && !fault.contains("hunter2"), "{text}: {fault}");
        }
    }
}
