//! Odd and broken input, and runs that fail or are stopped, on local files.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Output, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::support::job::{Job, folder_of, gzip, heartbeat, is_draft, is_finished, json_lines, leftovers, lines};

const NO_FILES: [PathBuf; 0] = [];

fn sessions(sids: impl IntoIterator<Item = i64>) -> Vec<String> {
    sids.into_iter().map(|sid| heartbeat(sid, 0, sid).to_string()).collect()
}

/// Each of the three commands, on one source.
fn all_jobs(source: &impl AsRef<Path>) -> [Job; 3] {
    [Job::sort(source, 4), Job::stats(source), Job::backfill(source)]
}

/// Input that spills under the smallest budget, and that keeps a run writing for a good while.
fn large_source() -> TempDir {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut record = |sid, hbseq| {
        let mut record = heartbeat(sid, hbseq, hbseq * 200_000);
        record["unknown"] = format!("{:0800}", rng.u128(..)).into();
        record
    };
    folder_of((0..10).map(|hbseq| (hbseq.to_string(), json_lines((0..1200).map(|sid| record(sid, hbseq))) + "junk\n")))
}

/// Checks that a run failed, named each of `causes`, and left nothing behind.
#[track_caller]
fn assert_failed_cleanly(job: &Job, output: &Output, causes: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{message}");
    assert!(causes.iter().all(|cause| message.contains(cause)), "{causes:?} are not all in: {message}");
    assert_eq!(job.written(), NO_FILES);
    assert_ne!(job.summary()["status"], "done");
}

/// Starts a job, and sends it `signal` once it has begun to write its results.
fn signal_while_writing(job: &Job, signal: i32) -> Output {
    let mut child: Child = job.command().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let dead_letters = job.path("out/dead-letters");
    while !job.written().iter().any(|file| is_draft(file) && !file.starts_with(&dead_letters)) {
        assert_eq!(child.try_wait().unwrap(), None, "the run ended before it could be stopped");
        std::thread::sleep(Duration::from_millis(1));
    }
    // SAFETY: `kill` touches no memory, and the child has not been waited for, so the id is still its own.
    assert_eq!(unsafe { libc::kill(child.id() as i32, signal) }, 0);
    child.wait_with_output().unwrap()
}

fn run_with_files_up_to(job: &Job, bytes: u64) -> Output {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    let mut command = job.command();
    // SAFETY: `setrlimit` is safe to call between fork and exec, and `limit` outlives the call.
    let set_limit = move || match unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    };
    // SAFETY: the closure neither allocates nor takes a lock.
    unsafe { command.pre_exec(set_limit) }.output().unwrap()
}

