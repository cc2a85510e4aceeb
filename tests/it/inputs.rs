//! Heartbeats and maps as services and people save them. Each form gives the clean file's results.

use std::fs;

use crate::case;
use crate::support::job::{Job, folder_of, json_lines};
use crate::support::{case, packed};

#[test]
fn an_archive_may_be_in_any_compression_under_any_name() {
    let heartbeats = case::heartbeats();
    let parts = heartbeats.chunks(heartbeats.len() / 11).zip(packed::ALL.iter().cycle()).enumerate();
    let source = folder_of(parts.map(|(index, (part, (_, pack)))| {
        let plain = if index < 6 { part.concat().into_bytes() } else { packed::gzip(json_lines(part).as_bytes()) };
        (format!("{index}.json"), pack(&plain))
    }));
    let map = folder_of([("cdn", packed::zip(&[("cdn.csv", &fs::read(case("input/_cdn.csv")).unwrap())]))]);
    let job = case::configured(Job::backfill(&source)).set("cdn.map.location", map.path().join("cdn").display()).run();
    job.results().assert_equal(&case::expected(), "packed");
    assert_eq!(job.count("read"), heartbeats.len() as u64);
}
