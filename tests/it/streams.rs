//! Each stream and its sink against a server. Whatever comes out must equal a backfill.

use std::ops::Range;

use aws_sdk_sqs::types::QueueAttributeName::{ApproximateNumberOfMessages, ApproximateNumberOfMessagesNotVisible};
use rdkafka::Offset;
use rdkafka::producer::{BaseProducer, Producer};
use serde_json::Value;

use crate::support::aws::{self, Bucket};
use crate::support::job::{Job, folder_of, gzip, heartbeat, json_lines};
use crate::support::live::{Live, MINUTE, settled};
use crate::support::streams::{self, Kafka, Kinesis, TIMEOUT};
use crate::support::{Sandbox, servers};

pub(crate) const SESSIONS: i64 = 6;

/// The heartbeats of these numbers, 20 s apart, of every session.
pub(crate) fn beats(numbers: Range<i64>) -> Vec<Value> {
    numbers.flat_map(|hbseq| (1..=SESSIONS).map(move |sid| heartbeat(sid, hbseq, 1000 + hbseq * 20_000))).collect()
}

/// Those heartbeats as Kafka messages, dealt to `partitions` in turn.
pub(crate) fn messages(
    numbers: Range<i64>,
    partitions: Range<i32>,
    stamp: i64,
) -> impl Iterator<Item = (i32, i64, String)> {
    partitions.cycle().zip(beats(numbers)).map(move |(partition, beat)| (partition, stamp, beat.to_string()))
}

#[track_caller]
pub(crate) fn assert_like_backfill(written: impl IntoIterator<Item = Value>, numbers: Range<i64>) {
    let archive = folder_of([("beats", json_lines(beats(numbers)))]);
    settled(written).assert_equal(&Job::backfill(archive.path()).run().results(), "the stream");
}

pub(crate) fn output(job: &Live) -> Vec<Value> {
    [job.documents(), job.reports()].concat()
}

/// The number of heartbeats in so many rounds, as a metric has it.
pub(crate) fn rounds(count: i64) -> f64 {
    (count * SESSIONS) as f64
}

#[test]
fn kafka_to_kafka_through_a_new_partition_and_a_restart() {
    let kafka = Kafka::start();
    [("in", 2), ("intervals", 3), ("reports", 1)].into_iter().for_each(|(topic, count)| kafka.create(topic, count));
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"))
        .set("intervalStatsEndpoint", kafka.endpoint("intervals"))
        .set("sessionStatsEndpoint", kafka.endpoint("reports"));
    kafka.send("in", messages(0..3, 0..2, job.now()));
    assert!(job.run(&["check", "stats"]).succeeds().stdout.contains("2 partitions, about 18 records"));
    let service = job.start(&[]);
    kafka.grow("in", 3);
    kafka.send("in", messages(3..5, 2..3, job.now()));
    service.reaches("records_read_total", &[], rounds(5));
    service.stop();
    assert_eq!(kafka.committed("systole-default", "in", 2), Offset::Offset(2 * SESSIONS));

    kafka.grow("in", 4);
    kafka.send("in", messages(5..9, 0..4, job.now()));
    assert_eq!(job.drain()["read"], 4 * SESSIONS);
    let written = [("intervals", 0), ("intervals", 1), ("intervals", 2), ("reports", 0)];
    let written = written.into_iter().flat_map(|(topic, partition)| kafka.read(topic, partition));
    let keyed =
        written.inspect(|(key, record)| assert!(key.starts_with(&format!("{}@viewer", record["sid"])), "{key}"));
    assert_like_backfill(keyed.map(|(_, record)| record), 0..9);
}

#[test]
fn kafka_is_read_from_each_start_position() {
    let kafka = Kafka::start();
    kafka.create("in", 3);
    let job = |position| Live::new(Sandbox::new(), kafka.endpoint("in")).set("flink.stream.initpos", position);
    let second = job("").now() / 1000 - 60;
    kafka.send("in", messages(0..1, 0..3, second * 1000 - 1));
    kafka.send("in", messages(1..3, 0..2, second * 1000));
    assert_eq!(job("TRIM_HORIZON").drain()["read"], 3 * SESSIONS);
    assert_eq!(job("AT_TIMESTAMP").set("flink.stream.initpos.timestamp", second).drain()["read"], 2 * SESSIONS);
    let latest = job("LATEST");
    assert_eq!(latest.drain()["read"], 0);
    kafka.send("in", messages(3..4, 0..3, latest.now()));
    assert_eq!(latest.drain()["read"], SESSIONS);
}

