//! Against librdkafka's mock cluster.

mod gate;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::types::{RDKafkaApiKey, RDKafkaMockCluster, RDKafkaRespErr};
use rdkafka::{ClientConfig, Offset, TopicPartitionList, bindings};
use systole_core::{ErrorKind, Sink, Start, StreamSource};
use systole_testkit::collector::{Seen, record};
use systole_testkit::{TestContext, eventually};

use super::client::Topic;
use super::*;
use crate::SinkOptions;
use crate::streams::testing::{batch, stored};

const PATIENCE: Duration = Duration::from_secs(60);

/// Brokers with the topic `t`.
struct Cluster {
    context: TestContext,
    producer: BaseProducer,
    brokers: String,
}

impl Cluster {
    fn new(partitions: i32) -> Self {
        Self::with_brokers("1", partitions)
    }

    fn with_brokers(count: &str, partitions: i32) -> Self {
        let producer: BaseProducer = ClientConfig::new().set("test.mock.num.brokers", count).create().unwrap();
        let mock = producer.client().mock_cluster().unwrap();
        mock.create_topic("t", partitions, 1).unwrap();
        let brokers = mock.bootstrap_servers();
        drop(mock);
        Self { context: TestContext::new(), producer, brokers }
    }

    fn mock(&self) -> MockCluster<'_, DefaultProducerContext> {
        self.producer.client().mock_cluster().unwrap()
    }

    fn raw(&self) -> *mut RDKafkaMockCluster {
        // SAFETY: the client is alive, and was made with a mock cluster.
        unsafe { bindings::rd_kafka_handle_mock_cluster(self.producer.client().native_ptr()) }
    }

    fn topic(&self, settings: &[(&str, &str)]) -> Topic {
        Topic::new(&self.brokers, "t", &pairs(settings)).unwrap()
    }

    fn source(&self) -> KafkaSource {
        KafkaSource::new(&self.context, self.topic(&[("reconnect.backoff.max.ms", "200")]), "group")
    }

    fn sink(&self, settings: &[(&str, &str)]) -> KafkaSink {
        let options = SinkOptions { name: "out".into(), live: true, ..SinkOptions::default() };
        KafkaSink::new(&self.context, self.topic(settings), &options).unwrap()
    }

    /// Each record is stamped with its number, in seconds.
    fn produce(&self, partition: i32, numbers: Range<u64>) {
        for number in numbers {
            let text = record(number);
            let record = BaseRecord::<(), _>::to("t").partition(partition).timestamp(1000 * number as i64 + 1);
            self.producer.send(record.payload(&text)).unwrap();
        }
        self.producer.flush(PATIENCE).unwrap();
    }

    fn remove_before(&self, offset: i64) {
        // SAFETY: the cluster is alive, and the name ends in a zero.
        let outcome = unsafe { bindings::rd_kafka_mock_partition_delete_records(self.raw(), c"t".as_ptr(), 0, offset) };
        assert_eq!(outcome, RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR);
    }

    fn committed(&self) -> Offset {
        let mut config = ClientConfig::new();
        let consumer: BaseConsumer =
            config.set("bootstrap.servers", &self.brokers).set("group.id", "group").create().unwrap();
        let mut list = TopicPartitionList::new();
        list.add_partition("t", 0);
        consumer.committed_offsets(list, PATIENCE).unwrap().elements()[0].offset()
    }
}

fn pairs(settings: &[(&str, &str)]) -> BTreeMap<String, String> {
    settings.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}

