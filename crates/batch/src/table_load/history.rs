//! The load history, which records every load in files named `ledger-*.json`. It lies beside the Delta log, so it
//! outlasts that log's clean-up.
//!
//! Each commit writes a page with the latest loads, which names the full pages before it.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use systole_connectors::store::Store;
use systole_core::{Error, Result, ResultExt};

use super::columns::{Evolution, TableColumn};
use super::filedate::FileDate;
use super::kind::ColumnType;

/// A page is full with this many loads.
const PAGE: usize = 64;

/// The version of the rules for reading source files. Version 0 took no columns from folders, and read most of Avro's
/// logical types as their underlying types.
pub(super) const READER: u32 = 1;

/// What became of a snapshot's rows. `read` is the sum of all other counts except `delete`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadCounts {
    pub read: u64,
    pub insert: u64,
    pub(crate) update: u64,
    pub delete: u64,
    pub(crate) unchanged: u64,
    pub duplicate: u64,
    pub rejected: u64,
}

impl LoadCounts {
    /// The counts under their names in the control figures.
    pub fn named(&self) -> [(&'static str, u64); 7] {
        [
            ("READ_COUNT", self.read),
            ("INSERT_COUNT", self.insert),
            ("UPDATE_COUNT", self.update),
            ("DELETE_COUNT", self.delete),
            ("UNCHANGED_COUNT", self.unchanged),
            ("DUPLICATE_COUNT", self.duplicate),
            ("REJECTED_COUNT", self.rejected),
        ]
    }

    pub fn appended(&self) -> u64 {
        self.insert + self.update + self.delete
    }
}

/// One field of a control record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ControlField {
    pub(super) name: String,
    pub(super) kind: ColumnType,
    pub(super) value: Option<String>,
}

impl ControlField {
    pub(super) fn new(name: &str, kind: ColumnType, value: impl Display) -> Self {
        Self { name: name.to_owned(), kind, value: Some(value.to_string()) }
    }

    pub(super) fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    pub seq: u64,
    pub filedate: FileDate,
    /// The `filename` of its first row.
    pub filename: String,
    /// See [`super::source::SourceSnapshot::digest`].
    pub(super) digest: String,
    /// The tag in the names of its files.
    pub(super) attempt: String,
    pub(super) loaded_at: String,
    /// Whether it stands for one date of a history that was taken over.
    pub(super) imported: bool,
    pub counts: LoadCounts,
    pub evolution: Evolution,
    /// The incoming control record, or what stands in for it.
    pub(super) control: Vec<ControlField>,
    /// The version of the rules that its files were read by; see [`READER`].
    #[serde(default)]
    pub(super) reader: u32,
}

impl Load {
    pub(super) fn is_of_first_reader(&self) -> bool {
        self.reader == 0
    }

    /// The outgoing control record.
    pub(super) fn figures(&self) -> impl Iterator<Item = ControlField> {
        let counts = self.counts.named().map(|(name, count)| ControlField::new(name, ColumnType::Long, count));
        self.control.clone().into_iter().chain(counts)
    }
}

#[derive(Serialize, Deserialize)]
struct HistoryPage {
    earlier: Vec<String>,
    loads: Vec<Load>,
}

#[derive(Clone, Default)]
pub(super) struct LoadHistory {
    /// The loads in order. The first has the number 1.
    pub(super) loads: Vec<Load>,
    /// The key of each page, and the number of loads before it.
    pages: Vec<(String, usize)>,
}

impl LoadHistory {
    /// `last` is the key of the latest page.
    pub(super) fn read(store: &dyn Store, last: &str) -> Result<Self> {
        let page = |key: &str| {
            let action = format!("cannot read the table's record of its loads, {}", store.locate(key));
            let bytes = store.get(key)?.ok_or_else(|| Error::failed(format!("{action}: it is missing")))?;
            serde_json::from_slice::<HistoryPage>(&bytes).context(action)
        };
        let mut history = Self::default();
        let latest = page(last)?;
        for key in &latest.earlier {
            history.add_page(key, page(key)?.loads);
        }
        history.add_page(last, latest.loads);
        Ok(history)
    }

    /// The key of the latest page.
    pub(super) fn latest_page(&self) -> &str {
        self.pages.last().map_or("", |(key, _)| key)
    }

    /// Those of the table's `columns` that were added under reader version 0. Their values keep the text that it gave
    /// them, because a different text would update every record.
    pub(super) fn columns_of_first_reader(&self, columns: &[TableColumn]) -> Vec<String> {
        if !self.loads.first().is_some_and(Load::is_of_first_reader) {
            return Vec::new();
        }
        let later = || self.loads.iter().filter(|load| !load.is_of_first_reader());
        let is_added_later = |name: &String| later().any(|load| load.evolution.added.contains(name));
        columns.iter().map(|column| column.name.clone()).filter(|name| !is_added_later(name)).collect()
    }

    fn add_page(&mut self, key: &str, loads: Vec<Load>) {
        self.pages.push((key.to_owned(), self.loads.len()));
        self.loads.extend(loads);
    }

    /// Appends loads, and returns the page that is to be stored under `key`.
    pub(super) fn append(&mut self, key: &str, loads: &[Load]) -> Result<Vec<u8>> {
        let count = self.loads.len();
        let first = self.pages.pop_if(|(_, first)| count - *first < PAGE).map_or(count, |(_, first)| first);
        let earlier = self.pages.iter().map(|(key, _)| key.clone()).collect();
        self.pages.push((key.to_owned(), first));
        self.loads.extend_from_slice(loads);
        let page = HistoryPage { earlier, loads: self.loads[first..].to_vec() };
        serde_json::to_vec(&page).context("cannot write the record of the load")
    }
}

#[cfg(test)]
mod tests {
    use systole_config::endpoint::Location;
    use systole_connectors::Connectors;

    use super::*;
    use crate::table_load::tasks::TaskRunner;

    #[test]
    fn pages_stay_small_and_lose_no_load() {
        let (runtime, folder) = (tokio::runtime::Runtime::new().unwrap(), tempfile::tempdir().unwrap());
        let connectors = Connectors::new(&TaskRunner::for_test(&runtime, 0).context, None, 0, 1);
        let store = connectors.store(&Location::Local(folder.path().into())).unwrap();
        let mut history = LoadHistory::default();
        for seq in 1..=2 * PAGE as u64 + 5 {
            let load = Load {
                seq,
                filedate: "20240101".parse().unwrap(),
                filename: String::new(),
                digest: String::new(),
                attempt: String::new(),
                loaded_at: String::new(),
                imported: false,
                counts: LoadCounts::default(),
                evolution: Evolution::default(),
                control: Vec::new(),
                reader: READER,
            };
            let key = seq.to_string();
            let page = history.append(&key, &[load]).unwrap();
            assert!(serde_json::from_slice::<HistoryPage>(&page).unwrap().loads.len() <= PAGE);
            std::fs::write(folder.path().join(&key), page).unwrap();
            history = LoadHistory::read(&*store, &key).unwrap();
            assert!(history.loads.iter().map(|load| load.seq).eq(1..=seq));
        }
        assert_eq!(history.pages.len(), 3);
    }
}
