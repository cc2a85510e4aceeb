//! Reads every partition of a topic, from offsets that the checkpoint owns.
//!
//! Partitions are assigned directly, so no group can evict a reader that a slow sink holds up.
//! An empty poll proves nothing: a partition is caught up only when its position has passed an end offset that
//! a broker gave, and then only as of the time at which that broker was asked.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};
use systole_core::{
    Context, Error, Mark, Positions, Result, ResultExt, Share, Start, StreamCollector, StreamSource, thread,
};

use super::client::{ClientListener, Topic};
use super::consumer::{CLOSING, Fetcher};
use super::identity::{StoredOffset, TopicIdentity};
use super::monitor::{TopicMonitor, TopicUpdates};
use super::partition::PartitionReader;
use super::probe::{MetadataClient, Offsets, TIMEOUT};
use super::rebalance::Rebalancer;
use crate::streams::position;

const LONGEST_WAIT: Duration = Duration::from_millis(100);
const POLL_BYTES: usize = 1 << 20;

struct RunningConsumer {
    consumer: Arc<Fetcher>,
    /// Dropping it ends the monitor's thread, and then `ended` is closed.
    stop: Sender<()>,
    ended: Receiver<()>,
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
    /// The client that commits this source's offsets, if it is in a group, since a group takes offsets only from its
    /// members.
    pub(super) member: Weak<Fetcher<Rebalancer>>,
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
            member: Weak::new(),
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

    /// The offsets of a checkpoint, if the topic still has them all.
    fn restore(&self, positions: &Positions, firsts: &Offsets, ends: &Offsets) -> Result<Offsets> {
        let numbers: BTreeMap<_, _> = firsts.keys().map(|&number| (self.name(number), number)).collect();
        let mut offsets = firsts.clone();
        let is_anothers =
            |name: &str| name.rsplit('-').next().and_then(|it| it.parse().ok()).is_some_and(|it| !self.share.has(it));
        for (name, text) in positions.iter().filter(|(name, _)| !is_anothers(name)) {
            let stored = StoredOffset::decode(name, text)?;
            let number = numbers.get(name).ok_or_else(|| position::unknown_partition(name, &self.topic.to_string()))?;
            self.identity.check(&stored.identity, &self.topic)?;
            offsets.insert(*number, stored.offset);
        }
        self.gap(&offsets, firsts, ends).map_or(Ok(offsets), Err)
    }

    /// The error for a position that the topic does not hold.
    fn gap(&self, offsets: &Offsets, firsts: &Offsets, ends: &Offsets) -> Option<Error> {
        let fault = |(&number, &next): (&i32, &i64)| match (*firsts.get(&number)?, *ends.get(&number)?) {
            (first, _) if next < first => Some(format!(
                "offsets {next} to {} of partition {number} were removed by retention before they were read",
                first - 1
            )),
            (_, end) if next > end => Some(format!(
                "partition {number} was read up to offset {next} but now ends at {end}, so it was cut short or made anew"
            )),
            _ => None,
        };
        let faults: Vec<_> = offsets.iter().filter_map(fault).collect();
        let message = || format!("{}: {}. {}", self.topic, faults.join("; "), position::AFTER_A_GAP);
        (!faults.is_empty()).then(|| Error::failed(message()))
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
                Some(Err(error)) => return self.check_error(consumer, &error).map(|()| false),
            };
            let Some(partition) = self.partitions.get_mut(&message.partition()) else { continue };
            partition.take(&message, &self.context, collector)?;
            bytes += message.payload_len() + 64;
        }
        Ok(false)
    }

    /// Fails unless librdkafka retries the error without skipping records. The monitor reports outages.
    fn check_error(&self, consumer: &BaseConsumer<ClientListener>, error: &KafkaError) -> Result<()> {
        use RDKafkaErrorCode::*;
        let stop = || Error::failed(format!("cannot read {}: {}", self.topic, consumer.context().cause(error)));
        match error {
            KafkaError::MessageConsumption(AutoOffsetReset | OffsetOutOfRange | LogTruncation) => {
                Err(self.why_out_of_range().unwrap_or_else(stop))
            }
            KafkaError::MessageConsumptionFatal(_)
            | KafkaError::MessageConsumption(
                Fatal | BadCompression | BadMessage | NotImplemented | MessageSizeTooLarge | TopicAuthorizationFailed,
            ) => Err(stop()),
            KafkaError::MessageConsumption(AllBrokersDown | BrokerTransportFailure | Resolve) => Ok(()),
            _ => {
                tracing::warn!("{}; trying again", stop());
                Ok(())
            }
        }
    }

    fn why_out_of_range(&self) -> Option<Error> {
        let metadata_client = MetadataClient::new(&self.context, &self.topic).ok()?;
        let (firsts, ends) = metadata_client.bounds().ok()?;
        let replaced =
            metadata_client.identity(TIMEOUT).ok().and_then(|now| now.check(&self.identity, &self.topic).err());
        replaced.or_else(|| self.gap(&self.offsets(), &firsts, &ends))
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
        let (firsts, mut ends) = metadata_client.bounds()?;
        self.identity = metadata_client.retry_request(|timeout| metadata_client.identity(timeout))?;
        let offsets = match (resume, start) {
            (Some(positions), _) => self.restore(positions, &firsts, &ends)?,
            (None, Start::Earliest) => firsts,
            (None, Start::Latest) => ends,
            (None, Start::At(time)) => {
                let partitions: Vec<_> = ends.keys().copied().collect();
                ends.extend(metadata_client.retry_request(|timeout| {
                    metadata_client.offsets(&partitions, Offset::Offset(time.max(0)), timeout)
                })?);
                ends
            }
        };
        self.assign(&consumer, &offsets, collector)?;

        let (stop, stopped) = bounded(0);
        let (end, ended) = bounded(0);
        let monitor = TopicMonitor {
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity: self.identity.clone(),
            metadata_client,
            consumer: Arc::downgrade(&consumer),
            known: offsets.into_keys().collect(),
            updates: self.updates.clone(),
        };
        self.running = Some(RunningConsumer { consumer, stop, ended });
        thread::spawn("kafka-survey", move || {
            monitor.run(&stopped);
            drop(end);
        })?;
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
        let encode = |offset| StoredOffset { offset, identity: self.identity.clone() }.encode();
        let positions = self.partitions.values().map(|each| (each.name.clone(), encode(each.position()))).collect();
        let topic = self.topic.clone();
        let offsets = self.offsets();
        let consumer = self.running.as_ref().map(|running| running.consumer.clone());
        let member = self.member.clone();
        let commit = move || {
            let Some(consumer) = consumer.filter(|_| !offsets.is_empty()) else { return Ok(()) };
            // Not waited for: a broker that is down must not hold up checkpoints.
            let sent = list(&topic.name, &offsets).and_then(|list| match member.upgrade() {
                Some(member) => member.commit(&list, CommitMode::Async),
                None => consumer.commit(&list, CommitMode::Async),
            });
            sent.context(format_args!("cannot commit offsets to {topic}"))
        };
        Mark { positions, commit: Box::new(commit) }
    }
}

impl Drop for KafkaSource {
    /// A client that is still in a TLS call when the process exits can crash it, so this waits for the monitor.
    fn drop(&mut self) {
        if let Some(RunningConsumer { consumer, stop, ended }) = self.running.take() {
            drop((stop, consumer));
            let _ = ended.recv_timeout(CLOSING);
        }
    }
}

fn list(topic: &str, offsets: &Offsets) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (&partition, &offset) in offsets {
        list.add_partition_offset(topic, partition, Offset::Offset(offset))?;
    }
    Ok(list)
}
