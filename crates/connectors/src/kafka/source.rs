//! Reads every partition of a topic, from offsets that the checkpoint owns.
//!
//! Partitions are assigned directly, so no group can evict a reader that a slow sink holds up.
//! An empty poll proves nothing: a partition is caught up only when its position has passed an end offset that
//! a broker gave, and then only as of the time at which that broker was asked.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use systole_core::prefetch::{MESSAGES_AHEAD, prefetch_shared};
use systole_core::{Context, Error, Mark, Positions, Result, ResultExt, Share, Start, StreamCollector, StreamSource};

use super::client::{ClientListener, Topic};
use super::consumer::Fetcher;
use super::identity::TopicIdentity;
use super::monitor::{MonitorThread, TopicMonitor, TopicUpdates};
use super::offsets::{TopicOffsets, list};
use super::partition::PartitionReader;
use super::prefetch::Prefetch;
use super::probe::{MetadataClient, Offsets};
use super::queue::RecordQueue;

const LONGEST_WAIT: Duration = Duration::from_millis(100);
pub(super) const POLL_BYTES: usize = 1 << 20;

/// Records are read in place, so a poll may be long. Each one ends with a batch for every worker, however small.
const READ_BYTES: usize = 4 << 20;

struct RunningConsumer {
    _monitor: MonitorThread,
    records: RecordQueue,
    consumer: Arc<Fetcher>,
}

pub(crate) struct KafkaSource {
    context: Context,
    topic: Topic,
    group: String,
    /// Of the topic, as the start found it.
    identity: TopicIdentity,
    running: Option<RunningConsumer>,
    partitions: BTreeMap<i32, PartitionReader>,
    updates: Arc<Mutex<TopicUpdates>>,
    /// The partitions that it reads.
    share: Share,
    prefetch: Prefetch,
    /// Whether a message is handed over as one record, whatever it holds.
    pub(super) whole_messages: bool,
}

impl KafkaSource {
    /// Offsets are committed under `group`, unless the settings name a `group.id`.
    pub(crate) fn new(context: &Context, topic: Topic, group: &str) -> Self {
        Self {
            context: context.clone(),
            topic,
            group: group.to_owned(),
            identity: TopicIdentity::default(),
            running: None,
            partitions: BTreeMap::new(),
            updates: Arc::default(),
            share: Share::ALL,
            prefetch: Prefetch::UNLIMITED,
            whole_messages: false,
        }
    }

    /// Limits it to these partitions. The stored positions of the others are ignored.
    pub(crate) fn within(mut self, share: Share) -> Self {
        self.share = share;
        self
    }

