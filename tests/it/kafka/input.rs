//! Wrong stamps, wrapped messages, and topics that are not the ones that were read.

use rdkafka::producer::BaseRecord;
use serde_json::json;

use crate::streams::{SESSIONS, assert_like_backfill, beats, messages, output, rounds};
use crate::support::Sandbox;
use crate::support::job::gzip;
use crate::support::live::{Live, MINUTE};
use crate::support::streams::Kafka;

const DAY: i64 = 24 * 60 * MINUTE;

#[test]
fn a_stamp_that_is_ahead_closes_no_other_session_in_a_backlog() {
    let kafka = Kafka::with_topics(&["shared"], 2);
    // In the second case the wrong stamp is in the past too, so only its neighbours give it away.
    for (topic, age, is_repartitioned) in
        [("future", 60 * MINUTE, false), ("past", 3 * DAY, false), ("moved", 3 * DAY, true)]
    {
        kafka.create(topic, 1);
        let mut job = Live::new(Sandbox::new(), kafka.endpoint(topic));
        if is_repartitioned {
            job = job.set("kafka.group.id", "copies").set("repartitionEndpoint", kafka.endpoint("shared"));
        }
        let mut backlog: Vec<_> = messages(0..6, 0..1, job.now() - age).collect();
        for wrong in [0, 14] {
            backlog[wrong].1 += DAY;
        }
        kafka.send(topic, backlog);
        let summary = job.drain();
        assert_eq!((&summary["accepted"], &summary["dead_letters"]), (&json!(6 * SESSIONS), &json!(0)), "{topic}");
        assert_like_backfill(output(&job), 0..6);
    }
}

#[test]
fn a_real_silence_in_a_backlog_closes_sessions_as_it_does_live() {
    let kafka = Kafka::with_topics(&["in"], 1);
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"));
    kafka.send("in", messages(0..3, 0..1, job.now() - 60 * MINUTE));
    // These are late if their sessions have closed, and duplicates if not.
    kafka.send("in", messages(1..2, 0..1, job.now() - 30 * MINUTE));
    assert_eq!(job.drain()["dead_letters"], SESSIONS);
    assert_like_backfill(output(&job), 0..3);
}

#[test]
fn wrapped_messages_are_read_and_a_tombstone_is_filtered() {
    let kafka = Kafka::with_topics(&["in"], 1);
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"));
    kafka.producer.send(BaseRecord::<_, ()>::to("in").key("gone")).unwrap();
    let wrapped = beats(0..4).into_iter().enumerate().map(|(index, beat)| match index % 3 {
        0 => gzip(beat.to_string()),
        1 => json!({"Type": "Notification", "TopicArn": "arn", "Message": beat.to_string()}).to_string().into_bytes(),
        _ => [b"\0\0\0\0\x07", beat.to_string().as_bytes()].concat(),
    });
    kafka.send("in", wrapped.map(|bytes| (0, job.now(), bytes)));
    let summary = job.drain();
    assert_eq!((&summary["filtered"], &summary["dead_letters"]), (&json!(1), &json!(0)));
    assert_like_backfill(output(&job), 0..4);
}

#[test]
fn a_topic_that_is_made_again_or_is_on_another_cluster_is_refused() {
    let (kafka, other) = (Kafka::with_topics(&["in"], 1), Kafka::with_topics(&["in"], 1));
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"));
    kafka.send("in", messages(0..2, 0..1, job.now()));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], rounds(2));
    service.stop();

    // Each impostor has the offsets at which the job stands.
    other.send("in", messages(0..4, 0..1, job.now()));
    let elsewhere = format!("-DsourceEndpoint={}", other.endpoint("in"));
    job.spawn(&["--drain", &elsewhere]).wait().fails(2, &["is on another cluster", "start afresh"]);

    let service = job.start(&[]);
    kafka.delete("in");
    kafka.create("in", 1);
    service.process.wait().fails(2, &["deleted and made again"]);
    kafka.send("in", messages(0..4, 0..1, job.now()));
    job.spawn(&["--drain"]).wait().fails(2, &["deleted and made again", "start afresh"]);
    assert!(job.reports().is_empty());
}
