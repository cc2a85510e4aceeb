//! Watched folders under default settings: whatever writers and operators do, the results equal a backfill's.

mod faults;
mod files;
mod time;

use std::fs;
use std::ops::Range;

use serde_json::Value;

use crate::support::Sandbox;
use crate::support::job::{Job, SESSION_START, json_lines};
use crate::support::live::{Live, MINUTE, Service, settled};

const HOUR: i64 = 60 * MINUTE;

/// Has a job watch its source, with the default delay.
fn watch(job: Live) -> Live {
    fs::create_dir_all(job.sandbox.path("in")).unwrap();
    job.set("source.watch", true).set("source.watch.interval.millis", 20)
}

fn stats() -> Live {
    watch(Live::new(Sandbox::new(), "in"))
}

/// One heartbeat a minute from each of these sessions, in order of time. Fixtures hold checksums of this text.
fn minutes(sessions: Range<i64>, minutes: Range<i64>) -> String {
    let heartbeat = |sid: i64, minute: i64| {
        let st = 1000 + minute * MINUTE;
        format!(r#"{{"sid":{sid},"vid":"viewer","hbseq":{minute},"sst":{SESSION_START},"st":{st},"ps":1,"br":2000}}"#)
    };
    json_lines(minutes.flat_map(|minute| sessions.clone().map(move |sid| heartbeat(sid, minute))))
}

/// Moves the clock on, and waits until the job has listed its folder and published what comes of that.
#[track_caller]
fn pass(job: &Live, service: &Service, millis: i64) {
    job.skip(millis);
    await_checkpoints(service);
    service.until("a listing", || service.metric("lag_seconds", &[]).is_some_and(|lag| lag < 30.0));
    await_checkpoints(service);
}

fn await_checkpoints(service: &Service) {
    service.reaches("checkpoints_total", &[], service.metric("checkpoints_total", &[]).unwrap_or(0.0) + 3.0);
}

/// The job's output is that of a backfill over `records`.
#[track_caller]
fn assert_like_backfill_of(job: &Live, records: &str) {
    job.put("all/records", records);
    let written = settled([job.documents(), job.reports()].concat());
    written.assert_equal(&Job::backfill(job.sandbox.path("all")).run().results(), "watched");
}

/// The same, with no dead letter.
#[track_caller]
fn assert_complete(job: &Live, records: &str) {
    assert_eq!(job.dead_letters(), Vec::<Value>::new());
    assert_like_backfill_of(job, records);
}