#[test]
fn a_restart_goes_on_from_the_mark_and_reads_unnamed_partitions_whole() {
    let cluster = Cluster::new(3);
    cluster.produce(0, 0..3);
    cluster.produce(1, 3..5);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(seen.partitions, ["t-0", "t-1", "t-2"]);
    assert_eq!(seen.drain(&mut source, 0), [0, 1, 2, 3, 4]);
    let at = seen.numbers.iter().position(|&number| number == 4).unwrap();
    assert_eq!((seen.stamps[at], seen.origins[at].as_str()), (4001, "t-1 offset 1"));
    let mut positions = source.mark().positions;
    positions.remove("t-2").unwrap();

    cluster.produce(0, 5..6);
    cluster.produce(2, 6..8);
    for positions in [positions, stored("kafka")] {
        let mut source = cluster.source();
        assert_eq!(Seen::start(&mut source, Start::Latest, Some(&positions)).drain(&mut source, 0), [5, 6, 7]);
    }
}

#[test]
fn latest_is_fixed_at_the_start_so_a_restart_before_any_record_skips_nothing() {
    let cluster = Cluster::new(1);
    cluster.produce(0, 0..3);
    let mut source = cluster.source();
    Seen::start(&mut source, Start::Latest, None);
    let positions = source.mark().positions;
    cluster.produce(0, 3..5);
    let mut source = cluster.source();
    assert_eq!(Seen::start(&mut source, Start::Latest, Some(&positions)).drain(&mut source, 0), [3, 4]);
}

#[test]
fn a_mark_never_covers_a_record_that_waits_for_its_stamp_to_be_judged() {
    let cluster = Cluster::new(1);
    cluster.context.set_clock(i64::MAX / 2);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    // Without an end of the partition to go by, the first records wait for those after them.
    cluster.mock().request_errors(RDKafkaApiKey::ListOffsets, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN; 1000]);
    cluster.produce(0, 100..103);
    cluster.produce(0, 50..51);
    seen.until(&mut source, |seen| seen.numbers.len() >= 3);
    let positions = source.mark().positions;
    drop(source);
    cluster.mock().clear_request_errors(RDKafkaApiKey::ListOffsets);
    let mut source = cluster.source();
    let rest = Seen::start(&mut source, Start::Earliest, Some(&positions)).drain(&mut source, 0);
    assert_eq!([seen.numbers, rest].concat(), [100, 101, 102, 50]);
}

#[test]
fn offsets_are_committed_by_a_checkpoint_alone_and_never_resumed_from() {
    let cluster = Cluster::new(1);
    cluster.produce(0, 0..3);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.drain(&mut source, 0);
    let mark = source.mark();
    cluster.produce(0, 3..5);
    seen.until(&mut source, |seen| seen.numbers.len() == 5);
    drop(source);
    assert_eq!(cluster.committed(), Offset::Invalid);
    (mark.commit)().unwrap();
    eventually("the commit", || cluster.committed() == Offset::Offset(3));

    let mut source = cluster.source();
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0).len(), 5);
}

#[test]
fn a_position_that_the_topic_does_not_hold_stops_the_start() {
    let cluster = Cluster::new(1);
    cluster.produce(0, 0..4);
    cluster.produce(0, 4..6);
    cluster.remove_before(4);
    let refusal = |name: &str, position: &str| {
        let positions = pairs(&[(name, position)]);
        cluster.source().start(Start::Earliest, Some(&positions), &mut Seen::default()).unwrap_err().to_string()
    };
    assert!(refusal("t-0", "1:1").contains("offsets 1 to 3 of partition 0 were removed by retention"));
    assert!(refusal("t-0", "1:9").contains("read up to offset 9 but now ends at 6"));
    assert!(refusal("other-0", "1:4").contains("a position in other-0, which is no part of kafka://"));
    assert!(refusal("t-0", "3:4").contains("a later release wrote it"));
}

#[test]
fn retention_that_overtakes_a_running_reader_stops_it() {
    let cluster = Cluster::new(1);
    cluster.produce(0, 0..4);
    cluster.produce(0, 4..6);
    cluster.mock().request_errors(RDKafkaApiKey::Fetch, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR__TRANSPORT; 1000]);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    cluster.remove_before(4);
    cluster.mock().clear_request_errors(RDKafkaApiKey::Fetch);
    let failure = seen.failure(&mut source);
    assert!(failure.contains("offsets 0 to 3 of partition 0 were removed by retention"), "{failure}");
    assert!(seen.numbers.is_empty());
}

