//! Asks the brokers which partitions a topic has, and where they begin and end.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::groups::GroupInfo;
use rdkafka::{Offset, TopicPartitionList};
use systole_core::{Backoff, Context, Error, Result, Share};

use super::client::{ClientListener, KafkaClient, Topic};
use super::identity::TopicIdentity;

/// How long the brokers have to answer at the start, unless `socket.timeout.ms` says otherwise.
const START_TIME_LIMIT: Duration = Duration::from_secs(15);

pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

/// The time limit of each try at the start. The first is short, so that a refusal is noticed early.
const START_TIMEOUTS: Backoff = Backoff { first_delay: Duration::from_millis(500), longest_delay: TIMEOUT };

/// An offset for each partition.
pub(super) type Offsets = BTreeMap<i32, i64>;

/// Says what the topic holds. It joins no group and creates no topic.
pub(crate) fn check(context: &Context, topic: &Topic) -> Result<String> {
    let (firsts, ends) = MetadataClient::new(context, topic)?.bounds()?;
    let records: i64 = ends.values().sum::<i64>() - firsts.values().sum::<i64>();
    Ok(format!("{} partitions, about {records} records", ends.len()))
}

/// Fails unless a sink's topic can be reached, or may be created.
pub(super) fn require_topic(context: &Context, topic: &Topic) -> Result<()> {
    if topic.setting("allow.auto.create.topics") != Some("true") {
        MetadataClient::new(context, topic)?.bounds()?;
    }
    Ok(())
}

/// A client of its own, since a broker answers each connection in order, and a fetch may wait.
/// Clones share the connections.
#[derive(Clone)]
pub(super) struct MetadataClient {
    pub(super) context: Context,
    topic: Topic,
    client: Arc<KafkaClient<BaseConsumer<ClientListener>>>,
    /// It knows of no other partitions.
    pub(super) share: Share,
    /// A broker that was up at the last call of [`MetadataClient::leaders`].
    live_broker: Cell<i32>,
}

impl MetadataClient {
    pub(super) fn new(context: &Context, topic: &Topic) -> Result<Self> {
        // The end must count what an open transaction hides: those records have arrived, too.
        let fixed = [("isolation.level", "read_uncommitted"), ("allow.auto.create.topics", "false")];
        let mut config = topic.config(&[], &fixed);
        config.remove("group.id");
        let client = Arc::new(topic.client(&config, ClientListener::new(topic))?);
        Ok(Self {
            context: context.clone(),
            topic: topic.clone(),
            client,
            share: Share::ALL,
            live_broker: Cell::new(0),
        })
    }

    pub(super) fn within(self, share: Share) -> Self {
        Self { share, ..self }
    }

    /// The first offset of every partition, and the offset after its last.
    pub(super) fn bounds(&self) -> Result<(Offsets, Offsets)> {
        self.retry_request(|timeout| {
            let partitions = self.leaders(timeout)?.into_values().flatten().collect::<Vec<_>>();
            if partitions.is_empty() && self.share != Share::ALL {
                return Ok(Default::default());
            }
            let firsts = self.offsets(&partitions, Offset::Beginning, timeout)?;
            let ends = self.offsets(&partitions, Offset::End, timeout)?;
            let whole = !partitions.is_empty() && firsts.len() == partitions.len() && ends.len() == partitions.len();
            if whole {
                Ok((firsts, ends))
            } else {
                Err(KafkaError::MetadataFetch(RDKafkaErrorCode::LeaderNotAvailable))
            }
        })
    }

    /// The library would ask the controller, which may be down. So this must follow [`MetadataClient::leaders`].
    pub(super) fn identity(&self, timeout: Duration) -> KafkaResult<TopicIdentity> {
        TopicIdentity::fetch(self.client.client(), &self.topic.name, self.live_broker.get(), timeout)
    }

    /// The `client.id` of each member of a consumer group.
    pub(super) fn members(&self, group: &str, timeout: Duration) -> KafkaResult<Vec<String>> {
        let list = self.client.fetch_group_list(Some(group), timeout);
        // Nothing else polls this client, so its log would pile up.
        self.poll_events();
        let client_ids = |group: &GroupInfo| Vec::from_iter(group.members().iter().map(|it| it.client_id().to_owned()));
        Ok(list?.groups().iter().flat_map(client_ids).collect())
    }

