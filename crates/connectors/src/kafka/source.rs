//! Reads every partition of a topic, from offsets that the checkpoint owns.
//!
//! Partitions are assigned directly, so no group can evict a reader that a slow sink holds up.
//! Silence proves nothing: a partition is caught up only when its position has passed an end that
//! a broker gave, and then only as of the time at which that broker was asked.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};
use systole_core::thread::inherit;
use systole_core::{Context, Error, Mark, Positions, Result, Share, Start, StreamCollector, StreamSource};

use super::client::{Listener, Topic};
use super::consumer::{CLOSING, Fetcher};
use super::group::Rebalancer;
use super::identity::{Identity, Position};
use super::partition::Partition;
use super::probe::{Offsets, Probe, TIMEOUT};
use super::survey::{News, Survey};
use crate::streams::position;

const LONGEST_WAIT: Duration = Duration::from_millis(100);
const POLL_BYTES: usize = 1 << 20;

struct Running {
    consumer: Arc<Fetcher>,
    /// Dropping it ends the survey, and then `ended` is closed.
    stop: Sender<()>,
    ended: Receiver<()>,
}

pub(crate) struct KafkaSource {
    context: Context,
    topic: Topic,
    group: String,
    /// Of the topic, as the start found it.
    identity: Identity,
    running: Option<Running>,
    partitions: BTreeMap<i32, Partition>,
    news: Arc<Mutex<News>>,
    /// The partitions that it reads.
    share: Share,
    /// Whether a message is handed over as one record, whatever it holds.
    pub(super) whole_messages: bool,
    /// Commits in its place, since a group takes offsets only from its members.
    pub(super) member: Weak<Fetcher<Rebalancer>>,
}

impl KafkaSource {
    /// Offsets are committed under `group`, unless the settings name a `group.id`.
    pub(crate) fn new(context: &Context, topic: Topic, group: &str) -> Self {
        let (context, group) = (context.clone(), group.to_owned());
        let (partitions, news, member) = Default::default();
        Self {
            context,
            topic,
            group,
            identity: Identity::default(),
            running: None,
            partitions,
            news,
            share: Share::ALL,
            whole_messages: false,
            member,
        }
    }

