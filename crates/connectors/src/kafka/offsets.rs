//! Where a source begins, what it stores of its place, and whether the topic still holds that place.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};
use systole_core::{Context, Error, Mark, Positions, Result, ResultExt, Share, Start};

use super::client::{ClientListener, Topic};
use super::consumer::Fetcher;
use super::identity::{StoredOffset, TopicIdentity};
use super::probe::{MetadataClient, Offsets, TIMEOUT};
use super::rebalance::Rebalancer;
use crate::streams::position;

/// The topic that a source's offsets belong to.
pub(super) struct TopicOffsets<'a> {
    pub(super) context: &'a Context,
    pub(super) topic: &'a Topic,
    pub(super) identity: &'a TopicIdentity,
}

impl TopicOffsets<'_> {
    /// Where each partition that `metadata` knows of begins. `firsts` and `ends` are its bounds.
    pub(super) fn at_start(
        &self,
        metadata: &MetadataClient,
        (firsts, mut ends): (Offsets, Offsets),
        start: Start,
        resume: Option<&Positions>,
    ) -> Result<Offsets> {
        match (resume, start) {
            (Some(positions), _) => self.restore(metadata.share, positions, &firsts, &ends),
            (None, Start::Earliest) => Ok(firsts),
            (None, Start::Latest) => Ok(ends),
            (None, Start::At(time)) => {
                let partitions: Vec<_> = ends.keys().copied().collect();
                let at = Offset::Offset(time.max(0));
                ends.extend(metadata.retry_request(|timeout| metadata.offsets(&partitions, at, timeout))?);
                Ok(ends)
            }
        }
    }

    /// The mark of a source at `offsets`. They are committed by `member` while there is one, since a group takes
    /// offsets only from its members, and else by `consumer`.
    pub(super) fn mark(
        &self,
        offsets: Offsets,
        consumer: Option<Arc<Fetcher>>,
        member: Weak<Fetcher<Rebalancer>>,
    ) -> Mark {
        let position = |(number, &offset): (&i32, &i64)| {
            (self.topic.partition_name(number), StoredOffset { offset, identity: self.identity.clone() }.encode())
        };
        let positions = offsets.iter().map(position).collect();
        let topic = self.topic.clone();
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

    /// The offsets of a checkpoint, if the topic still has them all.
    fn restore(&self, share: Share, positions: &Positions, firsts: &Offsets, ends: &Offsets) -> Result<Offsets> {
        let numbers: BTreeMap<_, _> =
            firsts.keys().map(|&number| (self.topic.partition_name(number), number)).collect();
        let mut offsets = firsts.clone();
        let is_anothers =
            |name: &str| name.rsplit('-').next().and_then(|it| it.parse().ok()).is_some_and(|it| !share.has(it));
        for (name, text) in positions.iter().filter(|(name, _)| !is_anothers(name)) {
            let stored = StoredOffset::decode(name, text)?;
            let number = numbers.get(name).ok_or_else(|| position::unknown_partition(name, &self.topic.to_string()))?;
            self.identity.check(&stored.identity, self.topic)?;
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

    /// Fails unless librdkafka retries the error without skipping records. The monitor reports outages.
    /// `offsets` are those that are fetched next.
    pub(super) fn check_error(
        &self,
        consumer: &BaseConsumer<ClientListener>,
        error: &KafkaError,
        offsets: &Offsets,
    ) -> Result<()> {
        use RDKafkaErrorCode::*;
        let stop = || Error::failed(format!("cannot read {}: {}", self.topic, consumer.context().cause(error)));
        match error {
            KafkaError::MessageConsumption(AutoOffsetReset | OffsetOutOfRange | LogTruncation) => {
                Err(self.why_out_of_range(offsets).unwrap_or_else(stop))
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

    fn why_out_of_range(&self, offsets: &Offsets) -> Option<Error> {
        let metadata_client = MetadataClient::new(self.context, self.topic).ok()?;
        let (firsts, ends) = metadata_client.bounds().ok()?;
        let replaced =
            metadata_client.identity(TIMEOUT).ok().and_then(|now| now.check(self.identity, self.topic).err());
        replaced.or_else(|| self.gap(offsets, &firsts, &ends))
    }
}

pub(super) fn list(topic: &str, offsets: &Offsets) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (&partition, &offset) in offsets {
        list.add_partition_offset(topic, partition, Offset::Offset(offset))?;
    }
    Ok(list)
}
