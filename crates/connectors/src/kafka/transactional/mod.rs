//! Writes a live job's records to a topic exactly once, for readers with `isolation.level=read_committed`.
//!
//! A transaction cannot be resumed by another process, and is lost when it times out. So none spans a checkpoint.
//! Records are [staged](crate::staging) with the checkpoint, and sent in a transaction once that is valid.
//! [`publisher`] has the protocol.

mod producer;
mod publisher;

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use publisher::Publisher;
use systole_core::{
    Batch, BufferPool, Context, Counter, DeadLetter, Error, Flushed, Item, Result, Seal, Sink, SinkWriter, Staged,
};

use super::client::Topic;
use super::probe::require_topic;
use crate::SinkOptions;
use crate::delivery::{RecordRefusal, Refusals};
use crate::live_output::LiveOutput;
use crate::staging::{ChunkWriter, StagedChunk, StagingFolder};

/// What librdkafka adds to a record's key and value, before it compares that with `message.max.bytes`.
const RECORD_OVERHEAD: usize = 36;

/// What all the scopes of a process share for one sink: a producer and its thread.
pub(crate) struct TransactionalTopic {
    publisher: Publisher,
    folder: StagingFolder,
    live: LiveOutput,
    refusals: Refusals,
    delivered: Counter,
    max_message_bytes: usize,
    /// Why chunks cannot be published, while that is being tried again. Writers wait meanwhile.
    outage: Mutex<Option<Error>>,
}

impl TransactionalTopic {
    pub(crate) fn open(
        context: &Context,
        topic: Topic,
        options: &SinkOptions,
        id_prefix: &str,
        folder: StagingFolder,
        live: LiveOutput,
    ) -> Result<Self> {
        require_topic(context, &topic)?;
        folder.remove_temporary_files()?;
        let transactional_id = format!("{id_prefix}-{}-{:016x}", options.name, fastrand::u64(..));
        Ok(Self {
            refusals: Refusals::new(context, &topic.to_string(), options, None),
            delivered: context.metrics().counter("delivered", &options.name),
            max_message_bytes: topic.max_message_bytes(),
            publisher: Publisher::start(context, topic, transactional_id, folder.clone(), live.memory.in_flight / 2)?,
            folder,
            live,
            outage: Mutex::default(),
        })
    }

    fn fits(&self, item: &Item<'_>) -> bool {
        item.key.len() + item.body().len() + RECORD_OVERHEAD <= self.max_message_bytes
    }

    /// Waits out any outage. Gives the chunks that were found gone before any of them could have been sent.
    fn publish(&self, chunks: &[StagedChunk]) -> Result<Vec<StagedChunk>> {
        let mut attempts = 0_u64;
        let gone = self.live.hold.while_failing(|| {
            attempts += 1;
            self.publisher.publish(chunks).inspect_err(|failure| *self.outage.lock() = Some(failure.clone()))
        });
        *self.outage.lock() = None;
        let gone = gone?;
        self.delivered.add(chunks.iter().map(|chunk| chunk.records).sum());
        Ok(if attempts == 1 { gone } else { Vec::new() })
    }
}

/// The sink of one checkpoint scope.
#[derive(Clone)]
pub(crate) struct ExactlyOnceSink {
    topic: Arc<TransactionalTopic>,
    owner: String,
    /// The chunks that its writers have staged, until it is asked to publish them.
    unsent: Arc<Mutex<HashSet<String>>>,
}

impl ExactlyOnceSink {
    pub(crate) fn new(topic: Arc<TransactionalTopic>, owner: String) -> Self {
        Self { topic, owner, unsent: Arc::default() }
    }
}

impl Sink for ExactlyOnceSink {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(ExactlyOnceWriter { sink: self.clone(), chunks: None }))
    }

    fn batch_pool(&self) -> Option<&BufferPool> {
        Some(&self.topic.live.memory.batches)
    }

    /// A run calls this before it claims a scope, and so fails in time if the brokers allow it no transaction.
    fn publish(&self, staged: &[Staged]) -> Result<()> {
        let TransactionalTopic { publisher, folder, .. } = &*self.topic;
        publisher.await_start()?;
        let mut chunks = staged.iter().map(StagedChunk::from_staged).collect::<Result<Vec<_>>>()?;
        let are_unsent = chunks.iter().filter(|chunk| self.unsent.lock().remove(&chunk.name)).count() == chunks.len();
        if !are_unsent {
            // Usually they have been published, and then their producer need not be fenced.
            chunks = folder.remaining(chunks)?;
        }
        for chunks in chunks.chunk_by(|a, b| a.transactional_id == b.transactional_id) {
            for gone in self.topic.publish(chunks)?.iter().filter(|_| are_unsent) {
                let place = folder.locate(&gone.name);
                let records = gone.records;
                tracing::warn!("{place} is gone; unless another copy has sent it, its {records} records are lost");
            }
        }
        Ok(())
    }

    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        self.topic.folder.sweep(&self.owner, is_owner)
    }
}

struct ExactlyOnceWriter {
    sink: ExactlyOnceSink,
    /// What has been written since the last seal.
    chunks: Option<ChunkWriter>,
}

impl SinkWriter for ExactlyOnceWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let ExactlyOnceSink { topic, owner, .. } = &self.sink;
        // Otherwise staged output would pile up for as long as the brokers are down.
        topic.live.hold.while_failing(|| topic.outage.lock().clone().map_or(Ok(()), Err))?;
        let begin = || ChunkWriter::new(&topic.folder, &topic.live, owner, topic.publisher.transactional_id());
        self.chunks.get_or_insert_with(begin).write(batch.items().filter(|item| topic.fits(item)))?;
        let refuse = |item: Item<'_>| {
            let detail = format!("{} bytes are more than kafka.message.max.bytes allows", item.body().len());
            topic.refusals.count_refused(&item, RecordRefusal::too_large(detail))
        };
        Ok(batch.items().filter(|item| !topic.fits(item)).map(refuse).collect())
    }

    fn seal(&mut self) -> Result<Seal> {
        let chunks = self.chunks.take();
        let unsent = self.sink.unsent.clone();
        Ok(Box::new(move || {
            let staged = chunks.map(ChunkWriter::finish).transpose()?.unwrap_or_default();
            for chunk in &staged {
                unsent.lock().insert(StagedChunk::from_staged(chunk)?.name);
            }
            Ok(Flushed { staged, refused: Vec::new() })
        }))
    }
}
