//! When the records of a file arrived, as far as its folder and its name tell.

use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use regex::Regex;
use serde::{Deserialize, Serialize};

use super::millis::DAY;
use super::{ArchiveFolder, ArchiveLayout};

/// Firehose names an object by the time at which it was opened, in the zone of the folders. `collect` does so in UTC.
static TIME_IN_NAME: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"(?<local>[0-9]{4}(-[0-9]{2}){5})|[0-9]{8}T[0-9]{6}\.[0-9]{3}Z").ok());

/// A time this far from a folder's is of the same days in another year.
const ABOUT_A_YEAR: std::ops::Range<i64> = 330 * DAY..400 * DAY;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArrivalSpan {
    /// When the file was opened. The run whose dates hold this time is responsible for the records in it that no
    /// other run reads.
    pub(crate) opened: i64,
    /// No record arrived before `from` or after `until`.
    pub from: i64,
    pub until: i64,
    /// Whether it may instead be of the same day in the year before or after.
    pub(crate) year_is_ambiguous: bool,
}

impl ArrivalSpan {
    /// Whether a record of this time shows that the file is of that other year.
    pub(crate) fn is_of_other_year(&self, time: i64) -> bool {
        self.year_is_ambiguous && ABOUT_A_YEAR.contains(&(time - self.opened).abs())
    }
}

/// The arrival of each of a folder's files. It is `None` for one whose name shows it to be of another year.
///
/// The time in a name is not exact. A file may hold any record from the time in the previous file's name to the time
/// in the next file's name.
pub(crate) fn of_files(folder: &ArchiveFolder, names: &[&str], layout: &ArchiveLayout) -> Vec<Option<ArrivalSpan>> {
    let Some(span) = &folder.span else { return Vec::new() };
    let times: Vec<_> = names.iter().map(|name| time_in_name(name, layout)).collect();
    let mut known: Vec<_> = times.iter().flatten().copied().filter(|time| span.contains(time)).collect();
    known.sort_unstable();
    let whole = ArrivalSpan {
        opened: span.start,
        from: span.start,
        until: span.end + layout.look_back,
        year_is_ambiguous: folder.year_is_ambiguous,
    };
    let arrival = |time: Option<i64>| match time {
        Some(opened) if span.contains(&opened) => {
            let before = known[..known.partition_point(|time| *time < opened)].last();
            let after = known.get(known.partition_point(|time| *time <= opened));
            let from = before.copied().unwrap_or(span.start);
            let until = after.copied().unwrap_or(span.end) + layout.look_back;
            Some(ArrivalSpan { opened, from, until, year_is_ambiguous: false })
        }
        Some(time) if whole.is_of_other_year(time) => None,
        _ => Some(whole),
    };
    times.into_iter().map(arrival).collect()
}

fn time_in_name(path: &str, layout: &ArchiveLayout) -> Option<i64> {
    let name = path.rsplit('/').next()?;
    let found = TIME_IN_NAME.as_ref()?.captures_iter(name).last()?;
    match found.name("local") {
        Some(local) => layout.to_utc(DateTime::strptime("%Y-%m-%d-%H-%M-%S", local.as_str()).ok()?),
        None => found[0].parse().ok().map(Timestamp::as_millisecond),
    }
}
