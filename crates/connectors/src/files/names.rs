//! The names in a folder of JSON lines. They are a stored format.
//!
//! What is known of a file stands in the name of an empty *marker* beside it. So one listing tells all, and a
//! reader that opens every file in the folder finds nothing but records.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};
use systole_core::{Result, ResultExt};
use xxhash_rust::xxh3::xxh3_64;

pub(super) const EXTENSION: &str = ".jsonl";
const TIME: &str = "%Y%m%dT%H%M%S%.3fZ";

/// Stands between a file's name and a marker's fields, and gives their version.
const MARKER_V1: &str = ".v1.";

/// The hash of a scope, as names have it.
pub(super) fn scope_hash(scope: &str) -> u64 {
    xxh3_64(scope.as_bytes()) >> 16
}

/// The dataset that a sink writes to. `intervals-1min` and `intervals-5min` are both of `intervals`.
pub(super) fn dataset_of(sink: &str) -> &str {
    match sink.rsplit_once('-') {
        Some((dataset, variant)) if variant.starts_with(|first: char| first.is_ascii_digit()) => dataset,
        _ => sink,
    }
}

/// `<sink>-<time>-<scope>.jsonl`, with the time in UTC and to the millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileName<'a> {
    pub(super) sink: &'a str,
    pub(super) time: i64,
    pub(super) scope: u64,
}

impl<'a> FileName<'a> {
    pub(super) fn parse(name: &'a str) -> Option<Self> {
        let (rest, scope) = name.strip_suffix(EXTENSION)?.rsplit_once('-')?;
        let (sink, time) = rest.rsplit_once('-')?;
        if scope.len() != 12 || sink.contains('/') {
            return None;
        }
        let time = Offset::UTC.to_timestamp(DateTime::strptime(TIME, time).ok()?).ok()?;
        Some(Self { sink, time: time.as_millisecond(), scope: u64::from_str_radix(scope, 16).ok()? })
    }

    pub(super) fn format(self) -> Result<String> {
        let time = Timestamp::from_millisecond(self.time).context("the clock is out of range")?;
        Ok(format!("{}-{}-{:012x}{EXTENSION}", self.sink, time.strftime(TIME), self.scope))
    }
}

/// A range of times in ms, with both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span {
    pub first: i64,
    pub last: i64,
}

impl Span {
    pub(super) const EMPTY: Self = Self { first: i64::MAX, last: i64::MIN };
    pub(super) const ALL: Self = Self { first: i64::MIN, last: i64::MAX };

    pub(super) fn including(self, time: i64) -> Self {
        Self { first: self.first.min(time), last: self.last.max(time) }
    }

    pub(super) fn contains(self, time: i64) -> bool {
        (self.first..=self.last).contains(&time)
    }

    /// Whether they overlap, or lie no more than `margin` apart.
    pub(super) fn meets(self, other: Self, margin: i64) -> bool {
        let are_filled = self.first <= self.last && other.first <= other.last;
        are_filled && self.first.max(other.first) <= self.last.min(other.last).saturating_add(margin)
    }
}

/// A run over files, as later runs know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct BatchRun {
    /// Random.
    pub(super) id: u64,
    /// The hash of where it has read.
    pub(super) source: u64,
    pub(super) input: InputDigest,
    /// The session starts that it was told to cover, if both ends were given.
    pub(super) dates: Option<Span>,
}

/// What a run has read. See [`super::inputs::Inputs`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct InputDigest {
    pub(super) hash: u64,
    /// When the newest of its files was written.
    pub(super) newest: i64,
}

/// Says that a file has been compared with all others that have a marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Marker {
    /// The times of its records lie within this.
    pub(super) span: Span,
    /// None if a live job or release 7887262 wrote the file.
    pub(super) run: Option<BatchRun>,
}

impl Marker {
    /// `_`, the file's name without its extension, `.v1.`, and the fields in hex with dots between them.
    pub(super) fn name(&self, file: &str) -> String {
        let mut fields = vec![self.span.first as u64, self.span.last as u64];
        if let Some(run) = self.run {
            fields.extend([run.id, run.source, run.input.hash, run.input.newest as u64]);
            if let Some(dates) = run.dates {
                fields.extend([dates.first as u64, dates.last as u64]);
            }
        }
        let fields: Vec<_> = fields.iter().map(|field| format!("{field:x}")).collect();
        format!("_{}{MARKER_V1}{}", file.trim_end_matches(EXTENSION), fields.join("."))
    }

    /// The marker of this name, and the name of its file.
    pub(super) fn parse(name: &str) -> Option<(String, Self)> {
        let (stem, fields) = name.strip_prefix('_')?.split_once(MARKER_V1)?;
        let fields: Vec<_> = fields.split('.').map(|hex| u64::from_str_radix(hex, 16).ok()).collect::<Option<_>>()?;
        let span_at = |at: usize| Some(Span { first: *fields.get(at)? as i64, last: *fields.get(at + 1)? as i64 });
        let run = fields.get(2..6).map(|run| BatchRun {
            id: run[0],
            source: run[1],
            input: InputDigest { hash: run[2], newest: run[3] as i64 },
            dates: span_at(6),
        });
        Some((format!("{stem}{EXTENSION}"), Self { span: span_at(0)?, run }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_version_1_are_read_and_written() {
        let file = "intervals-1min-20200224T100030.250Z-00000000beef.jsonl";
        let name = FileName { sink: "intervals-1min", time: 1_582_538_430_250, scope: 0xbeef };
        assert_eq!((FileName::parse(file), name.format().unwrap()), (Some(name), file.to_owned()));
        assert_eq!(["intervals-1min", "dead-letters"].map(dataset_of), ["intervals", "dead-letters"]);

        let dates = Some(Span { first: 5, last: 6 });
        let run = BatchRun { id: 1, source: 2, input: InputDigest { hash: 3, newest: 4 }, dates };
        for (run, fields) in
            [(None, ""), (Some(BatchRun { dates: None, ..run }), ".1.2.3.4"), (Some(run), ".1.2.3.4.5.6")]
        {
            let marker = Marker { span: Span { first: -1, last: 16 }, run };
            let name = format!("_intervals-1min-20200224T100030.250Z-00000000beef.v1.ffffffffffffffff.10{fields}");
            assert_eq!(marker.name(file), name);
            assert_eq!(Marker::parse(&name), Some((file.to_owned(), marker)));
        }
    }
}
