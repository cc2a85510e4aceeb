//! `${yesterday}` and the like, and the two ways to write a date.

use jiff::Span;
use jiff::civil::Date;

const ISO: &str = "%Y-%m-%d";
const COMPACT: &str = "%Y%m%d";

/// The endings that choose how a variable's date is written.
const FORMS: [(&str, &str); 5] =
    [("_iso", ISO), ("_compact", COMPACT), ("_year", "%Y"), ("_month", "%m"), ("_day", "%d")];

/// The value of the variable `name` on the day `today`, if it is one of the calendar's.
pub(super) fn variable(name: &str, today: Date, compact: bool) -> Option<String> {
    let ending = FORMS.iter().find_map(|(ending, form)| Some((name.strip_suffix(ending)?, *form)));
    let (name, form) = ending.unwrap_or((name, if compact { COMPACT } else { ISO }));
    let days_ago = match name {
        "today" => 0,
        "yesterday" => 1,
        "last_week" => 7 + i64::from(today.weekday().to_monday_zero_offset()),
        _ => name.strip_prefix("days_ago_")?.parse::<u16>().ok()?.into(),
    };
    Some(moved(today, -days_ago)?.strftime(form).to_string())
}

pub(super) fn is_variable(name: &str) -> bool {
    variable(name, jiff::civil::date(2000, 1, 1), false).is_some()
}

pub(super) fn moved(date: Date, days: i64) -> Option<Date> {
    date.checked_add(Span::new().try_days(days).ok()?).ok()
}

pub(super) fn days_between(from: Date, to: Date) -> i64 {
    from.duration_until(to).as_hours() / 24
}

/// Splits `2020-02-24:13` or `20200224` into its day and what follows, which can only be a time.
pub(super) fn split(text: &str) -> Option<(Date, &str)> {
    let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
    let (day, time) = match shape.as_str() {
        "00000000" => (text, ""),
        "0000-00-00" | "0000-00-00:00" | "0000-00-00T00:00" | "0000-00-00T00:00:00" => text.split_at(10),
        _ => return None,
    };
    Some((day.parse().ok()?, time))
}

/// A date in either form, in the one that is asked for.
pub(super) fn rewrite(text: &str, compact: bool) -> Option<String> {
    let (day, time) = split(text)?;
    if compact {
        time.is_empty().then(|| day.strftime(COMPACT).to_string())
    } else {
        Some(format!("{}{time}", day.strftime(ISO)))
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn variables_count_back_from_today() {
        let sunday = date(2020, 3, 1);
        for (name, value) in [
            ("today", "2020-03-01"),
            ("yesterday", "2020-02-29"),
            ("days_ago_366", "2019-03-01"),
            ("last_week", "2020-02-17"),
            ("yesterday_compact", "20200229"),
            ("today_year", "2020"),
            ("yesterday_month", "02"),
            ("days_ago_0_day", "01"),
        ] {
            assert_eq!(variable(name, sunday, false).as_deref(), Some(value), "{name}");
        }
        assert_eq!(variable("last_week", date(2020, 3, 2), true).unwrap(), "20200224");
        assert_eq!(variable("today_iso", sunday, true).unwrap(), "2020-03-01");
        for name in ["HOME", "TODAY", "days_ago_", "days_ago_x", "days_ago_99999", "_day", "today_iso_day"] {
            assert_eq!(variable(name, sunday, false), None, "{name}");
        }
    }

    #[test]
    fn only_a_date_is_rewritten() {
        assert_eq!(rewrite("2020-02-24", true).unwrap(), "20200224");
        assert_eq!(rewrite("20200224", false).unwrap(), "2020-02-24");
        assert_eq!(rewrite("2020-02-24:13", false).unwrap(), "2020-02-24:13");
        for text in ["", "2020-02-30", "2020-02-24:13", "2020-2-4", "${HOME}", "2020-02-24/..", "２０２００２２４"]
        {
            assert_eq!(rewrite(text, true), None, "{text}");
        }
    }
}
