//! Every kind of job with one stage runs in a group, and starts from an archive there.

use serde_json::Value;

use super::{await_shares, in_group};
use crate::library::{abandoned, add, carts};
use crate::streams::{assert_like_backfill, beats, messages, output};
use crate::support::Sandbox;
use crate::support::job::json_lines;
use crate::support::live::{Live, Service};
use crate::support::streams::Kafka;

/// The job in a group that is keyed or repartitions. The topic `in` has three partitions, and `old` is the archive.
fn grouped(kafka: &Kafka, job: Live, keyed: bool) -> Live {
    [("in", 3), ("shared", 2)].into_iter().for_each(|(topic, partitions)| kafka.create(topic, partitions));
    let job = in_group(job).set("sourceEndpoint", kafka.endpoint("in")).set("bootstrapEndpoint", "old");
    if keyed { job.set("source.keyed", true) } else { job.set("repartitionEndpoint", kafka.endpoint("shared")) }
}

/// Starts two copies at once, sends more once both work, and then kills one, stops the other and drains.
fn run_two_copies(job: &Live, keyed: bool, send_more: impl FnOnce()) {
    let [first, second] = [job.spawn(&[]), job.spawn(&[])].map(Service::of);
    await_shares(&[&first, &second], if keyed { 3 } else { 2 });
    send_more();
    drop(first);
    second.stop();
    job.spawn(&["--drain"]).wait().succeeds();
}

#[test]
fn heartbeats() {
    for keyed in [true, false] {
        let kafka = Kafka::start();
        let job = grouped(&kafka, Live::new(Sandbox::new(), ""), keyed);
        // Six sessions stay in their partitions if there are three, and move if there are two.
        let partitions = if keyed { 0..3 } else { 1..3 };
        kafka.send("in", messages(2..6, partitions.clone(), job.now()));
        job.put("old/1", json_lines(beats(0..4)));
        run_two_copies(&job, keyed, || kafka.send("in", messages(6..9, 0..3, job.now())));
        assert_like_backfill(output(&job), 0..9);
    }
}

#[cfg(feature = "sql")]
#[test]
fn windows_of_sql() {
    use crate::sql::{job, readings, totals};

    for keyed in [true, false] {
        let kafka = Kafka::start();
        let job = grouped(&kafka, job(Sandbox::new(), "").set("window.key", "id"), keyed);
        let send = |readings: Vec<Value>| {
            let partitions = (0..if keyed { 2 } else { 3 }).cycle();
            kafka.send("in", partitions.zip(readings).map(|(partition, it)| (partition, job.now(), it.to_string())));
        };
        send(readings(15..35));
        job.put("old/1", json_lines(readings(0..25)));
        run_two_copies(&job, keyed, || send(readings(35..50)));
        assert_eq!((job.results(), job.dead_letters()), (totals(0..5), Vec::new()), "keyed: {keyed}");
    }
}

#[test]
fn a_job_of_the_library() {
    for keyed in [true, false] {
        let kafka = Kafka::start();
        let job = grouped(&kafka, carts("").set("time.lag", "5m"), keyed);
        let send = |records: &[(i32, Value)]| {
            kafka.send("in", records.iter().map(|(partition, it)| (*partition, job.now(), it.to_string())));
        };
        let other = if keyed { 0 } else { 2 };
        send(&[(0, add("u1", 50, "tea")), (1, add("u2", 51, "jam")), (other, add("u1", 55, "tea"))]);
        job.put("old/1", json_lines([add("u1", 0, "milk"), add("u1", 50, "tea"), add("u2", 49, "salt")]));
        run_two_copies(&job, keyed, || send(&[(0, add("u1", 53, "rice")), (1, add("u2", 1, "late"))]));
        let expected = [
            abandoned("u1", 0, &["milk"]),
            abandoned("u1", 55, &["milk", "tea", "rice", "tea"]),
            abandoned("u2", 51, &["salt", "jam"]),
        ];
        let mut results = job.results();
        results.sort_by_key(|result| (result["user"].to_string(), result["since"].as_i64()));
        assert_eq!(results, expected, "keyed: {keyed}");
        assert_eq!(Vec::from_iter(job.dead_letters().iter().map(|letter| &letter["reason"])), ["late"]);
    }
}
