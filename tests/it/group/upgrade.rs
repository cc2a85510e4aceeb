//! Groups and control commands go on from what the release 7887262 stored.
//!
//! Each fixture has the folders `checkpoints` and `out` of `stats`, as that release's binary wrote them. It ran against
//! Apache Kafka with the settings and the input of the test, and every run ended with SIGTERM. `SYSTOLE_TEST_CLOCK` put
//! its clock at [`MADE_AT`], and it took checkpoints only as it started and stopped. A round is one heartbeat of each
//! of six sessions. Add fixtures; never change these.
//!
//! - `group-keyed-v1`: one run read rounds 0 to 3. Each of the three partitions has two open sessions.
//! - `group-repartitioned-v1`: three runs read rounds 0 and 1, 2 and 3, and 4 and 5. Before the third, the forwarders'
//!   checkpoints were put back to those of the first, so it forwarded rounds 2 and 3 again. The fixture is what crashes
//!   can leave: forwarder 0 as of the first run, both partitions and `out` as of the second, and forwarder 1 and the
//!   repartition topic as of the third. `shared.hex` is that topic, read with a plain consumer: a line has a message's
//!   partition, time stamp and bytes, in the order of the offsets from 0. No message has a key or a header.
//! - `control-v1`: one run applied the command in `control/1`, and read the heartbeat in `in/1`.

use std::fs;
use std::ops::Range;

use serde_json::{Value, json};

use super::{await_shares, in_group};
use crate::streams::{SESSIONS, assert_like_backfill, messages, output, rounds};
use crate::support::job::{heartbeat, json_lines};
use crate::support::live::{Live, MINUTE};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, files, repository};

/// 2100-01-01 00:00 UTC. A test can only move a clock forward, so it can always resume a minute after this.
const MADE_AT: i64 = 4_102_444_800_000;

/// Copies a fixture into the job's working folder, and sets the clock to a minute after it was made.
fn upgraded(job: Live, fixture: &str) -> Live {
    let root = repository("tests/fixtures").join(fixture);
    for file in files(&root) {
        let name = file.strip_prefix(&root).unwrap().to_str().unwrap();
        job.sandbox.write(name, fs::read(&file).unwrap());
    }
    job.skip(MADE_AT + MINUTE - job.now());
    job
}

/// The messages of these rounds, if all rounds from 0 on are dealt to `partitions` in turn.
fn dealt(numbers: Range<i64>, partitions: i32, stamp: i64) -> impl Iterator<Item = (i32, i64, String)> {
    messages(0..numbers.end, 0..partitions, stamp).skip((numbers.start * SESSIONS) as usize)
}

/// The messages of the repartition topic, each as its partition, time stamp and bytes.
fn repartitioned_messages() -> Vec<(i32, i64, Vec<u8>)> {
    let text = fs::read_to_string(repository("tests/fixtures/group-repartitioned-v1/shared.hex")).unwrap();
    let mut messages = Vec::new();
    for line in text.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        let [partition, stamp, hex] = fields[..] else { panic!("{line}") };
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        messages.push((partition.parse().unwrap(), stamp.parse().unwrap(), bytes.collect()));
    }
    messages
}

/// Asserts that a run has read so many rounds and accepted all of them, and has written so many reports.
#[track_caller]
fn assert_counts(summary: &Value, rounds: i64, reports: i64) {
    let counts = json!([summary["read"], summary["accepted"], summary["reports"]]);
    assert_eq!(counts, json!([rounds * SESSIONS, rounds * SESSIONS, reports]), "{summary}");
}

fn keyed_job(kafka: &Kafka) -> Live {
    kafka.create("keyed", 3);
    kafka.send("keyed", dealt(0..4, 3, MADE_AT));
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("keyed"))).set("source.keyed", true);
    upgraded(job, "group-keyed-v1")
}

#[test]
fn a_group_on_keyed_input_goes_on_with_its_open_sessions() {
    let kafka = Kafka::start();
    let job = keyed_job(&kafka);
    let copy = job.start(&[]);
    await_shares(&[&copy], 3);
    kafka.send("keyed", dealt(4..7, 3, job.now()));
    copy.reaches("records_total", &["accepted"], rounds(3));
    copy.stop();
    assert_counts(&job.summary(), 3, 0);

    kafka.send("keyed", dealt(7..9, 3, job.now()));
    assert_counts(&job.drain(), 2, SESSIONS);
    assert_like_backfill(output(&job), 0..9);
}

