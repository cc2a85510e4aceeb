//! What a table's first load fixes, and what that asks of every source.

use std::collections::BTreeMap;

use super::columns::{self, FROM_SOURCE, LOAD_SEQ, LOADED_AT, PARTITIONS, STATUS};
use super::filedate::FileDate;
use super::row::Recipe;
use super::settings::{DEPTHS, MODES, Mode, RECIPES, Wishes};
use super::source::File;
use crate::config::choice;
use crate::engine::{Error, Result};

/// The names of the table's properties.
const MODE: &str = "systole.mode";
const KEYS: &str = "systole.keys";
const HASH: &str = "systole.hash";

/// The value of each partition column.
pub(super) type Partition = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rules {
    pub(super) mode: Mode,
    pub(super) keys: Vec<String>,
    pub(super) recipe: Recipe,
    /// The number of partition columns.
    pub(super) depth: usize,
}

impl Rules {
    /// Those of a new table.
    pub(super) fn new(wishes: &Wishes, default_recipe: Recipe) -> Result<Self> {
        let mode =
            wishes.mode.ok_or_else(|| Error::settings("`mode` is not set; a new table needs `full` or `delta`"))?;
        let keys = wishes.keys.clone().unwrap_or_default();
        if mode == Mode::Delta && keys.is_empty() {
            return Err(Error::settings("`keys` is not set; a delta load follows records by their key columns"));
        }
        let is_allowed = |key: &str| columns::is_business(key) || (mode == Mode::Full && FROM_SOURCE.contains(&key));
        if let Some(key) = keys.iter().find(|key| !is_allowed(key)) {
            return Err(Error::settings(format!(
                "`keys` has `{key}`, an audit column, which changes from load to load; name business columns"
            )));
        }
        Ok(Self { mode, keys, recipe: wishes.recipe.unwrap_or(default_recipe), depth: wishes.depth.unwrap_or(3) })
    }

    /// Fails if `wishes` contradict them.
    pub(super) fn confirm(&self, wishes: &Wishes) -> Result<()> {
        let wished = Self {
            mode: wishes.mode.unwrap_or(self.mode),
            keys: wishes.keys.clone().unwrap_or_else(|| self.keys.clone()),
            recipe: wishes.recipe.unwrap_or(self.recipe),
            depth: wishes.depth.unwrap_or(self.depth),
        };
        match self.settings().into_iter().zip(wished.settings()).find(|(own, wished)| own != wished) {
            Some(((name, own), (_, wished))) => Err(Error::settings(format!(
                "`{name}` is `{wished}`, but the table's first load fixed it as `{own}`; change it, or load a new table"
            ))),
            None => Ok(()),
        }
    }

    /// As a user writes them.
    pub(super) fn settings(&self) -> [(&'static str, String); 4] {
        [
            ("mode", name_of(self.mode, &MODES)),
            ("keys", self.keys.join(",")),
            ("hash", name_of(self.recipe, &RECIPES)),
            ("partitions", name_of(self.depth, &DEPTHS)),
        ]
    }

    pub(super) fn to_properties(&self) -> BTreeMap<String, String> {
        [MODE, KEYS, HASH].into_iter().zip(self.settings()).map(|(name, (_, value))| (name.to_owned(), value)).collect()
    }

    pub(super) fn from_properties(properties: &BTreeMap<String, String>, partitions: &[String]) -> Option<Self> {
        let keys = properties.get(KEYS).map_or("", String::as_str);
        Some(Self {
            mode: choice(properties.get(MODE)?, &MODES).ok()?,
            keys: keys.split(',').filter(|key| !key.is_empty()).map(str::to_owned).collect(),
            recipe: choice(properties.get(HASH)?, &RECIPES).ok()?,
            depth: DEPTHS.into_iter().map(|(_, depth)| depth).find(|depth| *partitions == PARTITIONS[..*depth])?,
        })
    }

    pub(super) fn partition_columns(&self) -> &'static [&'static str] {
        &PARTITIONS[..self.depth]
    }

    pub(super) fn partition(&self, date: FileDate) -> Partition {
        let values = self.partition_columns().iter().zip(date.parts());
        values.map(|(name, value)| (name.to_string(), value.to_string())).collect()
    }

    /// The key columns that a source must have.
    pub(super) fn business_keys(&self) -> Vec<String> {
        self.keys.iter().filter(|key| columns::is_business(key)).cloned().collect()
    }

    /// Fails if a file with rows lacks a key column.
    pub(super) fn find_keys(&self, file: &File) -> Result<()> {
        if file.is_empty() {
            return Ok(());
        }
        let Some(key) = self.business_keys().into_iter().find(|key| file.position(key).is_none()) else {
            return Ok(());
        };
        let names: Vec<_> = file.fields.iter().map(|field| field.name.as_str()).collect();
        Err(file.unreadable(format_args!("it has no key column `{key}`, only {}; check `keys`", names.join(", "))))
    }
}

/// Fails if a snapshot's file has a column that the table keeps for itself.
pub(super) fn vet_columns(file: &File) -> Result<()> {
    if let Some(name) = PARTITIONS.into_iter().chain([LOAD_SEQ]).find(|name| file.position(name).is_some()) {
        return Err(file.unreadable(format_args!("the table keeps the column `{name}` for itself; rename it")));
    }
    for name in [STATUS, LOADED_AT].into_iter().filter(|name| file.position(name).is_some()) {
        tracing::warn!("{}: the load sets `{name}`, so this file's values of it are not kept", file.place);
    }
    Ok(())
}

/// Such as `year=2019/month=5/day=1`.
pub(super) fn folder(partition: &Partition) -> String {
    let parts = PARTITIONS.iter().filter_map(|name| Some(format!("{name}={}", partition.get(*name)?)));
    parts.collect::<Vec<_>>().join("/")
}

fn name_of<T: PartialEq>(value: T, names: &[(&str, T)]) -> String {
    names.iter().find(|(_, known)| *known == value).map_or("", |(name, _)| name).to_owned()
}