    fn topic_offsets(&self) -> TopicOffsets<'_> {
        TopicOffsets { context: &self.context, topic: &self.topic, identity: &self.identity }
    }

    fn offsets(&self) -> Offsets {
        self.partitions.iter().map(|(&number, partition)| (number, partition.position())).collect()
    }

    fn assign(&mut self, offsets: &Offsets, collector: &mut dyn StreamCollector) -> Result<()> {
        let RunningConsumer { consumer, records, .. } = self.running.as_ref().ok_or_else(not_started)?;
        let most_held = self.prefetch.held(self.partitions.len() + offsets.len());
        for (&number, &next) in offsets {
            let name = self.topic.partition_name(number);
            let id = collector.partition(&name);
            let lag = self.context.metrics().gauge("source_lag_records", &name);
            self.partitions.insert(number, PartitionReader::new(id, name, next, lag, self.whole_messages, most_held));
            records.add(&self.topic.name, number)?;
        }
        if offsets.is_empty() {
            return Ok(());
        }
        let assigned = list(&self.topic.name, offsets).and_then(|list| consumer.incremental_assign(&list));
        assigned.context(format_args!("cannot read {}", self.topic))
    }

    /// Hands over up to [`READ_BYTES`], and says whether the queue of records is now empty.
    fn read(&mut self, mut wait: Duration, collector: &mut dyn StreamCollector) -> Result<bool> {
        let RunningConsumer { consumer, records, .. } = self.running.as_ref().ok_or_else(not_started)?;
        self.serve_events(consumer)?;
        let mut bytes = 0;
        while bytes < READ_BYTES {
            let batch = records.take(std::mem::take(&mut wait));
            if batch.len() == 0 {
                return Ok(true);
            }
            for index in 0..batch.len() {
                // Another core has received them, and the processor would wait for each in turn.
                prefetch_shared(batch.payload(index + 2 * MESSAGES_AHEAD));
                collector.foresee(batch.payload(index + MESSAGES_AHEAD));
                match batch.get(index) {
                    Ok((number, message)) => {
                        bytes += message.payload.len() + 64;
                        let Some(partition) = self.partitions.get_mut(&number) else { continue };
                        partition.take(message, &self.context, collector)?;
                    }
                    Err(error) => self.topic_offsets().check_error(consumer, &error, &self.offsets())?,
                }
            }
        }
        Ok(false)
    }

    /// Empties the consumer's own queue, which has its errors, its log and the answers to its commits.
    fn serve_events(&self, consumer: &BaseConsumer<ClientListener>) -> Result<()> {
        loop {
            let log_lines = consumer.context().log_lines();
            match consumer.poll(Duration::ZERO) {
                Some(Err(error)) => self.topic_offsets().check_error(consumer, &error, &self.offsets())?,
                Some(Ok(_)) => {
                    return Err(Error::failed(format!("a record of {} came in the wrong queue", self.topic)));
                }
                None if consumer.context().log_lines() == log_lines => return Ok(()),
                None => {}
            }
        }
    }

    /// Moves past transaction markers and aborted records, which take up offsets but are never handed over.
    fn pass_markers(&mut self, consumer: &BaseConsumer<ClientListener>) {
        if self.partitions.values().all(|partition| partition.next >= partition.end) {
            return;
        }
        let Ok(positions) = consumer.position() else { return };
        for position in positions.elements() {
            if let (Some(partition), Offset::Offset(next)) =
                (self.partitions.get_mut(&position.partition()), position.offset())
            {
                partition.next = partition.next.max(next);
            }
        }
    }
}

fn not_started() -> Error {
    Error::failed("the source was not started")
}

impl StreamSource for KafkaSource {
    fn splits(&mut self) -> Result<usize> {
        let (firsts, _) = MetadataClient::new(&self.context, &self.topic)?.within(self.share).bounds()?;
        Ok(firsts.len())
    }

    fn limit_prefetch(&mut self, bytes: usize) {
        self.prefetch = Prefetch(bytes);
    }

    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let metadata_client = MetadataClient::new(&self.context, &self.topic)?.within(self.share);
        let bounds = metadata_client.bounds()?;
        let leaders;
        (leaders, self.identity) = metadata_client
            .retry_request(|timeout| Ok((metadata_client.leaders(timeout)?, metadata_client.identity(timeout)?)))?;
        let consumer = Arc::new(Fetcher::new(&self.topic, &self.group, self.prefetch, leaders.len())?);
        let records = RecordQueue::new(&consumer)?;
        let offsets = self.topic_offsets().at_start(&metadata_client, bounds, start, resume)?;

        let monitor = TopicMonitor {
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity: self.identity.clone(),
            metadata_client,
            consumer: Arc::downgrade(&consumer),
            known: offsets.keys().copied().collect(),
            is_wanted: Box::new(|_| true),
            updates: self.updates.clone(),
        };
        self.running = Some(RunningConsumer { _monitor: monitor.spawn()?, records, consumer });
        self.assign(&offsets, collector)
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        let consumer = self.running.as_ref().ok_or_else(not_started)?.consumer.clone();
        let updates = std::mem::take(&mut *self.updates.lock());
        if let Some(replaced) = updates.replaced {
            return Err(replaced);
        }
        if !updates.added.is_empty() {
            tracing::info!("{} has {} new partitions", self.topic, updates.added.len());
            self.assign(&updates.added, collector)?;
        }
        let has_new_ends = !updates.ends.is_empty();
        for (number, end) in updates.ends {
            if let Some(partition) = self.partitions.get_mut(&number) {
                partition.add_end_offset(end);
            }
        }
        if self.read(wait.min(LONGEST_WAIT), collector)? || has_new_ends {
            self.pass_markers(&consumer);
        }
        let now = self.context.now();
        for partition in self.partitions.values_mut() {
            partition.confirm_end_offsets(now, collector)?;
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let consumer = self.running.as_ref().map(|running| running.consumer.clone());
        self.topic_offsets().mark(self.offsets(), consumer, Weak::new())
    }
}