#[test]
fn joined_objects_are_all_read_though_one_holds_braces_in_a_string() {
    let mut records = sessions(1..=3);
    records[1] = records[1].replacen('{', r#"{"an":"a}{\"sid\":9}{\\","#, 1);
    let source = folder_of([("joined", records.concat())]);
    assert_eq!(lines(&Job::sort(&source, 1).run().sorted()), records);
    let results = Job::backfill(&source).run().results();
    assert_eq!(results.reports().len(), 3);
    assert_eq!(results.reports()[1]["asset"], r#"a}{"sid":9}{\"#);
}

#[test]
fn gzip_is_known_by_its_bytes_and_every_member_is_read() {
    let many_members = json_lines(sessions(1..=50)).as_bytes().chunks(37).flat_map(gzip).collect();
    let source = folder_of([
        ("many-members.gz", many_members),
        ("no-suffix", gzip(json_lines(sessions(51..=60)))),
        ("plain.gz", json_lines(sessions(61..=70)).into_bytes()),
        ("empty.gz", gzip("")),
        ("nothing", Vec::new()),
    ]);
    assert_eq!(lines(&Job::sort(&source, 1).run().sorted()), sessions(1..=70));
}

#[test]
fn a_gzip_file_cut_short_fails_the_run_and_is_named() {
    let whole = gzip(json_lines(sessions(1..=500)));
    for kept in [5, whole.len() / 2, whole.len() - 1] {
        let source = folder_of([("a.gz", &whole[..]), ("cut.gz", &whole[..kept]), ("junk", b"junk")]);
        for job in all_jobs(&source) {
            assert_failed_cleanly(&job, &job.command().output().unwrap(), &["cut.gz", "cut short"]);
        }
    }
}

#[test]
fn a_failed_rerun_leaves_the_earlier_output_as_it_was() {
    let source = folder_of([("a", json_lines(sessions(1..=20)))]);
    let jobs = all_jobs(&source).map(Job::run);
    fs::write(source.path().join("b.gz"), &gzip(json_lines(sessions(21..=40)))[..30]).unwrap();
    for job in jobs {
        let before = (job.written(), lines(&job.path("out")));
        assert_eq!(job.command().output().unwrap().status.code(), Some(1));
        assert_eq!((job.written(), lines(&job.path("out"))), before);
    }
}

#[test]
fn a_bad_record_is_a_dead_letter_and_its_neighbours_are_kept() {
    let over_long = format!(r#"{{"sid":5,"vid":"v","sst":1,"an":"{}"}}"#, "x".repeat(3 << 20));
    let [before, after] = &sessions([1, 2])[..] else { unreachable!() };
    for (bad, separator, reason) in [
        (r#"{"sid":5,"vid":"v","sst"#, "\n", "not_json"),
        ("502 Bad Gateway", "\r\n", "not_json"),
        (r#"{"sid":5,"vid"="v"}"#, "", "not_json"),
        (r#"{"sid":5,"sst":1}"#, "", "missing_field"),
        (r#"{"sid":"five","vid":"v","sst":1}"#, "\n", "wrong_type"),
        (&over_long, "\n", "too_long"),
        (&over_long, "", "too_long"),
    ] {
        let source = folder_of([("mixed.gz", gzip([before, bad, after].join(separator)))]);
        for job in all_jobs(&source).map(Job::run) {
            assert_eq!((job.count("read"), job.count("accepted")), (3, 2), "{reason}");
            let letter = &job.dead_letters()[0];
            assert_eq!(letter["reason"], reason, "{}", letter["detail"]);
            let origin = format!("{}/mixed.gz byte {}", source.path().display(), before.len() + separator.len());
            assert_eq!(letter["origin"], origin);
            assert!(letter["raw"] == bad[..bad.len().min(1 << 20)], "{reason}: other bytes were kept");
        }
    }
}

#[test]
fn no_input_in_the_date_range_fails_the_run() {
    let source = folder_of([("year=2020/month=02/day=24/a", json_lines(sessions([1])))]);
    for job in [Job::sort(&source, 2), Job::backfill(&source)] {
        let job = job.set("startDate", "2021-02-24").set("endDate", "2021-02-25");
        assert_failed_cleanly(&job, &job.command().output().unwrap(), &["no input", "year=2021/month=02/day=24"]);
    }
}

#[test]
fn files_that_hold_no_session_of_the_date_range_fail_the_run() {
    let source = folder_of([("year=2020/month=02/day=24/a", json_lines(sessions([1])))]);
    for job in [Job::sort(&source, 2), Job::backfill(&source)] {
        let job = job.set("startDate", "2020-02-24:11").set("endDate", "2020-02-24");
        assert_failed_cleanly(&job, &job.command().output().unwrap(), &["no input", "outside"]);
    }
}

#[test]
fn a_full_spill_disk_fails_the_run() {
    let source = large_source();
    for job in all_jobs(&source) {
        let job = job.set("memory.limit.mb", 8);
        assert_failed_cleanly(&job, &run_with_files_up_to(&job, 64 << 10), &["out/spill", "File too large"]);
    }
}

#[test]
fn a_full_output_disk_fails_the_run() {
    let source = large_source();
    for job in all_jobs(&source) {
        assert_failed_cleanly(&job, &run_with_files_up_to(&job, 16 << 10), &["cannot write out/", "File too large"]);
    }
}

#[test]
fn ctrl_c_and_sigterm_stop_the_run() {
    let source = large_source();
    for (job, signal) in all_jobs(&source).into_iter().zip([libc::SIGINT, libc::SIGTERM, libc::SIGINT]) {
        let job = job.set("memory.limit.mb", 8);
        assert_failed_cleanly(&job, &signal_while_writing(&job, signal), &["interrupted"]);
        assert!(job.count("spilled_bytes") > 0);
    }
}

#[test]
fn a_rerun_after_kill_9_gives_the_output_of_one_clean_run() {
    let source = large_source();
    let kill_and_rerun = |job: Job| {
        let job = job.set("memory.limit.mb", 8);
        assert_eq!(signal_while_writing(&job, libc::SIGKILL).status.code(), None);
        assert!(!job.written().iter().any(|file| is_finished(file)), "{:?}", job.written());
        let job = job.run();
        assert_eq!(leftovers(job.path("out")), NO_FILES);
        job
    };
    let clean = Job::backfill(&source).run();
    kill_and_rerun(Job::backfill(&source)).results().assert_equal(&clean.results(), "rerun");
    let clean = Job::sort(&source, 4).run();
    assert!(lines(&kill_and_rerun(Job::sort(&source, 4)).sorted()) == lines(&clean.sorted()));
}

#[test]
fn a_rerun_replaces_the_output_of_a_finished_run() {
    let source = folder_of([("a", json_lines(sessions(1..=200)) + "junk")]);
    let job = Job::backfill(&source).set("parallelism", 4).run();
    fs::write(source.path().join("a"), json_lines(sessions(1..=3))).unwrap();
    let job = job.set("parallelism", 1).run();
    assert_eq!((job.results().reports().len(), job.dead_letters().len()), (3, 0));
}

#[test]
fn dead_letters_are_a_source_once_their_cause_is_mended() {
    let session = [0, 1, 2].map(|hbseq| heartbeat(1, hbseq, hbseq * 20_000));
    let mut recent = heartbeat(2, 0, 0);
    recent["sst"] = jiff::Timestamp::now().as_millisecond().into();
    let source = folder_of([("a", [json_lines(session.iter().chain([&recent])).as_bytes(), b"\xff junk"].concat())]);
    let first = Job::backfill(&source).set("timetraveller.tolerance.hours", 1).run();
    assert_eq!((first.count("accepted"), first.count("dead_letters")), (1, 4));

    let second = Job::backfill(first.path("out/dead-letters")).run();
    let whole = folder_of([("a", json_lines(&session))]);
    second.results().assert_equal(&Job::backfill(&whole).run().results(), "replayed");
    assert_eq!(second.count("dead_letters"), 1);
    assert_eq!(second.dead_letters()[0]["raw_base64"], "/yBqdW5r");
}
