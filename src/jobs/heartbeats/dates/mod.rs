//! Ranges of session starts, and the folders of an archive that hold them. Only folders may be in
//! another zone than UTC.

#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::fmt::{self, Write};
use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

pub(super) const MINUTE: i64 = 60_000;
pub(super) const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// Each prefix costs a listing; beyond this many, a date is surely mistyped.
const MAX_PREFIXES: i64 = 100_000;

/// Expressions whose values the dates do not tell.
const UNKNOWABLE: [&str; 3] = ["firehose:random-string", "partitionKeyFromQuery:", "partitionKeyFromLambda:"];

/// The day, hour or second that a user named, by its first and last millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Period {
    first: i64,
    last: i64,
}

impl FromStr for Period {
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
pub(crate) struct Dates {
    from: Option<i64>,
    to: Option<i64>,
    /// How long past `to` a session may run on.
    overrun: i64,
}

impl Dates {
    /// From the first millisecond of `start` to the last of `end`; none if that is backwards.
    pub fn new(start: Option<Period>, end: Option<Period>, overrun: i64) -> Option<Self> {
        let dates = Self { from: start.map(|start| start.first), to: end.map(|end| end.last), overrun };
        (!dates.starts().is_empty()).then_some(dates)
    }

    pub fn starts(&self) -> RangeInclusive<i64> {
        self.from.unwrap_or(i64::MIN)..=self.to.unwrap_or(i64::MAX)
    }

    /// Whether dates were given that take in sessions which may still be running at `now`.
    pub fn reach(&self, now: i64) -> bool {
        self.to.map_or(self.from.is_some(), |to| to + self.overrun >= now)
    }

    /// The distinct prefixes to read, in order of time. None at all means the whole archive.
    pub fn prefixes(&self, Layout { template, zone, look_back }: &Layout) -> Result<Vec<String>, String> {
        let (Some(from), Some(to)) = (self.from, self.to) else { return Ok(Vec::new()) };
        let step = if template.0.contains(&Piece::Hour) { HOUR } else { DAY };
        let local = |time: i64| time + 1000 * i64::from(zone.to_offset(instant(time)).seconds());
        let (first, last) = (local(from - look_back).div_euclid(step), local(to + self.overrun).div_euclid(step));
        if last - first >= MAX_PREFIXES {
            return Err(format!("the dates span over {MAX_PREFIXES} folders; leave one out to read the whole source"));
        }
        let mut seen = HashSet::new();
        Ok((first..=last).map(|unit| template.fill(unit * step)).filter(|prefix| seen.insert(prefix.clone())).collect())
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
pub(crate) struct Layout {
    pub template: Template,
    /// The zone of the times in its prefixes.
    pub zone: TimeZone,
    /// By how many ms a file's prefix may be older than its records. Firehose goes by the oldest.
    pub look_back: i64,
}

/// The prefixes of an archive, in Firehose's prefix language: `year=!{timestamp:YYYY}/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Template(Vec<Piece>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Year,
    Month,
    Day,
    Hour,
}

impl Template {
    /// The prefix under which a record of this time is written, in an archive whose folders go by `zone`.
    pub fn prefix_at(&self, time: i64, zone: &TimeZone) -> String {
        self.fill(time + 1000 * i64::from(zone.to_offset(instant(time)).seconds()))
    }

    fn fill(&self, time: i64) -> String {
        let (time, mut prefix) = (civil(time), String::new());
        for piece in &self.0 {
            let _ = match piece {
                Piece::Text(text) => prefix.write_str(text),
                Piece::Year => write!(prefix, "{:04}", time.year()),
                Piece::Month => write!(prefix, "{:02}", time.month()),
                Piece::Day => write!(prefix, "{:02}", time.day()),
                Piece::Hour => write!(prefix, "{:02}", time.hour()),
            };
        }
        prefix
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut pieces, mut rest) = (Vec::new(), text.trim_start_matches('/'));
        while let Some((before, after)) = rest.split_once("!{") {
            let (expression, tail) = after.split_once('}').ok_or("a `!{` has no `}`")?;
            if UNKNOWABLE.iter().any(|start| expression.starts_with(start)) {
                // What comes before it covers all that it may stand for.
                rest = before;
                break;
            }
            let pattern = expression.strip_prefix("timestamp:").and_then(parse_pattern).ok_or_else(|| {
                format!("cannot fill in `!{{{expression}}}`; expected !{{timestamp:...}} with YYYY, MM, dd or HH")
            })?;
            pieces.push(Piece::Text(before.into()));
            pieces.extend(pattern);
            rest = tail;
        }
        pieces.push(Piece::Text(rest.into()));
        Ok(Self(pieces))
    }
}

/// Reads a Java date pattern such as `yyyy/MM/dd` or `'day='dd`.
fn parse_pattern(mut pattern: &str) -> Option<Vec<Piece>> {
    const FIELDS: [(&str, Piece); 5] =
        [("YYYY", Piece::Year), ("yyyy", Piece::Year), ("MM", Piece::Month), ("dd", Piece::Day), ("HH", Piece::Hour)];
    let mut pieces = Vec::new();
    while let Some(first) = pattern.chars().next() {
        let (piece, rest) = match first {
            '\'' => pattern[1..].split_once('\'').map(|(text, rest)| (Piece::Text(text.into()), rest))?,
            'a'..='z' | 'A'..='Z' => {
                let rest = pattern.trim_start_matches(first);
                let field = &pattern[..pattern.len() - rest.len()];
                (FIELDS.into_iter().find(|(name, _)| *name == field)?.1, rest)
            }
            _ => (Piece::Text(first.into()), &pattern[first.len_utf8()..]),
        };
        pieces.push(piece);
        pattern = rest;
    }
    Some(pieces)
}

fn civil(time: i64) -> DateTime {
    Offset::UTC.to_datetime(instant(time))
}

fn instant(time: i64) -> Timestamp {
    Timestamp::from_millisecond(time).unwrap_or(Timestamp::MAX)
}
