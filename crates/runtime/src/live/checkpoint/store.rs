//! The storage that holds checkpoints, and the ways in which reading it can fail.

use systole_core::{Error, Result};

/// The most blocking calls to a store, or to sinks, that one step has under way at a time.
pub(crate) const IO_THREADS: usize = 8;

/// Where checkpoints are kept. Keys have `/` between their parts. Every call blocks, and sees
/// the effect of all the calls that have returned, in any process.
pub trait CheckpointStore: Send + Sync {
    /// The path or URL of `key`, for people. The empty key is the store itself.
    fn locate(&self, key: &str) -> String;

    /// The keys that begin with `prefix`, at any depth; none if the store does not exist yet.
    fn list(&self, prefix: &str) -> Result<Vec<String>>;

    /// A whole file, if it exists.
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Makes a file unless it exists, and says whether it did. The file appears whole or not at
    /// all, it is durable on return, and of any number of racing callers exactly one succeeds.
    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool>;

    /// Removes a file, if it exists.
    fn delete(&self, key: &str) -> Result<()>;

    /// Removes what a killed `create` has left in `folder`. One that is under way is not harmed.
    fn remove_temporary_files(&self, _folder: &str) -> Result<()> {
        Ok(())
    }
}

/// Why a stored file cannot be used.
#[derive(Debug)]
pub(crate) enum Unusable {
    /// It is missing, or not as it was written. The text names it.
    Damaged(String),
    /// The file may well be sound: the store failed, or this release cannot read it.
    Failed(Error),
}

impl From<Error> for Unusable {
    fn from(failure: Error) -> Self {
        Self::Failed(failure)
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Self {
        match unusable {
            Unusable::Damaged(damage) => Self::failed(damage),
            Unusable::Failed(failure) => failure,
        }
    }
}
