//! Ranges of session starts, and the folders of an archive that hold them. Only folders may be in
//! another zone than UTC.

pub(super) mod arrival;
mod millis;
mod template;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use millis::{DAY, civil, instant};
pub(crate) use millis::{HOUR, MINUTE, SECOND};
pub(crate) use template::PrefixTemplate;

/// How long past the end a run reads in any case, unless the user has set a bound.
const USUAL_OVERRUN: i64 = DAY;

/// A session is found whole in an archive if its player's clock is up to this far ahead.
pub(super) const CLOCK_AHEAD: i64 = 2 * HOUR;

/// Each prefix costs a listing; beyond this many, a date is surely mistyped.
const MAX_PREFIXES: i64 = 100_000;

/// The day, hour or second that a user named, by its first and last millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedPeriod {
    first: i64,
    last: i64,
}

impl FromStr for NamedPeriod {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        let length = match shape.as_str() {
            "0000-00-00" => DAY,
            "0000-00-00:00" => HOUR,
            "0000-00-00T00:00" | "0000-00-00T00:00:00" => 1000,
            _ => return Err("expected a day (2020-02-24), an hour (2020-02-24:13) or a second (2020-02-24T13:05:00)"),
        };
        let year = text[..4].parse().ok().filter(|year| (1970..=2999).contains(year));
        let year = year.ok_or("expected a year from 1970 to 2999")?;
        let field = |at: usize| text.get(at..at + 2).and_then(|digits| digits.parse().ok()).unwrap_or(0);
        let time = DateTime::new(year, field(5), field(8), field(11), field(14), field(17), 0);
        let time = time.and_then(|time| Offset::UTC.to_timestamp(time)).map_err(|_| "there is no such date or time")?;
        Ok(Self { first: time.as_millisecond(), last: time.as_millisecond() + length - 1 })
    }
}

/// The session starts that a run takes in. An absent bound is open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dates {
    from: Option<i64>,
    to: Option<i64>,
    /// How long past `to` a session may run on, if the user has set that bound.
    bound: Option<i64>,
}

impl Dates {
    /// From the first millisecond of `start` to the last of `end`; none if that is backwards.
    pub fn new(start: Option<NamedPeriod>, end: Option<NamedPeriod>, bound: Option<i64>) -> Option<Self> {
        let dates = Self { from: start.map(|start| start.first), to: end.map(|end| end.last), bound };
        (!dates.starts().is_empty()).then_some(dates)
    }

    pub fn starts(&self) -> RangeInclusive<i64> {
        self.from.unwrap_or(i64::MIN)..=self.to.unwrap_or(i64::MAX)
    }

    /// Whether dates were given that take in sessions which may still be running at `now`.
    pub fn reach(&self, now: i64) -> bool {
        self.to.map_or(self.from.is_some(), |to| to + self.overrun() >= now)
    }

    /// How long past the end every run reads.
    pub fn overrun(&self) -> i64 {
        self.bound.unwrap_or(USUAL_OVERRUN)
    }

    /// Whether a run reads on past that, for as long as its sessions are open.
    pub fn reads_on(&self) -> bool {
        self.bound.is_none() && self.from.is_some() && self.to.is_some()
    }

    /// The folders that every run reads, in order of time. None at all means the whole archive.
    pub fn folders(&self, layout: &ArchiveLayout) -> Result<Vec<ArchiveFolder>, String> {
        let (Some(from), Some(to)) = (self.from, self.to) else { return Ok(Vec::new()) };
        if (to + self.overrun() - from) / layout.step() >= MAX_PREFIXES {
            return Err(format!("the dates span over {MAX_PREFIXES} folders; leave one out to read the whole source"));
        }
        Ok(layout.folders(from - CLOCK_AHEAD - layout.look_back..=to + self.overrun()))
    }
}

impl fmt::Display for Dates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |time: i64| civil(time - time % 1000);
        match (self.from.map(show), self.to.map(show)) {
            (Some(from), Some(to)) => write!(f, "from {from}Z to {to}Z"),
            (Some(from), None) => write!(f, "from {from}Z on"),
            (None, Some(to)) => write!(f, "up to {to}Z"),
            (None, None) => f.write_str("at any time"),
        }
    }
}

/// Where an archive has the records of a given time.
pub struct ArchiveLayout {
    pub template: PrefixTemplate,
    /// The zone of the times in its prefixes.
    pub zone: TimeZone,
    /// By how many ms a file's prefix may be older than its records. Firehose goes by the oldest.
    pub look_back: i64,
}

/// The files under one prefix.
#[derive(Clone, Debug)]
pub struct ArchiveFolder {
    pub prefix: String,
    /// The times at which they were opened. It is `None` if the prefix recurs, as one without a year does.
    pub span: Option<Range<i64>>,
    year_is_ambiguous: bool,
}

impl ArchiveLayout {
    /// The distinct folders of these times, in order.
    pub fn folders(&self, times: RangeInclusive<i64>) -> Vec<ArchiveFolder> {
        let unit =
            |time: i64| (time + 1000 * i64::from(self.zone.to_offset(instant(time)).seconds())).div_euclid(self.step());
        let mut seen = HashSet::new();
        let mut folders = Vec::new();
        for time in (unit(*times.start())..=unit(*times.end())).map(|unit| civil(unit * self.step())) {
            let span = self.template.span(time).and_then(|(start, end)| Some(self.to_utc(start)?..self.to_utc(end)?));
            let year_is_ambiguous = self.template.year_is_ambiguous(time);
            for prefix in self.template.prefixes(time) {
                if seen.insert(prefix.clone()) {
                    folders.push(ArchiveFolder { prefix, span: span.clone(), year_is_ambiguous });
                }
            }
        }
        folders
    }

    fn step(&self) -> i64 {
        if self.template.is_hourly() { HOUR } else { DAY }
    }

    fn to_utc(&self, local: DateTime) -> Option<i64> {
        self.zone.to_timestamp(local).ok().map(Timestamp::as_millisecond)
    }
}
