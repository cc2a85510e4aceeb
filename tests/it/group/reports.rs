//! Sessions are never split, and a partition that cannot start stops no other.

use std::fs;

use super::{await_shares, in_group};
use crate::kafka::keyed::NOT_KEYED;
use crate::streams::{assert_like_backfill, messages, output, rounds};
use crate::support::live::{Live, Service};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, files};

#[test]
fn a_session_in_the_partitions_of_two_copies_stops_both() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in"))).set("source.keyed", true);
    let copies = [job.spawn(&[]), job.spawn(&[])].map(Service::of);
    await_shares(&[&copies[0], &copies[1]], 2);
    kafka.send("in", messages(0..1, 0..1, job.now()).chain(messages(1..2, 1..2, job.now()).take(1)));
    let logs = copies.map(|copy| copy.process.wait().fails(2, &NOT_KEYED).stderr).concat();
    assert!(!logs.contains("viewer"), "{logs}");
    assert!(
        ["checkpointEndpoint", "deadLetterEndpoint"].iter().all(|key| logs.contains(&format!("`{key}` is a folder")))
    );
    job.spawn(&[]).wait().fails(2, &NOT_KEYED);
    assert!(job.reports().is_empty() && job.dead_letters().is_empty());
}

#[test]
fn a_partition_that_is_added_is_read_until_it_splits_a_session() {
    let kafka = Kafka::with_topics(&["in"], 1);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")))
        .set("source.keyed", true)
        .set("kafka.topic.metadata.refresh.interval.ms", 500);
    kafka.send("in", messages(0..1, 0..1, job.now()).take(1));
    let copy = job.start(&[]);
    kafka.grow("in", 2);
    kafka.send("in", messages(0..1, 1..2, job.now()).skip(1));
    copy.reaches("records_read_total", &[], rounds(1));
    assert_eq!(copy.metric("partitions_added_total", &[]), Some(1.0));
    kafka.send("in", messages(1..2, 1..2, job.now()));
    copy.process.wait().fails(2, &NOT_KEYED).fails(2, &["in-1 has been added since the job began"]);
}

#[test]
fn a_copy_with_checkpoints_of_its_own_is_turned_away() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let on_a_machine = || in_group(Live::new(Sandbox::new(), kafka.endpoint("in"))).set("source.keyed", true);
    let (job, stranger) = (on_a_machine(), on_a_machine());
    kafka.send("in", messages(0..2, 0..2, job.now()));
    let copy = job.start(&[]);
    stranger.spawn(&[]).wait().fails(1, &["has other checkpoints", "`checkpointEndpoint`"]);
    assert!(output(&stranger).is_empty());
    assert_eq!(copy.stop().stderr.matches("taking over").count(), 1);
}

#[test]
fn a_damaged_partition_is_named_and_tried_again_while_the_other_goes_on() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in"))).set("source.keyed", true);
    kafka.send("in", messages(0..2, 0..2, job.now()));
    let copy = job.start(&[]);
    copy.reaches("records_read_total", &[], rounds(2));
    copy.stop();
    let stored = files(job.sandbox.path("checkpoints/default/partition-in-1"));
    let manifest = stored.iter().rfind(|file| file.to_str().unwrap().contains("/checkpoint-")).unwrap();
    let sound = fs::read(manifest).unwrap();
    fs::write(manifest, "damaged").unwrap();
    job.spawn(&["--drain"]).wait().fails(1, &["is damaged"]);

    let copy = Service::of(job.spawn(&[]));
    copy.until("the cause", || copy.get("/readyz").1.contains("a partition waits to be tried again"));
    assert!(copy.process.stderr().contains("cannot start in-1"));
    await_shares(&[&copy], 1);
    fs::write(manifest, sound).unwrap();
    await_shares(&[&copy], 2);
    copy.stop();
    job.drain();
    assert_like_backfill(output(&job), 0..2);
}

#[test]
fn a_control_command_is_kept_in_the_checkpoints_of_the_partitions() {
    let kafka = Kafka::with_topics(&["in", "control"], 2);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")))
        .set("source.keyed", true)
        .set("appControlEndpoint", kafka.endpoint("control"));
    job.put("new.csv", crate::service::map("NEW"));
    let copy = job.start(&[]);
    kafka.send("control", [(0, job.now(), r#"{"code": 1, "arg": "new.csv"}"#)]);
    copy.reaches("control_commands_total", &["applied"], 1.0);
    copy.stop();

    let mut record = crate::support::job::heartbeat(1, 0, 1000);
    record["url"] = "https://cdn.example.net/v/1.m3u8".into();
    kafka.send("in", [(1, job.now(), record.to_string())]);
    assert_eq!(job.drain()["control_commands"].as_u64().unwrap_or(0), 0);
    assert_eq!(job.reports()[0]["cdn"], "NEW");
}
