//! Copies that come, die, freeze and wait for a sink, while records flow.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{await_shares, in_group};
use crate::crash::{assert_dead_letters, indexed};
use crate::streams::{messages, rounds};
use crate::support::aws::Bucket;
use crate::support::feed::{Feed, PARTITIONS};
use crate::support::job::Job;
use crate::support::live::{Live, MINUTE, Service, settled};
use crate::support::streams::Kafka;
use crate::support::stub::{Reply, Stub};
use crate::support::{Sandbox, arrivals, case, parse_lines, servers};

#[test]
fn three_copies_on_keyed_input_write_what_a_backfill_does() {
    three_copies("sharedkeyed", true);
}

#[test]
fn three_copies_that_repartition_write_what_a_backfill_does() {
    three_copies("sharedmixed", false);
}

/// A third copy joins two, one is killed, and one is frozen until the last has closed every session.
/// So nothing would mend a document that it overwrote on waking.
fn three_copies(index: &str, keyed: bool) {
    let (archive, cdn_map) = (case("input"), case("input/_cdn.csv"));
    let backfill = Job::backfill(&archive).set("intervalLength", "1,5").set("cdn.map.location", &cdn_map).run();
    let (arrivals, expected) = (arrivals::read(Path::new(&archive)), backfill.results());
    let (kafka, bucket) = (Kafka::with_topics(&["in", "shared"], PARTITIONS), Bucket::fresh());
    let job = in_group(Live::new(Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()), kafka.endpoint("in")))
        .set("intervalLength", "1,5")
        .set("cdn.map.location", &cdn_map)
        .set("checkpointEndpoint", bucket.url("checkpoints"))
        .set("checkpointInterval", 2000)
        .set("emit.interval.millis", 300)
        .set("sessionStatsEndpoint", bucket.url("reports"))
        .set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", servers::opensearch().port))
        .set("ElasticsearchIndex", index)
        .set("es.username", "test")
        .set("es.password", "test");
    let job =
        if keyed { job.set("source.keyed", true) } else { job.set("repartitionEndpoint", kafka.endpoint("shared")) };
    let feed = Feed { job: &job, producer: &kafka.producer, topic: "in", keyed, origin: job.now() - arrivals[0].time };
    let (mut shares, mut rng) = (arrivals.chunks(arrivals.len().div_ceil(6)), Rng::with_seed(1));
    // Sends the next sixth of the archive over some seconds, and has `event` happen meanwhile.
    let mut amid_records = |seconds, event: &dyn Fn()| {
        thread::scope(|scope| {
            scope.spawn(|| feed.send(shares.next().unwrap(), &mut rng, Duration::from_secs(seconds)));
            thread::sleep(Duration::from_millis(500));
            event();
        });
    };
    let written = || {
        let reports = bucket.keys("reports/").into_iter().flat_map(|key| parse_lines(&bucket.get(&key)));
        settled(indexed(index).into_iter().chain(reports))
    };

    let [killed, frozen] = [job.spawn(&[]), job.spawn(&[])].map(Service::of);
    await_shares(&[&killed, &frozen], PARTITIONS);
    amid_records(1, &|| {});
    let last = Service::of(job.spawn(&[]));
    amid_records(10, &|| await_shares(&[&killed, &frozen, &last], PARTITIONS));
    amid_records(2, &|| killed.process.signal(libc::SIGKILL));
    amid_records(8, &|| await_shares(&[&frozen, &last], PARTITIONS));
    amid_records(2, &|| frozen.process.signal(libc::SIGSTOP));
    amid_records(8, &|| await_shares(&[&last], PARTITIONS));
    job.skip(30 * MINUTE);
    last.reaches("watermark_timestamp_seconds", &[], ((job.now() - 5 * MINUTE) / 1000) as f64);
    last.until("every report", || bucket.open_uploads().is_empty() && written().0.len() == expected.0.len());

    frozen.process.signal(libc::SIGCONT);
    frozen.reaches("partitions_lost_total", &[], 1.0);
    await_shares(&[&frozen, &last], PARTITIONS);
    assert!([&frozen, &last].iter().all(|copy| copy.metric("split_sessions", &[]).unwrap_or(0.0) == 0.0));
    for copy in [frozen, last] {
        copy.stop();
    }
    written().assert_equal(&expected, index);
    assert_dead_letters(&job, &backfill.dead_letters(), index);
    let summary = job.drain();
    assert_eq!((&summary["read"], &summary["reports"]), (&0.into(), &0.into()), "{summary}");
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[test]
fn a_copy_stays_in_the_group_while_its_sink_is_down() {
    let (kafka, down) = (Kafka::with_topics(&["in"], 1), Arc::new(AtomicBool::new(true)));
    let is_down = down.clone();
    let index = Stub::start(move |request| {
        let items = vec![r#"{"index":{"status":201}}"#; request.body.split(|&byte| byte == b'\n').count() / 2];
        let status = if request.method == "POST" && is_down.load(SeqCst) { 503 } else { 200 };
        Reply::new(status, format!(r#"{{"items":[{}]}}"#, items.join(",")))
    });
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")))
        .set("source.keyed", true)
        .set("kafka.max.poll.interval.ms", 6000)
        .set("intervalStatsEndpoint", format!("es://127.0.0.1:{}", index.port))
        .set("es.flush.backoff.delay.millis", 10)
        .set("es.username", "test")
        .set("es.password", "test");
    let (copy, mut sent) = (job.start(&[]), 0);
    // Records go on coming, until none has been read for longer than the group waits for a poll.
    let mut last_read = (None, Instant::now());
    copy.until("the reader to be held up", || {
        kafka.send("in", messages(sent..sent + 1, 0..1, job.now()));
        sent += 1;
        let read = copy.metric("records_read_total", &[]);
        last_read = if read == last_read.0 { last_read } else { (read, Instant::now()) };
        last_read.1.elapsed() > Duration::from_secs(8)
    });
    down.store(false, SeqCst);
    copy.reaches("records_total", &["accepted"], rounds(sent));
    let log = copy.stop().stderr;
    assert_eq!((log.matches("taking over").count(), log.contains("gives up")), (1, false), "{log}");
}
