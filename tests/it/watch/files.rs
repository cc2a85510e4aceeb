//! Each record is read once: through renames, growth, a start at `LATEST` and an upgrade.

use serde_json::json;

use super::*;
use crate::support::aws::Bucket;
use crate::support::servers;

fn rename(job: &Live, from: &str, to: &str) {
    fs::rename(job.sandbox.path(from), job.sandbox.path(to)).unwrap();
}

#[test]
fn renaming_or_copying_a_file_hours_later_changes_nothing_and_repeats_no_command() {
    let job = stats().set("appControlEndpoint", "control").set("controlEndpointRescanInterval", 20);
    job.put("in/f0", minutes(0..3, 0..5));
    job.put("control/c0", r#"{"code": 9}"#);
    let service = job.start(&[]);
    service.reaches("records_read_total", &[], 15.0);
    pass(&job, &service, 3 * HOUR);
    service.until("the reports", || job.reports().len() == 3);

    rename(&job, "in/f0", "in/f0.done");
    rename(&job, "control/c0", "control/c0.done");
    pass(&job, &service, HOUR);
    service.stop();
    assert_eq!(json!([job.summary()["read"], job.summary()["control_commands"]]), json!([15, 1]));

    rename(&job, "in/f0.done", "in/f0.old");
    job.put("in/backup/f0", minutes(0..3, 0..5));
    fs::remove_file(job.sandbox.path("control/c0.done")).unwrap();
    job.put("control/c1", r#"{"code": 9}"#);
    let summary = job.drain();
    assert_eq!(json!([summary["read"], summary["control_commands"]]), json!([0, 1]));
    assert_complete(&job, &minutes(0..3, 0..5));
}

#[test]
fn in_s3_a_copy_and_a_delete_are_a_rename_and_a_skipped_object_may_grow() {
    let bucket = Bucket::fresh();
    let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url());
    let job = watch(Live::new(sandbox, bucket.url("in"))).set("flink.stream.initpos", "LATEST");
    bucket.put("in/skipped", minutes(8..9, 0..5));
    let service = job.start(&[]);
    bucket.put("in/skipped", minutes(8..9, 0..5) + &minutes(0..1, 0..5));
    bucket.put("in/f0", minutes(1..3, 0..5));
    service.reaches("records_read_total", &[], 15.0);
    pass(&job, &service, 30 * MINUTE);

    bucket.put("in/f0.done", bucket.get("in/f0"));
    pass(&job, &service, MINUTE);
    bucket.delete("in/f0");
    pass(&job, &service, HOUR);
    service.stop();
    assert_eq!(job.summary()["read"], 15);

    bucket.put("in/done/f0", bucket.get("in/f0.done"));
    bucket.delete("in/f0.done");
    assert_eq!(job.drain()["read"], 0);
    assert_complete(&job, &minutes(0..3, 0..5));
}

#[test]
fn among_20_000_files_an_old_dated_one_that_takes_the_place_of_another_is_read() {
    let job = stats().set("flink.stream.initpos", "LATEST").set("checkpointInterval", HOUR);
    job.put_dated("in/old", minutes(8..9, 0..5), 1_000_000);
    job.put_dated("in/older", minutes(7..8, 0..5), 2_000_000);
    for number in 0..20_000 {
        fs::File::create(job.sandbox.path(&format!("in/{number}"))).unwrap();
    }
    assert_eq!(job.drain()["read"], 0);

    fs::remove_file(job.sandbox.path("in/old")).unwrap();
    job.put_dated("in/other", minutes(1..2, 0..5), 1_000_000);
    job.drain();
    assert_complete(&job, &minutes(1..2, 0..5));
}

#[test]
fn after_a_start_at_latest_only_the_new_part_of_a_file_is_read() {
    let job = stats().set("flink.stream.initpos", "LATEST");
    job.put("in/log", minutes(8..9, 0..5));
    job.start(&[]).stop();
    job.put("in/log", minutes(8..9, 0..5) + &minutes(0..2, 0..5));
    job.drain();
    assert_complete(&job, &minutes(0..2, 0..5));
}

/// Each fixture is of a job that was stopped after it had read the first ten minutes of two sessions, from `in/0`
/// and `in/1`. The first is of the release 7887262.
#[test]
fn checkpoints_of_each_version_go_on_through_a_rename_and_growth() {
    for fixture in ["watch-v1", "watch-v2"] {
        let job = stats();
        job.restore(fixture);
        job.put_dated("in/0.done", minutes(0..2, 0..5), 1_700_000_000_000);
        job.put("in/1", minutes(0..2, 5..12));
        let summary = job.drain();
        assert_eq!(json!([summary["read"], summary["accepted"], summary["reports"]]), json!([4, 4, 2]), "{fixture}");

        let backfill = Job::backfill(job.sandbox.path("in")).run().results();
        assert_eq!(settled(job.reports()).reports(), backfill.reports(), "{fixture}");
    }
}
