//! Sessions are never split without a word, and a partition that cannot start stops no other.

use std::fs;

use super::{await_shares, in_group};
use crate::streams::{assert_like_backfill, messages, output, rounds};
use crate::support::live::{Live, Service};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, files};

#[test]
fn a_session_in_the_partitions_of_two_copies_is_reported() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in"))).set("source.keyed", true);
    let copies = [job.spawn(&[]), job.spawn(&[])].map(Service::of);
    await_shares(&[&copies[0], &copies[1]], 2);
    kafka.send("in", messages(0..1, 0..1, job.now()).chain(messages(1..2, 1..2, job.now()).take(1)));
    copies[0].until("the report", || copies.iter().any(|copy| copy.metric("split_sessions", &[]) == Some(1.0)));
    let logs = copies.map(|copy| copy.stop().stderr).concat();
    assert!(logs.contains("not keyed by session") && logs.contains("one is in in-0 and in-1"), "{logs}");
    assert!(!logs.contains("viewer"), "{logs}");
    assert!(
        ["checkpointEndpoint", "deadLetterEndpoint"].iter().all(|key| logs.contains(&format!("`{key}` is a folder")))
    );
}

#[test]
fn a_partition_that_is_added_is_read_and_reported_with_the_sessions_that_it_splits() {
    let kafka = Kafka::start();
    kafka.create("in", 1);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")))
        .set("source.keyed", true)
        .set("kafka.topic.metadata.refresh.interval.ms", 500);
    kafka.send("in", messages(0..2, 0..1, job.now()));
    let copy = job.start(&[]);
    kafka.grow("in", 2);
    kafka.send("in", messages(2..3, 0..2, job.now()));
    copy.reaches("records_read_total", &[], rounds(3));
    copy.reaches("split_sessions", &[], 3.0);
    assert_eq!(copy.metric("partitions_added_total", &[]), Some(1.0));
    assert!(copy.stop().stderr.contains("in-1 has been added since the job began"));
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