    /// Has it read only these partitions, and pass over the positions of the others.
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
            let stored = Position::decode(name, text)?;
            let number = numbers.get(name).ok_or_else(|| position::foreign(name, &self.topic.to_string()))?;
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
        consumer: &BaseConsumer<Listener>,
        offsets: &Offsets,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        for (&number, &next) in offsets {
            let name = self.name(number);
            let (id, lag) = (collector.partition(&name), self.context.metrics().gauge("source_lag_records", &name));
            self.partitions.insert(number, Partition::new(id, name, next, lag, self.whole_messages));
        }
        if offsets.is_empty() {
            return Ok(());
        }
        let assigned = list(&self.topic.name, offsets).and_then(|list| consumer.incremental_assign(&list));
        assigned.map_err(|cause| Error::caused(format_args!("cannot read {}", self.topic), &cause))
    }

    /// Hands over up to [`POLL_BYTES`], and says whether the queue ran dry.
    ///
    /// Records are read in place in the fetched buffer. The library's batch call would save about
    /// 0.15 µs of the 1 µs that a 1 KB record costs here, but it bypasses the [`Listener`].
    fn read(
        &mut self,
        consumer: &BaseConsumer<Listener>,
        mut wait: Duration,
        collector: &mut dyn StreamCollector,
    ) -> Result<bool> {
        let mut bytes = 0;
        while bytes < POLL_BYTES {
            let message = match consumer.poll(std::mem::take(&mut wait)) {
                None => return Ok(true),
                Some(Ok(message)) => message,
                Some(Err(error)) => return self.judge(consumer, &error).map(|()| false),
            };
            let Some(partition) = self.partitions.get_mut(&message.partition()) else { continue };
            partition.take(&message, &self.context, collector)?;
            bytes += message.payload_len() + 64;
        }
        Ok(false)
    }

    /// Lets a fault pass if the library retries it and skips nothing. The survey reports outages.
    fn judge(&self, consumer: &BaseConsumer<Listener>, error: &KafkaError) -> Result<()> {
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
        let probe = Probe::new(&self.context, &self.topic).ok()?;
        let (firsts, ends) = probe.bounds().ok()?;
        let replaced = probe.identity(TIMEOUT).ok().and_then(|now| now.check(&self.identity, &self.topic).err());
        replaced.or_else(|| self.gap(&self.offsets(), &firsts, &ends))
    }

    /// Moves past transaction markers and aborted records, which take up offsets but are never handed over.
    fn pass_markers(&mut self, consumer: &BaseConsumer<Listener>) {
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
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let consumer = Arc::new(Fetcher::new(&self.topic, &self.group)?);
        let probe = Probe::new(&self.context, &self.topic)?.within(self.share);
        let (firsts, mut ends) = probe.bounds()?;
        self.identity = probe.insist(|timeout| probe.identity(timeout))?;
        let offsets = match (resume, start) {
            (Some(positions), _) => self.restore(positions, &firsts, &ends)?,
            (None, Start::Earliest) => firsts,
            (None, Start::Latest) => ends,
            (None, Start::At(time)) => {
                let partitions: Vec<_> = ends.keys().copied().collect();
                ends.extend(probe.insist(|timeout| probe.offsets(&partitions, Offset::Offset(time.max(0)), timeout))?);
                ends
            }
        };
        self.assign(&consumer, &offsets, collector)?;

        let ((stop, stopped), (end, ended)) = (bounded(0), bounded(0));
        let survey = Survey {
            context: self.context.clone(),
            topic: self.topic.clone(),
            identity: self.identity.clone(),
            probe,
            consumer: Arc::downgrade(&consumer),
            known: offsets.into_keys().collect(),
            news: self.news.clone(),
        };
        self.running = Some(Running { consumer, stop, ended });
        let thread = std::thread::Builder::new().name("kafka-survey".into()).spawn(inherit(move || {
            survey.run(&stopped);
            drop(end);
        }));
        thread.map(drop).map_err(|cause| Error::caused("cannot start a thread", &cause))
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.context.check()?;
        let Some(Running { consumer, .. }) = &self.running else {
            return Err(Error::failed("the source was not started"));
        };
        let consumer = consumer.clone();
        let news = std::mem::take(&mut *self.news.lock());
        if let Some(replaced) = news.replaced {
            return Err(replaced);
        }
        if !news.added.is_empty() {
            tracing::info!("{} has {} new partitions", self.topic, news.added.len());
            self.assign(&consumer, &news.added, collector)?;
        }
        let surveyed = !news.ends.is_empty();
        for (number, end) in news.ends {
            if let Some(partition) = self.partitions.get_mut(&number) {
                partition.aim_at(end);
            }
        }
        // The library spins through a fraction of a millisecond.
        let wait = Duration::from_millis(wait.min(LONGEST_WAIT).as_micros().div_ceil(1000) as u64);
        if self.read(&consumer, wait, collector)? || surveyed {
            self.pass_markers(&consumer);
        }
        let now = self.context.now();
        for partition in self.partitions.values_mut() {
            partition.confirm_goals(now, collector)?;
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let encode = |offset| Position { offset, identity: self.identity.clone() }.encode();
        let positions = self.partitions.values().map(|each| (each.name.clone(), encode(each.position()))).collect();
        let (topic, offsets) = (self.topic.clone(), self.offsets());
        let consumer = self.running.as_ref().map(|running| running.consumer.clone());
        let member = self.member.clone();
        let commit = move || {
            let Some(consumer) = consumer.filter(|_| !offsets.is_empty()) else { return Ok(()) };
            // Not waited for: a broker that is down must not hold up checkpoints.
            let sent = list(&topic.name, &offsets).and_then(|list| match member.upgrade() {
                Some(member) => member.commit(&list, CommitMode::Async),
                None => consumer.commit(&list, CommitMode::Async),
            });
            sent.map_err(|cause| Error::caused(format_args!("cannot commit offsets to {topic}"), &cause))
        };
        Mark { positions, commit: Box::new(commit) }
    }
}

impl Drop for KafkaSource {
    /// A client that is still in a TLS call when the process exits can crash it, so the survey is waited for.
    fn drop(&mut self) {
        if let Some(Running { consumer, stop, ended }) = self.running.take() {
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
