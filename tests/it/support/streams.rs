//! Kafka and Kinesis servers, and a test's own way into them, apart from the code under test.

use std::ops::Deref;
use std::sync::Mutex;
use std::time::Duration;

use aws_sdk_kinesis::primitives::Blob;
use aws_sdk_kinesis::types::{PutRecordsRequestEntry, ShardIteratorType, StreamStatus};
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

use super::aws;
use super::servers::{self, Server, eventually, free_port};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// The brokers that no test is using.
static IDLE_BROKERS: Mutex<Vec<&'static Server>> = Mutex::new(Vec::new());

/// An Apache Kafka broker without topics or groups, which one test has to itself.
///
/// A broker takes seconds to start, so it is emptied and lent to the next test.
pub(crate) struct Kafka {
    pub producer: BaseProducer,
    server: Broker,
}

enum Broker {
    Lent(&'static Server),
    Own(Box<Server>),
}

impl Deref for Broker {
    type Target = Server;

    fn deref(&self) -> &Server {
        match self {
            Self::Lent(server) => server,
            Self::Own(server) => server,
        }
    }
}

impl Kafka {
    pub(crate) fn start() -> Self {
        let server = take_idle_broker().unwrap_or_else(|| Box::leak(Box::new(servers::until_exit(start_broker))));
        Self::on(Broker::Lent(server))
    }

    /// A new broker with these `settings`, which may be restarted. `listens` is given its port before it is used.
    pub(crate) fn own(settings: &[&str], listens: impl FnOnce(u16)) -> Self {
        // A broker that was killed is let in again only once its session has run out.
        let server = launch_broker(&[&["broker.session.timeout.ms=4000"], settings].concat());
        listens(server.port);
        await_broker(&server);
        Self::on(Broker::Own(server.into()))
    }

    fn on(server: Broker) -> Self {
        let mut config = config(&server);
        config.set("enable.idempotence", "true").set("reconnect.backoff.max.ms", "500");
        Self { producer: config.create().unwrap(), server }
    }

    /// Kills a broker from [`Kafka::own`], and waits until it is back.
    pub(crate) fn restart(&self) {
        assert!(matches!(self.server, Broker::Own(_)));
        self.server.restart();
        await_broker(&self.server);
    }

    /// Deletes every group with its offsets, as their expiry does.
    pub(crate) fn delete_groups(&self) {
        eventually("the groups to be deleted", || delete_groups(&self.server).then_some(()));
    }

    /// The offset after the last in a partition.
    pub(crate) fn end(&self, topic: &str, partition: i32) -> i64 {
        eventually("the end of a partition", || self.producer.client().fetch_watermarks(topic, partition, TIMEOUT).ok())
            .1
    }

    pub(crate) fn with_topics(topics: &[&str], partitions: i32) -> Self {
        let kafka = Self::start();
        for topic in topics {
            kafka.create(topic, partitions);
        }
        kafka
    }

    pub(crate) fn config(&self) -> ClientConfig {
        config(&self.server)
    }

    pub(crate) fn endpoint(&self, topic: &str) -> String {
        format!("kafka://127.0.0.1:{}/{topic}", self.server.port)
    }

    pub(crate) fn create(&self, topic: &str, partitions: i32) {
        create_topic(&self.server, topic, partitions);
    }

    pub(crate) fn delete(&self, topic: &str) {
        delete_topics(&self.server, |name| name == topic);
    }

    /// Raises the number of partitions to `partitions`.
    pub(crate) fn grow(&self, topic: &str, partitions: usize) {
        let more = NewPartitions::new(topic, partitions);
        let outcomes = runtime().block_on(admin(&self.server).create_partitions([&more], &admin_options()));
        outcomes.unwrap().remove(0).unwrap();
        await_leaders(&self.server, topic, partitions as i32);
        self.producer.client().fetch_metadata(Some(topic), TIMEOUT).unwrap();
    }

    /// Sends messages, each given as its partition, time stamp and bytes, and waits until the broker has them.
    pub(crate) fn send(&self, topic: &str, messages: impl IntoIterator<Item = (i32, i64, impl AsRef<[u8]>)>) {
        send(&self.producer, topic, messages);
    }

    /// The key and the record of each committed message of a partition, once no transaction is open in it.
    pub(crate) fn read(&self, topic: &str, partition: i32) -> Vec<(String, Value)> {
        read(&self.config(), topic, partition)
    }

