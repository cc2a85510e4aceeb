//! Typed access to a run's properties, with errors that say which value is wrong and where it is.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;

use systole_core::{Error, Result};

use super::file::RawProperty;
use super::layers::Layers;
use super::property::Property;
use super::table::PropertyTable;

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The properties of one run. `${NAME}` is expanded only in the values that are asked for.
pub struct Properties<'a> {
    pub(super) layers: &'a Layers,
    environment: Environment<'a>,
}

impl<'a> Properties<'a> {
    pub fn new(layers: &'a Layers, environment: Environment<'a>) -> Self {
        Self { layers, environment }
    }

    /// The name of the first group, or `default` if no file is in use.
    pub fn group(&self) -> &str {
        self.layers.group()
    }

    /// A line for each key that `table` has no use for, and for each that a group sets twice.
    pub fn warnings(&self, table: &PropertyTable) -> Vec<String> {
        let unused = |raw: &RawProperty| Some(format!("{}: {}", raw.origin, table.warning_for(&raw.key)?));
        let twice = |(earlier, later): (&RawProperty, &RawProperty)| {
            format!("{}: `{}` is set again at {}, which wins", earlier.origin, earlier.key, later.origin)
        };
        self.layers.all().filter_map(unused).chain(self.layers.hidden().map(twice)).collect()
    }

    /// Logs each of the [`Properties::warnings`].
    pub fn warned(self, table: &PropertyTable) -> Self {
        for warning in self.warnings(table) {
            tracing::warn!("{warning}");
        }
        self
    }

    /// The value, or else the default, as `parse` reads it. Its error says what is allowed.
    pub fn optional<T, E: Display>(
        &self,
        property: &Property,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let given = self.raw(property).map(|raw| self.expand(raw, property)).transpose()?.flatten();
        let value = given.as_deref().or(property.default);
        value.map(parse).transpose().map_err(|cause| self.invalid(property, cause))
    }

    /// Like [`Properties::optional`], but there must be a value or a default.
    pub fn get<T, E: Display>(&self, property: &Property, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        self.optional(property, parse)?.ok_or_else(|| {
            let Property { name, help, .. } = property;
            Error::settings(format!("`{name}` is not set ({help}); set it in the property file or with -D {name}=..."))
        })
    }

    /// Whether the property is given a value, even one that is blank once its variables are filled in.
    pub fn has(&self, property: &Property) -> bool {
        self.layers.has(property)
    }

    /// The value as it stands.
    pub fn text(&self, property: &Property) -> Result<Option<String>> {
        self.optional(property, str::parse)
    }

    /// A whole number within `range`.
    pub fn integer(&self, property: &Property, range: RangeInclusive<i64>) -> Result<i64> {
        self.get(property, |text| integer(text, range))
    }

    /// The values of a property whose name ends in `*`, by the rest of their keys.
    pub fn family(&self, property: &Property) -> Result<BTreeMap<String, String>> {
        let start = property.name.trim_end_matches('*');
        let mut family = BTreeMap::new();
        for key in self.layers.all().map(|raw| raw.key.as_str()) {
            if let (Some(rest), Some(raw)) = (key.strip_prefix(start), self.layers.find(&[key], false))
                && let Some(value) = self.expand(raw, property)?
            {
                family.insert(rest.to_owned(), value);
            }
        }
        Ok(family)
    }

    /// Every key with its value and origin, the weakest first, for a job that has further sources.
    pub fn entries(&self) -> Result<Vec<(String, String, String)>> {
        let entry = |raw: &RawProperty| {
            let value = self.expand(raw, &Property::new("", ""))?.unwrap_or_default();
            Ok((raw.key.clone(), value, raw.origin.clone()))
        };
        self.layers.all().map(entry).collect()
    }

    /// An error that names the property, its value unless that is secret, and where it was set.
    pub fn invalid(&self, property: &Property, cause: impl Display) -> Error {
        let Some(raw) = self.raw(property) else {
            let default = property.default.map(|value| format!(" = `{value}` (the default)")).unwrap_or_default();
            return Error::settings(format!("`{}`{default}: {cause}", property.name));
        };
        let RawProperty { key, origin, value } = raw;
        if property.secret {
            return Error::settings(format!("{origin}: `{key}`: {cause}"));
        }
        let value = self.expand(raw, property).ok().flatten().unwrap_or_else(|| value.clone());
        Error::settings(format!("{origin}: `{key}` = `{}`: {cause}", redacted(&value)))
    }

    fn raw(&self, property: &Property) -> Option<&'a RawProperty> {
        self.layers.find(&property.keys().collect::<Vec<_>>(), property.from_first_group)
    }

    /// The value with its variables filled in, unless that is blank. Only a secret keeps its outer spaces.
    pub(super) fn expand(&self, raw: &RawProperty, property: &Property) -> Result<Option<String>> {
        let value = expand(&raw.value, self.environment).map_err(|name| {
            let RawProperty { key, origin, .. } = raw;
            Error::settings(format!("{origin}: `{key}` needs the environment variable {name}, which is not set"))
        })?;
        Ok(match value.trim() {
            "" => None,
            _ if property.secret => Some(value),
            trimmed => Some(trimmed.to_owned()),
        })
    }
}

/// Reads a whole number within `range`. `24.0` counts, since some tools write numbers so.
pub fn integer(text: &str, range: RangeInclusive<i64>) -> Result<i64, String> {
    let text = text.trim();
    let number = text.strip_suffix(".0").unwrap_or(text).parse().ok();
    number.filter(|number| range.contains(number)).ok_or_else(|| match (*range.start(), *range.end()) {
        (i64::MIN, i64::MAX) => "expected a whole number".to_owned(),
        (i64::MIN, most) => format!("expected a whole number, at most {most}"),
        (least, i64::MAX) => format!("expected a whole number, at least {least}"),
        (least, most) => format!("expected a whole number from {least} to {most}"),
    })
}

/// Reads one of `choices`, in any letter case.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|(_, value)| *value).ok_or_else(|| {
        format!("expected one of {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", "))
    })
}

/// The value that stands for `text` as it is, even if that holds `${`.
pub fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

/// Fills in each `${NAME}`; `$${` gives a plain `${`. Fails with the first name that is not set.
fn expand<'t>(text: &'t str, environment: Environment<'_>) -> Result<String, &'t str> {
    let is_name =
        |name: &str| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let mut out = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        let escaped = before.strip_suffix('$');
        out.push_str(escaped.unwrap_or(before));
        match after.split_once('}').filter(|(name, _)| escaped.is_none() && is_name(name)) {
            Some((name, tail)) => {
                out.push_str(&environment(name).ok_or(name)?);
                rest = tail;
            }
            None => {
                out.push_str("${");
                rest = after;
            }
        }
    }
    Ok(out + rest)
}

/// A value for a message: on one line, and without the credentials that a URL may hold.
fn redacted(value: &str) -> String {
    let value = value.replace(char::is_control, " ");
    match (value.split_once("://"), value.rsplit_once('@')) {
        (Some((scheme, rest)), Some((_, host))) if rest.contains('@') => format!("{scheme}://***@{host}"),
        _ => value,
    }
}