#[test]
fn kafka_transactions_hide_what_is_aborted_and_do_not_keep_sessions_open() {
    let kafka = Kafka::start();
    kafka.create("in", 2);
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"));
    let producer: BaseProducer = kafka.config().set("transactional.id", "test").create().unwrap();
    producer.init_transactions(TIMEOUT).unwrap();
    producer.begin_transaction().unwrap();
    streams::send(&producer, "in", messages(0..4, 0..1, job.now()));
    producer.commit_transaction(TIMEOUT).unwrap();
    producer.begin_transaction().unwrap();
    streams::send(&producer, "in", messages(4..6, 0..1, job.now()));
    producer.abort_transaction(TIMEOUT).unwrap();

    // One partition ends in offsets that hold no record, and the other has never had one.
    let service = job.start(&[]);
    job.skip(10 * MINUTE);
    service.reaches("session_reports_total", &[], SESSIONS as f64);
    service.stop();
    assert_like_backfill(output(&job), 0..4);
}

#[test]
fn kinesis_to_kinesis_through_a_split_a_restart_and_a_merge() {
    let kinesis = Kinesis::start();
    ["in", "out"].into_iter().for_each(|stream| kinesis.create(stream));
    let job = Live::new(Sandbox::new(), "kinesis://in")
        .set("kpl.endpoint", kinesis.server.url())
        .set("intervalStatsEndpoint", "kinesis://out")
        .set("sessionStatsEndpoint", "kinesis://out");
    kinesis.put("in", &beats(0..3));
    assert!(job.run(&["check", "stats"]).succeeds().stdout.contains("1 open shards, kept for 24 hours"));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], rounds(3));
    kinesis.split("in", 0);
    kinesis.put("in", &beats(3..5));
    service.reaches("records_read_total", &[], rounds(5));
    service.stop();

    kinesis.put("in", &beats(5..7));
    kinesis.merge("in", [1, 2]);
    kinesis.put("in", &beats(7..9));
    assert_eq!(job.drain()["read"], 4 * SESSIONS);
    assert_like_backfill(kinesis.read("out"), 0..9);

    let latest = Live::new(Sandbox::new(), "kinesis://in").set("kpl.endpoint", kinesis.server.url());
    let latest = latest.set("flink.stream.initpos", "LATEST");
    assert_eq!(latest.drain()["read"], 0);
    kinesis.put("in", &beats(9..10));
    assert_eq!(latest.drain()["read"], SESSIONS);
}

#[test]
fn sqs_messages_are_deleted_by_the_checkpoint_that_covers_them() {
    let (url, runtime) = (servers::moto().url(), streams::runtime());
    let sqs = aws_sdk_sqs::Client::new(&aws::config(&url));
    let queue = runtime.block_on(sqs.create_queue().queue_name("beats").send()).unwrap().queue_url.unwrap();
    for beat in beats(0..4) {
        runtime.block_on(sqs.send_message().queue_url(&queue).message_body(beat.to_string()).send()).unwrap();
    }
    let waiting_and_hidden = || {
        [ApproximateNumberOfMessages, ApproximateNumberOfMessagesNotVisible].map(|name| {
            let answer =
                runtime.block_on(sqs.get_queue_attributes().queue_url(&queue).attribute_names(name.clone()).send());
            answer.unwrap().attributes.unwrap()[&name].parse::<i64>().unwrap()
        })
    };
    let job =
        Live::new(Sandbox::new().env("AWS_ENDPOINT_URL", &url), "sqs://beats").set("checkpointInterval", 3_600_000);
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], rounds(4));
    assert_eq!(waiting_and_hidden(), [0, 4 * SESSIONS]);
    service.stop();
    assert_eq!(waiting_and_hidden(), [0, 0]);
    assert_eq!(job.drain()["read"], 0);
    assert_like_backfill(output(&job), 0..4);
}

#[test]
fn a_watched_prefix_is_read_once_whatever_the_order_of_its_keys() {
    let bucket = Bucket::fresh();
    let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url());
    let job = Live::new(sandbox, bucket.url("in")).set("source.watch", true).set("source.watch.interval.millis", 50);
    let service = job.start(&[]);
    for (key, numbers) in [("in/z.gz", 0..2), ("in/m/1", 2..4)] {
        bucket.put(key, gzip(json_lines(beats(numbers.clone()))));
        service.reaches("records_read_total", &[], rounds(numbers.end));
    }
    bucket.put("in/processing-failed/1", "{}");
    bucket.put("inner/1", "{}");
    service.stop();
    assert_eq!(job.summary()["read"], 4 * SESSIONS);

    bucket.put("in/a", json_lines(beats(4..6)));
    assert_eq!(job.drain()["read"], 2 * SESSIONS);
    assert_like_backfill(output(&job), 0..6);
}
