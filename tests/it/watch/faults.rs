//! A folder that is gone, and files that cannot be read.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;
use crate::support::aws::{Bucket, s3_error};
use crate::support::servers;
use crate::support::stub::Stub;

/// An S3 that answers with this error to reads of the keys that hold `word`, for as long as the flag is set.
fn refusing(word: &'static str, status: u16, code: &'static str) -> (Stub, Arc<AtomicBool>) {
    let (port, refuses) = (servers::s3().port, Arc::new(AtomicBool::new(true)));
    let flag = refuses.clone();
    let proxy = Stub::start(move |request| {
        let is_refused = refuses.load(SeqCst) && request.target.contains(word);
        if is_refused { s3_error(status, code) } else { request.forward(port) }
    });
    (proxy, flag)
}

fn stats_on(bucket: &Bucket, s3: &Stub) -> Live {
    watch(Live::new(Sandbox::new().env("AWS_ENDPOINT_URL", &s3.url()), bucket.url("in")))
}

#[track_caller]
fn await_outage(service: &Service) {
    service.until("an outage", || service.get("/readyz").1.contains("is failing"));
}

/// Lets hours pass in an outage, in which no session may close.
#[track_caller]
fn sit_out(job: &Live, service: &Service) {
    job.skip(3 * HOUR);
    service.reaches("source_retries_total", &[], service.metric("source_retries_total", &[]).unwrap() + 2.0);
    await_checkpoints(service);
    assert_eq!((service.get("/readyz").0, job.reports().len()), (503, 0));
}

#[test]
fn a_folder_that_vanishes_is_an_outage_in_which_no_session_closes() {
    let job = stats();
    job.put("in/0", minutes(0..2, 0..5));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 10.0);
    fs::rename(job.sandbox.path("in"), job.sandbox.path("away")).unwrap();
    await_outage(&service);
    sit_out(&job, &service);

    // The writer could not write either, and takes a while to catch up.
    fs::rename(job.sandbox.path("away"), job.sandbox.path("in")).unwrap();
    service.until("the job to be ready", || service.get("/readyz").0 == 200);
    pass(&job, &service, 5 * MINUTE);
    job.put("in/1", minutes(0..2, 5..10));
    service.reaches("records_read_total", &[], 20.0);
    job.skip(30 * MINUTE);
    service.reaches("session_reports_total", &[], 2.0);
    service.stop();
    assert_complete(&job, &minutes(0..2, 0..10));
}

#[test]
fn an_object_in_glacier_is_reported_once_holds_up_no_other_and_is_read_when_it_is_restored() {
    let bucket = Bucket::fresh();
    let (s3, is_archived) = refusing("archived", 403, "InvalidObjectState");
    let job = stats_on(&bucket, &s3);
    bucket.put("in/a-archived", minutes(0..1, 0..5));
    bucket.put("in/b", minutes(1..2, 0..5));
    assert_eq!(job.drain()["accepted"], 5);

    let service = job.start(&[]);
    pass(&job, &service, MINUTE);
    is_archived.store(false, SeqCst);
    job.skip(HOUR);
    service.reaches("records_total", &["accepted"], 5.0);
    service.stop();
    job.drain();

    let [letter] = &job.dead_letters()[..] else { panic!("{:?}", job.dead_letters()) };
    let detail = letter["detail"].as_str().unwrap();
    assert_eq!(letter["reason"], "unreadable_file");
    assert!(
        detail.contains("in/a-archived") && detail.contains("Glacier") && !detail.contains("credentials"),
        "{detail}"
    );
    assert_like_backfill_of(&job, &minutes(0..2, 0..5));
}

#[test]
fn when_no_new_object_can_be_read_the_source_is_down_and_no_session_closes() {
    let bucket = Bucket::fresh();
    let (s3, is_denied) = refusing("new", 403, "AccessDenied");
    let job = stats_on(&bucket, &s3);
    bucket.put("in/first", minutes(0..2, 0..5));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 10.0);
    for part in 1..6 {
        bucket.put(&format!("in/new-{part}"), minutes(0..2, part * 5..(part + 1) * 5));
    }
    service.reaches("dead_letters_total", &["unreadable_file"], 5.0);
    await_outage(&service);
    sit_out(&job, &service);

    is_denied.store(false, SeqCst);
    service.reaches("records_total", &["accepted"], 60.0);
    service.stop();
    job.drain();
    assert_like_backfill_of(&job, &minutes(0..2, 0..30));
}
