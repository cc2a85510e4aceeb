//! Reads every partition of a topic, from offsets that the checkpoint owns.
//!
//! Partitions are assigned directly, so no group can evict a reader that a slow sink holds up.
//! An empty poll proves nothing: a partition is caught up only when its position has passed an end offset that
//! a broker gave, and then only as of the time at which that broker was asked.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Message, Offset};
use systole_core::{Context, Error, Mark, Positions, Result, ResultExt, Share, Start, StreamCollector, StreamSource};

use super::client::{ClientListener, Topic};
use super::consumer::Fetcher;
use super::identity::TopicIdentity;
use super::monitor::{MonitorThread, TopicMonitor, TopicUpdates};
use super::offsets::{TopicOffsets, list};
use super::partition::{FetchedMessage, PartitionReader};
use super::probe::{MetadataClient, Offsets};

const LONGEST_WAIT: Duration = Duration::from_millis(100);
pub(super) const POLL_BYTES: usize = 1 << 20;

struct RunningConsumer {
    _monitor: MonitorThread,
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
            whole_messages: false,
        }
    }

    /// Limits it to these partitions. The stored positions of the others are ignored.
    pub(crate) fn within(mut self, share: Share) -> Self {
        self.share = share;
        self
    }

    fn name(&self, partition: i32) -> String {
        self.topic.partition_name(partition)
    }

    fn topic_offsets(&self) -> TopicOffsets<'_> {
        TopicOffsets { context: &self.context, topic: &self.topic, identity: &self.identity }
    }

    fn offsets(&self) -> Offsets {
        self.partitions.iter().map(|(&number, partition)| (number, partition.position())).collect()
    }

    fn assign(
        &mut self,
        consumer: &BaseConsumer<ClientListener>,
        offsets: &Offsets,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        for (&number, &next) in offsets {
            let name = self.name(number);
            let id = collector.partition(&name);
            let lag = self.context.metrics().gauge("source_lag_records", &name);
            self.partitions.insert(number, PartitionReader::new(id, name, next, lag, self.whole_messages));
        }
        if offsets.is_empty() {
            return Ok(());
        }
        let assigned = list(&self.topic.name, offsets).and_then(|list| consumer.incremental_assign(&list));
        assigned.context(format_args!("cannot read {}", self.topic))
    }

    /// Hands over up to [`POLL_BYTES`], and says whether the fetch queue is now empty.
    ///
    /// Records are read in place in the fetched buffer. The library's batch call would save about
    /// 0.15 µs of the 1 µs that a 1 KB record costs here, but it bypasses the [`ClientListener`].
    fn read(
        &mut self,
        consumer: &BaseConsumer<ClientListener>,
        mut wait: Duration,
        collector: &mut dyn StreamCollector,
    ) -> Result<bool> {
        let mut bytes = 0;
        while bytes < POLL_BYTES {
            let message = match consumer.poll(std::mem::take(&mut wait)) {
                None => return Ok(true),
                Some(Ok(message)) => message,
                Some(Err(error)) => {
                    return self.topic_offsets().check_error(consumer, &error, &self.offsets()).map(|()| false);
                }
            };
            let Some(partition) = self.partitions.get_mut(&message.partition()) else { continue };
            partition.take(FetchedMessage::of(&message), &self.context, collector)?;
            bytes += message.payload_len() + 64;
        }
        Ok(false)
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

impl StreamSource for KafkaSource {
    fn splits(&mut self) -> Result<usize> {
        let (firsts, _) = MetadataClient::new(&self.context, &self.topic)?.within(self.share).bounds()?;
        Ok(firsts.len())
    }

    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let consumer = Arc::new(Fetcher::new(&self.topic, &self.group)?);
        let metadata_client = MetadataClient::new(&self.context, &self.topic)?.within(self.share);
        let bounds = metadata_client.bounds()?;
        self.identity = metadata_client.retry_request(|timeout| metadata_client.identity(timeout))?;
        let offsets = self.topic_offsets().at_start(&metadata_client, bounds, start, resume)?;
        self.assign(&consumer, &offsets, collector)?;

        let monitor = TopicMonitor {
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity: self.identity.clone(),
            metadata_client,
            consumer: Arc::downgrade(&consumer),
            known: offsets.into_keys().collect(),
            is_wanted: Box::new(|_| true),
            updates: self.updates.clone(),
        };
        self.running = Some(RunningConsumer { _monitor: monitor.spawn()?, consumer });
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        let Some(RunningConsumer { consumer, .. }) = &self.running else {
            return Err(Error::failed("the source was not started"));
        };
        let consumer = consumer.clone();
        let updates = std::mem::take(&mut *self.updates.lock());
        if let Some(replaced) = updates.replaced {
            return Err(replaced);
        }
        if !updates.added.is_empty() {
            tracing::info!("{} has {} new partitions", self.topic, updates.added.len());
            self.assign(&consumer, &updates.added, collector)?;
        }
        let has_new_ends = !updates.ends.is_empty();
        for (number, end) in updates.ends {
            if let Some(partition) = self.partitions.get_mut(&number) {
                partition.add_end_offset(end);
            }
        }
        // The wait is rounded up, since librdkafka busy-waits through a fraction of a millisecond.
        let wait = Duration::from_millis(wait.min(LONGEST_WAIT).as_micros().div_ceil(1000) as u64);
        if self.read(&consumer, wait, collector)? || has_new_ends {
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
