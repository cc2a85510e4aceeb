//! One process on input that is declared keyed, and is not.

use crate::streams::{messages, output, rounds};
use crate::support::Sandbox;
use crate::support::live::{Live, MINUTE};
use crate::support::streams::Kafka;

pub(crate) const NOT_KEYED: [&str; 3] = ["not keyed by session", "one is in in-0 and in-1", "repartitionEndpoint"];

#[test]
fn a_backlog_is_refused_before_anything_is_written() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let job = Live::new(Sandbox::new(), kafka.endpoint("in")).set("source.keyed", true);
    // They are old enough for one partition to close and forget the sessions before the other is read.
    kafka.send("in", messages(0..2, 0..1, job.now() - 600 * MINUTE));
    kafka.send("in", messages(2..4, 1..2, job.now() - 599 * MINUTE));
    for flags in [&["--drain"][..], &[], &["-Dkafka.group.id=copies"]] {
        let log = job.spawn(flags).wait().fails(2, &NOT_KEYED).stderr;
        assert!(!log.contains("viewer"), "{log}");
    }
    assert!(output(&job).is_empty() && job.dead_letters().is_empty());

    let job = job.set("source.keyed", false);
    assert_eq!(job.drain()["dead_letters"], 0, "no checkpoint stands in the way");
}

#[test]
fn one_stray_heartbeat_stops_a_running_job_and_each_restart() {
    let kafka = Kafka::with_topics(&["in"], 2);
    let job = Live::new(Sandbox::new(), kafka.endpoint("in")).set("source.keyed", true);
    let service = job.start(&[]);
    kafka.send("in", messages(0..2, 0..2, job.now()));
    service.reaches("records_total", &["accepted"], rounds(2));
    service.reaches("checkpoints_total", &[], service.metric("checkpoints_total", &[]).unwrap() + 2.0);
    kafka.send("in", messages(2..3, 1..2, job.now()).take(1));
    service.process.wait().fails(2, &NOT_KEYED);

    job.spawn(&["--drain"]).wait().fails(2, &NOT_KEYED);
    assert!(job.reports().is_empty() && job.dead_letters().is_empty());
}
