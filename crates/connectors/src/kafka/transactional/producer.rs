//! A transactional producer, and the commit record of its id.
//!
//! The commit record is the metadata of a consumer group's offset, since a transaction can commit that along with its
//! records. The group is named as the id is, and never has a member. After any failure, the producer must be dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use systole_core::{Error, Item, Result, thread};

use crate::kafka::client::{ClientListener, GROUP_ID, KafkaClient, PARTITIONER, Topic};

/// That of librdkafka.
const DEFAULT_TRANSACTION_TIMEOUT_MILLIS: u64 = 60_000;

/// How long the brokers have for each step of the first transaction, unless `socket.timeout.ms` says otherwise.
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The same for any later step.
const TIMEOUT: Duration = Duration::from_secs(15);

/// How often the queue is looked at while it drains. A poll of librdkafka that waits this briefly would spin.
const TICK: Duration = Duration::from_millis(1);

/// The partition whose offset carries the commit record. Every topic has it.
const RECORD_PARTITION: i32 = 0;

/// The settings that make a consumer a particular member of the job's own group.
const MEMBER_SETTINGS: [&str; 3] = ["group.instance.id", "group.protocol", "group.remote.assignor"];

/// Keeps the first record that could not be delivered.
struct FailureReports {
    listener: ClientListener,
    first: Mutex<Option<KafkaError>>,
}

impl ClientContext for FailureReports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }
}

impl ProducerContext for FailureReports {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.first.lock().get_or_insert_with(|| error.clone());
        }
    }
}

type GroupClient = KafkaClient<BaseConsumer<ClientListener>>;

pub(super) struct TransactionalProducer {
    topic: Topic,
    id: String,
    producer: Arc<KafkaClient<BaseProducer<FailureReports>>>,
    group: Arc<ConsumerGroupMetadata>,
    timeout: Duration,
}

impl TransactionalProducer {
    /// The producer of a new id. It writes an empty commit record, which takes every right that it will need.
    pub(super) fn create(topic: &Topic, id: &str) -> Result<Self> {
        let timeout = topic.setting("socket.timeout.ms").and_then(|millis| millis.parse().ok());
        let timeout = timeout.map_or(START_TIMEOUT, Duration::from_millis);
        let (producer, _group_client) = Self::connect(topic, id, timeout)?;
        let first_transaction = || {
            producer.initialise()?;
            producer.begin()?;
            producer.commit(&[])
        };
        first_transaction().map_err(|failure| {
            Error::failed(format!(
                "{failure}. To write exactly once, this user needs Write and Describe on the transactional id {id}, \
                 Read on the group of that name, and Write and Read on the topic. The cluster needs as many brokers as \
                 its transaction.state.log.replication.factor. Or set sink.delivery-guarantee=at-least-once"
            ))
        })?;
        Ok(Self { timeout: TIMEOUT, ..producer })
    }

    /// Fences whoever has `id`. It also gives the chunks in the commit record, if there is one.
    pub(super) fn take_over(topic: &Topic, id: &str) -> Result<(Self, Option<Vec<String>>)> {
        let (producer, group_client) = Self::connect(topic, id, TIMEOUT)?;
        producer.initialise()?;
        match producer.read_commit_record(&group_client) {
            Ok(committed) => Ok((producer, committed)),
            Err(error) => {
                // The failure to report is the first one. The next attempt shows whether this has helped.
                producer.abort_stray_offsets().ok();
                Err(Error::failed(
                    topic.redact(format!("cannot read the offset of the group {id} in {topic}: {error}")),
                ))
            }
        }
    }

    /// An offset that a broker has stored after its transaction was aborted stays undecided, and keeps the commit
    /// record from being read. The next transaction of the same id decides it too, so that must be one that aborts.
    fn abort_stray_offsets(&self) -> Result<()> {
        self.begin()?;
        self.send_commit_record(&[])?;
        self.producer.abort_transaction(self.timeout).map_err(|error| self.failure(error))
    }

    fn connect(topic: &Topic, id: &str, timeout: Duration) -> Result<(Self, GroupClient)> {
        let fixed = [("transactional.id", id), ("delivery.report.only.error", "true")];
        let reports = FailureReports { listener: ClientListener::new(topic), first: Mutex::default() };
        let mut config = topic.config(&[PARTITIONER], &fixed);
        cap_socket_timeout(&mut config);
        let producer = Arc::new(topic.client(&config, reports)?);

        // With `read_committed`, the offset is not given out while a transaction that changes it is undecided.
        let fixed = [(GROUP_ID, id), ("enable.auto.commit", "false"), ("isolation.level", "read_committed")];
        let mut config = topic.config(&[], &fixed);
        for setting in MEMBER_SETTINGS {
            config.remove(setting);
        }
        let group_client: GroupClient = topic.client(&config, ClientListener::new(topic))?;
        let group = group_client.group_metadata().map(Arc::new);
        let group = group.ok_or_else(|| Error::failed(format!("cannot write to {topic}: no client for group {id}")))?;
        Ok((Self { topic: topic.clone(), id: id.to_owned(), producer, group, timeout }, group_client))
    }

    fn initialise(&self) -> Result<()> {
        // Without a connection, librdkafka would look for the coordinator only at its next timer.
        let metadata = self.producer.client().fetch_metadata(Some(&self.topic.name), self.timeout);
        metadata.and_then(|_| self.producer.init_transactions(self.timeout)).map_err(|error| self.failure(error))
    }