#[test]
fn neither_a_backlog_nor_an_outage_passes_for_silence_however_the_clock_runs() {
    let cluster = Cluster::new(1);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    for round in 1..=3 {
        cluster.produce(0, 100 * (round - 1)..100 * round);
        cluster.context.set_clock(round as i64 * 3_600_000);
        assert_eq!(seen.drain(&mut source, round as i64 * 3_600_000).len() as u64, 100 * round);
    }

    let down = cluster.context.metrics().gauge("source_down", &cluster.topic(&[]).to_string());
    cluster.mock().broker_down(1).unwrap();
    cluster.context.set_clock(i64::MAX / 2);
    seen.until(&mut source, |_| down.get() == 1);
    assert_eq!(seen.caught_up["t-0"], 3 * 3_600_000);
    cluster.mock().broker_up(1).unwrap();
    seen.drain(&mut source, i64::MAX / 2);
    seen.until(&mut source, |_| down.get() == 0);
}

#[test]
fn a_broker_that_is_down_holds_back_its_own_partition_until_another_leads_it() {
    let cluster = Cluster::with_brokers("2", 2);
    for partition in 0..2 {
        cluster.mock().partition_leader("t", partition, Some(partition + 1)).unwrap();
    }
    cluster.produce(1, 0..2);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    seen.drain(&mut source, 0);
    cluster.mock().broker_down(2).unwrap();
    cluster.context.set_clock(1000);
    seen.until(&mut source, |seen| seen.caught_up["t-0"] == 1000);
    assert_eq!(seen.caught_up["t-1"], 0);

    cluster.mock().partition_leader("t", 1, Some(1)).unwrap();
    cluster.produce(1, 2..4);
    cluster.context.set_clock(2000);
    assert_eq!(seen.drain(&mut source, 2000), [0, 1, 2, 3]);
}

#[test]
fn every_compression_is_written_and_read() {
    let cluster = Cluster::new(1);
    for (codec, first) in ["gzip", "snappy", "lz4", "zstd"].into_iter().zip((0..).step_by(100)) {
        let mut writer = cluster.sink(&[("compression.type", codec)]).writer(0).unwrap();
        writer.write(&batch(first..first + 100, |_| "key".into())).unwrap();
        writer.seal().unwrap()().unwrap();
    }
    let mut source = cluster.source();
    assert_eq!(Seen::start(&mut source, Start::Earliest, None).drain(&mut source, 0), Vec::from_iter(0..400));
}

#[test]
fn a_message_that_is_no_record_is_a_dead_letter_and_a_tombstone_is_filtered() {
    let cluster = Cluster::new(1);
    cluster.producer.send(BaseRecord::<(), _>::to("t").payload("not json")).unwrap();
    cluster.producer.send(BaseRecord::<_, ()>::to("t").key("tombstone")).unwrap();
    cluster.produce(0, 0..1);
    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(seen.drain(&mut source, 0), [0]);
    assert_eq!(seen.broken.iter().map(|letter| &letter.bytes[..]).collect::<Vec<_>>(), [b"not json"]);
    assert_eq!(seen.filtered, 1);
}

