//! Output for a service that waits beside the checkpoints, until the one that covers it is valid.
//!
//! It is stored in *chunks*, which a manifest lists. A chunk is removed once it has been published, so one that a valid
//! checkpoint lists and that is gone must not be sent again.

mod at_least_once;
mod chunk;
mod writer;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

pub(crate) use at_least_once::AtLeastOnceSink;
pub(crate) use chunk::StagedChunk;
use systole_core::store::Store;
use systole_core::{Error, Result, task_pool};
pub(crate) use writer::ChunkWriter;
use xxhash_rust::xxh3::xxh3_64;

/// Its name in the folder of the checkpoints.
pub(crate) const FOLDER: &str = "output";

/// The most calls to the store that are under way at a time.
const IO_THREADS: usize = 8;

/// The chunks of all sinks and scopes. Each is named `<owner>-<random number>`.
#[derive(Clone)]
pub(crate) struct StagingFolder {
    store: Arc<dyn Store>,
}

/// The start of the names of the chunks that one sink has in one scope.
pub(crate) fn owner(sink: &str, scope: &str) -> String {
    format!("{:012x}", xxh3_64(format!("{sink} {scope}").as_bytes()) >> 16)
}

impl StagingFolder {
    pub(crate) fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
    }

    /// The path or URL of a chunk, for people.
    pub(crate) fn locate(&self, name: &str) -> String {
        self.store.locate(name)
    }

    /// It may be repeated after a failure.
    fn put(&self, chunk: &StagedChunk, bytes: &[u8]) -> Result<()> {
        // If it exists, that is from an attempt that failed at its last step.
        if self.store.create(&chunk.name, bytes)? { Ok(()) } else { self.store.sync() }
    }

    /// Those of `chunks` that have not been removed.
    pub(crate) fn remaining(&self, mut chunks: Vec<StagedChunk>) -> Result<Vec<StagedChunk>> {
        let mut names = HashSet::new();
        for owner in chunks.iter().map(StagedChunk::owner).collect::<BTreeSet<_>>() {
            names.extend(self.store.list(owner)?.into_iter().map(|file| file.key));
        }
        chunks.retain(|chunk| names.contains(&chunk.name));
        Ok(chunks)
    }

    /// The bytes of each chunk, unless it has been removed.
    pub(crate) fn read(&self, chunks: &[StagedChunk]) -> Result<Vec<Option<Vec<u8>>>> {
        let read = |chunk: &StagedChunk| match self.store.get(&chunk.name)? {
            Some(bytes) if !chunk.matches(&bytes) => Err(Error::failed(format!(
                "{} is damaged: it does not match its checksum. Put it back from a copy, or delete it to go on \
                 without its {} records",
                self.locate(&chunk.name),
                chunk.records
            ))),
            found => Ok(found),
        };
        task_pool::map(IO_THREADS, chunks, read).into_iter().collect()
    }

    /// Removes chunks, so that a power cut does not bring them back.
    pub(crate) fn remove(&self, names: &[String]) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        task_pool::map(IO_THREADS, names, |name| self.store.delete(name)).into_iter().collect::<Result<()>>()?;
        self.store.sync()
    }

    /// Removes all the chunks of `owner`, as [`systole_core::Sink::sweep_while`] does.
    pub(crate) fn sweep(&self, owner: &str, is_owner: &dyn Fn() -> bool) -> Result<()> {
        let found: Vec<_> = self.store.list(owner)?.into_iter().map(|file| file.key).collect();
        if !found.is_empty() && is_owner() { self.remove(&found) } else { Ok(()) }
    }

    /// Removes the half-written chunks of runs that were killed.
    pub(crate) fn remove_temporary_files(&self) -> Result<()> {
        self.store.remove_temporary_files("")
    }
}
