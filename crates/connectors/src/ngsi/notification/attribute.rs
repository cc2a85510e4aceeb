//! The attributes of an entity. One that lacks the shape of its format is kept as a bare value.

use serde_json::Value;

use super::members::{Object, take_text, take_time};
use super::record::NotificationFormat;
use super::{Attribute, Dialect};

/// For each kind of NGSI-LD attribute: the member with its payload, and that with the one before.
const PAYLOADS: [(&str, &str, &str); 5] = [
    ("Property", "value", "previousValue"),
    ("Relationship", "object", "previousObject"),
    ("LanguageProperty", "languageMap", "previousLanguageMap"),
    ("VocabularyProperty", "vocab", "previousVocab"),
    ("JsonProperty", "json", "previousJson"),
];

const GEOMETRIES: [&str; 6] = ["Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon"];

/// The attributes that `members` spell, in the order of their names.
pub(super) fn all(
    members: Object,
    dialect: Dialect,
    format: Option<NotificationFormat>,
) -> Result<Vec<Attribute>, String> {
    let is_bare = match format {
        Some(NotificationFormat::KeyValues | NotificationFormat::SimplifiedKeyValues) => true,
        Some(
            NotificationFormat::Normalized | NotificationFormat::SimplifiedNormalized | NotificationFormat::Concise,
        ) => false,
        Some(NotificationFormat::Values) | None => dialect == Dialect::V2 && !is_normalized(&members),
    };
    let mut attributes = Vec::with_capacity(members.len());
    for (name, value) in members {
        match dialect {
            _ if is_bare => attributes.push(bare(name, value)),
            Dialect::V2 => attributes.push(v2(name, value)),
            Dialect::Ld => ld(name, value, format, &mut attributes)?,
        }
    }
    attributes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(attributes)
}

pub(super) fn bare(name: String, value: Value) -> Attribute {
    Attribute { name, value, ..Attribute::default() }
}

/// Whether the attributes are in the normalized format. In `keyValues` one value may look normalized by chance, but
/// hardly all of them. If all values are objects, one normalized value with a type is enough, so that one malformed
/// attribute does not hide the values of the others.
fn is_normalized(members: &Object) -> bool {
    let is_typed = |value: &Value| looks_normalized(value) && value["type"].is_string();
    members.values().all(looks_normalized) || (members.values().all(Value::is_object) && members.values().any(is_typed))
}

fn looks_normalized(value: &Value) -> bool {
    value.as_object().is_some_and(|members| {
        members.contains_key("value") && members.keys().all(|name| ["type", "value", "metadata"].contains(&&**name))
    })
}

fn v2(name: String, value: Value) -> Attribute {
    let mut members = match value {
        Value::Object(members) if members.contains_key("value") => members,
        value => return bare(name, value),
    };
    let mut metadata = match members.remove("metadata") {
        Some(Value::Object(items)) => items.into_iter().map(|(name, item)| v2(name, item)).collect(),
        _ => Vec::new(),
    };
    metadata.sort_by(|a, b| a.name.cmp(&b.name));
    let item = |name: &str| metadata.iter().find(|item| item.name == name);
    Attribute {
        kind: take_text(&mut members, "type"),
        previous_value: item("previousValue").map(|item| item.value.clone()),
        observed_at: item("observedAt").or_else(|| item("TimeInstant")).and_then(Attribute::time),
        unit_code: item("unitCode").and_then(|item| item.value.as_str()).map(String::from),
        created_at: item("dateCreated").and_then(Attribute::time),
        modified_at: item("dateModified").and_then(Attribute::time),
        metadata,
        ..bare(name, members.remove("value").unwrap_or_default())
    }
}

/// Adds each instance. The normalized format is the concise one with nothing left out.
fn ld(name: String, value: Value, format: Option<NotificationFormat>, out: &mut Vec<Attribute>) -> Result<(), String> {
    let is_instance = |value: &Value| PAYLOADS.iter().any(|(_, payload, _)| value.get(payload).is_some());
    match value {
        Value::Array(instances) if !instances.is_empty() && instances.iter().all(is_instance) => {
            for instance in instances {
                ld(name.clone(), instance, format, out)?;
            }
        }
        Value::Object(members) if PAYLOADS.iter().any(|(_, payload, _)| members.contains_key(*payload)) => {
            let instance = instance(members, format).map_err(|cause| format!("`{name}`: {cause}"))?;
            out.push(Attribute { name, ..instance });
        }
        value => {
            let kind = (format == Some(NotificationFormat::Concise)).then(|| property(&value).to_owned());
            out.push(Attribute { kind, ..bare(name, value) });
        }
    }
    Ok(())
}

fn instance(mut members: Object, format: Option<NotificationFormat>) -> Result<Attribute, String> {
    let mut attribute = Attribute { kind: take_text(&mut members, "type"), ..Attribute::default() };
    let take =
        |&(kind, payload, previous)| Some((kind, members.remove::<str>(payload)?, members.remove::<str>(previous)));
    if let Some((kind, value, previous)) = PAYLOADS.iter().find_map(take) {
        attribute.kind.get_or_insert_with(|| if kind == "Property" { property(&value) } else { kind }.to_owned());
        attribute.value = value;
        attribute.previous_value = previous;
    }
    attribute.observed_at = take_time(&mut members, "observedAt")?;
    attribute.created_at = take_time(&mut members, "createdAt")?;
    attribute.modified_at = take_time(&mut members, "modifiedAt")?;
    attribute.unit_code = take_text(&mut members, "unitCode");
    attribute.dataset_id = take_text(&mut members, "datasetId");
    attribute.metadata = all(members, Dialect::Ld, format)?;
    Ok(attribute)
}

fn property(value: &Value) -> &'static str {
    let is_geometry = value.get("coordinates").is_some() && GEOMETRIES.iter().any(|kind| value["type"] == *kind);
    if is_geometry { "GeoProperty" } else { "Property" }
}
