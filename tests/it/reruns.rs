//! Output belongs to its data: what reruns, overlapping runs and live jobs leave in one folder.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::aws::Bucket;
use crate::support::job::{Results, SESSION_START, is_draft, json_lines, leftovers};
use crate::support::live::{Live, settled};
use crate::support::{Outcome, Sandbox, eventually, files, parse_lines, records, repository, servers, words};

const DAY: i64 = 86_400_000;
const NO_FILES: [PathBuf; 0] = [];

/// These heartbeats, 40 s apart, of each session. The sessions start on a day of February 2020, and end with number 3.
fn heartbeats(day: i64, sessions: Range<i64>, numbers: Range<i64>) -> String {
    let heartbeat = |sid: i64, hbseq: i64| {
        let (sst, st) = (SESSION_START + (day - 24) * DAY + sid * 100, hbseq * 40_000);
        let events = if hbseq == 3 { json!([{"seq": 0, "st": st, "t": "CwsSessionEndEvent"}]) } else { json!([]) };
        json!({"sid": day * 1000 + sid, "vid": "v", "hbseq": hbseq, "sst": sst, "st": st, "ps": 1, "sevs": events})
    };
    json_lines(sessions.flat_map(|sid| numbers.clone().map(move |hbseq| heartbeat(sid, hbseq))))
}

/// A folder of output on the disk or in S3, and an archive with 50 sessions on each of the 24th and the 25th.
struct Site {
    sandbox: Sandbox,
    bucket: Option<Bucket>,
}

impl Site {
    fn on_disk() -> Self {
        let sandbox = Sandbox::new();
        for day in [24, 25] {
            sandbox.write(&format!("archive/year=2020/month=02/day={day}/a"), heartbeats(day, 0..50, 0..4));
        }
        Self { sandbox, bucket: None }
    }

    fn both() -> [Self; 2] {
        let sandbox = Self::on_disk().sandbox.env("AWS_ENDPOINT_URL_S3", &servers::s3().url());
        [Self::on_disk(), Self { sandbox, bucket: Some(Bucket::fresh()) }]
    }

    /// A command line. `OUT` stands for the folder of output.
    fn line(&self, command: &str, more: &str) -> String {
        let out = self.bucket.as_ref().map_or("out".into(), |bucket| bucket.url("out"));
        let sinks = match command {
            "sort" => "-DtargetEndpoint=OUT/sorted",
            _ => "-DintervalLength=1 -DintervalStatsEndpoint=OUT/intervals -DsessionStatsEndpoint=OUT/reports",
        };
        format!("{command} -DsourceEndpoint=archive -DdeadLetterEndpoint=OUT/dead {sinks} {more}").replace("OUT", &out)
    }

    fn run(&self, command: &str, more: &str) -> Outcome {
        self.sandbox.run(&words(&self.line(command, more)))
    }

    /// The records of a reader that opens every file, hidden or not.
    fn records(&self, folder: &str) -> Vec<Value> {
        let contents: Vec<_> = match &self.bucket {
            Some(bucket) => bucket.keys(&format!("out/{folder}/")).iter().map(|key| bucket.get(key)).collect(),
            None => files(self.sandbox.path("out").join(folder)).iter().map(|file| fs::read(file).unwrap()).collect(),
        };
        contents.iter().flat_map(|bytes| parse_lines(bytes)).collect()
    }

    /// Asserts this many whole sessions, each once, and that nothing unfinished is left.
    #[track_caller]
    fn assert_sessions(&self, count: usize) {
        let (reports, documents) = (self.records("reports"), self.records("intervals"));
        assert_eq!((reports.len(), documents.len()), (count, count * 3));
        assert_eq!(settled(reports.into_iter().chain(documents)).0.len(), count * 4);
        match &self.bucket {
            Some(bucket) => {
                assert_eq!(bucket.open_uploads(), [""; 0]);
                assert!(!bucket.keys("").iter().any(|key| key.contains("_lock")));
            }
            None => assert_eq!(leftovers(self.sandbox.path("out")), NO_FILES),
        }
    }
}

fn dates(first: i64, last: i64) -> String {
    format!("-DstartDate=2020-02-{first} -DendDate=2020-02-{last}")
}

