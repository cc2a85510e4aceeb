//! The live service as an operator meets it: stops, restarts, mistakes and damage.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::aws::Bucket;
use crate::support::job::{Job, heartbeat, json_lines};
use crate::support::live::{Live, MINUTE, settled};
use crate::support::streams::Kafka;
use crate::support::{Sandbox, files, parse_lines, servers};

/// The heartbeats of these numbers, 20 s apart, for each of these sessions.
fn beats(sessions: impl IntoIterator<Item = i64>, numbers: std::ops::Range<i64>) -> String {
    let session = |sid| numbers.clone().map(move |hbseq| heartbeat(sid, hbseq, 1000 + hbseq * 20_000));
    json_lines(sessions.into_iter().flat_map(session))
}

#[track_caller]
fn assert_like_backfill(job: &Live, written: impl IntoIterator<Item = Value>) {
    settled(written).assert_equal(&Job::backfill(job.sandbox.path("in")).run().results(), "live");
}

fn output(job: &Live) -> Vec<Value> {
    [job.documents(), job.reports()].concat()
}

/// A job that was stopped with three sessions open.
fn stopped() -> Live {
    let job = Live::watching(Sandbox::new());
    job.put("in/1", beats(1..=3, 0..4));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 12.0);
    service.stop();
    job
}

fn checkpoint_files(job: &Live, kind: &str) -> Vec<PathBuf> {
    let of_kind = |file: &PathBuf| file.file_name().unwrap().to_string_lossy().starts_with(kind);
    files(job.sandbox.path("checkpoints/default")).into_iter().filter(of_kind).collect()
}

#[test]
fn a_signal_saves_the_open_sessions_and_the_next_start_goes_on_with_them() {
    // No checkpoint is due, so all that is saved is saved for the signal.
    let job = Live::watching(Sandbox::new()).set("checkpointInterval", 3_600_000);
    job.put("in/1", [beats(1..=3, 0..4), beats([4], 1..3), beats([1], 0..1), "junk\n".into()].concat());
    let service = job.start(&["-Dparallelism=1"]);
    service.reaches("records_read_total", &[], 16.0);
    let outcome = service.stop();
    assert!(outcome.stdout.starts_with("stats stopped after") && outcome.stderr.contains("THE CLOCK IS FALSE"));
    let counts = |names: &[&str]| Value::from_iter(names.iter().map(|name| job.summary()[name].clone()));
    let names = ["status", "read", "accepted", "duplicates", "dead_letters", "held", "open_sessions"];
    assert_eq!(counts(&names), json!(["stopped", 16, 14, 1, 1, 0, 4]));
    assert_eq!((job.documents().len(), job.reports().len(), job.dead_letters().len()), (6, 0, 1));

    job.put("in/2", [beats(1..=3, 4..8), beats([4], 0..1)].concat());
    let service = job.start(&["-Dparallelism=2"]);
    service.reaches("records_total", &["accepted"], 13.0);
    job.skip(10 * MINUTE);
    service.reaches("session_reports_total", &[], 4.0);
    service.process.signal(libc::SIGINT);
    service.process.wait().succeeds();
    assert_eq!(counts(&names), json!(["stopped", 13, 13, 0, 0, 0, 0]));
    assert_like_backfill(&job, output(&job));
}

#[test]
fn a_drain_closes_every_session_and_a_second_one_adds_nothing() {
    let job = stopped();
    job.put("in/2", beats(3..=4, 0..6));
    let summary = job.drain();
    assert_eq!(json!([summary["status"], summary["reports"], summary["open_sessions"]]), json!(["done", 4, 0]));
    assert_eq!(job.drain()["read"], 0);
    assert_like_backfill(&job, output(&job));
}

#[test]
fn a_file_that_cannot_be_unpacked_is_a_dead_letter_even_if_it_comes_first() {
    let job = Live::watching(Sandbox::new());
    job.put("in/1.zip", b"PK\x03\x04 and so on");
    job.put("in/2", beats([1], 0..2));
    job.skip(MINUTE);
    assert_eq!(job.drain()["accepted"], 2);
    assert_eq!(Vec::from_iter(job.dead_letters().iter().map(|letter| &letter["reason"])), ["damaged_file"]);
}

#[test]
fn a_restart_goes_on_however_the_folder_is_spelled() {
    let job = stopped().set("sourceEndpoint", "file://./in/");
    job.put("in/2", beats([1], 4..6));
    assert_eq!(job.drain()["read"], 2);
    assert_like_backfill(&job, output(&job));
}

