//! The places that a run's properties come from, in order of rank.

use std::path::PathBuf;

use systole_codec::text;
use systole_core::{Error, Result};

use super::file::{PropertyFile, PropertyGroup, RawProperty};
use super::property::Property;

/// The group that tells Managed Service for Apache Flink what to run.
const RUN_OPTIONS: &str = "kinesis.analytics.flink.run.options";

/// Groups of property files, under the overrides of the command line.
#[derive(Clone, Default)]
pub struct Layers {
    groups: Vec<Vec<RawProperty>>,
    overrides: Vec<RawProperty>,
    first_group: Option<String>,
}

impl Layers {
    /// The groups of the files that `names` asks for. With no names, each file gives those of
    /// `defaults` that it has, or else its only group.
    pub fn from_files(paths: &[PathBuf], names: &[String], defaults: &[&str]) -> Result<Self> {
        read(paths).and_then(|files| Self::choose(&files, names, defaults)).map_err(Error::settings)
    }

    /// Each group of the files by itself, in their order. If two have the same name, the later file wins.
    pub fn each_group(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let files = read(paths).map_err(Error::settings)?;
        let mut names = Vec::new();
        for group in files.iter().flat_map(|file| &file.groups).filter(|group| !group.entries.is_empty()) {
            if !names.contains(&group.name) {
                names.push(group.name.clone());
            }
        }
        names.chunks(1).map(|name| Self::choose(&files, name, &[]).map_err(Error::settings)).collect()
    }

    /// A group that has no property yet.
    pub fn named(group: &str) -> Self {
        Self { first_group: Some(group.to_owned()), ..Self::default() }
    }

    /// Moves the values of `other` whose keys are `wanted` here, over those that were moved before.
    pub fn take_from(&mut self, other: &mut Self, wanted: impl Fn(&str) -> bool) {
        let take = |values: &mut Vec<RawProperty>| values.extract_if(.., |it| wanted(&it.key)).collect::<Vec<_>>();
        let mut group = self.groups.pop().unwrap_or_default();
        group.extend(other.groups.iter_mut().flat_map(take));
        self.groups.push(group);
        self.overrides.extend(take(&mut other.overrides));
    }

    pub(super) fn choose(files: &[PropertyFile], names: &[String], defaults: &[&str]) -> Result<Self, String> {
        let mut groups = Vec::new();
        for name in names {
            // As with values, the later file wins.
            let found = files.iter().rev().find_map(|file| Some((file, file.group(name)?)));
            groups.push(found.ok_or_else(|| missing(files, name))?);
        }
        if names.is_empty() {
            for file in files {
                groups.extend(default_groups(file, defaults)?.into_iter().map(|group| (file, group)));
            }
        }
        if let Some((file, group)) = groups.iter().find(|(_, group)| group.entries.is_empty()) {
            return Err(format!("{}: group `{}` is empty", file.name, group.name));
        }
        let first_group = groups.first().map(|(_, group)| group.name.clone());
        let groups = groups.iter().map(|(_, group)| group.entries.clone()).collect();
        Ok(Self { groups, overrides: Vec::new(), first_group })
    }

    /// The name of the first group in use, which a job goes by, or `default` if there is none.
    pub fn group(&self) -> &str {
        self.first_group.as_deref().unwrap_or("default")
    }

    /// Sets a property over all that came before. A blank value takes it away.
    pub fn set(&mut self, key: &str, value: &str, origin: &str) {
        self.overrides.push(RawProperty { key: key.trim().into(), value: value.into(), origin: origin.into() });
    }

    /// Whether the property is given a value.
    pub fn has(&self, property: &Property) -> bool {
        self.find(&property.keys().collect::<Vec<_>>(), false).is_some()
    }

    /// The keys whose values in force hold a `${NAME}` whose name is `wanted`.
    pub fn keys_that_mention(&self, wanted: impl Fn(&str) -> bool) -> Vec<&str> {
        let mentions = |raw: &&RawProperty| {
            raw.value.split("${").skip(1).filter_map(|rest| rest.split_once('}')).any(|(name, _)| wanted(name))
        };
        let in_force = self.all().filter_map(|raw| self.find(&[&raw.key], false));
        in_force.filter(mentions).map(|raw| raw.key.as_str()).collect()
    }

    /// The value in force for a property with these keys. Within a group, an earlier key outranks a later one.
    pub(super) fn find(&self, keys: &[&str], from_first_group: bool) -> Option<&RawProperty> {
        if let Some(last) = self.overrides.iter().rfind(|raw| keys.contains(&raw.key.as_str())) {
            return (!last.is_blank()).then_some(last);
        }
        let mut candidates = self.groups.iter().filter_map(|group| {
            keys.iter().find_map(|key| group.iter().rfind(|raw| raw.key == *key && !raw.is_blank()))
        });
        if from_first_group { candidates.next() } else { candidates.next_back() }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &RawProperty> {
        self.groups.iter().flatten().chain(&self.overrides)
    }

    /// Each value that its group sets again further down, paired with the later value that wins.
    pub(super) fn hidden(&self) -> impl Iterator<Item = (&RawProperty, &RawProperty)> {
        self.groups.iter().flat_map(|group| {
            group.iter().enumerate().filter_map(|(index, earlier)| {
                let later = group[index + 1..].iter().rfind(|later| later.key == earlier.key && !later.is_blank())?;
                (later.value != earlier.value).then_some((earlier, later))
            })
        })
    }
}

fn read(paths: &[PathBuf]) -> Result<Vec<PropertyFile>, String> {
    let read = |path: &PathBuf| {
        let name = path.display().to_string();
        let text = text::read_settings(path);
        let text = text.map_err(|cause| format!("cannot read the property file {name}: {cause}"))?;
        PropertyFile::parse(name, &text)
    };
    paths.iter().map(read).collect()
}

fn default_groups<'a>(file: &'a PropertyFile, defaults: &[&str]) -> Result<Vec<&'a PropertyGroup>, String> {
    let groups: Vec<_> = defaults.iter().filter_map(|name| file.group(name)).collect();
    if !groups.is_empty() {
        return Ok(groups);
    }
    match file.groups.iter().filter(|group| group.name != RUN_OPTIONS).collect::<Vec<_>>()[..] {
        [only] => Ok(vec![only]),
        _ => Err(format!("choose a group with -g; {}", contents(file))),
    }
}

fn missing(files: &[PropertyFile], name: &str) -> String {
    format!("no group is named `{name}`; {}", files.iter().map(contents).collect::<Vec<_>>().join("; "))
}

fn contents(file: &PropertyFile) -> String {
    let names: Vec<_> = file.groups.iter().map(|group| format!("`{}`", group.name)).collect();
    format!("{} has {}", file.name, names.join(", "))
}
