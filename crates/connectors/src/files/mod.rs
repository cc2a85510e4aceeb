//! Sinks that write files, which appear whole and only when they are published.
//!
//! Files of fixed names are replaced together ([`set`], [`buckets`]). In a folder of JSON lines, a run replaces the
//! records of the data that it has read, whoever wrote them ([`publishing`]).

mod background;
mod buckets;
mod commit;
mod compaction;
mod dataset;
mod entries;
mod identity;
mod inputs;
mod lineage;
mod lines;
mod listing;
mod lock;
mod names;
mod precedence;
mod publishing;
mod set;
#[cfg(test)]
mod tests;

pub(super) use buckets::{BucketFiles, refuse_half_replaced, refuse_replaced};
pub(super) use dataset::Datasets;
pub use identity::{RecordIdentity, RecordKind};
pub use inputs::Rerun;
pub use lineage::OutputLineage;
pub(super) use lines::LineFiles;
pub use lock::Lock;
pub use names::Span;
use serde::{Deserialize, Serialize};
pub use set::FileSet;
use systole_core::{Error, Flushed, Result, ResultExt, Staged};

use super::store::{PendingFile, Store};

/// The version of [`StagedFile`], which checkpoints store.
const VERSION: u32 = 1;

/// The file that says that all the others in its folder are of one run.
const MARKER: &str = "_SUCCESS";

/// The name of the lock of a folder whose files have fixed names.
pub const FOLDER_LOCK: &str = "folder";

/// The version of the folder's layout, which the marker gives.
const MARKER_VERSION: u32 = 1;

/// What a [`Staged`] of these sinks holds.
#[derive(Serialize, Deserialize)]
struct StagedFile {
    version: u32,
    records: u64,
    file: PendingFile,
    /// The times of its records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    span: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    index: Option<PendingFile>,
}

impl StagedFile {
    fn new(file: PendingFile, records: u64) -> Self {
        Self { version: VERSION, records, file, span: None, index: None }
    }

    fn into_flushed(self) -> Result<Flushed> {
        let text = serde_json::to_string(&self).context("cannot note a staged file")?;
        Ok(Flushed { staged: vec![Staged(text)], refused: Vec::new() })
    }

    /// As [`Store::publish`]. The index goes first, so that the file is never seen without it.
    fn publish(&self, store: &dyn Store) -> Result<bool> {
        if let Some(index) = &self.index {
            store.publish(index)?;
        }
        store.publish(&self.file)
    }

    fn read(staged: &Staged) -> Result<Self> {
        let staged_file: Self = serde_json::from_str(&staged.0).context("unreadable note of a staged file")?;
        if staged_file.version > VERSION {
            return Err(Error::failed(format!(
                "a staged file is noted in version {}, but this release reads up to version {VERSION}",
                staged_file.version
            )));
        }
        Ok(staged_file)
    }
}

/// The failure of a run that finds a file neither staged nor published.
fn draft_removed(store: &dyn Store, file: &PendingFile) -> Error {
    let file = store.locate(&file.key);
    Error::failed(format!("cannot publish {file}: its draft was removed; run the job again"))
}

/// Makes the marker of a folder of this many files.
fn mark(store: &dyn Store, files: usize) -> Result<()> {
    store.create(MARKER, format!("{{\"version\":{MARKER_VERSION},\"files\":{files}}}\n").as_bytes()).map(drop)
}

fn write_failure(cause: std::io::Error) -> Error {
    // A draft's own error, which names the file, comes out as it is.
    Error::caused("cannot write a file", &cause)
}
