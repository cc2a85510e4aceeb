//! Kafka and Kinesis servers, and a test's own way into them, apart from the code under test.

use std::time::Duration;

use aws_sdk_kinesis::primitives::Blob;
use aws_sdk_kinesis::types::{PutRecordsRequestEntry, ShardIteratorType, StreamStatus};
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

use super::aws;
use super::servers::{Server, eventually, free_port};

pub const TIMEOUT: Duration = Duration::from_secs(120);

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// noida-db: a reimplementation of a Kafka broker. It drops records whose time stamps are old.
pub struct Kafka {
    pub producer: BaseProducer,
    server: Server,
}

impl Kafka {
    pub fn start() -> Self {
        let server = Server::start("kafka", |command, _, port| {
            command.args(["start", "--data-dir", "data", "--host", "127.0.0.1", "--only", "kafka"]);
            command.args(["--kafka-port", &port.to_string()]);
        });
        Self { producer: config(&server).set("enable.idempotence", "true").create().unwrap(), server }
    }

    pub fn config(&self) -> ClientConfig {
        config(&self.server)
    }

    pub fn endpoint(&self, topic: &str) -> String {
        format!("kafka://127.0.0.1:{}/{topic}", self.server.port)
    }

    pub fn create(&self, topic: &str, partitions: i32) {
        let topic = NewTopic::new(topic, partitions, TopicReplication::Fixed(1));
        runtime().block_on(self.admin().create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    /// Raises the number of partitions to `partitions`.
    pub fn grow(&self, topic: &str, partitions: usize) {
        let more = NewPartitions::new(topic, partitions);
        runtime().block_on(self.admin().create_partitions([&more], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.producer.client().fetch_metadata(Some(topic), TIMEOUT).unwrap();
    }

    /// Sends messages, each given as its partition, time stamp and bytes, and waits until the broker has them.
    pub fn send(&self, topic: &str, messages: impl IntoIterator<Item = (i32, i64, impl AsRef<[u8]>)>) {
        send(&self.producer, topic, messages);
    }

    /// The key and the record of each message of a partition.
    pub fn read(&self, topic: &str, partition: i32) -> Vec<(String, Value)> {
        let (consumer, mut list) = (self.consumer("reader"), TopicPartitionList::new());
        list.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
        consumer.assign(&list).unwrap();
        let next = |_| {
            let message = eventually("a message", || consumer.poll(Duration::from_millis(100))).unwrap();
            let key = String::from_utf8(message.key().unwrap().to_vec()).unwrap();
            (key, serde_json::from_slice(message.payload().unwrap()).unwrap())
        };
        (0..consumer.fetch_watermarks(topic, partition, TIMEOUT).unwrap().1).map(next).collect()
    }

    pub fn committed(&self, group: &str, topic: &str, partition: i32) -> Offset {
        let mut list = TopicPartitionList::new();
        list.add_partition(topic, partition);
        self.consumer(group).committed_offsets(list, TIMEOUT).unwrap().elements()[0].offset()
    }

    fn consumer(&self, group: &str) -> BaseConsumer {
        self.config().set("group.id", group).set("enable.auto.commit", "false").create().unwrap()
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }
}

fn config(server: &Server) -> ClientConfig {
    ClientConfig::new().set("bootstrap.servers", format!("127.0.0.1:{}", server.port)).clone()
}

/// librdkafka's mock cluster, in this process. Unlike noida-db it shares a topic among the members
/// of a group. It keeps 5 MB of a partition, and cannot look a time up.
pub struct Mock {
    pub producer: BaseProducer,
}

impl Mock {
    pub fn start(topics: &[&str], partitions: i32) -> Self {
        let producer: BaseProducer = ClientConfig::new().set("test.mock.num.brokers", "1").create().unwrap();
        for topic in topics {
            producer.client().mock_cluster().unwrap().create_topic(topic, partitions, 1).unwrap();
        }
        Self { producer }
    }

    pub fn endpoint(&self, topic: &str) -> String {
        format!("kafka://{}/{topic}", self.producer.client().mock_cluster().unwrap().bootstrap_servers())
    }
}

/// As [`Kafka::send`], through a producer of the test's own.
pub fn send(producer: &BaseProducer, topic: &str, messages: impl IntoIterator<Item = (i32, i64, impl AsRef<[u8]>)>) {
    for (partition, stamp, bytes) in messages {
        let record = BaseRecord::<(), [u8]>::to(topic).partition(partition).timestamp(stamp);
        producer.send(record.payload(bytes.as_ref())).map_err(|(error, _)| error).unwrap();
    }
    while producer.in_flight_count() > 0 {
        producer.poll(Duration::from_millis(2));
    }
}

/// kinesis-local: a mock of Kinesis that splits and merges shards as the service does.
pub struct Kinesis {
    client: aws_sdk_kinesis::Client,
    runtime: tokio::runtime::Runtime,
    pub server: Server,
}

impl Kinesis {
    pub fn start() -> Self {
        let server = Server::start("kinesis", |command, _, port| {
            command.env("KINESIS_MOCK_PLAIN_PORT", port.to_string());
            command.env("KINESIS_MOCK_TLS_PORT", free_port().to_string());
        });
        Self { client: aws_sdk_kinesis::Client::new(&aws::config(&server.url())), runtime: runtime(), server }
    }

    /// Makes a stream of one shard.
    pub fn create(&self, stream: &str) {
        self.runtime.block_on(self.client.create_stream().stream_name(stream).shard_count(1).send()).unwrap();
        self.settle(stream);
    }

    /// Splits a shard that has all keys in the middle.
    pub fn split(&self, stream: &str, shard: usize) {
        let request = self.client.split_shard().stream_name(stream).shard_to_split(shard_id(shard));
        self.runtime.block_on(request.new_starting_hash_key((1u128 << 127).to_string()).send()).unwrap();
        self.settle(stream);
    }

    pub fn merge(&self, stream: &str, shards: [usize; 2]) {
        let request = self.client.merge_shards().stream_name(stream).shard_to_merge(shard_id(shards[0]));
        self.runtime.block_on(request.adjacent_shard_to_merge(shard_id(shards[1])).send()).unwrap();
        self.settle(stream);
    }

    /// Writes heartbeats, each under its `sid`.
    pub fn put(&self, stream: &str, beats: &[Value]) {
        let entry = |beat: &Value| {
            let entry = PutRecordsRequestEntry::builder().partition_key(beat["sid"].to_string());
            entry.data(Blob::new(beat.to_string())).build().unwrap()
        };
        let request =
            self.client.put_records().stream_name(stream).set_records(Some(beats.iter().map(entry).collect()));
        assert_eq!(self.runtime.block_on(request.send()).unwrap().failed_record_count.unwrap_or(0), 0);
    }

    /// The records of a stream of one shard.
    pub fn read(&self, stream: &str) -> Vec<Value> {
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