    pub(crate) fn committed(&self, group: &str, topic: &str, partition: i32) -> Offset {
        let mut list = TopicPartitionList::new();
        list.add_partition(topic, partition);
        consumer(&self.config(), group).committed_offsets(list, TIMEOUT).unwrap().elements()[0].offset()
    }
}

impl Drop for Kafka {
    fn drop(&mut self) {
        if let Broker::Lent(server) = self.server {
            IDLE_BROKERS.lock().unwrap().push(server);
        }
    }
}

fn start_broker() -> Server {
    let server = launch_broker(&[]);
    await_broker(&server);
    server
}

fn launch_broker(settings: &[&str]) -> Server {
    Server::start("kafka", |command, folder, port| {
        command.arg(folder).args([port, free_port()].map(|port| port.to_string())).args(settings);
    })
}

/// A broker listens before it can lead a partition.
pub(crate) fn await_broker(server: &Server) {
    let client = admin(server);
    eventually("the broker to be registered", || {
        let metadata = client.inner().fetch_metadata(None, TIMEOUT).ok()?;
        (!metadata.brokers().is_empty()).then_some(())
    });
}

/// An idle broker, emptied. One is passed over while a group on it still waits for a member that was killed.
fn take_idle_broker() -> Option<&'static Server> {
    let mut candidates = std::mem::take(&mut *IDLE_BROKERS.lock().unwrap());
    let found = candidates.iter().position(|server| delete_groups(server)).map(|index| candidates.remove(index));
    IDLE_BROKERS.lock().unwrap().extend(candidates);
    found.inspect(|server| delete_topics(server, |name| !name.starts_with("__")))
}

/// Says whether every group is gone. One that has members cannot be deleted.
fn delete_groups(server: &Server) -> bool {
    let client = admin(server);
    let groups = client.inner().fetch_group_list(None, TIMEOUT).unwrap();
    let names: Vec<_> = groups.groups().iter().map(|group| group.name()).collect();
    if names.is_empty() {
        return true;
    }
    runtime().block_on(client.delete_groups(&names, &admin_options())).unwrap().iter().all(Result::is_ok)
}

fn delete_topics(server: &Server, is_doomed: impl Fn(&str) -> bool) {
    let client = admin(server);
    eventually("the topics to be deleted", || {
        let metadata = client.inner().fetch_metadata(None, TIMEOUT).unwrap();
        let names: Vec<_> = metadata.topics().iter().map(|topic| topic.name()).filter(|name| is_doomed(name)).collect();
        if names.is_empty() {
            return Some(());
        }
        runtime().block_on(client.delete_topics(&names, &admin_options())).unwrap();
        None
    });
}

pub(crate) fn create_topic(server: &Server, topic: &str, partitions: i32) {
    let new_topic = NewTopic::new(topic, partitions, TopicReplication::Fixed(1));
    runtime().block_on(admin(server).create_topics([&new_topic], &admin_options())).unwrap().remove(0).unwrap();
    await_leaders(server, topic, partitions);
}

/// The controller answers before the broker has heard of a new partition.
fn await_leaders(server: &Server, topic: &str, partitions: i32) {
    let client = admin(server);
    eventually("the partitions to have a leader", || {
        let metadata = client.inner().fetch_metadata(Some(topic), TIMEOUT).ok()?;
        let is_listed = metadata.topics()[0].partitions().len() == partitions as usize;
        let answers = |partition| client.inner().fetch_watermarks(topic, partition, TIMEOUT).is_ok();
        (is_listed && (0..partitions).all(answers)).then_some(())
    });
}

fn admin(server: &Server) -> AdminClient<DefaultClientContext> {
    config(server).create().unwrap()
}

fn admin_options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(TIMEOUT)).operation_timeout(Some(TIMEOUT))
}

pub(crate) fn config(server: &Server) -> ClientConfig {
    ClientConfig::new().set("bootstrap.servers", format!("127.0.0.1:{}", server.port)).clone()
}

fn consumer(config: &ClientConfig, group: &str) -> BaseConsumer {
    config.clone().set("group.id", group).set("enable.auto.commit", "false").create().unwrap()
}