    /// The partitions, by the broker that leads them.
    pub(super) fn leaders(&self, timeout: Duration) -> KafkaResult<BTreeMap<i32, Vec<i32>>> {
        let metadata = self.client.fetch_metadata(Some(&self.topic.name), timeout)?;
        // A bootstrap server's answer has no broker's id.
        let mut brokers = [metadata.orig_broker_id()].into_iter().chain(metadata.brokers().iter().map(|it| it.id()));
        self.live_broker.set(brokers.find(|&id| id >= 0).unwrap_or_default());
        let mut leaders = BTreeMap::<_, Vec<_>>::new();
        for topic in metadata.topics().iter().filter(|topic| topic.name() == self.topic.name) {
            if let Some(error) = topic.error() {
                return Err(KafkaError::MetadataFetch(error.into()));
            }
            for partition in topic.partitions().iter().filter(|it| self.share.has(it.id() as usize)) {
                leaders.entry(partition.leader()).or_default().push(partition.id());
            }
        }
        Ok(leaders)
    }

    /// The offsets at the beginning, the end or a time. A partition with no record that late is left out.
    pub(super) fn offsets(&self, partitions: &[i32], at: Offset, timeout: Duration) -> KafkaResult<Offsets> {
        let mut list = TopicPartitionList::new();
        for &partition in partitions {
            list.add_partition_offset(&self.topic.name, partition, at)?;
        }
        let mut offsets = Offsets::new();
        for answer in self.client.offsets_for_times(list, timeout)?.elements() {
            answer.error()?;
            if let Offset::Offset(offset) = answer.offset() {
                offsets.insert(answer.partition(), offset);
            }
        }
        Ok(offsets)
    }

    /// Repeats a request until it is answered or refused, or the time limit of the start has passed.
    pub(super) fn retry_request<T>(&self, ask: impl Fn(Duration) -> KafkaResult<T>) -> Result<T> {
        let time_limit = self.topic.setting("socket.timeout.ms").and_then(|millis| millis.parse().ok());
        let deadline = Instant::now() + time_limit.map_or(START_TIME_LIMIT, Duration::from_millis);
        let mut attempt = 1u32;
        loop {
            self.context.check()?;
            let error = match ask(START_TIMEOUTS.delay(attempt)) {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let explained = self.explain(&error);
            let is_permanent = matches!(
                error.rdkafka_error_code(),
                Some(
                    RDKafkaErrorCode::UnknownTopicOrPartition
                        | RDKafkaErrorCode::InvalidTopic
                        | RDKafkaErrorCode::TopicAuthorizationFailed
                )
            );
            if is_permanent || self.client.context().refused() || Instant::now() >= deadline {
                return Err(explained);
            }
            std::thread::sleep(Duration::from_millis(100));
            attempt = attempt.saturating_add(1);
        }
    }

    pub(super) fn explain(&self, error: &KafkaError) -> Error {
        self.poll_events();
        let topic = &self.topic;
        let listener = self.client.context();
        Error::failed(match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => format!("{topic}: there is no such topic"),
            Some(RDKafkaErrorCode::InvalidTopic) => format!("{topic}: that is not a valid name for a topic"),
            Some(RDKafkaErrorCode::TopicAuthorizationFailed) => format!("{topic}: this user may not use the topic"),
            _ if listener.refused() => {
                format!("cannot sign in to {topic}; check the kafka.* settings: {}", listener.cause(error))
            }
            _ => format!("cannot reach {topic}: {}", listener.cause(error)),
        })
    }

    /// Forgets the failures so far, once the brokers have answered.
    pub(super) fn recovered(&self) {
        self.poll_events();
        self.client.context().forget();
    }

    /// Passes the client's queued log lines and errors to its listener.
    ///
    /// Log lines come first, and a poll that has spent its time on those looks as if the queue were empty.
    fn poll_events(&self) {
        let listener = self.client.context();
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            let log_lines = listener.log_lines();
            if self.client.poll(Duration::from_millis(2)).is_none() && listener.log_lines() == log_lines {
                return;
            }
        }
    }
}
