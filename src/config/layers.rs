//! The places that a run's properties come from, in order of rank.

use std::path::Path;

use super::file::{self, Group};
use super::table::{Property, nearest};
use super::text;
use crate::engine::{Error, Result};

/// A value as it was written, and where. It has no `Debug`, since the value may be a secret.
pub(super) struct Written {
    pub key: String,
    pub value: String,
    /// `FILE:LINE`, `-D` or a flag.
    pub origin: String,
}

impl Written {
    fn is_blank(&self) -> bool {
        self.value.trim().is_empty()
    }
}

/// Groups of a property file, under the overrides of the command line.
#[derive(Default)]
pub(crate) struct Layers {
    groups: Vec<Vec<Written>>,
    overrides: Vec<Written>,
}

impl Layers {
    /// The groups of a file that `names` asks for. With no names: those of `defaults` that the
    /// file has, or else its only group.
    pub fn from_file(path: &Path, names: &[String], defaults: &[&str]) -> Result<Self> {
        let file = path.display().to_string();
        let unreadable = |cause: String| Error::settings(format!("cannot read the property file {file}: {cause}"));
        let bytes = std::fs::read(path).map_err(|cause| unreadable(cause.to_string()))?;
        Self::from_text(&file, &text::decode(&bytes).map_err(unreadable)?, names, defaults)
    }

    pub(super) fn from_text(file: &str, text: &str, names: &[String], defaults: &[&str]) -> Result<Self> {
        let groups = file::parse(text).map_err(|cause| Error::settings(format!("{file}:{cause}")))?;
        let chosen = choose(&groups, names, defaults).map_err(|cause| Error::settings(format!("{file}: {cause}")))?;
        let written = |entry: &file::Entry| Written {
            key: entry.key.clone(),
            value: entry.value.clone(),
            origin: format!("{file}:{}", entry.line),
        };
        let groups = chosen.iter().map(|group| group.entries.iter().map(written).collect()).collect();
        Ok(Self { groups, overrides: Vec::new() })
    }

    /// Sets a property over all that came before. A blank value takes it away.
    pub fn set(&mut self, key: &str, value: &str, origin: &str) {
        self.overrides.push(Written { key: key.trim().into(), value: value.into(), origin: origin.into() });
    }

    /// Whether the property is given a value.
    pub fn has(&self, property: &Property) -> bool {
        self.find(&property.keys().collect::<Vec<_>>(), false).is_some()
    }

    /// The value that stands for a property with these keys, the first of which ranks highest.
    pub(super) fn find(&self, keys: &[&str], from_first_group: bool) -> Option<&Written> {
        if let Some(last) = self.overrides.iter().rfind(|written| keys.contains(&written.key.as_str())) {
            return (!last.is_blank()).then_some(last);
        }
        let mut candidates = self.groups.iter().filter_map(|group| {
            keys.iter().find_map(|key| group.iter().rfind(|written| written.key == *key && !written.is_blank()))
        });
        if from_first_group { candidates.next() } else { candidates.next_back() }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Written> {
        self.groups.iter().flatten().chain(&self.overrides)
    }

    /// The values that a later one of the same key in the same group hides, each with that one.
    pub(super) fn hidden(&self) -> impl Iterator<Item = (&Written, &Written)> {
        self.groups.iter().flat_map(|group| {
            group.iter().enumerate().filter_map(|(index, earlier)| {
                let later = group[index + 1..].iter().rfind(|later| later.key == earlier.key && !later.is_blank())?;
                (later.value != earlier.value).then_some((earlier, later))
            })
        })
    }
}

fn choose<'a>(groups: &'a [Group], names: &[String], defaults: &[&str]) -> Result<Vec<&'a Group>, String> {
    let named = |name: &str| groups.iter().find(|group| group.name == name);
    let present = || groups.iter().map(|group| group.name.as_str());
    let list = present().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
    let missing = |name: &str| match nearest(name, present()) {
        Some(near) if groups.len() > 1 => format!("no group is named `{name}`; it has {list}. Did you mean `{near}`?"),
        _ => format!("no group is named `{name}`; it has {list}"),
    };
    let mut chosen =
        names.iter().map(|name| named(name).ok_or_else(|| missing(name))).collect::<Result<Vec<_>, _>>()?;
    if chosen.is_empty() {
        chosen.extend(defaults.iter().filter_map(|name| named(name)));
    }
    if chosen.is_empty() {
        let [only] = groups else { return Err(format!("choose a group with -g; it has {list}")) };
        chosen.push(only);
    }
    match chosen.iter().find(|group| group.entries.is_empty()) {
        Some(empty) => Err(format!("group `{}` is empty", empty.name)),
        None => Ok(chosen),
    }
}