#[test]
fn a_group_on_keyed_input_can_be_drained_at_once() {
    let kafka = Kafka::start();
    let job = keyed_job(&kafka);
    kafka.send("keyed", dealt(4..9, 3, job.now()));
    assert_counts(&job.drain(), 5, SESSIONS);
    assert_like_backfill(output(&job), 0..9);
}

/// Forwarder 0 sends its share of rounds 2 to 5 once more. Forwarder 1 has none to send, so its share of rounds 4 and 5
/// can come only from the old messages.
const FORWARDED_AGAIN: i64 = 15;

fn repartitioning_job(kafka: &Kafka) -> Live {
    kafka.create("in", 5);
    kafka.create("shared", 2);
    kafka.send("in", dealt(0..6, 5, MADE_AT));
    kafka.send("shared", repartitioned_messages());
    let job = in_group(Live::new(Sandbox::new(), kafka.endpoint("in")));
    upgraded(job.set("repartitionEndpoint", kafka.endpoint("shared")), "group-repartitioned-v1")
}

#[test]
fn a_group_that_repartitions_reads_the_old_messages_and_drops_their_repeats() {
    let kafka = Kafka::start();
    let job = repartitioning_job(&kafka);
    let copy = job.start(&[]);
    await_shares(&[&copy], 2);
    kafka.send("in", dealt(6..8, 5, job.now()));
    copy.reaches("records_total", &["accepted"], rounds(4));
    copy.stop();
    assert_counts(&job.summary(), 4, 0);
    assert_eq!(job.summary()["forwarded"], FORWARDED_AGAIN + 2 * SESSIONS);

    kafka.send("in", dealt(8..9, 5, job.now()));
    assert_counts(&job.drain(), 1, SESSIONS);
    assert_like_backfill(output(&job), 0..9);
}

#[test]
fn a_group_that_repartitions_can_be_drained_at_once() {
    let kafka = Kafka::start();
    let job = repartitioning_job(&kafka);
    kafka.send("in", dealt(6..9, 5, job.now()));
    let summary = job.drain();
    assert_counts(&summary, 5, SESSIONS);
    assert_eq!(summary["forwarded"], FORWARDED_AGAIN + 3 * SESSIONS);
    assert_like_backfill(output(&job), 0..9);
}

/// A session's first heartbeat, with a host that both CDN maps know.
fn session(sid: i64) -> String {
    let mut record = heartbeat(sid, 0, 1000);
    record["url"] = "https://cdn.example.net/v/1.m3u8".into();
    json_lines([record])
}

#[test]
fn a_map_that_a_command_has_moved_stays_in_use_and_the_command_is_not_applied_again() {
    let job = Live::watching(Sandbox::new()).set("cdn.map.location", "cdn.csv").set("appControlEndpoint", "control");
    let job = upgraded(job, "control-v1");
    job.put_dated("cdn.csv", "domain,cdn\nexample.net,CONFIGURED\n", MADE_AT);
    job.put_dated("moved.csv", "domain,cdn\nexample.net,MOVED\n", MADE_AT);
    job.put_dated("control/1", r#"{"code": 1, "arg": "moved.csv"}"#, MADE_AT);
    job.put_dated("in/1", session(1), MADE_AT);
    // Runs the job until it has read a new session, and gives the number of commands that it has read.
    let run = |sid: i64| {
        job.put(&format!("in/{sid}"), session(sid));
        let service = job.start(&[]);
        let document = || job.documents().into_iter().find(|document| document["sid"] == sid);
        service.until("a document", || document().is_some());
        service.stop();
        assert_eq!(document().unwrap()["cdn"], "MOVED", "session {sid}");
        job.summary()["control_commands"].as_i64().unwrap_or(0)
    };
    assert_eq!(run(2), 0);
    assert_eq!(run(3), 0);

    // A command that is ignored makes this release store the read position, and the moved map with it.
    job.put("control/2", r#"{"code": 9}"#);
    assert_eq!(run(4), 1);
    assert_eq!(run(5), 0);

    assert_counts(&job.drain(), 0, 5);
    assert!(job.reports().iter().all(|report| report["cdn"] == "MOVED"));
}
