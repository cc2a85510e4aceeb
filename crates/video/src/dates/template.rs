//! The prefixes of an archive's folders.

use std::fmt::Write;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, ToSpan};

use super::millis::instant;

/// Expressions whose values the dates do not tell.
const UNKNOWABLE: [&str; 3] = ["firehose:random-string", "partitionKeyFromQuery:", "partitionKeyFromLambda:"];

/// The prefixes of an archive, in Firehose's prefix language: `year=!{timestamp:YYYY}/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixTemplate(Vec<TemplatePart>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum TemplatePart {
    Text(String),
    /// `yyyy`.
    Year,
    /// `YYYY`, which Java takes for the year of the date's week, and other writers for the calendar's.
    WeekYear,
    Month,
    Day,
    Hour,
}

impl PrefixTemplate {
    /// The prefix under which a record of this time is written, in an archive whose folders go by `zone`.
    pub fn prefix_at(&self, time: i64, zone: &TimeZone) -> String {
        let time = zone.to_datetime(instant(time));
        self.fill(time, time.year())
    }

    pub(super) fn is_hourly(&self) -> bool {
        self.0.contains(&TemplatePart::Hour)
    }

    /// Each prefix that a writer may have used at this local time. They differ in the days around New Year.
    pub(super) fn prefixes(&self, time: DateTime) -> Vec<String> {
        let mut prefixes: Vec<_> = years_of(time).into_iter().map(|year| self.fill(time, year)).collect();
        prefixes.dedup();
        prefixes
    }

    /// Whether a folder of this local time may also hold the same day of another year.
    pub(super) fn year_is_ambiguous(&self, time: DateTime) -> bool {
        self.0.contains(&TemplatePart::WeekYear) && matches!((time.month(), time.day()), (12, 26..) | (1, ..=3))
    }

    /// The local start and end of the folder that holds this local time, unless its prefix recurs.
    pub(super) fn span(&self, time: DateTime) -> Option<(DateTime, DateTime)> {
        let has = |piece| self.0.contains(&piece);
        let day = time.start_of_day();
        let has_year = has(TemplatePart::Year) || has(TemplatePart::WeekYear);
        let (start, length): (_, Span) =
            match (has_year, has(TemplatePart::Month), has(TemplatePart::Day), has(TemplatePart::Hour)) {
                (true, true, true, true) => (day.with().hour(time.hour()).build().ok()?, 1.hour()),
                (true, true, true, false) => (day, 1.day()),
                (true, true, false, false) => (day.first_of_month(), 1.month()),
                (true, false, false, false) => (day.first_of_year(), 1.year()),
                _ => return None,
            };
        Some((start, start.checked_add(length).ok()?))
    }

    fn fill(&self, time: DateTime, week_year: i16) -> String {
        let mut prefix = String::new();
        for piece in &self.0 {
            let _ = match piece {
                TemplatePart::Text(text) => prefix.write_str(text),
                TemplatePart::Year => write!(prefix, "{:04}", time.year()),
                TemplatePart::WeekYear => write!(prefix, "{week_year:04}"),
                TemplatePart::Month => write!(prefix, "{:02}", time.month()),
                TemplatePart::Day => write!(prefix, "{:02}", time.day()),
                TemplatePart::Hour => write!(prefix, "{:02}", time.hour()),
            };
        }
        prefix
    }
}

/// The calendar's year; that of the week in the United States, which is its Saturday's; and that of ISO 8601.
fn years_of(time: DateTime) -> [i16; 3] {
    let to_saturday = 6 - i64::from(time.weekday().to_sunday_zero_offset());
    [time.year(), time.saturating_add(to_saturday.days()).year(), time.date().iso_week_date().year()]
}

impl FromStr for PrefixTemplate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let mut rest = text.trim_start_matches('/');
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
            pieces.push(TemplatePart::Text(before.into()));
            pieces.extend(pattern);
            rest = tail;
        }
        pieces.push(TemplatePart::Text(rest.into()));
        Ok(Self(pieces))
    }
}

/// Reads a Java date pattern such as `yyyy/MM/dd` or `'day='dd`.
fn parse_pattern(mut pattern: &str) -> Option<Vec<TemplatePart>> {
    const FIELDS: [(&str, TemplatePart); 5] = [
        ("YYYY", TemplatePart::WeekYear),
        ("yyyy", TemplatePart::Year),
        ("MM", TemplatePart::Month),
        ("dd", TemplatePart::Day),
        ("HH", TemplatePart::Hour),
    ];
    let mut pieces = Vec::new();
    while let Some(first) = pattern.chars().next() {
        let (piece, rest) = match first {
            '\'' => pattern[1..].split_once('\'').map(|(text, rest)| (TemplatePart::Text(text.into()), rest))?,
            'a'..='z' | 'A'..='Z' => {
                let rest = pattern.trim_start_matches(first);
                let field = &pattern[..pattern.len() - rest.len()];
                (FIELDS.into_iter().find(|(name, _)| *name == field)?.1, rest)
            }
            _ => (TemplatePart::Text(first.into()), &pattern[first.len_utf8()..]),
        };
        pieces.push(piece);
        pattern = rest;
    }
    Some(pieces)
}