#[test]
fn days_that_pass_through_one_sorted_folder_add_up() {
    for site in Site::both() {
        for day in [24, 25, 25] {
            site.run("sort", &dates(day, day)).succeeds();
            site.run("stats", "-DsourceEndpoint=OUT/sorted").succeeds();
        }
        site.assert_sessions(100);
    }
}

#[test]
fn dead_letters_stay_with_their_day() {
    let site = Site::on_disk();
    for (day, junk) in [(24, "first"), (25, "second"), (25, "second")] {
        site.sandbox.write("inbox/a", heartbeats(day, 0..5, 0..4) + junk);
        site.run("backfill", "-DsourceEndpoint=inbox").succeeds();
    }
    site.assert_sessions(10);
    assert_eq!(
        site.records("dead").iter().map(|it| it["raw"].as_str().unwrap()).collect::<Vec<_>>(),
        ["first", "second"]
    );
}

#[test]
fn backfills_whose_dates_overlap_leave_each_session_once() {
    for site in Site::both() {
        for dates in [dates(24, 25), dates(25, 25), String::new(), dates(24, 24)] {
            site.run("backfill", &dates).succeeds();
            site.assert_sessions(100);
        }
    }
}

#[test]
fn a_rerun_with_other_ids_or_fewer_sessions_replaces_its_days() {
    let site = Site::on_disk();
    site.run("backfill", &dates(24, 25)).succeeds();
    site.sandbox.write("archive/year=2020/month=02/day=25/a", heartbeats(25, 0..20, 0..4));
    site.run("backfill", &format!("{} -Dredact=vid:hash -Dredact.key={}", dates(25, 25), "k".repeat(32))).succeeds();
    site.assert_sessions(70);
    assert_eq!(site.records("reports").iter().filter(|report| report["viewerId"] == "v").count(), 50);
}

#[test]
fn a_rerun_without_an_interval_length_removes_its_documents() {
    let site = Site::on_disk();
    let long = || site.records("intervals").iter().filter(|document| document["intervalLength"] == 5).count();
    site.run("backfill", &format!("{} -DintervalLength=1,5", dates(24, 25))).succeeds();
    assert_eq!(long(), 100);
    site.run("backfill", &dates(25, 25)).succeeds();
    assert_eq!(long(), 50);
    site.run("backfill", &dates(24, 25)).succeeds();
    site.assert_sessions(100);
}

#[test]
fn equal_runs_that_start_together_take_turns() {
    for site in Site::both() {
        for command in ["backfill", "sort"] {
            let line = site.line(command, "");
            for run in [(); 3].map(|()| site.sandbox.spawn(&words(&line))) {
                run.wait().succeeds();
            }
        }
        site.assert_sessions(100);
        assert_eq!(site.records("sorted").iter().filter(|record| record["sid"].is_i64()).count(), 400);
    }
}

#[test]
fn runs_for_other_dates_may_commit_together() {
    for site in Site::both() {
        let lines = [dates(24, 24), dates(25, 25), dates(24, 25)].map(|dates| site.line("backfill", &dates));
        for run in lines.map(|line| site.sandbox.spawn(&words(&line))) {
            run.wait().succeeds();
        }
        site.assert_sessions(100);
    }
}

#[test]
fn a_rerun_on_empty_or_unusable_input_fails_and_replaces_nothing() {
    let site = Site::on_disk();
    let run = |command| site.run(command, "-DsourceEndpoint=inbox");
    site.sandbox.write("inbox/a", heartbeats(24, 0..5, 0..4));
    run("sort").succeeds();
    run("backfill").succeeds();
    let sorted = site.records("sorted");
    for (text, cause, letters) in [("", "hold no records", 0), ("junk\n", "every record is a dead letter", 1)] {
        site.sandbox.write("inbox/a", text);
        for command in ["sort", "stats", "backfill"] {
            run(command).fails(1, &["no heartbeat was usable", cause]);
        }
        site.assert_sessions(5);
        assert_eq!((site.records("sorted"), site.records("dead").len()), (sorted.clone(), letters));
    }
}

