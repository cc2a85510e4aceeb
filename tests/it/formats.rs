//! Files that earlier releases wrote must keep opening. Add fixtures; never change these.

use crate::support::job::{Job, lines};
use crate::support::repository;

/// Two heartbeats that lacked their session's first, a record without `vid`, text that is not
/// UTF-8, and a document that a sink refused.
#[test]
fn dead_letters_of_version_1_give_their_records_back() {
    let job = Job::sort(repository("tests/fixtures/dead-letters-v1.jsonl"), 1).run();
    assert_eq!(
        lines(&job.sorted()),
        [
            r#"{"sid":1,"vid":"é","hbseq":1,"sst":1582538430000,"st":20000,"ps":1}"#,
            r#"{"sid":1,"vid":"é","hbseq":2,"sst":1582538430000,"st":40000,"ps":1}"#,
        ]
    );
    let letters = job.dead_letters();
    assert_eq!((letters.len(), job.count("filtered")), (2, 1));
    assert!(letters.iter().any(|letter| letter["raw"] == r#"{"sid":2,"sst":1582538430000}"#));
    assert!(letters.iter().any(|letter| letter["raw_base64"] == "/yBqdW5r"));
}

/// The example session of docs/reference/heartbeats.md, and an empty bucket.
#[test]
fn sorted_files_of_version_1_give_their_results() {
    let job = Job::stats(repository("tests/fixtures/sorted-v1")).run();
    assert_eq!((job.count("accepted"), job.count("intervals")), (3, 2));
    let results = job.results().0;
    for (name, value) in
        [("startup_time", 1800.0), ("playing_time", 35_200.0), ("buffering_time", 3000.0), ("average_bitrate", 2062.0)]
    {
        assert_eq!(results["42@v1@1741978830000"][name], value, "{name}");
    }
    assert_eq!(results["42@v1@1741978800000 1min"]["pd"], 25_200);
    assert_eq!(results["42@v1@1741978860000 1min"]["pd"], 10_000);
}
