//! A folder or an S3 prefix as the place of a job's checkpoints.

use std::sync::Arc;

use systole_config::endpoint::Location;
use systole_core::Result;
use systole_runtime::live::CheckpointStore;

use super::Connectors;
use super::store::Store;

impl Connectors {
    /// The checkpoints at `root`. A failure is not retried here, since the engine does that.
    pub fn checkpoints(&self, root: &Location) -> Result<Arc<dyn CheckpointStore>> {
        Ok(Arc::new(StoreCheckpoints(self.store(root)?)))
    }
}

struct StoreCheckpoints(Arc<dyn Store>);

impl CheckpointStore for StoreCheckpoints {
    fn locate(&self, key: &str) -> String {
        self.0.locate(key)
    }

    fn list(&self, prefix: &str) -> Result<Vec<String>> {
        Ok(self.0.list(prefix)?.into_iter().map(|object| object.key).collect())
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.0.get(key)
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        self.0.create(key, bytes)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.delete(key)
    }

    fn remove_temporary_files(&self, folder: &str) -> Result<()> {
        self.0.remove_temporary_files(folder)
    }
}
