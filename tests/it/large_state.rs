//! A live job whose sessions are far beyond its memory.

use std::path::Path;

use serde_json::Value;
use systole_testkit::SmallDisk;

use crate::streams::output;
use crate::support::Sandbox;
use crate::support::job::{Job, folder_of, heartbeat, json_lines};
use crate::support::live::{Live, settled};

const SESSIONS: i64 = 12_000;

/// One heartbeat of every session, with a label that makes the sessions take over 12 MB.
fn round(hbseq: i64) -> String {
    let with_label = |sid: i64| {
        let mut beat = heartbeat(sid, hbseq, 1000 + hbseq * 20_000);
        beat["unused"] = Value::from(format!("{sid:01000}"));
        beat
    };
    json_lines((1..=SESSIONS).map(with_label))
}

fn job(spill_dir: &Path) -> Live {
    Live::watching(Sandbox::new()).set("memory.limit.mb", 8).set("spill.dir", spill_dir.display())
}

#[track_caller]
fn assert_like_backfill(job: &Live, rounds: i64) {
    let archive = folder_of((0..rounds).map(|hbseq| (hbseq.to_string(), round(hbseq))));
    settled(output(job)).assert_equal(&Job::backfill(archive.path()).run().results(), "the stream");
}

#[test]
fn sessions_go_to_the_disk_and_a_restart_needs_only_the_checkpoints() {
    let spill_dir = tempfile::tempdir().unwrap();
    let folders = || std::fs::read_dir(spill_dir.path()).unwrap().count();
    let job = job(spill_dir.path());
    let service = job.start(&[]);
    job.put("in/0", round(0));
    service.reaches("open_sessions", &[], SESSIONS as f64);
    service.reaches("state_disk_bytes", &[], 8e6);
    assert!(
        service.metric("keys_on_disk", &[]) > Some(1000.0) && service.metric("state_memory_bytes", &[]) < Some(4e6)
    );
    service.reaches("checkpoints_total", &[], service.metric("checkpoints_total", &[]).unwrap() + 2.0);
    service.process.signal(libc::SIGKILL);
    service.process.wait();
    assert_eq!(folders(), 1);

    job.put("in/1", round(1));
    assert_eq!(job.drain()["accepted"], SESSIONS);
    assert_eq!(folders(), 0);
    assert_like_backfill(&job, 2);
}

#[test]
fn a_full_disk_holds_the_job_until_there_is_room() {
    let Some(disk) = SmallDisk::new(200 << 20) else { return };
    let job = job(&disk.path("spill"));
    let service = job.start(&[]);
    // The first time nothing can be written. The second time a table is cut off in the middle.
    for (hbseq, spare) in [(0, 0), (1, 100 << 10)] {
        disk.fill(spare);
        job.put(&format!("in/{hbseq}"), round(hbseq));
        service.until("the job to be held", || service.get("/readyz").1.contains("the disk for state is full"));
        disk.free();
        service.reaches("records_total", &["accepted"], ((hbseq + 1) * SESSIONS) as f64);
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
    }
    let warning = format!("cannot spill to {}: No space left on device", disk.path("spill").display());
    assert!(service.stop().stderr.contains(&warning));
    job.drain();
    assert_like_backfill(&job, 2);
}
