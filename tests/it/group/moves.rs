//! A job goes from one machine into a group, and back, with its open sessions.

use std::fs;
use std::ops::Range;

use rdkafka::Offset;

use super::{await_shares, in_group};
use crate::streams::{SESSIONS, assert_like_backfill, beats, messages, output, rounds};
use crate::support::aws::Bucket;
use crate::support::live::{Live, Service};
use crate::support::streams::{Kafka, Kinesis};
use crate::support::{Sandbox, files, servers};

const FENCED: &str = "another copy of this job is using the checkpoints";

/// Waits until the job has accepted so many rounds of heartbeats, and has a checkpoint with them.
fn settle(copy: &Service, count: i64) {
    copy.reaches("records_total", &["accepted"], rounds(count));
    copy.reaches("checkpoints_total", &[], copy.metric("checkpoints_total", &[]).unwrap() + 2.0);
}

#[test]
fn keyed_input_moves_in_and_back_whether_or_not_it_was_declared_keyed() {
    for declared in [true, false] {
        let kafka = Kafka::start();
        kafka.create("in", 3);
        let job = Live::new(Sandbox::new(), kafka.endpoint("in")).set("source.keyed", declared);
        // Six sessions dealt to three partitions stay where they are.
        let send = |job: &Live, numbers: Range<i64>| kafka.send("in", messages(numbers, 0..3, job.now()));
        send(&job, 0..3);
        let single = job.start(&["-DcheckpointInterval=1000"]);
        settle(&single, 3);

        let job = in_group(job).set("source.keyed", true);
        assert!(job.run(&["check", "stats"]).succeeds().stdout.contains("resumes, with 6 open sessions"));
        let member = job.start(&[]);
        single.process.wait().fails(1, &[FENCED]);
        send(&job, 3..6);
        settle(&member, 3);
        assert_eq!(member.metric("open_sessions", &[]), Some(SESSIONS as f64));
        member.until("offsets to be committed", || kafka.committed("copies", "in", 2) == Offset::Offset(12));
        let state = files(job.sandbox.path("checkpoints/default/all"));
        assert!(state.iter().all(|file| !file.to_str().unwrap().contains("/state-")), "{state:?}");

        member.stop();
        send(&job, 6..9);
        let job = job.set("kafka.group.id", "");
        assert_eq!(job.drain()["read"], 3 * SESSIONS);
        assert_like_backfill(output(&job), 0..9);
    }
}

#[test]
fn input_that_is_not_keyed_is_turned_away_while_the_job_goes_on_and_moves_in_by_repartitioning() {
    let kafka = Kafka::start();
    [("in", 5), ("shared", 2)].into_iter().for_each(|(topic, partitions)| kafka.create(topic, partitions));
    let job = Live::new(Sandbox::new(), kafka.endpoint("in"));
    kafka.send("in", messages(0..3, 0..5, job.now()));
    let single = job.start(&[]);
    settle(&single, 3);

    let job = in_group(job);
    job.run(&["stats", "-Dsource.keyed=true"]).fails(2, &["not keyed by session", "one is in in-"]);
    kafka.send("in", messages(3..4, 0..5, job.now()));
    settle(&single, 4);
    single.stop();
    kafka.send("in", messages(4..5, 0..5, job.now()));
    let single = job.start(&[]);
    settle(&single, 1);
    assert!(single.stop().stderr.contains("this one does it all"));

    kafka.send("in", messages(5..9, 0..5, job.now()));
    let job = job.set("repartitionEndpoint", kafka.endpoint("shared"));
    assert!(job.run(&["check", "stats"]).succeeds().stdout.contains("/shared: 2 partitions"));
    assert_eq!(job.drain()["read"], 4 * SESSIONS);
    assert_like_backfill(output(&job), 0..9);
}

#[test]
fn kinesis_moves_in_with_its_checkpoints_copied_to_s3_and_a_drain_takes_the_job_from_the_group() {
    let (kinesis, kafka) = (Kinesis::start(), Kafka::with_topics(&["shared"], 2));
    kinesis.create("in");
    let job = Live::new(Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()), "kinesis://in")
        .set("kpl.endpoint", kinesis.server.url());
    kinesis.put("in", &beats(0..3));
    let single = job.start(&[]);
    settle(&single, 3);
    single.stop();
    let (bucket, folder) = (Bucket::fresh(), job.sandbox.path("checkpoints/default"));
    for file in files(&folder) {
        bucket.put(&format!("job/{}", file.strip_prefix(&folder).unwrap().display()), fs::read(&file).unwrap());
    }

    let job = in_group(job)
        .set("repartitionEndpoint", kafka.endpoint("shared"))
        .set("checkpointEndpoint", bucket.url("job"))
        .set("checkpointInterval", 3_600_000);
    let copies = [job.spawn(&[]), job.spawn(&[])].map(Service::of);
    await_shares(&[&copies[0], &copies[1]], 2);
    kinesis.put("in", &beats(3..5));
    kinesis.split("in", 0);
    kinesis.put("in", &beats(5..7));
    let accepted = || copies.iter().filter_map(|copy| copy.metric("records_total", &["accepted"])).sum::<f64>();
    copies[0].until("both copies to read", || accepted() >= rounds(4));

    // No checkpoint has those records, so they are forwarded a second time.
    kinesis.put("in", &beats(7..9));
    let summary = job.drain();
    assert_eq!((&summary["accepted"], &summary["duplicates"]), (&(6 * SESSIONS).into(), &0.into()), "{summary}");
    for copy in copies {
        copy.process.wait().fails(1, &[FENCED]);
    }
    assert_like_backfill(output(&job), 0..9);
}
