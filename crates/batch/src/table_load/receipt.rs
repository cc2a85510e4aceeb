//! Proof of a commit, kept outside the Delta log.
//!
//! An engine that commits without a conditional put can overwrite a log entry. The files of that load then look like
//! those of a load that was killed. A receipt is written only after the commit, so it tells the two apart.

use serde::{Deserialize, Serialize};
use systole_connectors::store::Store;
use systole_core::{Error, Result, ResultExt};
use systole_sql::delta::{DataFile, TableMetadata};

use super::attempt::{NewFile, OWN_FOLDER, RECEIPT_PREFIX};
use super::env::TableEnv;
use super::history::{Load, LoadHistory};

const VERSION: u32 = 1;

/// What a table held after one commit.
#[derive(Serialize, Deserialize)]
pub(super) struct CommitReceipt {
    version: u32,
    /// The number of the latest load.
    pub(super) seq: u64,
    /// The tag of that load's files.
    attempt: String,
    pub(super) description: TableMetadata,
    /// The data files, each with its number of rows.
    pub(super) files: Vec<(DataFile, u64)>,
}

/// What every version of the format has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl CommitReceipt {
    pub(super) fn new(load: &Load, description: TableMetadata, files: Vec<(DataFile, u64)>) -> Self {
        Self { version: VERSION, seq: load.seq, attempt: load.attempt.clone(), description, files }
    }

    /// Stores it, in place of any receipt that its load already has.
    pub(super) fn write(&self, env: &TableEnv) -> Result<()> {
        let bytes = serde_json::to_vec(self).context("cannot write a receipt")?;
        let folder = env.storage.store(&env.place.join(OWN_FOLDER))?;
        NewFile::begin(folder, &self.name())?.finish(&bytes).map(drop)
    }

    /// Reads the receipts, oldest first. There is usually one, since a load removes those before its own.
    pub(super) fn read_all(env: &TableEnv) -> Result<Vec<Self>> {
        let store = env.storage.store(&env.place)?;
        let mut receipts = Vec::new();
        for object in store.list(&format!("{OWN_FOLDER}/{RECEIPT_PREFIX}"))? {
            // It is gone if a concurrent load has just committed.
            let Some(bytes) = store.get(&object.key)? else { continue };
            let unreadable = |cause| Error::failed(format!("cannot read {}: {cause}", store.locate(&object.key)));
            receipts.push(Self::parse(&bytes).map_err(unreadable)?);
        }
        receipts.sort_by_key(|receipt| receipt.seq);
        Ok(receipts)
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |cause| format!("it is damaged ({cause}); remove it, and the load does without");
        match serde_json::from_slice::<Versioned>(bytes).map_err(damaged)?.version {
            ..=VERSION => serde_json::from_slice(bytes).map_err(damaged),
            version => Err(format!("it has format version {version}, but this release reads up to {VERSION}")),
        }
    }

    /// Whether its load is in the load history.
    pub(super) fn is_in(&self, history: &LoadHistory) -> bool {
        history.loads.iter().rev().any(|load| load.seq == self.seq && load.attempt == self.attempt)
    }

    /// Deletes it from `table_store`, which is the table's folder.
    pub(super) fn remove(&self, table_store: &dyn Store) -> Result<()> {
        table_store.delete(&format!("{OWN_FOLDER}/{}", self.name()))
    }

    fn name(&self) -> String {
        format!("{RECEIPT_PREFIX}{}.json", self.attempt)
    }
}
