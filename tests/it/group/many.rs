//! One copy with hundreds of partitions needs no more threads and descriptors than with a few.

use std::fs;

use super::in_group;
use crate::support::Sandbox;
use crate::support::job::heartbeat;
use crate::support::live::{Live, Service};
use crate::support::streams::Kafka;

const PARTITIONS: i32 = 256;

/// Far fewer than one for each partition, with room for those that a checkpoint takes for a moment.
const MOST_THREADS: usize = 128;
const MOST_DESCRIPTORS: usize = 160;

/// The entries of a folder of the process in `/proc`.
fn count(copy: &Service, folder: &str) -> usize {
    fs::read_dir(format!("/proc/{}/{folder}", copy.process.id())).unwrap().count()
}

#[test]
fn one_copy_takes_256_keyed_partitions() {
    one_copy(true);
}

#[test]
fn one_copy_takes_and_forwards_256_partitions() {
    one_copy(false);
}

fn one_copy(keyed: bool) {
    let kafka = Kafka::with_topics(if keyed { &["in"] } else { &["in", "shared"] }, PARTITIONS);
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")))
        .set("parallelism", 2)
        .set("emit.interval.millis", 1000)
        .set("checkpointInterval", 3_600_000);
    let job =
        if keyed { job.set("source.keyed", true) } else { job.set("repartitionEndpoint", kafka.endpoint("shared")) };
    let sessions = 2 * i64::from(PARTITIONS);
    let send = |hbseq: i64| {
        let beat = |sid| heartbeat(sid, hbseq, 1000 + hbseq * 20_000).to_string();
        kafka.send("in", (0..sessions).map(|sid| (sid as i32 % PARTITIONS, job.now(), beat(sid + 1))));
    };
    send(0);
    // Each partition has a file of dead letters open, until its first checkpoint.
    kafka.send("in", (0..PARTITIONS).map(|partition| (partition, job.now(), format!("{{\"no\":{partition}}}"))));

    let copy = job.start(&[]);
    copy.reaches("records_read_total", &[], (sessions + i64::from(PARTITIONS)) as f64);
    copy.reaches("open_sessions", &[], sessions as f64);
    assert_eq!(copy.metric("partitions_running", &[]), Some(PARTITIONS.into()));
    copy.until("the dead letters to be written", || {
        fs::read_dir(job.sandbox.path("dead-letters")).is_ok_and(|drafts| drafts.count() > PARTITIONS as usize / 2)
    });
    let (threads, descriptors) = (count(&copy, "task"), count(&copy, "fd"));
    assert!(threads <= MOST_THREADS && descriptors <= MOST_DESCRIPTORS, "{threads} threads, {descriptors} descriptors");
    copy.stop();

    send(1);
    let summary = job.drain();
    assert_eq!((&summary["accepted"], &summary["duplicates"]), (&sessions.into(), &0.into()), "{summary}");
    assert_eq!((job.reports().len(), job.dead_letters().len()), (sessions as usize, PARTITIONS as usize));
}
