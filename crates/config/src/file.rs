//! The property file of Managed Service for Apache Flink.
//!
//! It is a JSON array of groups, or that array under `PropertyGroups` as the service's API has it.
//! Comments and trailing commas are allowed. Errors never quote a value, which may be a secret.

use std::fmt::Display;

use jsonc_parser::ast::{Object, Value};
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions};

const SHAPE: &str = r#"[{"PropertyGroupId": "NAME", "PropertyMap": {"key": "value"}}]"#;

/// One named set of properties.
pub(super) struct PropertyGroup {
    pub name: String,
    pub entries: Vec<RawProperty>,
}

/// A value as it was written, and where. It has no `Debug`, since the value may be a secret.
#[derive(Clone)]
pub(super) struct RawProperty {
    pub key: String,
    pub value: String,
    /// `FILE:LINE`, `-D` or a flag.
    pub origin: String,
}

impl RawProperty {
    /// A `null` in a file is blank too.
    pub(super) fn is_blank(&self) -> bool {
        self.value.trim().is_empty()
    }
}

/// A property file. It has at least one group.
pub(super) struct PropertyFile {
    pub name: String,
    pub groups: Vec<PropertyGroup>,
}

impl PropertyFile {
    /// An error begins with `NAME:LINE:COLUMN: `.
    pub(crate) fn parse(name: String, text: &str) -> Result<Self, String> {
        Ok(Self { groups: groups(&name, text).map_err(|cause| format!("{name}:{cause}"))?, name })
    }

    pub(crate) fn group(&self, name: &str) -> Option<&PropertyGroup> {
        self.groups.iter().find(|group| group.name == name)
    }
}

fn groups(file: &str, text: &str) -> Result<Vec<PropertyGroup>, String> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options).map_err(|error| {
        format!("{}:{}: not valid JSON: {}", error.line_display(), error.column_display(), error.kind())
    })?;
    let parser = FileParser { file, text };
    let root = parsed.value.ok_or_else(|| format!("1:1: the file is empty; expected {SHAPE}"))?;
    let mut groups: Vec<PropertyGroup> = Vec::new();
    for value in group_list(&root).ok_or_else(|| parser.error(&root, format_args!("expected {SHAPE}")))? {
        let group = parser.group(value)?;
        if groups.iter().any(|earlier| earlier.name == group.name) {
            return Err(parser.error(value, format_args!("a second group is named `{}`", group.name)));
        }
        groups.push(group);
    }
    if groups.is_empty() {
        return Err(parser.error(&root, format_args!("the file has no group; expected {SHAPE}")));
    }
    Ok(groups)
}

fn group_list<'a>(value: &'a Value<'a>) -> Option<&'a [Value<'a>]> {
    match value {
        Value::Array(array) => Some(&array.elements),
        Value::Object(object) if member(object, "PropertyGroupId").is_some() => Some(std::slice::from_ref(value)),
        Value::Object(object) => {
            group_list(member(object, "EnvironmentProperties").or_else(|| member(object, "PropertyGroups"))?)
        }
        _ => None,
    }
}

/// Deployment tools spell these names as `propertyMap` or `property_map`.
fn member<'a>(object: &'a Object<'a>, name: &str) -> Option<&'a Value<'a>> {
    let found = object.properties.iter().find(|it| it.name.as_str().replace('_', "").eq_ignore_ascii_case(name));
    found.map(|it| &it.value)
}

struct FileParser<'a> {
    file: &'a str,
    text: &'a str,
}

impl FileParser<'_> {
    fn group(&self, value: &Value<'_>) -> Result<PropertyGroup, String> {
        let name = value.as_object().and_then(|group| member(group, "PropertyGroupId")?.as_string_lit());
        let name = name.ok_or_else(|| self.error(value, "a group needs a `PropertyGroupId` that is a string"))?;
        let name = name.value.trim().to_owned();
        let map = value.as_object().and_then(|group| member(group, "PropertyMap")?.as_object());
        let map = map.ok_or_else(|| self.error(value, format_args!("group `{name}` needs a `PropertyMap` object")))?;
        Ok(PropertyGroup { name, entries: self.entries(map)? })
    }

    fn entries(&self, map: &Object<'_>) -> Result<Vec<RawProperty>, String> {
        let mut entries = Vec::new();
        for property in &map.properties {
            let key = property.name.as_str().trim().to_owned();
            let value = match &property.value {
                Value::StringLit(text) => text.value.to_string(),
                Value::NumberLit(number) => number.value.to_owned(),
                Value::BooleanLit(flag) => flag.value.to_string(),
                Value::NullKeyword(_) => String::new(),
                nested @ (Value::Array(_) | Value::Object(_)) => {
                    return Err(self.error(nested, format_args!("`{key}` must be a string, a number or a boolean")));
                }
            };
            entries.push(RawProperty { key, value, origin: format!("{}:{}", self.file, self.position(property).0) });
        }
        Ok(entries)
    }

    fn position(&self, node: &impl Ranged) -> (usize, usize) {
        let before = self.text.get(..node.start()).unwrap_or_default();
        (before.matches('\n').count() + 1, before.chars().rev().take_while(|&c| c != '\n').count() + 1)
    }

    fn error(&self, node: &impl Ranged, message: impl Display) -> String {
        let (line, column) = self.position(node);
        format!("{line}:{column}: {message}")
    }
}
