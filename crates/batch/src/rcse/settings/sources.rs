//! Brings the places that settings come from into one order. From the strongest to the weakest:
//!
//! 1. The environment, as in `CONFIG_PROCESSINGDATE`.
//! 2. -D, and then the groups of property files.
//! 3. The HOCON file.
//!
//! Substitutions are resolved last, so every value that is built from a key follows that key's strongest source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde_json::Value;
use systole_config::{Environment, Layers, Properties, Property, ReplacedDates, common, escape};
use systole_core::{Error, Result};

use super::hocon::{self, Hocon};
use super::table::{self, ROOT};

const USUAL_FILE: &str = "rcse.conf";

/// Values by key, each with where it was set.
type Values = BTreeMap<String, (String, String)>;

/// A key, its value, and where it was set.
type Override = (String, String, String);

pub(super) struct Sources {
    file: Hocon,
    /// The processing date that the file has by itself.
    file_date: Option<String>,
    /// What property files, -D and the environment say, the weakest first.
    overrides: Vec<Override>,
    /// The user's own keys, which only serve to build other values.
    variables: BTreeSet<String>,
}

impl Sources {
    pub(crate) fn new(layers: &Layers, environment: Environment<'_>) -> Result<Self> {
        let mut overrides = Properties::new(layers, environment).entries()?;
        let is_file = |(key, ..): &mut Override| *key == table::FILE.name || format!("{ROOT}{key}") == table::FILE.name;
        let file = match overrides.extract_if(.., is_file).last() {
            Some((_, path, _)) => Some(PathBuf::from(path)),
            None => Path::new(USUAL_FILE).exists().then(|| USUAL_FILE.into()),
        };
        let file = file.as_deref().map_or(Ok(Hocon::default()), Hocon::read)?;

        let known: BTreeSet<_> = table::RCSE.sections.iter().flat_map(|it| it.properties).map(|it| it.name).collect();
        let references = file.references().chain(overrides.iter().flat_map(|(_, value, _)| hocon::references(value)));
        let variables: BTreeSet<_> = references.filter(|key| !known.contains(key)).map(str::to_owned).collect();

        // What the file lacks is blank here. Any fault of the file is reported by `resolve`.
        let blanks =
            known.iter().copied().chain(variables.iter().map(String::as_str).filter(|it| it.starts_with(ROOT)));
        let mut own = BTreeMap::new();
        if let Ok(tree) = file.resolve(blanks.map(|key| (key, "")), std::iter::empty()) {
            flatten("", tree, &mut |key, value| drop(own.insert(key, value)));
        }
        let mut rooted: BTreeSet<&str> = known.iter().chain(table::RCSE.ignored).copied().collect();
        rooted.extend(own.keys().chain(&variables).map(String::as_str));
        rooted.retain(|key| key.starts_with(ROOT) && *key != table::FILE.name);

        for (key, ..) in &mut overrides {
            let is_general = known.contains(key.as_str()) || variables.contains(key);
            if !is_general && rooted.contains(format!("{ROOT}{key}").as_str()) {
                key.insert_str(0, ROOT);
            }
        }
        for key in rooted {
            let variable = common::variable_of(key);
            if let Some(value) = environment(&variable) {
                overrides.push((key.to_owned(), value.trim().to_owned(), variable));
            }
        }
        Ok(Self { file_date: own.remove(table::DATE.name), file, overrides, variables })
    }

    /// The processing dates that a stronger source has overridden with `current`.
    pub(crate) fn replaced_dates(&self, current: &str) -> Result<ReplacedDates> {
        let mut layers = Layers::default();
        layers.set(table::DATE.name, self.file_date.as_deref().unwrap_or_default(), &self.file.name);
        for (key, value, origin) in &self.overrides {
            layers.set(key, &escape(value), origin);
        }
        layers.set(table::DATE.name, current, "the run");
        ReplacedDates::find(&Properties::new(&layers, &|_| None), &table::DATE)
    }

    /// The value of every key. With `date`, that is the processing date.
    pub(crate) fn resolve(&self, date: Option<&str>) -> Result<Layers> {
        let through = date.map(|date| (table::DATE.name.to_owned(), date.to_owned(), "--through".to_owned()));
        let overrides = self.overrides.iter().cloned().chain(through);
        let overrides: Values = overrides.map(|(key, value, origin)| (key, (value, origin))).collect();

        // The encoding key stays out of the parser's messages, and out of other values.
        let over = overrides.iter().filter(|(key, _)| *key != table::KEY.name);
        let mut values = overrides.clone();
        flatten("", self.file.resolve(std::iter::empty(), over.map(pair))?, &mut |key, value| {
            let origin = overrides.get(&key).map_or(&self.file.name, |(_, origin)| origin);
            values.insert(key, (value, origin.clone()));
        });
        if let Some((key, value)) = overrides.get_key_value(table::KEY.name) {
            values.insert(key.clone(), value.clone());
        }
        derive(&mut values);
        for (prefix, _) in table::DERIVED.iter().filter(|_| date.is_none()) {
            let open = values.get(prefix.name).filter(|(value, _)| value.trim().ends_with(|last| last != '/'));
            if let Some((_, origin)) = open {
                tracing::warn!("{origin}: `{}` has no closing `/`, so names are joined to its last part", prefix.name);
            }
        }

        let mut layers = Layers::default();
        for (key, (value, origin)) in values {
            if key.starts_with(ROOT) && value.trim().is_empty() {
                return Err(Error::settings(format!("{origin}: `{key}` is empty")));
            }
            // Such a value may have swallowed the line with the key.
            if value.trim().contains('\n') {
                return Err(Error::settings(format!("{origin}: `{key}` holds a line break; is a `\"` missing?")));
            }
            if !self.variables.contains(&key) {
                layers.set(&key, &escape(&value), &origin);
            }
        }
        Ok(layers)
    }
}

fn pair<'a>((key, (value, _)): (&'a String, &'a (String, String))) -> (&'a str, &'a str) {
    (key, value)
}

/// Gives each path that is not set its default: its prefix and its name, joined with nothing.
fn derive(values: &mut Values) {
    let get = |values: &Values, property: Property| values.get(property.name).cloned();
    let date = get(values, table::DATE).unwrap_or_default().0;
    for (prefix, paths) in table::DERIVED {
        let Some((prefix, origin)) = get(values, prefix) else { continue };
        for path in paths {
            let value = format!("{prefix}{}", path.help.replace(table::DATE_MARK, date.trim()));
            values.entry(path.name.into()).or_insert((value, origin.clone()));
        }
    }
}

fn flatten(key: &str, value: Value, take: &mut dyn FnMut(String, String)) {
    match value {
        Value::Object(fields) => {
            for (name, value) in fields {
                let path = if key.is_empty() { name } else { format!("{key}.{name}") };
                flatten(&path, value, take);
            }
        }
        Value::Null => {}
        Value::String(text) => take(key.into(), text),
        other => take(key.into(), other.to_string()),
    }
}
