//! No session or window closes while its records are still to be read.

use serde_json::json;

use super::*;

#[test]
fn a_file_that_grows_while_the_job_is_stopped_continues_its_sessions() {
    let job = stats();
    job.put("in/a", minutes(0..2, 0..5));
    job.put("in/b", minutes(2..4, 0..5));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 20.0);
    service.stop();

    job.skip(30 * MINUTE);
    job.put("in/a", minutes(0..2, 0..35));
    job.put("in/b", minutes(2..4, 0..35));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 120.0);
    pass(&job, &service, 20 * MINUTE);
    assert_eq!(job.reports().len(), 0);
    job.skip(5 * MINUTE);
    service.reaches("session_reports_total", &[], 4.0);
    service.stop();
    assert_complete(&job, &minutes(0..4, 0..35));
}

#[test]
fn hourly_files_of_two_writers_make_whole_sessions_in_a_backlog_and_live() {
    let job = stats();
    let deliver = |writer: i64, hour: i64| {
        job.put(&format!("in/{writer}-{hour}"), minutes(writer..writer + 1, hour * 60..(hour + 1) * 60));
    };
    for hour in 0..3 {
        for writer in 0..2 {
            job.skip(30 * MINUTE);
            deliver(writer, hour);
        }
    }
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 360.0);
    for writer in 0..2 {
        pass(&job, &service, 30 * MINUTE);
        deliver(writer, 3);
        service.reaches("records_read_total", &[], 420.0 + 60.0 * writer as f64);
    }
    service.stop();

    // What the job has learned of its writers outlasts a restart.
    let service = job.start(&[]);
    pass(&job, &service, 30 * MINUTE);
    assert_eq!(job.reports().len(), 0);
    job.skip(HOUR);
    service.reaches("session_reports_total", &[], 2.0);
    service.stop();
    assert_complete(&job, &minutes(0..2, 0..240));
}

#[test]
fn a_shipper_that_keeps_modification_times_may_run_behind() {
    let job = stats();
    let ship = |part: i64| {
        job.put_dated(&format!("in/{part}"), minutes(0..3, part * 10..(part + 1) * 10), job.now() - 30 * MINUTE);
    };
    ship(0);
    let service = job.start(&[]);
    for part in 1..3 {
        pass(&job, &service, 10 * MINUTE);
        ship(part);
        service.reaches("records_read_total", &[], 30.0 * (part + 1) as f64);
    }
    service.stop();
    for part in 3..12 {
        job.skip(10 * MINUTE);
        ship(part);
    }
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 270.0);
    pass(&job, &service, 10 * MINUTE);
    ship(12);
    service.stop();
    job.drain();
    assert_complete(&job, &minutes(0..3, 0..130));
}

#[test]
fn a_bootstrap_leaves_sessions_open_for_a_folder_that_is_far_ahead_or_behind() {
    // The folder's first file is written three hours after the archive's last.
    let job = stats().set("bootstrapEndpoint", "archive");
    job.put("archive/1", minutes(0..2, 0..5));
    job.skip(3 * HOUR);
    job.put("in/2", minutes(0..2, 5..185));
    job.drain();
    assert_complete(&job, &minutes(0..2, 0..185));

    // The archive and the folder are both fed by a shipper that is half an hour behind.
    let job = stats().set("bootstrapEndpoint", "archive");
    job.put_dated("archive/1", minutes(0..2, 0..5), job.now() - 30 * MINUTE);
    let service = job.start(&[]);
    pass(&job, &service, 5 * MINUTE);
    job.put_dated("in/2", minutes(0..2, 5..10), job.now() - 30 * MINUTE);
    service.stop();
    job.drain();
    assert_complete(&job, &minutes(0..2, 0..10));
}

#[cfg(feature = "sql")]
#[test]
fn in_sql_no_row_is_late_when_two_writers_cover_the_same_minutes() {
    let job = watch(Live::pipeline(&["sql"], Sandbox::new(), "in"))
        .set("schema", "at TIMESTAMP")
        .set("time.field", "at")
        .set("window", "tumbling:1m")
        .set("query", "SELECT count(*) AS n FROM events");
    let rows = |minutes: Range<i64>| json_lines(minutes.map(|minute| json!({"at": minute * MINUTE})));
    job.put_dated("in/a-0", rows(0..5), job.now() - 3 * HOUR);
    job.put("in/b-0", rows(0..5));
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 10.0);
    service.stop();

    job.put("in/a-1", rows(5..10));
    let service = job.start(&[]);
    pass(&job, &service, 10 * MINUTE);
    job.put("in/b-1", rows(5..10));
    pass(&job, &service, MINUTE);
    service.stop();

    job.skip(15 * MINUTE);
    let service = job.start(&[]);
    service.until("the windows that have ended", || job.results().len() == 8);
    service.stop();
    job.drain();
    assert_eq!((job.results(), job.dead_letters()), (vec![json!({"n": 2}); 10], vec![]));
}

#[test]
fn in_a_job_of_ones_own_no_record_is_late_when_two_writers_cover_the_same_minutes() {
    let job = watch(Live::pipeline(&[], Sandbox::new().example("abandoned_carts"), "in"));
    let adds = |user: &str| {
        json_lines((0..5).map(|minute| json!({"user": user, "at": minute * MINUTE, "action": "add", "item": "tea"})))
    };
    job.put("in/a", adds("a"));
    job.put("in/b", adds("b"));
    let service = job.start(&[]);
    pass(&job, &service, 10 * MINUTE);
    job.put("in/c", adds("c"));
    service.reaches("records_read_total", &[], 15.0);
    service.stop();

    // The watermark moves once the delay is over, though no file comes after the restart.
    job.skip(16 * MINUTE);
    let service = job.start(&[]);
    service.reaches("records_total", &["accepted"], 12.0);
    service.stop();
    job.drain();
    let items = Vec::from_iter(job.results().iter().map(|cart| cart["items"].as_array().unwrap().len()));
    assert_eq!((items, job.dead_letters()), (vec![5; 3], vec![]));
}