/// Sessions 1 and 2 of each day, as release 7887262 left them after backfills of both days and of the 25th.
#[test]
fn the_repeats_that_the_first_release_left_are_removed() {
    let site = Site::on_disk();
    let fixture = repository("tests/fixtures/output-v1");
    for file in files(&fixture) {
        let name = file.strip_prefix(&fixture).unwrap().display();
        site.sandbox.write(&format!("out/{name}"), fs::read(&file).unwrap());
    }
    assert_eq!(site.records("reports").len(), 6);
    site.run("backfill", &dates(24, 24)).succeeds();
    site.assert_sessions(52);
}

/// Backfills what is in `source` into the live job's folders.
fn backfill_into(job: &Live, source: &str, folder: &str) -> Results {
    let sinks = format!("-DintervalStatsEndpoint={folder}/intervals -DsessionStatsEndpoint={folder}/reports");
    job.sandbox.run(&words(&format!("backfill -DsourceEndpoint={source} -DintervalLength=1 {sinks}"))).succeeds();
    settled(records(job.sandbox.path(folder)))
}

#[test]
fn a_backfill_into_the_folders_of_a_live_job_leaves_each_report_once() {
    let job = Live::watching(Sandbox::new());
    job.put("in/1", heartbeats(24, 0..20, 0..4));
    job.drain();
    let expected = backfill_into(&job, "in", "expected");
    // The archive lacks some sessions, and the ends of others.
    job.put("archive/1", heartbeats(24, 0..10, 0..4) + &heartbeats(24, 10..15, 0..2));
    backfill_into(&job, "archive", "out").assert_equal(&expected, "behind");
    backfill_into(&job, "in", "out");
    Results::read(&job.sandbox.path("out")).assert_equal(&expected, "whole");
}

#[test]
fn a_partial_view_stays_until_a_run_has_read_the_whole_session() {
    let site = Site::on_disk();
    let partial = || site.records("reports").iter().filter(|report| report["partial"] == 1).count();
    for numbers in [0..2, 2..4] {
        site.sandbox.write("inbox/a", heartbeats(24, 0..50, numbers));
        site.run("backfill", "-DsourceEndpoint=inbox").succeeds();
    }
    assert_eq!((site.records("reports").len(), partial()), (100, 50));
    site.run("backfill", &dates(24, 24)).succeeds();
    site.assert_sessions(50);
    site.run("backfill", "-DsourceEndpoint=inbox").succeeds();
    site.assert_sessions(50);
}

#[test]
fn a_live_job_replaces_the_sessions_that_a_backfill_has_cut_short() {
    let job = Live::watching(Sandbox::new());
    job.put("in/1", heartbeats(24, 0..20, 0..2));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 40.0);
    service.until("documents", || !job.documents().is_empty());
    backfill_into(&job, "in", "out");
    job.put("in/2", heartbeats(24, 0..20, 2..4));
    service.stop();
    job.drain();
    settled(records(job.sandbox.path("out"))).assert_equal(&backfill_into(&job, "in", "expected"), "live");
}

#[test]
fn a_live_job_whose_draft_is_deleted_fails_and_then_writes_its_records_again() {
    let job = Live::watching(Sandbox::new()).set("checkpointInterval", 3_600_000);
    job.put("in/1", heartbeats(24, 0..20, 0..4) + &"junk\n".repeat(5000));
    let service = job.start(&[]);
    let draft = eventually("a draft", || files(job.sandbox.path("dead-letters")).into_iter().find(|it| is_draft(it)));
    fs::remove_file(draft).unwrap();
    service.process.signal(libc::SIGTERM);
    service.process.wait().fails(1, &["it was removed"]);
    job.drain();
    assert_eq!((job.reports().len(), job.dead_letters().len()), (20, 5000));
}

#[test]
fn a_restart_removes_the_temporary_files_of_a_killed_checkpoint() {
    let job = Live::watching(Sandbox::new());
    job.drain();
    for name in [".aB3xYz", ".checkpoint-000000000009.aB3xYz.unfinished"] {
        job.sandbox.write(&format!("checkpoints/default/all/{name}"), "half");
    }
    job.drain();
    assert_eq!(leftovers(job.sandbox.path("checkpoints")), NO_FILES);
}
