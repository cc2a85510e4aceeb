//! Which session a line of output is about, so that a later run can replace it.
//!
//! The lines may be those of any release.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;
use systole_connectors::RecordIdentity;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Puts a session with an end event above any that has only fallen silent.
const ENDED: i64 = 1 << 60;

#[derive(Deserialize)]
struct DocumentIdFields<'a> {
    #[serde(borrow)]
    id: Cow<'a, str>,
    sst: i64,
    #[serde(rename = "intervalStartTS")]
    start: i64,
    #[serde(rename = "intervalLength")]
    minutes: i64,
    partial: Option<i64>,
    cmcd: Option<i64>,
    seq_end: Option<i64>,
    attempt: Option<i64>,
}

#[derive(Deserialize)]
struct ReportIdFields<'a> {
    #[serde(borrow)]
    report_id: Cow<'a, str>,
    start_time: &'a str,
    end_time: &'a str,
    ended_status: i64,
    partial: Option<i64>,
    cmcd: Option<i64>,
}

/// A retraction has no `sst`, and so no identity. It always stays, since it may cancel another writer's document.
pub(super) fn of_document(line: &[u8]) -> Option<RecordIdentity> {
    let document: DocumentIdFields<'_> = serde_json::from_slice(line).ok()?;
    let key = hash_key(&document.id, document.start);
    Some(RecordIdentity {
        key,
        id: xxh3_64(document.id.as_bytes()),
        session: xxh3_64_with_seed(&document.sst.to_le_bytes(), key),
        start: document.sst,
        time: document.start,
        end: document.start.saturating_add(document.minutes.saturating_mul(60_000)),
        progress: document.seq_end.unwrap_or_default(),
        has_beginning: document.attempt == Some(1),
        is_partial: document.partial == Some(1),
        is_dated_by_start: document.partial.is_none() && document.cmcd.is_none(),
    })
}

pub(super) fn of_report(line: &[u8]) -> Option<RecordIdentity> {
    let report: ReportIdFields<'_> = serde_json::from_slice(line).ok()?;
    let start: Timestamp = report.start_time.parse().ok()?;
    let end: Timestamp = report.end_time.parse().ok()?;
    let key = hash_key(&report.report_id, start.as_second());
    Some(RecordIdentity {
        key,
        id: xxh3_64(report.report_id.as_bytes()),
        session: xxh3_64_with_seed(&start.as_second().to_le_bytes(), key),
        start: start.as_millisecond(),
        time: start.as_millisecond(),
        end: end.as_millisecond(),
        progress: end.as_millisecond() + if report.ended_status == 1 { ENDED } else { 0 },
        has_beginning: report.partial != Some(1),
        is_partial: report.partial == Some(1),
        is_dated_by_start: report.partial.is_none() && report.cmcd.is_none(),
    })
}

/// The hash of an id's key. That is followed by `@`, by a time that begins with the digits of `time`, and perhaps more.
fn hash_key(id: &str, time: i64) -> u64 {
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(time);
    let end = id.rmatch_indices('@').map(|(at, _)| at).find(|at| id[at + 1..].starts_with(digits));
    xxh3_64(&id.as_bytes()[..end.unwrap_or(id.len())])
}
