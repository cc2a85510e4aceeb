//! A live job whose output is on a real file system that fills up.

use systole_testkit::SmallDisk;

use crate::streams::{assert_like_backfill, beats};
use crate::support::job::{Job, folder_of, is_finished, json_lines};
use crate::support::live::{Live, Service};
use crate::support::{Sandbox, files, records, sessions};

const DISK_BYTES: usize = 8 << 20;

/// Their dead letters take several pages.
const JUNK_LINES: usize = 200;

fn job_on(disk: &SmallDisk) -> Live {
    Live::watching(Sandbox::new())
        .set("intervalStatsEndpoint", disk.path("out/intervals").display())
        .set("sessionStatsEndpoint", disk.path("out/reports").display())
        .set("deadLetterEndpoint", disk.path("dead-letters").display())
}

fn junk() -> String {
    (0..JUNK_LINES).map(|number| format!("junk {number}\n")).collect()
}

/// Waits until the job says that `folder` has no room.
#[track_caller]
fn await_hold(service: &Service, disk: &SmallDisk, folder: &str) {
    let warning = format!("until there is room: cannot write {}", disk.path(folder).display());
    let is_warning = |line: &str| line.contains(&warning) && line.contains("No space left on device");
    service.until("the warning", || service.process.stderr().lines().any(is_warning));
    assert_eq!([service.get("/healthz").0, service.get("/readyz").0], [200, 503]);
}

#[track_caller]
fn assert_complete(disk: &SmallDisk) {
    assert_like_backfill(records(disk.path("out")), 0..6);
    assert_eq!(records(disk.path("dead-letters")).len(), JUNK_LINES);
    assert_eq!(files(disk.path("")).into_iter().find(|file| !is_finished(file)), None);
}

#[test]
fn the_job_is_held_until_there_is_room() {
    let Some(disk) = SmallDisk::new(DISK_BYTES) else { return };
    let job = job_on(&disk);
    let service = job.start(&[]);
    // With a page to spare, the write is cut off in the middle.
    for (folder, input, spare) in [("out/intervals", json_lines(beats(0..3)), 0), ("dead-letters", junk(), 4096)] {
        disk.fill(spare);
        job.put(&format!("in/{spare}"), input);
        await_hold(&service, &disk, folder);
        let checkpoints = service.metric("checkpoints_total", &[]).unwrap();
        disk.free();
        service.reaches("checkpoints_total", &[], checkpoints + 2.0);
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
    }
    job.put("in/last", json_lines(beats(3..6)));
    assert!(service.stop().stderr.contains("takes records again"));
    job.drain();
    assert_complete(&disk);
}

#[test]
fn a_stop_while_it_is_held_fails_and_loses_nothing() {
    let Some(disk) = SmallDisk::new(DISK_BYTES) else { return };
    let job = job_on(&disk);
    disk.fill(0);
    let service = job.start(&[]);
    job.put("in/1", json_lines(beats(0..6)) + &junk());
    service.until("the job to be held", || service.get("/readyz").0 == 503);
    service.process.signal(libc::SIGTERM);
    service.process.wait().fails(1, &["stopped while the sink", "No space left on device"]);
    disk.free();
    job.drain();
    assert_complete(&disk);
}

#[test]
fn a_bounded_run_fails() {
    let Some(disk) = SmallDisk::new(DISK_BYTES) else { return };
    disk.fill(16 << 10);
    let source = folder_of([("beats", sessions(1000, |_| None))]);
    let job = Job::backfill(source.path()).set("intervalStatsEndpoint", disk.path("out").display());
    let output = job.command().output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{log}");
    assert!(log.contains(&*disk.path("out").to_string_lossy()) && log.contains("No space left on device"), "{log}");
    assert_eq!(files(disk.path("out")).len(), 0);
}
