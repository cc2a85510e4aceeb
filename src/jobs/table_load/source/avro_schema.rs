//! The schema of an Avro file, and the type that each of its fields has in a table.

use std::collections::HashMap;

use serde_json::Value;

use crate::jobs::table_load::kind::Kind;

/// The most digits of a decimal in Delta Lake.
const MAX_PRECISION: u64 = 38;

/// Names let a short schema stand for a vast one. These limits hold for a type with all names spelled out.
const MAX_TYPES: usize = 100_000;
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug)]
pub(super) enum Type {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    String,
    /// Of a fixed size, or of any.
    Bytes(Option<usize>),
    Date,
    /// With the microseconds in its unit.
    Timestamp(i64),
    Decimal {
        size: Option<usize>,
        precision: u8,
        scale: i8,
    },
    Enum(Vec<String>),
    Union(Vec<Type>),
    Array(Box<Type>),
    Map(Box<Type>),
    Record(Vec<(String, Type)>),
}

impl Type {
    /// None if it is always null. Bytes are kept as hex, and what is nested as JSON.
    pub(super) fn kind(&self) -> Option<Kind> {
        Some(match self {
            Self::Null => return None,
            Self::Union(choices) => return choices.iter().filter_map(Self::kind).reduce(Kind::merge),
            Self::Boolean => Kind::Boolean,
            Self::Int => Kind::Int,
            Self::Long => Kind::Long,
            Self::Float => Kind::Float,
            Self::Double => Kind::Double,
            Self::Date => Kind::Date,
            Self::Timestamp(_) => Kind::Timestamp,
            Self::Decimal { precision, scale, .. } => Kind::Decimal(*precision, *scale),
            _ => Kind::String,
        })
    }

    /// How many types it is made of, and how deep they nest.
    fn extent(&self) -> (usize, usize) {
        let inner: Vec<_> = match self {
            Self::Union(choices) => choices.iter().collect(),
            Self::Array(item) | Self::Map(item) => vec![item],
            Self::Record(fields) => fields.iter().map(|(_, field)| field).collect(),
            _ => Vec::new(),
        };
        inner.into_iter().map(Self::extent).fold((1, 1), |all, it| (all.0 + it.0, all.1.max(1 + it.1)))
    }
}

/// The types that have been defined so far.
#[derive(Default)]
struct Named {
    types: HashMap<String, Type>,
    /// How many types their uses have added to the schema.
    copied: usize,
}

impl Named {
    fn copy(&mut self, name: &str) -> Result<Type, String> {
        let unknown = || format!("the type `{name}` in its schema is unknown, or contains itself");
        let known = self.types.get(short(name)).ok_or_else(unknown)?;
        let (types, depth) = known.extent();
        self.copied += types;
        if self.copied > MAX_TYPES || depth > MAX_DEPTH {
            return Err(format!("its schema has over {MAX_TYPES} types or {MAX_DEPTH} levels, which is the limit"));
        }
        Ok(known.clone())
    }
}

/// A name without its namespace.
fn short(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

/// The fields of the record that `schema` describes.
pub(super) fn fields(schema: &[u8]) -> Result<Vec<(String, Type)>, String> {
    let schema = serde_json::from_slice(schema).map_err(|cause| format!("its schema is not JSON: {cause}"))?;
    match parse(&schema, &mut Named::default())? {
        Type::Record(fields) if !fields.is_empty() => Ok(fields),
        _ => Err("its schema is not that of a record with fields".into()),
    }
}

fn parse(schema: &Value, named: &mut Named) -> Result<Type, String> {
    if let Some(choices) = schema.as_array() {
        return choices.iter().map(|choice| parse(choice, named)).collect::<Result<_, _>>().map(Type::Union);
    }
    let Some(name) = schema.as_str().or(schema["type"].as_str()) else {
        return schema.get("type").map_or(Err("its schema lacks a type".into()), |inner| parse(inner, named));
    };
    let list = |key| schema[key].as_array().ok_or_else(|| format!("a {name} in its schema has no {key}"));
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let parsed = match (name, schema["logicalType"].as_str().unwrap_or_default()) {
        ("null", _) => Type::Null,
        ("boolean", _) => Type::Boolean,
        ("int", "date") => Type::Date,
        ("int", _) => Type::Int,
        ("long", "timestamp-millis") => Type::Timestamp(1000),
        ("long", "timestamp-micros") => Type::Timestamp(1),
        ("long", _) => Type::Long,
        ("float", _) => Type::Float,
        ("double", _) => Type::Double,
        ("string", _) => Type::String,
        ("bytes" | "fixed", logical) => {
            let size = schema["size"].as_u64().filter(|_| name == "fixed").map(|size| size as usize);
            match (logical, schema["precision"].as_u64(), schema["scale"].as_u64().unwrap_or(0)) {
                ("decimal", Some(precision @ 1..=MAX_PRECISION), scale) if scale <= precision => {
                    Type::Decimal { size, precision: precision as u8, scale: scale as i8 }
                }
                ("decimal", ..) => return Err(format!("a decimal must have from 1 to {MAX_PRECISION} digits")),
                _ => Type::Bytes(size),
            }
        }
        ("enum", _) => Type::Enum(list("symbols")?.iter().map(text).collect()),
        ("array", _) => Type::Array(parse(&schema["items"], named)?.into()),
        ("map", _) => Type::Map(parse(&schema["values"], named)?.into()),
        ("record", _) => {
            let field = |field: &Value| Ok((text(&field["name"]), parse(&field["type"], named)?));
            Type::Record(list("fields")?.iter().map(field).collect::<Result<_, String>>()?)
        }
        _ => return named.copy(name),
    };
    named.types.extend(schema["name"].as_str().map(|name| (short(name).to_owned(), parsed.clone())));
    Ok(parsed)
}
