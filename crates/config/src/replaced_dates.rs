//! Keeps a run whose date is overridden away from the paths of the date that it had.
//!
//! With `date` 20210310 and `targetEndpoint` `out/20210310` in a file, `-D date=20210311` would put the results of
//! the 11th in place of those of the 10th. Such a run is refused.

use systole_core::Result;

use super::file::RawProperty;
use super::{Properties, Property};

/// The date of a run, and the other dates that weaker sources of settings gave it. All are `yyyyMMdd`.
pub struct ReplacedDates {
    pub key: &'static str,
    pub current: String,
    pub replaced: Vec<String>,
}

impl ReplacedDates {
    /// A date does not count as replaced if a stronger source spells it out in a path, which is then meant.
    pub fn find(properties: &Properties<'_>, date: &Property) -> Result<Self> {
        let current = properties.text(date)?.as_deref().map(without_separators).unwrap_or_default();
        let all: Vec<_> = properties.layers.all().collect();
        let is_date = |raw: &RawProperty| date.keys().any(|key| key == raw.key);
        let text = |raw: &RawProperty| {
            let value = properties.expand(raw, date).ok().flatten();
            without_separators(&value.unwrap_or_default())
        };
        let mut replaced = Vec::new();
        for raw in all.iter().filter(|raw| is_date(raw)) {
            let earlier = text(raw);
            let mut stronger = all.iter().rev().take_while(|other| source(other) != source(raw));
            let is_meant = stronger.any(|other| !is_date(other) && text(other).contains(&earlier));
            if !current.is_empty() && earlier.len() == "yyyyMMdd".len() && earlier != current && !is_meant {
                replaced.push(earlier);
            }
        }
        Ok(Self { key: date.name, current, replaced })
    }

    /// Gives `path` back, unless it spells out a replaced date and not the current one.
    pub fn check<'a>(&self, path: &'a str) -> Result<&'a str, String> {
        let Self { key, current, replaced } = self;
        let digits = without_separators(path);
        match replaced.iter().find(|date| digits.contains(*date)) {
            Some(date) if !digits.contains(current) => Err(format!(
                "it is a path of {date}, but `{key}` is now {current}; build both from one variable, or set this one too"
            )),
            _ => Ok(path),
        }
    }
}

/// The file of a value without its line, or whatever else has set it.
fn source(raw: &RawProperty) -> &str {
    raw.origin.rsplit_once(':').map_or(&raw.origin, |(file, _line)| file)
}

/// A path may spell a date as `2021-03-10`, `2021/03/10`, `2021_03_10`, `2021.03.10` or `year=2021/month=03/day=10`.
fn without_separators(text: &str) -> String {
    text.replace("/month=", "").replace("/day=", "").replace(['-', '/', '_', '.'], "")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Layers;

    /// Whether the target is allowed, with the date `${DAY}` in a file and these values of -D.
    fn is_allowed(target: &str, defines: &[(&str, &str)]) -> bool {
        let mut layers = Layers::default();
        layers.set("date", "${DAY}", "app.json:1");
        layers.set("target", target, "app.json:2");
        defines.iter().for_each(|(key, value)| layers.set(key, value, "-D"));
        let properties = Properties::new(&layers, &|_| Some("20210310".into()));
        let dates = ReplacedDates::find(&properties, &Property::new("date", "")).unwrap();
        properties.get(&Property::new("target", ""), |path| dates.check(path).map(drop)).is_ok()
    }

    #[test]
    fn a_path_of_the_overridden_date_is_refused_unless_it_is_given_with_the_override() {
        let next_day = ("date", "20210311");
        for target in
            ["out/${DAY}", "out/day=2021-03-10/", "s3://b/2021/03/10", "year=2021/month=03/day=10", "o_2021_03_10"]
        {
            assert!(is_allowed(target, &[]) && is_allowed(target, &[("date", "20210310")]), "{target}");
            assert!(!is_allowed(target, &[next_day]), "{target}");
            assert!(is_allowed(target, &[next_day, ("target", "out/20210310")]), "{target}");
        }
        assert!(is_allowed("out", &[next_day]) && is_allowed("20210310/20210311", &[next_day]));
    }
}
