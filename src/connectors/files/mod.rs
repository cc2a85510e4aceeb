//! Sinks that write files, which appear whole and only when they are published.

mod buckets;
mod lines;
mod set;
#[cfg(test)]
mod tests;

pub(super) use buckets::BucketFiles;
pub(super) use lines::{Inputs, LineFiles};
use serde::{Deserialize, Serialize};
pub(crate) use set::FileSet;

use super::store::{Draft, Pending, Store};
use crate::engine::{Error, Flushed, Result, Seal, Staged};

/// The version of [`Ticket`], which checkpoints store.
const VERSION: u32 = 1;

/// The file that says that all the others in its folder are of one run.
const MARKER: &str = "_SUCCESS";

/// The version of the folder's layout, which the marker gives.
const MARKER_VERSION: u32 = 1;

/// What a [`Staged`] of these sinks holds.
#[derive(Serialize, Deserialize)]
struct Ticket {
    version: u32,
    records: u64,
    file: Pending,
}

impl Ticket {
    fn read(staged: &Staged) -> Result<Self> {
        let ticket: Self = serde_json::from_str(&staged.0)
            .map_err(|cause| Error::caused("unreadable note of a staged file", &cause))?;
        if ticket.version > VERSION {
            return Err(Error::failed(format!(
                "a staged file is noted in version {}, but this release reads up to version {VERSION}",
                ticket.version
            )));
        }
        Ok(ticket)
    }
}

/// The failure of a run that finds a file neither staged nor published.
fn gone(store: &dyn Store, file: &Pending) -> Error {
    let file = store.locate(&file.key);
    Error::failed(format!("cannot publish {file}: it was removed; is another run writing to the same place?"))
}

/// Makes the marker of a folder of this many files.
fn mark(store: &dyn Store, files: usize) -> Result<()> {
    store.create(MARKER, format!("{{\"version\":{MARKER_VERSION},\"files\":{files}}}\n").as_bytes()).map(drop)
}

/// The seal that finishes `draft`, on the thread that waits for it.
fn seal(draft: Box<dyn Draft>, records: u64) -> Seal {
    Box::new(move || {
        let ticket = serde_json::to_string(&Ticket { version: VERSION, records, file: draft.finish()? });
        let ticket = ticket.map_err(|cause| Error::caused("cannot note a staged file", &cause))?;
        Ok(Flushed { staged: vec![Staged(ticket)], refused: Vec::new() })
    })
}

fn write_failure(cause: std::io::Error) -> Error {
    // A draft's own error, which names the file, comes out as it is.
    Error::caused("cannot write a file", &cause)
}
