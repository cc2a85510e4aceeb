//! Index names, bulk actions and the index template.

use jiff::Timestamp;
use jiff::tz::Offset;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::{Value, json};
use systole_core::Item;

use super::OpenSearchOptions;
use crate::delivery::RecordRefusal;

pub(super) const DAY: i64 = 86_400_000;

const MAX_PREFIX_BYTES: usize = 255 - "_yyyy.MM.dd.HH".len();

/// A longer label is stored but not indexed. One over Lucene's 32,766 bytes would fail its document.
const MAX_LABEL_CHARS: usize = 8191;

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Fails, with what is allowed, unless `prefix` can begin the name of an index.
pub(super) fn check_prefix(prefix: &str) -> Result<(), String> {
    let banned =
        |it: char| it.is_uppercase() || it.is_whitespace() || it.is_control() || r#",|:"*/\?#<>+"#.contains(it);
    if (1..=MAX_PREFIX_BYTES).contains(&prefix.len()) && !prefix.starts_with(['_', '-']) && !prefix.contains(banned) {
        return Ok(());
    }
    Err(format!(
        "expected 1 to {MAX_PREFIX_BYTES} bytes in lower case, not starting with `_` or `-`, and with no space or \
         any of , | : \" * / \\ ? # < > +"
    ))
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum BulkAction<'a> {
    Index { _index: &'a str, _id: &'a str, version: u64, version_type: &'static str },
}

impl OpenSearchOptions {
    /// The start of the day or hour whose index holds `time`.
    pub(super) fn period_of(&self, time: i64) -> i64 {
        time.saturating_sub(time.rem_euclid(if self.hourly { DAY / 24 } else { DAY }))
    }

    pub(super) fn index_name(&self, time: i64) -> Result<String, jiff::Error> {
        let time = Offset::UTC.to_datetime(Timestamp::from_millisecond(time)?);
        let period = time.strftime(if self.hourly { "%Y.%m.%d.%H" } else { "%Y.%m.%d" });
        Ok(format!("{}_{period}", self.index_prefix))
    }
}

/// The line that goes before a document, with its line feed.
pub(super) fn action(options: &OpenSearchOptions, item: &Item<'_>) -> Result<String, RecordRefusal> {
    let refusal =
        |cause: &dyn std::error::Error| RecordRefusal { reason: "refused_by_sink", detail: cause.to_string() };
    let index = options.index_name(item.time).map_err(|cause| refusal(&cause))?;
    // An equal version replaces the document, so that a rerun on the same input can correct its labels.
    let action =
        BulkAction::Index { _index: &index, _id: item.id, version: item.version, version_type: "external_gte" };
    Ok(serde_json::to_string(&action).map_err(|cause| refusal(&cause))? + "\n")
}

/// The path and the body of the request that installs the template.
///
/// It is of the older kind, with the lowest order, because those merge: a template that the user
/// has for the same indices keeps its settings and wins where the two differ. A composable one
/// would hide it. Serverless collections know only the composable kind.
pub(super) fn template(options: &OpenSearchOptions, serverless: bool) -> (String, Value) {
    let mappings = mappings(&options.field_types);
    let name = utf8_percent_encode(&options.index_prefix, ESCAPED_IN_PATH);
    let patterns = [format!("{}_*", options.index_prefix)];
    if serverless {
        let body = json!({"index_patterns": patterns, "template": {"mappings": mappings}});
        (format!("/_index_template/systole-{name}"), body)
    } else {
        (format!("/_template/systole-{name}"), json!({"index_patterns": patterns, "order": -1, "mappings": mappings}))
    }
}

/// Templates merge parameter by parameter, so one of ours would be left on a field to which the
/// user gives another type, and no index could be made. A type that needs a parameter therefore
/// comes from a dynamic template, which any mapping of the field replaces whole.
fn mappings(field_types: &[(String, &str)]) -> Value {
    let mut mappings = json!({"date_detection": false});
    let mut dynamic = Vec::new();
    for (field, kind) in field_types {
        match *kind {
            "keyword" => {}
            "epoch_millis" => {
                let date = json!({"type": "date", "format": "epoch_millis||strict_date_optional_time"});
                dynamic.push(json!({format!("systole_{field}"): {"path_match": field, "mapping": date}}));
            }
            _ => {
                let mapping = field.split('.').fold(&mut mappings, |outer, name| &mut outer["properties"][name]);
                mapping["type"] = json!(kind);
            }
        }
    }
    let label = json!({"type": "keyword", "ignore_above": MAX_LABEL_CHARS});
    dynamic.push(json!({"systole_labels": {"match_mapping_type": "string", "mapping": label}}));
    // The server would choose `float`, which keeps seven digits.
    dynamic.push(json!({"systole_decimals": {"match_mapping_type": "double", "mapping": {"type": "double"}}}));
    mappings["dynamic_templates"] = dynamic.into();
    mappings
}
