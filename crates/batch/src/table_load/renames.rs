//! The names that a table has given to source columns whose own names are reserved.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use systole_core::Result;

use super::columns;

/// What is put before a name that is taken, as often as needed.
const PREFIX: &str = "source_";

const VERSION: u32 = 1;

/// The source columns that a table stores under another name. An entry never changes once it is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Renames(BTreeMap<String, String>);

/// How [`Renames`] are stored in a table property.
#[derive(Serialize, Deserialize)]
struct RenamesProperty {
    version: u32,
    columns: BTreeMap<String, String>,
}

impl Renames {
    pub(super) fn from_property(text: &str) -> Result<Self, String> {
        match serde_json::from_str::<RenamesProperty>(text) {
            Ok(RenamesProperty { version: ..=VERSION, columns }) => Ok(Self(columns)),
            Ok(RenamesProperty { version, .. }) => Err(format!(
                "its renamed columns have format version {version}, but this release reads up to {VERSION}"
            )),
            Err(cause) => Err(format!("its renamed columns cannot be read: {cause}")),
        }
    }

    /// None if no column is renamed.
    pub(super) fn to_property(&self) -> Option<String> {
        (!self.0.is_empty()).then(|| serde_json::json!({"version": VERSION, "columns": self.0}).to_string())
    }

    /// The name in the table, if the source column is renamed.
    pub(super) fn in_table(&self, source_name: &str) -> Option<&str> {
        self.0.get(source_name).map(String::as_str)
    }

    /// The name in the source, if the table's column is a renamed one.
    pub(super) fn in_source(&self, table_name: &str) -> Option<&str> {
        self.0.iter().find(|(_, renamed)| *renamed == table_name).map(|(name, _)| name.as_str())
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|(name, renamed)| self.0.get(name) == Some(renamed))
    }

    /// The name in the table of a source's own column. `taken` are all the names in use, and a new one is added.
    pub(super) fn assign(&mut self, name: &str, taken: &mut BTreeSet<String>) -> String {
        if let Some(known) = self.in_table(name) {
            return known.to_owned();
        }
        if !columns::is_reserved(name) && self.in_source(name).is_none() {
            return name.to_owned();
        }
        let mut free = format!("{PREFIX}{name}");
        while taken.contains(&free) || self.in_source(&free).is_some() {
            free.insert_str(0, PREFIX);
        }
        taken.insert(free.clone());
        self.0.insert(name.to_owned(), free.clone());
        free
    }
}

/// Whether renaming can give a column this name.
pub(super) fn may_be_renamed(name: &str) -> bool {
    name.starts_with(PREFIX) && columns::is_reserved(name.trim_start_matches(PREFIX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_source_column_keeps_one_name_of_its_own_whatever_comes_and_goes() {
        let names = ["id", "year", "source_year", "source_source_year", "filename", "source_filename"];
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut renames = Renames::default();
            let mut source_of = BTreeMap::<String, &str>::new();
            for _load in 0..5 {
                let mut header: Vec<_> = names.into_iter().filter(|_| rng.bool()).collect();
                rng.shuffle(&mut header);
                let mut taken = source_of.keys().cloned().chain(header.iter().map(ToString::to_string)).collect();
                for name in header {
                    let stored = renames.assign(name, &mut taken);
                    assert!(columns::is_business(&stored), "seed {seed}");
                    assert_eq!(*source_of.entry(stored).or_insert(name), name, "seed {seed}");
                }
                renames = renames.to_property().map(|it| Renames::from_property(&it).unwrap()).unwrap_or_default();
            }
            assert_eq!(BTreeSet::from_iter(source_of.values()).len(), source_of.len(), "seed {seed}");
        }
    }
}
