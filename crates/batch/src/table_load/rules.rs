//! The rules that a table's first load fixes, and the checks of later sources against them.

use std::collections::BTreeMap;

use systole_config::choice;
use systole_core::{Error, Result};

use super::columns::{self, FILEDATE, FROM_SOURCE, PARTITIONS};
use super::filedate::FileDate;
use super::renames::{self, Renames};
use super::row::Recipe;
use super::settings::{DEPTHS, LoadMode, MODES, RECIPES, RequestedRules};
use super::source::SourceFile;

/// The names of the table's properties.
const MODE: &str = "systole.mode";
const KEYS: &str = "systole.keys";
const HASH: &str = "systole.hash";

/// The value of each partition column.
pub(super) type PartitionValues = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct TableRules {
    pub(super) mode: LoadMode,
    /// The key columns, by their names in the table.
    pub(super) keys: Vec<String>,
    /// Later loads may add to these.
    pub(super) renames: Renames,
    pub(super) recipe: Recipe,
    /// The number of partition columns.
    pub(super) depth: usize,
}

impl TableRules {
    /// The rules of a new table.
    pub(super) fn new(requested: &RequestedRules, default_recipe: Recipe) -> Result<Self> {
        let mode =
            requested.mode.ok_or_else(|| Error::settings("`mode` is not set; a new table needs `full` or `delta`"))?;
        let keys = requested.keys.clone().unwrap_or_default();
        if mode == LoadMode::Delta && keys.is_empty() {
            return Err(Error::settings("`keys` is not set; a delta load follows records by their key columns"));
        }
        let is_audit = |key: &String| requested.audit_columns.as_ref().map_or(key == FILEDATE, |it| it.contains(key));
        if let Some(key) = keys.iter().find(|key| mode == LoadMode::Delta && is_audit(key)) {
            return Err(Error::settings(format!(
                "`keys` has `{key}`, an audit column, which changes from load to load; name business columns or, if \
                 it is the source's own, set `audit_columns` without it"
            )));
        }
        Ok(Self {
            mode,
            keys,
            renames: Renames::default(),
            recipe: requested.recipe.unwrap_or(default_recipe),
            depth: requested.depth.unwrap_or(3),
        })
    }

    /// Takes the renames of a source. A key with a reserved name then means the source's own column.
    pub(super) fn set_renames(&mut self, renames: Renames) {
        for key in self.keys.iter_mut().filter(|key| columns::is_reserved(key)) {
            if let Some(renamed) = renames.in_table(key) {
                renamed.clone_into(key);
            }
        }
        self.renames = renames;
    }

    /// The name in the table of a key that the user has named as either the table or the source does.
    fn key_in_table(&self, key: &String) -> String {
        self.renames.in_table(key).filter(|_| !self.keys.contains(key)).unwrap_or(key).to_owned()
    }

    /// Fails if the `requested` rules contradict these.
    pub(super) fn confirm(&self, requested: &RequestedRules) -> Result<()> {
        let wanted = Self {
            mode: requested.mode.unwrap_or(self.mode),
            keys: requested.keys.as_ref().unwrap_or(&self.keys).iter().map(|key| self.key_in_table(key)).collect(),
            renames: self.renames.clone(),
            recipe: requested.recipe.unwrap_or(self.recipe),
            depth: requested.depth.unwrap_or(self.depth),
        };
        match self.settings().into_iter().zip(wanted.settings()).find(|(own, wanted)| own != wanted) {
            Some(((name, own), (_, wanted))) => Err(Error::settings(format!(
                "`{name}` is `{wanted}`, but the table's first load fixed it as `{own}`; change it, or load a new table"
            ))),
            None => Ok(()),
        }
    }

    /// The rules as settings, in the form that a user writes them.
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

    pub(super) fn from_properties(
        properties: &BTreeMap<String, String>,
        partitions: &[String],
        renames: Renames,
    ) -> Option<Self> {
        let keys = properties.get(KEYS).map_or("", String::as_str);
        Some(Self {
            mode: choice(properties.get(MODE)?, &MODES).ok()?,
            keys: keys.split(',').filter(|key| !key.is_empty()).map(str::to_owned).collect(),
            renames,
            recipe: choice(properties.get(HASH)?, &RECIPES).ok()?,
            depth: DEPTHS.into_iter().map(|(_, depth)| depth).find(|depth| *partitions == PARTITIONS[..*depth])?,
        })
    }

    pub(super) fn partition_columns(&self) -> &'static [&'static str] {
        &PARTITIONS[..self.depth]
    }

    pub(super) fn partition(&self, date: FileDate) -> PartitionValues {
        let values = self.partition_columns().iter().zip(date.parts());
        values.map(|(name, value)| (name.to_string(), value.to_string())).collect()
    }

    /// The key columns that a source must have. A full load may also have keys that the load fills itself.
    fn required_keys(&self) -> impl Iterator<Item = &String> {
        self.keys.iter().filter(|key| self.mode == LoadMode::Delta || !FROM_SOURCE.contains(&key.as_str()))
    }

    /// Names that a source's header must have. In a table that `is_new`, a key such as `source_year` is not
    /// among them, since the header may have it as `year`.
    pub(super) fn key_headings(&self, is_new: bool) -> Vec<String> {
        let keys = self.required_keys().filter(|key| !(is_new && renames::may_be_renamed(key)));
        keys.map(|key| self.renames.in_source(key).unwrap_or(key).to_owned()).collect()
    }

    /// Fails if a file with rows lacks a key column.
    pub(super) fn require_keys(&self, file: &SourceFile) -> Result<()> {
        if file.is_empty() {
            return Ok(());
        }
        let Some(key) = self.required_keys().find(|key| file.position(key).is_none()) else {
            return Ok(());
        };
        let key = self.renames.in_source(key).unwrap_or(key);
        let names: Vec<_> = file.fields.iter().map(|field| field.name.as_str()).collect();
        Err(file.unreadable(format_args!("it has no key column `{key}`, only {}; check `keys`", names.join(", "))))
    }
}

/// Such as `year=2019/month=5/day=1`.
pub(super) fn folder(partition: &PartitionValues) -> String {
    let parts = PARTITIONS.iter().filter_map(|name| Some(format!("{name}={}", partition.get(*name)?)));
    parts.collect::<Vec<_>>().join("/")
}

fn name_of<T: PartialEq>(value: T, names: &[(&str, T)]) -> String {
    names.iter().find(|(_, known)| *known == value).map_or("", |(name, _)| name).to_owned()
}
