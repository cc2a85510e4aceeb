//! Control commands, as they come from a source.

use std::collections::BTreeSet;

use serde_json::Value;
use systole_config::endpoint::Location;
use systole_config::{Property, integer};
use systole_core::{Collector, DeadLetter, Origin, PartitionId, Result, StreamCollector};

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

/// Gathers what a source of commands hands over.
#[derive(Default)]
pub(super) struct CommandQueue {
    /// Each command after its origin, oldest first.
    pub commands: Vec<(String, Result<Option<Reload>, String>)>,
    partitions: Vec<String>,
    /// The partitions that have not yet been read to their end.
    behind: BTreeSet<usize>,
}

impl CommandQueue {
    /// Whether the commands that were waiting at the start have all come.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.behind.is_empty()
    }
}

impl Collector for CommandQueue {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        self.commands.push((origin.to_string(), parse(bytes)));
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        self.commands.push((letter.origin, Err(letter.detail)));
        Ok(())
    }

    fn filtered(&mut self) {}
}

impl StreamCollector for CommandQueue {
    fn partition(&mut self, name: &str) -> PartitionId {
        if let Some(index) = self.partitions.iter().position(|known| known == name) {
            return PartitionId(index);
        }
        let index = self.partitions.len();
        self.behind.insert(index);
        self.partitions.push(name.to_owned());
        PartitionId(index)
    }

    fn arrived(&mut self, _: PartitionId, _: i64) {}

    fn caught_up(&mut self, partition: PartitionId, _: i64) {
        self.behind.remove(&partition.0);
    }

    fn finished(&mut self, partition: PartitionId) {
        self.behind.remove(&partition.0);
    }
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
