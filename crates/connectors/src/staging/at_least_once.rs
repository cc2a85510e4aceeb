//! One scope's view of a service that takes records as they come.
//!
//! It stages nothing itself. But the run before may have written to Kafka exactly once, and left chunks behind.

use std::slice;
use std::sync::Arc;

use systole_core::{Batch, BufferPool, Error, Result, Sink, SinkWriter, Staged};

use super::{StagedChunk, StagingFolder};

/// The number of the task that sends chunks. No worker has it.
const CHUNK_TASK: usize = usize::MAX;

pub(crate) struct AtLeastOnceSink {
    /// All scopes share it.
    pub(crate) service: Arc<dyn Sink>,
    pub(crate) folder: StagingFolder,
    pub(crate) owner: String,
    pub(crate) batches: BufferPool,
}

impl AtLeastOnceSink {
    fn send(&self, chunk: &StagedChunk) -> Result<()> {
        let Some(bytes) = self.folder.read(slice::from_ref(chunk))?.pop().flatten() else { return Ok(()) };
        let mut batch = Batch::default();
        for item in chunk.items(&bytes) {
            batch.push_item(&item?);
        }
        let mut writer = self.service.writer(CHUNK_TASK)?;
        let mut refused = writer.write(&batch)?;
        refused.extend(writer.seal()?()?.refused);
        if let Some(first) = refused.first() {
            let place = self.folder.locate(&chunk.name);
            return Err(Error::failed(format!("{} has refused a record of {place}: {}", first.origin, first.detail)));
        }
        self.folder.remove(slice::from_ref(&chunk.name))
    }
}

impl Sink for AtLeastOnceSink {
    fn writer(&self, task: usize) -> Result<Box<dyn SinkWriter>> {
        self.service.writer(task)
    }

    fn batch_pool(&self) -> Option<&BufferPool> {
        Some(&self.batches)
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        let chunks = staged.iter().map(StagedChunk::from_staged).collect::<Result<_>>()?;
        for chunk in self.folder.remaining(chunks)? {
            self.send(&chunk)?;
        }
        Ok(())
    }

    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        self.folder.sweep(&self.owner, is_owner)
    }
}
