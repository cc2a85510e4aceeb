//! How the scans of a query find their files on an executor. A plan has only their URLs, and the job's region.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use ballista_core::extension::SessionConfigExt;
use datafusion::common::config::{ConfigEntry, ConfigExtension, ExtensionOptions};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::prelude::SessionConfig;
use object_store::ObjectStore;
use object_store::memory::InMemory;
use parking_lot::Mutex;
use systole_connectors::Connectors;
use systole_core::Context;
use url::Url;

use crate::Storage;

/// The setting of a session that has the job's `region`.
pub(super) const REGION: &str = "systole.region";

/// What a session starts from, on the scheduler and on executors.
pub(super) fn configuration() -> SessionConfig {
    SessionConfig::new_with_ballista().with_option_extension(Region::default())
}

#[derive(Clone, Debug, Default)]
struct Region(Option<String>);

impl ConfigExtension for Region {
    const PREFIX: &'static str = "systole";
}

impl ExtensionOptions for Region {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, _key: &str, value: &str) -> Result<()> {
        self.0 = systole_config::common::region(value).ok();
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![ConfigEntry { key: REGION.into(), value: self.0.clone(), description: "the job's AWS region" }]
    }
}

/// An executor's connections, which are made with its own credentials.
pub(super) struct ExecutorStores {
    context: Context,
    by_region: Mutex<HashMap<Option<String>, Arc<StorageRegistry>>>,
}

impl ExecutorStores {
    pub(super) fn new(context: &Context) -> Self {
        Self { context: context.clone(), by_region: Mutex::default() }
    }

    pub(super) fn of(&self, session: &SessionConfig) -> Arc<dyn ObjectStoreRegistry> {
        let region = session.options().extensions.get::<Region>().and_then(|region| region.0.clone());
        let connect = |region: &Option<String>| {
            Arc::new(StorageRegistry(Some(Storage::new(&Connectors::new(&self.context, region.as_deref(), 0, 1)))))
        };
        self.by_region.lock().entry(region).or_insert_with_key(connect).clone()
    }
}

/// The scheduler's has no storage: it needs a store to decode a scan, but reads nothing.
#[derive(Default)]
pub(super) struct StorageRegistry(Option<Storage>);

impl std::fmt::Debug for StorageRegistry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("StorageRegistry")
    }
}

impl ObjectStoreRegistry for StorageRegistry {
    fn register_store(&self, _: &Url, _: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        None
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let Some(storage) = &self.0 else { return Ok(Arc::new(InMemory::new())) };
        tokio::task::block_in_place(|| storage.objects(url)).map_err(|cause| DataFusionError::External(cause.into()))
    }
}
