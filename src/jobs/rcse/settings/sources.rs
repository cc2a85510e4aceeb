//! Brings the places that settings come from into one order. From the strongest to the weakest:
//!
//! 1. The environment, as in `CONFIG_PROCESSINGDATE`. It replaces one key; those derived from it do not follow.
//! 2. -D, and then the groups of property files. They apply before `${config.key}` is resolved.
//! 3. The HOCON file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::hocon::Hocon;
use super::table::{self, ROOT};
use crate::config::{Environment, Layers, Properties, Property, common};
use crate::engine::{Error, Result};

const USUAL_FILE: &str = "rcse.conf";

/// Values by key, each with where it was set.
type Values = BTreeMap<String, (String, String)>;

pub(super) struct Sources<'a> {
    file: Hocon,
    /// What -D and property files say.
    given: Values,
    environment: Environment<'a>,
}

impl<'a> Sources<'a> {
    pub fn new(layers: &Layers, environment: Environment<'a>) -> Result<Self> {
        let mut given = Values::new();
        for (key, value, origin) in Properties::new(layers, environment).entries()? {
            let rooted = format!("{ROOT}{key}");
            let is_rooted =
                table::rooted().map(|it| it.name).chain(table::RCSE.ignored.to_vec()).any(|it| it == rooted);
            given.insert(if is_rooted { rooted } else { key }, (value, origin));
        }
        let file = match given.remove(table::FILE.name) {
            Some((path, _)) => Some(PathBuf::from(path)),
            None => Path::new(USUAL_FILE).exists().then(|| USUAL_FILE.into()),
        };
        Ok(Self { file: file.as_deref().map_or(Ok(Hocon::default()), Hocon::read)?, given, environment })
    }

    /// The value of every key. With `date`, as if that were the processing date of -D.
    pub fn resolve(&self, date: Option<&str>) -> Result<Layers> {
        let mut given = self.given.clone();
        given.extend(date.map(|date| (table::DATE.name.to_owned(), (date.to_owned(), "--through".to_owned()))));
        let mut overrides = Values::new();
        for property in table::rooted().filter(|it| it.name != table::FILE.name) {
            let variable = common::variable_of(property.name);
            let value = (self.environment)(&variable).filter(|_| date.is_none() || property.name != table::DATE.name);
            overrides.extend(value.map(|value| (property.name.to_owned(), (value, variable))));
        }

        // A key that only the environment has can still be derived from.
        let under = overrides.iter().filter(|(key, _)| *key != table::KEY.name);
        let (over, others): (Values, Values) = given.into_iter().partition(|(key, _)| key.starts_with(ROOT));
        let resolved = self.file.resolve(under.map(pair), over.iter().map(pair))?;
        let mut values = Values::new();
        flatten("", resolved, &mut |key, value| {
            let origin = over.get(&key).or(overrides.get(&key)).map_or(&self.file.name, |(_, origin)| origin);
            values.insert(key, (value, origin.clone()));
        });
        derive(&mut values);
        for (prefix, _) in table::DERIVED.iter().filter(|_| date.is_none()) {
            let open = values.get(prefix.name).filter(|(value, _)| value.trim().ends_with(|last| last != '/'));
            if let Some((_, origin)) = open {
                tracing::warn!("{origin}: `{}` has no closing `/`, so names are joined to its last part", prefix.name);
            }
        }
        for (key, (value, variable)) in &overrides {
            let has_followers = [table::DATE, table::STAGE_PATH, table::OUTPUT_PATH].iter().any(|it| it.name == key);
            if date.is_none() && has_followers && values.get(key).is_some_and(|(under, _)| under != value) {
                tracing::warn!("{variable} replaces `{key}` alone; for the paths derived from it to follow, use -D");
            }
        }
        values.extend(others.into_iter().chain(overrides));

        let mut layers = Layers::default();
        for (key, (value, origin)) in values {
            if key.starts_with(ROOT) && value.trim().is_empty() {
                return Err(Error::settings(format!("{origin}: `{key}` is empty")));
            }
            // Such a value may have swallowed the line with the key.
            if value.trim().contains('\n') {
                return Err(Error::settings(format!("{origin}: `{key}` holds a line break; is a `\"` missing?")));
            }
            layers.set(&key, &value.replace("${", "$${"), &origin);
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
        Value::Object(fields) => fields.into_iter().for_each(|(name, value)| {
            flatten(&if key.is_empty() { name } else { format!("{key}.{name}") }, value, take);
        }),
        Value::Null => {}
        Value::String(text) => take(key.into(), text),
        other => take(key.into(), other.to_string()),
    }
}