#[test]
fn with_everything_on_s3_another_machine_takes_over_from_a_killed_one() {
    let bucket = Bucket::fresh();
    let [first, second] = [(); 2].map(|()| {
        Live::watching(Sandbox::new().env("AWS_ENDPOINT_URL_S3", &servers::s3().url()))
            .set("sourceEndpoint", bucket.url("in"))
            .set("checkpointEndpoint", bucket.url("checkpoints"))
            .set("intervalStatsEndpoint", bucket.url("out/intervals"))
            .set("sessionStatsEndpoint", bucket.url("out/reports"))
            .set("deadLetterEndpoint", bucket.url("dead-letters"))
    });
    let parts = [beats(1..=3, 0..4), beats(1..=3, 4..8)];
    bucket.put("in/1", parts[0].clone());
    let service = first.start(&[]);
    service.until("documents", || !bucket.keys("out/intervals").is_empty());
    drop(service);

    assert!(second.run(&["state", "verify"]).succeeds().stdout.contains("newest, sound"));
    bucket.put("in/2", parts[1].clone());
    assert_eq!(second.drain()["read"], 12);
    second.put("in/all", parts.concat());
    assert_like_backfill(&second, bucket.keys("out/").iter().flat_map(|key| parse_lines(&bucket.get(key))));
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[test]
fn a_bootstrap_hands_running_sessions_to_the_stream_and_counts_the_overlap_once() {
    let kafka = Kafka::start();
    kafka.create("beats", 2);
    let job = Live::new(Sandbox::new(), kafka.endpoint("beats")).set("bootstrapEndpoint", "in");
    let send = |text: &str| {
        kafka.send("beats", (0..2).cycle().zip(text.lines()).map(|(it, line)| (it, job.now(), line.as_bytes())));
    };
    job.put("in/long-ago", beats([1], 0..4));
    job.skip(180 * MINUTE);
    send(&beats(2..=3, 2..6));
    job.put("in/lately", beats(2..=3, 0..4));
    assert!(job.run(&["check"]).succeeds().stdout.contains("in: 2 files"));

    let service = job.start(&[]);
    service.reaches("records_total", &["duplicate"], 4.0);
    service.reaches("records_total", &["accepted"], 16.0);
    service.stop();
    assert_eq!((job.summary()["open_sessions"].as_u64(), job.reports().len()), (Some(2), 1));

    send(&beats(2..=3, 6..8));
    assert_eq!(job.drain()["read"], 4, "the archive is replayed only once");
    job.put("in/the-rest", beats(2..=3, 4..8));
    assert_like_backfill(&job, output(&job));
}

#[test]
fn a_second_copy_takes_over_and_the_first_says_why_it_stops() {
    let job = Live::watching(Sandbox::new());
    job.put("in/1", beats(1..=3, 0..4));
    let first = job.start(&[]);
    first.until("documents", || !job.documents().is_empty());
    let second = job.start(&[]);
    job.put("in/2", beats(1..=3, 4..8));
    first.process.wait().fails(1, &["checkpoints/default", "another"]);
    second.reaches("records_read_total", &[], 12.0);
    second.stop();
    job.drain();
    assert_like_backfill(&job, output(&job));
}

#[test]
fn settings_that_do_not_fit_the_state_are_refused_and_harm_nothing() {
    let job = stopped();
    fs::create_dir(job.sandbox.path("other")).unwrap();
    for (key, value, was) in [
        ("intervalLength", "1,5", "1"),
        ("sourceEndpoint", "other", "in"),
        ("sessionStatsEndpoint", "", "out/reports"),
        ("intervalStatsEndpoint", "elsewhere", "out/intervals"),
        ("deadLetterEndpoint", "dummy://", "dead-letters"),
    ] {
        let setting = format!("-D{key}={value}");
        job.spawn(&["--drain", &setting]).wait().fails(2, &[key, was]);
        let checked = job.run(&["check", &setting]).fails(1, &["checkpointEndpoint"]);
        let words = [format!("{key} is `"), format!("were taken with `{was}`; set it back")];
        assert!(words.iter().all(|it| checked.stdout.contains(it)), "{}", checked.stdout);
    }
    assert!(job.run(&["check"]).succeeds().stdout.contains("resumes, with 3 open sessions"));
    let harmless = ["-DintervalLength=0", "-DsessionStatsEndpoint=file://./out/reports/", "-Dapp.session.timeout=1"];
    job.spawn(&[&["--drain"], &harmless[..]].concat()).wait().succeeds();
    assert_like_backfill(&job, output(&job));
}

#[test]
fn damaged_state_is_named_and_no_figure_comes_of_it() {
    let job = stopped();
    let (written, parts) = (output(&job), checkpoint_files(&job, "state-"));
    let sound: Vec<_> = parts.iter().map(|part| fs::read(part).unwrap()).collect();
    for (part, bytes) in parts.iter().zip(&sound) {
        fs::write(part, [&bytes[..bytes.len() - 1], &[!bytes[bytes.len() - 1]]].concat()).unwrap();
    }
    let words = ["checkpoints/default/all/state-", "damaged"];
    assert!(job.run(&["state", "verify"]).fails(1, &words).stdout.contains("DAMAGED"));
    job.spawn(&["--drain"]).wait().fails(1, &words);
    assert_eq!(output(&job), written);

    parts.iter().zip(sound).for_each(|(part, bytes)| fs::write(part, bytes).unwrap());
    job.drain();
    assert_like_backfill(&job, output(&job));
}

#[test]
fn a_damaged_checkpoint_whose_output_may_be_out_is_not_passed_over() {
    let job = Live::watching(Sandbox::new()).set("checkpointInterval", 3_600_000);
    job.put("in/1", beats(1..=3, 0..4));
    job.drain();
    let newest = checkpoint_files(&job, "checkpoint-").pop().unwrap();
    fs::write(&newest, "").unwrap();
    let name = newest.file_name().unwrap().to_str().unwrap();
    job.run(&["state", "list"]).fails(1, &[name, "damaged"]);
    assert!(job.run(&["check"]).fails(1, &["checkpointEndpoint"]).stdout.contains(name));
    job.spawn(&["--drain"]).wait().fails(1, &[name, "damaged"]);
    assert_like_backfill(&job, output(&job));
}

#[test]
fn state_lists_checkpoints_and_shows_a_session_without_changing_anything() {
    let job = stopped();
    let before = files(job.sandbox.path("checkpoints"));
    let listed = job.sandbox.run(&["state", "list"]).succeeds().stdout;
    let newest: Vec<_> = listed.lines().find(|line| line.ends_with("newest")).unwrap().split_whitespace().collect();
    assert_eq!((newest[0], newest[4], newest[5]), ("all", "3", "3"), "{listed}");
    assert!(listed.lines().any(|line| line.split_whitespace().eq(["intervalLength", "1"])), "{listed}");

    let shown = parse_lines(job.run(&["state", "show", "2@viewer"]).succeeds().stdout.as_bytes()).remove(0);
    let numbers = shown["session"]["heartbeats"].as_array().unwrap().iter().map(|beat| beat["hbseq"].clone());
    assert_eq!(json!([shown["key"], Value::from_iter(numbers)]), json!(["2@viewer", [0, 1, 2, 3]]));
    assert!(shown["timer"].as_i64() > shown["session"]["last_arrival"].as_i64(), "{shown}");
    job.run(&["state", "show", "9@viewer"]).fails(1, &["no session 9@viewer"]);
    job.run(&["state", "list", "-DcheckpointEndpoint=nowhere"]).fails(1, &["nowhere has no checkpoints"]);
    assert_eq!(files(job.sandbox.path("checkpoints")), before);
}

#[test]
fn a_late_heartbeat_is_a_dead_letter_that_a_later_run_can_take_in() {
    let job = stopped();
    job.skip(10 * MINUTE);
    let service = job.start(&[]);
    service.until("the sessions to close", || (job.reports().len(), job.documents().len()) == (3, 9));
    let written = output(&job);
    job.put("in/2", beats([1], 0..2));
    service.reaches("dead_letters_total", &["late"], 2.0);
    service.stop();
    assert_eq!(output(&job), written);

    let again = Live::watching(Sandbox::new()).set("sourceEndpoint", job.sandbox.path("dead-letters").display());
    assert_eq!(again.drain()["accepted"], 2);
    again.put("in/late", beats([1], 0..2));
    assert_like_backfill(&again, output(&again));
}

#[test]
fn checkpoints_go_by_the_group_whose_name_stays_one_folder() {
    let job = Live::watching(Sandbox::new());
    job.sandbox.write("app.json", r#"[{"PropertyGroupId": "../Live 1", "PropertyMap": {"parallelism": 1}}]"#);
    job.spawn(&["--drain", "-f", "app.json"]).wait().succeeds();
    assert!(job.sandbox.path("checkpoints/%2E%2E%2FLive%201/all").is_dir());
    job.sandbox.run(&["state", "verify", "-f", "app.json"]).succeeds();
}

#[test]
fn a_job_may_not_read_what_it_writes() {
    let job = Live::watching(Sandbox::new());
    for (settings, words) in [
        (&["-DcheckpointEndpoint=in/state"][..], ["checkpointEndpoint", "inside the source"]),
        (&["-DappControlEndpoint=out"], ["intervalStatsEndpoint", "inside `appControlEndpoint`"]),
        (&["-DsourceEndpoint=sqs://a", "-DbootstrapEndpoint=out"], ["intervalStatsEndpoint", "`bootstrapEndpoint`"]),
        (&["-DsourceEndpoint=kinesis://a", "-DdeadLetterEndpoint=kinesis://a"], ["deadLetterEndpoint", "the source"]),
    ] {
        job.spawn(settings).wait().fails(2, &words);
    }
}