#[test]
fn the_sink_keeps_each_key_in_order_through_failed_requests() {
    let cluster = Cluster::new(3);
    let faults = [RDKafkaRespErr::RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS, RDKafkaRespErr::RD_KAFKA_RESP_ERR__TRANSPORT];
    cluster.mock().request_errors(RDKafkaApiKey::Produce, &faults);
    // Unlike a broker, the mock checks sequence numbers only in transactions. It would store a request
    // twice that was on its way when the connection broke.
    let settings = [("queue.buffering.max.messages", "100"), ("max.in.flight.requests.per.connection", "1")];
    let mut writer = cluster.sink(&settings).writer(0).unwrap();
    for first in [0, 300] {
        assert!(writer.write(&batch(first..first + 300, |number| format!("key{}", number % 10))).unwrap().is_empty());
    }
    writer.seal().unwrap()().unwrap();
    assert_eq!(cluster.context.metrics().total("delivered"), 600);

    let mut source = cluster.source();
    let mut seen = Seen::start(&mut source, Start::Earliest, None);
    assert_eq!(seen.drain(&mut source, 0), Vec::from_iter(0..600));
    for key in 0..10 {
        let own: Vec<_> = seen.numbers.iter().zip(&seen.origins).filter(|(number, _)| *number % 10 == key).collect();
        assert!(own.windows(2).all(|pair| pair[0].0 < pair[1].0 && pair[0].1[..3] == pair[1].1[..3]), "{own:?}");
    }
}

#[test]
fn a_seal_waits_out_an_outage() {
    let cluster = Cluster::new(1);
    let mut writer = cluster.sink(&[("reconnect.backoff.max.ms", "200")]).writer(0).unwrap();
    cluster.mock().broker_down(1).unwrap();
    writer.write(&batch(0..5, |_| "key".into())).unwrap();
    let sealing = std::thread::spawn(writer.seal().unwrap());
    let metrics = cluster.context.metrics();
    eventually("the outage to show", || metrics.gauge("sink_down", "out").get() == 1);
    assert!(!sealing.is_finished());
    cluster.mock().broker_up(1).unwrap();
    sealing.join().unwrap().unwrap();
    assert_eq!(metrics.total("delivered"), 5);
}

#[test]
fn an_oversized_record_is_refused_and_a_denied_one_fails_the_seal() {
    let cluster = Cluster::new(1);
    let mut writer = cluster.sink(&[("message.max.bytes", "1000")]).writer(0).unwrap();
    let refused = writer.write(&batch(0..2, |number| "k".repeat(2000 * number as usize))).unwrap();
    assert_eq!(refused.iter().map(|letter| &letter.bytes[..]).collect::<Vec<_>>(), [record(1).as_bytes()]);
    writer.seal().unwrap()().unwrap();

    cluster
        .mock()
        .request_errors(RDKafkaApiKey::Produce, &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED]);
    writer.write(&batch(2..3, |_| "key".into())).unwrap();
    let failure = writer.seal().unwrap()().unwrap_err().to_string();
    assert!(failure.starts_with("cannot write to kafka://") && failure.contains("uthorization"), "{failure}");
}

#[test]
fn a_check_says_what_is_there_or_what_is_wrong() {
    let cluster = Cluster::new(2);
    cluster.produce(1, 0..7);
    let check = |settings: &[(&str, &str)]| check(&cluster.context, &cluster.topic(settings));
    assert_eq!(check(&[]).unwrap(), "2 partitions, about 7 records");
    let bad = check(&[("security.protocol", "hunter2"), ("sasl.password", "hunter2")]).unwrap_err();
    assert_eq!(bad.kind(), ErrorKind::Settings);
    assert!(bad.to_string().starts_with("kafka.security.protocol: ") && !bad.to_string().contains("hunter2"), "{bad}");
    cluster.mock().topic_error("t", RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    assert!(check(&[]).unwrap_err().to_string().ends_with("/t: there is no such topic"));
    cluster.mock().broker_down(1).unwrap();
    assert!(check(&[("socket.timeout.ms", "1000")]).unwrap_err().to_string().starts_with("cannot reach kafka://"));
}

#[test]
fn settings_that_would_break_a_guarantee_are_refused() {
    let topic = |key, value| Topic::new("127.0.0.1:9", "t", &pairs(&[(key, value)]));
    for (key, value) in [("enable.auto.commit", "true"), ("topic.auto.offset.reset", "latest"), ("acks", "1")] {
        assert!(topic(key, value).err().unwrap().to_string().starts_with(&format!("kafka.{key} cannot be set: ")));
    }
    assert!(topic("acks", "ALL").is_ok());
}