    fn read_commit_record(&self, group_client: &GroupClient) -> KafkaResult<Option<Vec<String>>> {
        let mut asked = TopicPartitionList::new();
        asked.add_partition(&self.topic.name, RECORD_PARTITION);
        let offsets = group_client.committed_offsets(asked, self.timeout)?;
        let Some(record) = offsets.find_partition(&self.topic.name, RECORD_PARTITION) else { return Ok(None) };
        record.error()?;
        let exists = matches!(record.offset(), Offset::Offset(_));
        Ok(exists.then(|| record.metadata().split_whitespace().map(str::to_owned).collect()))
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    /// Whether a connection has failed since it was made. It may then have a coordinator in its cache that is gone.
    pub(super) fn has_lost_a_broker(&self) -> bool {
        for _ in 0..self.producer.in_flight_count() {
            self.producer.poll(Duration::ZERO);
        }
        self.producer.context().listener.has_failed()
    }

    pub(super) fn begin(&self) -> Result<()> {
        self.producer.begin_transaction().map_err(|error| self.failure(error))
    }

    /// Queues a record, once there is room.
    pub(super) fn send(&self, item: &Item<'_>) -> Result<()> {
        let mut record = BaseRecord::<str, [u8]>::to(&self.topic.name).payload(item.body());
        record.key = Some(item.key).filter(|key| !key.is_empty());
        while let Err((error, returned)) = self.producer.send(record) {
            let queued = self.producer.in_flight_count();
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                return Err(self.failure(error));
            }
            self.drain_to(queued / 2)?;
            record = returned;
        }
        Ok(())
    }

    /// Commits the records, with a commit record that lists `chunks`. After a failure, the outcome is unknown.
    pub(super) fn commit(&self, chunks: &[String]) -> Result<()> {
        self.drain_to(0)?;
        self.send_commit_record(chunks)?;
        self.producer.commit_transaction(self.timeout).map_err(|error| self.failure(error))
    }

    /// librdkafka 2.16 ignores the timeout of this call while it waits for the group's coordinator. It waits for ever
    /// for one that it has cached and then dropped from its brokers. So the call has a thread that can be left behind.
    fn send_commit_record(&self, chunks: &[String]) -> Result<()> {
        let mut offsets = TopicPartitionList::new();
        let mut record = offsets.add_partition(&self.topic.name, RECORD_PARTITION);
        record.set_offset(Offset::Offset(0)).map_err(|error| self.failure(error))?;
        // The space keeps it from being empty, for which the library would allocate nothing.
        record.set_metadata(chunks.join(" ") + " ");
        let producer = self.producer.clone();
        let group = self.group.clone();
        let timeout = self.timeout;
        let (reply, outcome) = crossbeam_channel::bounded(1);
        thread::spawn("kafka-offsets", move || {
            let _ = reply.send(producer.send_offsets_to_transaction(&offsets, &group, timeout));
        })?;
        let timed_out = Err(KafkaError::ConsumerCommit(RDKafkaErrorCode::OperationTimedOut));
        outcome.recv_timeout(timeout).unwrap_or(timed_out).map_err(|error| self.failure(error))
    }

    /// Waits until no more than `left` records and reports are queued, for as long as they get fewer.
    fn drain_to(&self, left: i32) -> Result<()> {
        let mut fewest = i32::MAX;
        let mut deadline = Instant::now();
        loop {
            self.producer.poll(Duration::ZERO);
            let failed = self.producer.context().first.lock().clone();
            if let Some(error) = failed {
                return Err(self.failure(error));
            }
            let queued = self.producer.in_flight_count();
            if queued <= left {
                return Ok(());
            } else if queued < fewest {
                fewest = queued;
                deadline = Instant::now() + self.timeout;
            } else if Instant::now() >= deadline {
                return Err(self.failure(KafkaError::Flush(RDKafkaErrorCode::OperationTimedOut)));
            }
            std::thread::sleep(TICK);
        }
    }

    fn failure(&self, error: KafkaError) -> Error {
        // A record that was refused, or a connection that failed, says more than what followed from it.
        self.producer.poll(10 * TICK);
        let FailureReports { listener, first } = &**self.producer.context();
        let refused = first.lock().as_ref().and_then(KafkaError::rdkafka_error_code);
        let is_too_large =
            |code| matches!(code, RDKafkaErrorCode::MessageSizeTooLarge | RDKafkaErrorCode::MessageBatchTooLarge);
        let topic = &self.topic;
        if refused.or(error.rdkafka_error_code()).is_some_and(is_too_large) {
            return Error::settings(format!(
                "cannot write to {topic}: it takes less than kafka.message.max.bytes has let through; raise the \
                 topic's max.message.bytes to that. The records are kept with the checkpoint"
            ));
        }
        let cause = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::OperationTimedOut | RDKafkaErrorCode::BrokerTransportFailure) => {
                listener.cause(&error)
            }
            _ => error.to_string(),
        };
        Error::failed(topic.redact(format!("cannot write to {topic} in a transaction: {cause}")))
    }
}

/// librdkafka refuses a transactional producer whose requests may take longer than its transactions.
fn cap_socket_timeout(config: &mut ClientConfig) {
    let millis = |name| config.get(name).and_then(|value| value.parse::<u64>().ok());
    let longest = millis("transaction.timeout.ms").unwrap_or(DEFAULT_TRANSACTION_TIMEOUT_MILLIS);
    if millis("socket.timeout.ms") > Some(longest) {
        config.set("socket.timeout.ms", longest.to_string());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_socket_timeout_does_not_keep_a_transactional_producer_from_starting() {
        let mut config = ClientConfig::new();
        config.set("transactional.id", "id").set("socket.timeout.ms", "120000");
        assert!(config.create::<rdkafka::producer::BaseProducer>().is_err());
        cap_socket_timeout(&mut config);
        assert!(config.create::<rdkafka::producer::BaseProducer>().is_ok());
    }
}