/// As [`Kafka::read`], from any broker.
pub(crate) fn read(config: &ClientConfig, topic: &str, partition: i32) -> Vec<(String, Value)> {
    let client = |isolation: &str| {
        let mut config = config.clone();
        config.set("isolation.level", isolation).set("enable.partition.eof", "true").set("fetch.wait.max.ms", "10");
        consumer(&config, "reader")
    };
    let [consumer, uncommitted] = ["read_committed", "read_uncommitted"].map(client);
    eventually("the transactions to end", || {
        let end = uncommitted.fetch_watermarks(topic, partition, TIMEOUT).ok()?.1;
        (consumer.fetch_watermarks(topic, partition, TIMEOUT).ok()?.1 >= end).then_some(())
    });
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
    consumer.assign(&list).unwrap();
    let next = || match eventually("a message", || consumer.poll(Duration::from_millis(100))) {
        Err(KafkaError::PartitionEOF(_)) => None,
        message => {
            let message = message.unwrap();
            let key = String::from_utf8(message.key().unwrap_or_default().to_vec()).unwrap();
            Some((key, serde_json::from_slice(message.payload().unwrap()).unwrap()))
        }
    };
    std::iter::from_fn(next).collect()
}

/// As [`Kafka::send`], through a producer of the test's own.
pub(crate) fn send(
    producer: &BaseProducer,
    topic: &str,
    messages: impl IntoIterator<Item = (i32, i64, impl AsRef<[u8]>)>,
) {
    for (partition, stamp, bytes) in messages {
        let record = BaseRecord::<(), [u8]>::to(topic).partition(partition).timestamp(stamp);
        producer.send(record.payload(bytes.as_ref())).map_err(|(error, _)| error).unwrap();
    }
    while producer.in_flight_count() > 0 {
        producer.poll(Duration::from_millis(2));
    }
}

/// kinesis-local: a mock of Kinesis that splits and merges shards as the service does.
pub(crate) struct Kinesis {
    client: aws_sdk_kinesis::Client,
    runtime: tokio::runtime::Runtime,
    pub server: Server,
}

impl Kinesis {
    pub(crate) fn start() -> Self {
        let server = Server::start("kinesis", |command, _, port| {
            command.env("KINESIS_MOCK_PLAIN_PORT", port.to_string());
            command.env("KINESIS_MOCK_TLS_PORT", free_port().to_string());
        });
        Self { client: aws_sdk_kinesis::Client::new(&aws::config(&server.url())), runtime: runtime(), server }
    }

    /// Makes a stream of one shard.
    pub(crate) fn create(&self, stream: &str) {
        self.runtime.block_on(self.client.create_stream().stream_name(stream).shard_count(1).send()).unwrap();
        self.settle(stream);
    }

    /// Splits a shard that has all keys in the middle.
    pub(crate) fn split(&self, stream: &str, shard: usize) {
        let request = self.client.split_shard().stream_name(stream).shard_to_split(shard_id(shard));
        self.runtime.block_on(request.new_starting_hash_key((1u128 << 127).to_string()).send()).unwrap();
        self.settle(stream);
    }

    pub(crate) fn merge(&self, stream: &str, shards: [usize; 2]) {
        let request = self.client.merge_shards().stream_name(stream).shard_to_merge(shard_id(shards[0]));
        self.runtime.block_on(request.adjacent_shard_to_merge(shard_id(shards[1])).send()).unwrap();
        self.settle(stream);
    }

    /// Writes heartbeats, each under its `sid`.
    pub(crate) fn put(&self, stream: &str, beats: &[Value]) {
        let entry = |beat: &Value| {
            let entry = PutRecordsRequestEntry::builder().partition_key(beat["sid"].to_string());
            entry.data(Blob::new(beat.to_string())).build().unwrap()
        };
        let request =
            self.client.put_records().stream_name(stream).set_records(Some(beats.iter().map(entry).collect()));
        assert_eq!(self.runtime.block_on(request.send()).unwrap().failed_record_count.unwrap_or(0), 0);
    }

    /// The records of a stream of one shard.
    pub(crate) fn read(&self, stream: &str) -> Vec<Value> {
        let request = self.client.get_shard_iterator().stream_name(stream).shard_id(shard_id(0));
        let start = self.runtime.block_on(request.shard_iterator_type(ShardIteratorType::TrimHorizon).send()).unwrap();
        let page = self.runtime.block_on(self.client.get_records().set_shard_iterator(start.shard_iterator).send());
        page.unwrap().records.iter().map(|record| serde_json::from_slice(record.data.as_ref()).unwrap()).collect()
    }

    fn settle(&self, stream: &str) {
        eventually("the stream to be active", || {
            let answer =
                self.runtime.block_on(self.client.describe_stream_summary().stream_name(stream).send()).ok()?;
            (answer.stream_description_summary?.stream_status == StreamStatus::Active).then_some(())
        });
    }
}

fn shard_id(shard: usize) -> String {
    format!("shardId-{shard:012}")
}
