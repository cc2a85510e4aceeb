//! A source that reads a share of a topic through a [`SharedKafkaConsumer`], and so has no client of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use systole_core::prefetch::MESSAGES_AHEAD;
use systole_core::{Context, Error, Mark, Positions, Result, Share, Start, StreamCollector, StreamSource};
use systole_runtime::live::group::SharedConsumer;

use super::partition::PartitionReader;
use super::prefetch::Prefetch;
use super::probe::Offsets;
use super::shared_consumer::{Connection, SharedKafkaConsumer};

impl SharedConsumer for SharedKafkaConsumer {
    fn limit_prefetch(&mut self, bytes: usize) {
        self.prefetch = Prefetch(bytes);
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        Box::new(ShareSource {
            context: context.clone(),
            consumer: self.clone(),
            share,
            connection: None,
            partitions: BTreeMap::new(),
            is_fetching: false,
            partitions_seen: 0,
        })
    }

    fn fetch(&self) -> Result<bool> {
        self.connection.get().map_or(Ok(false), |connection| connection.fetch())
    }
}

struct ShareSource {
    context: Context,
    consumer: SharedKafkaConsumer,
    share: Share,
    /// It is set by the start.
    connection: Option<Arc<Connection>>,
    partitions: BTreeMap<i32, PartitionReader>,
    /// Fetching begins at the first poll, since nothing would empty the inboxes before.
    is_fetching: bool,
    /// How many partitions the monitor had found when this source last looked for new ones.
    partitions_seen: usize,
}

impl ShareSource {
    fn declare(&mut self, connection: &Connection, offsets: &Offsets, collector: &mut dyn StreamCollector) {
        for (&number, &next) in offsets {
            let name = connection.topic.partition_name(number);
            let id = collector.partition(&name);
            let lag = self.context.metrics().gauge("source_lag_records", &name);
            let reader = PartitionReader::new(id, name, next, lag, self.consumer.whole_messages, connection.most_held);
            self.partitions.insert(number, reader);
        }
    }

    fn offsets(&self) -> Offsets {
        self.partitions.iter().map(|(&number, partition)| (number, partition.position())).collect()
    }

    /// The first offsets of the share's partitions that have been added since the start or the last call.
    fn added(&mut self, connection: &Connection) -> Offsets {
        let firsts = connection.firsts.lock();
        if std::mem::replace(&mut self.partitions_seen, firsts.len()) == firsts.len() {
            return Offsets::new();
        }
        let is_added = |number: &i32| self.share.has(*number as usize) && !self.partitions.contains_key(number);
        firsts.iter().map(|(&number, &first)| (number, first)).filter(|(number, _)| is_added(number)).collect()
    }
}

impl StreamSource for ShareSource {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let connection = self.consumer.connect(&self.context)?;
        let metadata = connection.metadata(&self.context, self.share);
        let offsets = connection.topic_offsets().at_start(&metadata, metadata.bounds()?, start, resume)?;
        self.declare(&connection, &offsets, collector);
        self.connection = Some(connection);
        Ok(())
    }

    /// It hands over what the consumer's last fetch has brought, and so never waits.
    fn poll(&mut self, _wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let connection = self.connection.clone().ok_or_else(|| Error::failed("the source was not started"))?;
        if !std::mem::replace(&mut self.is_fetching, true) {
            connection.shares.lock().push(self.share);
            connection.assign(&self.offsets())?;
        }
        // New partitions come first, or the ends of the others would move the watermark past them.
        let added = self.added(&connection);
        if !added.is_empty() {
            tracing::info!("{} has {} new partitions", connection.topic, added.len());
            self.declare(&connection, &added, collector);
            connection.assign(&added)?;
        }
        for (&number, partition) in &mut self.partitions {
            let Some(delivery) = connection.take_delivery(number) else { continue };
            let mut coming = delivery.messages().skip(MESSAGES_AHEAD);
            for message in delivery.messages() {
                collector.foresee(coming.next().map_or(&[], |it| it.payload));
                partition.take(message, &self.context, collector)?;
            }
            partition.next = delivery.next;
            if let Some(end) = delivery.end {
                partition.add_end_offset(end);
            }
            partition.confirm_end_offsets(self.context.now(), collector)?;
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let Some(connection) = &self.connection else {
            return Mark { positions: Positions::new(), commit: Box::new(|| Ok(())) };
        };
        connection.topic_offsets().mark(self.offsets(), Some(connection.fetcher.clone()), self.consumer.member.clone())
    }
}

impl Drop for ShareSource {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.as_ref().filter(|_| self.is_fetching) {
            connection.shares.lock().retain(|share| *share != self.share);
            connection.unassign(&self.offsets());
        }
    }
}
