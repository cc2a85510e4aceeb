//! Adapts an Avro schema to `arrow-avro`, without changing how records are encoded.
//!
//! That crate cannot resolve a type that is defined by its full name, spells out named types without any limit,
//! refuses nested fields of the type `null`, and rewrites strings that are marked as UUIDs.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DECIMAL256_MAX_PRECISION;
use serde_json::{Value, json};

use super::values::NULL_FIELDS;
use crate::table_load::columns::clean;

/// References to named types let a short schema expand to a huge one. These limits hold for a type with all names
/// spelled out.
const MAX_TYPES: usize = 100_000;
const MAX_DEPTH: usize = 128;

const PRIMITIVES: [&str; 8] = ["null", "boolean", "int", "long", "float", "double", "bytes", "string"];

/// The logical types that tables have had from the start.
const FIRST_LOGICAL_TYPES: [&str; 4] = ["date", "timestamp-millis", "timestamp-micros", "decimal"];

/// In the `untyped` columns, every logical type but the [`FIRST_LOGICAL_TYPES`] is read as its underlying type.
pub(super) fn adapt(schema: &str, untyped: &[String]) -> Result<String, String> {
    let schema = serde_json::from_str(schema).map_err(|cause| format!("its schema is not JSON: {cause}"))?;
    let mut adapter = Adapter { untyped, named: HashMap::new(), types: 0, deepest: 0 };
    let adapted = adapter.adapt(&schema, SchemaScope { namespace: "", depth: 0, is_untyped: false })?;
    match adapted["fields"].as_array() {
        Some(fields) if !fields.is_empty() => Ok(adapted.to_string()),
        _ => Err("its schema is not that of a record with fields".into()),
    }
}

struct Adapter<'a> {
    untyped: &'a [String],
    /// The types that have been defined so far, by their full names.
    named: HashMap<String, NamedType>,
    /// How many types have been met, with all names spelled out.
    types: usize,
    /// The greatest depth within the type that is being adapted.
    deepest: usize,
}

#[derive(Clone)]
struct NamedType {
    new_name: String,
    types: usize,
    levels: usize,
}

#[derive(Clone, Copy)]
struct SchemaScope<'a> {
    namespace: &'a str,
    depth: usize,
    is_untyped: bool,
}

impl Adapter<'_> {
    fn adapt(&mut self, schema: &Value, scope: SchemaScope<'_>) -> Result<Value, String> {
        let inner = SchemaScope { depth: scope.depth + 1, ..scope };
        self.count(1, scope.depth)?;
        if let Some(choices) = schema.as_array() {
            return choices.iter().map(|choice| self.adapt(choice, inner)).collect();
        }
        let Some(name) = schema.as_str().or(schema["type"].as_str()) else {
            return self.adapt(schema.get("type").ok_or("its schema lacks a type")?, scope);
        };
        match name {
            "array" => Ok(json!({"type": name, "items": self.adapt(&schema["items"], inner)?})),
            "map" => Ok(json!({"type": name, "values": self.adapt(&schema["values"], inner)?})),
            "record" | "enum" | "fixed" if schema.is_object() => self.define(name, schema, inner),
            _ if PRIMITIVES.contains(&name) => Ok(annotated(name, schema, scope).unwrap_or_else(|| name.into())),
            _ => {
                let named = self.named.get(&format!("{}.{name}", scope.namespace));
                let named = named.or(self.named.get(name)).or(self.named.get(&format!(".{name}"))).cloned();
                let named =
                    named.ok_or_else(|| format!("the type `{name}` in its schema is unknown, or contains itself"))?;
                self.count(named.types, scope.depth + named.levels)?;
                Ok(named.new_name.into())
            }
        }
    }

    fn define(&mut self, kind: &str, schema: &Value, scope: SchemaScope<'_>) -> Result<Value, String> {
        let name = schema["name"].as_str().unwrap_or_default();
        let (namespace, name) =
            name.rsplit_once('.').unwrap_or((schema["namespace"].as_str().unwrap_or(scope.namespace), name));
        let types_before = self.types;
        let deepest_before = std::mem::replace(&mut self.deepest, scope.depth);
        let mut adapted = match kind {
            "record" => self.record(schema, SchemaScope { namespace, ..scope })?,
            "enum" => json!({"type": kind, "symbols": schema["symbols"]}),
            _ => {
                let mut fixed = annotated(kind, schema, scope).unwrap_or_else(|| json!({"type": kind}));
                fixed["size"] = schema["size"].clone();
                fixed
            }
        };
        let new_name = format!("T{types_before}");
        adapted["name"] = new_name.as_str().into();
        let named = NamedType { new_name, types: self.types - types_before, levels: self.deepest - scope.depth };
        self.named.insert(format!("{namespace}.{name}"), named);
        self.deepest = self.deepest.max(deepest_before);
        Ok(adapted)
    }

    fn record(&mut self, schema: &Value, scope: SchemaScope<'_>) -> Result<Value, String> {
        let is_row = scope.depth == 1;
        let mut fields = Vec::new();
        let mut null_fields = Vec::new();
        for field in schema["fields"].as_array().ok_or("a record in its schema has no fields")? {
            let name = field["name"].as_str().unwrap_or_default();
            let is_untyped = if is_row { self.untyped.contains(&clean(name)) } else { scope.is_untyped };
            let adapted = self.adapt(&field["type"], SchemaScope { is_untyped, ..scope })?;
            if adapted == "null" && !is_row {
                null_fields.push(name);
            } else {
                fields.push(json!({"name": name, "type": adapted}));
            }
        }
        let mut record = json!({"type": "record", "fields": fields});
        if !null_fields.is_empty() {
            record[NULL_FIELDS] = null_fields.into();
        }
        Ok(record)
    }

    fn count(&mut self, types: usize, depth: usize) -> Result<(), String> {
        self.types += types;
        self.deepest = self.deepest.max(depth);
        if self.types > MAX_TYPES || depth > MAX_DEPTH {
            return Err(format!("its schema has over {MAX_TYPES} types or {MAX_DEPTH} levels, which is the limit"));
        }
        Ok(())
    }
}

/// The type `name` with its logical type, if it has one to be obeyed. The specification says to ignore the others.
fn annotated(name: &str, schema: &Value, scope: SchemaScope<'_>) -> Option<Value> {
    let logical_type = schema["logicalType"].as_str()?;
    let fits = match (name, logical_type) {
        ("int", "date" | "time-millis") | ("long", "time-micros") => true,
        ("long", _) => {
            let instant = logical_type.strip_prefix("local-").unwrap_or(logical_type);
            matches!(instant, "timestamp-millis" | "timestamp-micros" | "timestamp-nanos")
        }
        ("bytes", "decimal" | "big-decimal") | ("fixed", "decimal") => true,
        ("fixed", "uuid") => schema["size"] == 16,
        ("fixed", "duration") => schema["size"] == 12,
        _ => false,
    };
    let is_obeyed = fits && (!scope.is_untyped || FIRST_LOGICAL_TYPES.contains(&logical_type));
    // Arrow's widest decimal holds any value of 32 bytes, so it takes BigQuery's 77 digits too.
    let precision = schema["precision"].as_u64().map(|digits| digits.min(DECIMAL256_MAX_PRECISION.into()));
    is_obeyed
        .then(|| json!({"type": name, "logicalType": logical_type, "precision": precision, "scale": schema["scale"]}))
}
