//! Opens the sinks of a job with checkpoints. Each scope has its own, and all share the clients behind them.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use systole_config::endpoint::{Endpoint, Location};
use systole_core::store::Store;
use systole_core::{Result, Sink};

use crate::delivery::SinkHealth;
use crate::files::LineFiles;
use crate::kafka::{ExactlyOnceSink, TransactionalTopic};
use crate::live_output::{LiveOutput, OutputHold};
use crate::sink_options::{Checkpointing, DeliveryGuarantee};
use crate::staging::{self, AtLeastOnceSink, StagingFolder};
use crate::store::{LocalStore, S3Retrier, S3Store};
use crate::{Connectors, OpenScopeSink, SinkOptions};

impl Connectors {
    pub(crate) fn live_sink(
        &self,
        endpoint: &Endpoint,
        options: &SinkOptions,
        job: &Checkpointing,
    ) -> Result<Arc<dyn Sink>> {
        Ok(match self.live_sinks.lock().entry((endpoint.to_string(), options.name.clone())) {
            Entry::Occupied(known) => known.get()(options),
            Entry::Vacant(new) => new.insert(self.connect(endpoint, options, job)?)(options),
        })
    }

    fn connect(&self, endpoint: &Endpoint, options: &SinkOptions, job: &Checkpointing) -> Result<OpenScopeSink> {
        let health = SinkHealth::new(&self.context, &options.name);
        let hold = OutputHold::new(&self.context, &job.control, health.clone(), &options.name);
        let live = LiveOutput { hold, memory: self.sink_memory.clone() };
        if let Endpoint::Files(folder) = endpoint {
            let store = self.live_store(folder, options, &live, health)?;
            store.check_writable()?;
            let context = self.context.clone();
            let datasets = self.datasets.clone();
            return Ok(Box::new(move |options| {
                Arc::new(LineFiles::new(&context, store.clone(), options, &datasets, Some(live.clone())))
            }));
        }
        let folder = StagingFolder::new(self.store(&job.checkpoints.join(staging::FOLDER))?);
        let Endpoint::Kafka { brokers, topic } = endpoint else {
            return Ok(at_least_once(self.unshared_sink(endpoint, options)?, folder, live));
        };
        let topic = self.topic(brokers, topic, &options.kafka)?.with_queue_of(live.memory.in_flight / 2);
        if job.guarantee == DeliveryGuarantee::AtLeastOnce {
            return Ok(at_least_once(self.kafka_sink(topic, options)?, folder, live));
        }
        let prefix = &job.transactional_id_prefix;
        let topic = Arc::new(TransactionalTopic::open(&self.context, topic, options, prefix, folder, live)?);
        Ok(Box::new(move |options| Arc::new(ExactlyOnceSink::new(topic.clone(), chunk_owner(options)))))
    }

    fn live_store(
        &self,
        folder: &Location,
        options: &SinkOptions,
        live: &LiveOutput,
        health: SinkHealth,
    ) -> Result<Arc<dyn Store>> {
        Ok(match folder {
            Location::Local(path) => Arc::new(LocalStore::new(path)),
            Location::S3 { bucket, key } => {
                let retrier = S3Retrier::new(health, options.retry, true);
                let store =
                    S3Store::new(&self.context, &self.aws()?, (bucket, key), live.memory.in_flight, Some(retrier));
                Arc::new(store.of_live_sink(live, &options.lineage.spill_dir))
            }
        })
    }
}

fn at_least_once(service: Arc<dyn Sink>, folder: StagingFolder, live: LiveOutput) -> OpenScopeSink {
    Box::new(move |options| {
        Arc::new(AtLeastOnceSink {
            service: service.clone(),
            folder: folder.clone(),
            owner: chunk_owner(options),
            batches: live.memory.batches.clone(),
        })
    })
}

fn chunk_owner(options: &SinkOptions) -> String {
    staging::owner(&options.name, &options.scope)
}
