//! The date of a snapshot.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use jiff::civil::Date;
use regex::Regex;
use serde::{Deserialize, Serialize};

/// A number in a name is taken for a date only in these years.
const LIKELY_YEARS: std::ops::RangeInclusive<u32> = 1970..=2099;

/// Spark puts one in the name of each part, and some of its digits may look like a date.
#[allow(clippy::expect_used, reason = "the pattern is fixed, and tested")]
static UUID: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").expect("a valid pattern"));

/// A real date, as the number `yyyyMMdd`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileDate(u32);

impl FileDate {
    /// The day of a time, in UTC.
    pub(super) fn of_time(time: jiff::Timestamp) -> Self {
        let date = jiff::tz::Offset::UTC.to_datetime(time).date();
        Self(date.year() as u32 * 10_000 + date.month() as u32 * 100 + date.day() as u32)
    }

    /// Year, month and day.
    pub(super) fn parts(self) -> [u32; 3] {
        [self.0 / 10_000, self.0 / 100 % 100, self.0 % 100]
    }

    /// Reads `yyyyMMdd` or `yyyy-MM-dd`.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let digits = match *text {
            [a, b, c, d, b'-', e, f, b'-', g, h] | [a, b, c, d, e, f, g, h] => [a, b, c, d, e, f, g, h],
            _ => return None,
        };
        let number = digits.iter().try_fold(0, |sum, digit| Some(10 * sum + char::from(*digit).to_digit(10)?))?;
        let [year, month, day] = Self(number).parts();
        (year >= 1000 && Date::new(year as i16, month as i8, day as i8).is_ok()).then_some(Self(number))
    }

    /// The dates in a name that begin with their year: `20240131`, which a time may follow,
    /// `2024-01-31` with any one mark between the parts, or `year=2024/month=1/day=31`.
    pub(super) fn all_in(name: &str) -> BTreeSet<Self> {
        let name = UUID.replace_all(name, "_").replace("/month=", "=").replace("/day=", "=");
        let is_mark = |it: char| !it.is_ascii_digit();
        let numbers: Vec<_> = name.split(is_mark).collect();
        let marks: Vec<_> = name.matches(is_mark).collect();
        let whole = numbers.iter().filter(|it| [8, 12, 14, 17].contains(&it.len())).map(|it| it[..8].to_owned());
        let parted = numbers.windows(3).enumerate().filter_map(|(at, parts)| {
            let [year, month, day] = parts else { return None };
            // In `31-01-2024_10-11-12` the year ends a date, and a time follows.
            let is_last = at >= 2 && numbers[at - 2..at].iter().all(|it| (1..=2).contains(&it.len()));
            let is_plain = month.len() == 2 && day.len() == 2 && marks[at] == marks[at + 1] && !is_last;
            let is_folder = name.contains(&format!("year={year}={month}={day}"));
            (year.len() == 4 && (is_plain || is_folder)).then(|| format!("{year}{month:0>2}{day:0>2}"))
        });
        let dates = whole.chain(parted).filter_map(|text| Self::parse(text.as_bytes()));
        dates.filter(|date| LIKELY_YEARS.contains(&date.parts()[0])).collect()
    }
}

impl FromStr for FileDate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text.as_bytes()).ok_or("expected a real date as yyyyMMdd, such as 20240131")
    }
}

impl fmt::Display for FileDate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_date_that_begins_with_its_year_is_found_in_a_name() {
        let dates = |name| FileDate::all_in(name).into_iter().map(|date| date.0).collect::<Vec<_>>();
        for name in [
            "assets_20240102.csv",
            "2024-01-02 assets v2.csv",
            "a.2024_01_02.20240102.csv",
            "a20240102235959.avro",
            "20240102/part-00000-590babbd-be1c-4ca6-ba97-e19971204d0a-c000.csv",
            "year=2024/month=1/day=2/part-00000.avro",
        ] {
            assert_eq!(dates(name), [20_240_102], "{name}");
        }
        for name in ["01022024.csv", "02-01-2024.csv", "20112019.csv", "20240230.csv", "120240102.csv", "2024-1-2"] {
            assert!(dates(name).is_empty(), "{name}");
        }
        for name in ["a_02-01-2024_10-11-12.csv", "a 31.01.2024 09.15.csv", "31_Jan_2024_10-11.csv", "1_2_2024_10_11"] {
            assert!(dates(name).is_empty(), "{name}");
        }
        assert_eq!(dates("20240101-20240102.csv").len(), 2);
    }
}
