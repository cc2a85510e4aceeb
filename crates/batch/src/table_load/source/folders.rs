//! The columns that Hive and Spark keep in the names of folders, as in `site=north/part-0.csv`.

use std::collections::{BTreeSet, HashMap, HashSet};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::table_load::columns::clean;
use crate::table_load::filedate::FileDate;

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// Below a folder for the snapshot's date, these name its time.
const TIME_PARTS: [&str; 4] = ["hour", "hr", "minute", "min"];

/// A folder `heading=value` on a file's path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FolderColumn {
    pub(super) heading: String,
    /// Empty for null.
    pub(super) value: String,
    /// Whether it spells the date that the path gives the file, or a part of that.
    pub(super) is_date: bool,
}

/// The columns in each of the `paths` below a source.
///
/// A folder that only gives the snapshot's date is not a column, since its value would change in every row with every
/// load. It does become a column if its value differs within a snapshot, or if it is among the `known` columns.
pub(super) fn columns(paths: &[String], known: &[String]) -> Vec<Vec<FolderColumn>> {
    let parsed: Vec<_> = paths.iter().map(|path| parse(path)).collect();
    let mut names: HashSet<String> = known.iter().cloned().collect();
    let mut first_values = HashMap::new();
    for (date, folders) in &parsed {
        for folder in folders {
            let name = clean(&folder.heading);
            let first_value = *first_values.entry((name.clone(), date.map(FileDate::parts))).or_insert(&folder.value);
            if !folder.is_date || *first_value != folder.value {
                names.insert(name);
            }
        }
    }
    let is_column = |folder: &FolderColumn| names.contains(&clean(&folder.heading));
    parsed.into_iter().map(|(_, folders)| folders.into_iter().filter(is_column).collect()).collect()
}

/// The date that a path gives its file, and its folders of the form `heading=value`.
fn parse(path: &str) -> (Option<FileDate>, Vec<FolderColumn>) {
    let in_name = FileDate::all_in(base_name(path));
    let outermost = path.match_indices('/').find_map(|(end, _)| FileDate::all_in(&unescape(&path[..end])).pop_first());
    let own_dates: BTreeSet<_> = in_name.iter().copied().chain(outermost).collect();
    let pairs = path.split('/').filter_map(|folder| folder.split_once('=').filter(|_| folder != base_name(path)));
    let mut folders: Vec<_> = pairs
        .map(|(heading, value)| {
            let value = if value == NULL { String::new() } else { unescape(value) };
            FolderColumn { heading: unescape(heading), is_date: spells_date(&value, &own_dates), value }
        })
        .filter(|folder| !clean(&folder.heading).is_empty())
        .collect();
    for at in 0..folders.len() {
        let parts = date_parts(&folders[at..], &own_dates);
        for folder in &mut folders[at..at + parts] {
            folder.is_date = true;
        }
        if at > 0 && folders[at - 1].is_date && TIME_PARTS.contains(&clean(&folders[at].heading).as_str()) {
            folders[at].is_date = true;
        }
    }
    (in_name.first().copied().or(outermost), folders)
}

/// Whether a value has one of the dates, or is its month as in `2024-01`.
fn spells_date(value: &str, dates: &BTreeSet<FileDate>) -> bool {
    let is_month = |date: &FileDate| date.to_string()[..6] == value.replace('-', "");
    !FileDate::all_in(value).is_disjoint(dates) || dates.iter().any(is_month)
}

/// How many of the first `folders` are the year, month and perhaps day of one of the `dates`, or of any date if there
/// are none. Their headings may share a prefix, as `p_year` and `p_month` do.
fn date_parts(folders: &[FolderColumn], dates: &BTreeSet<FileDate>) -> usize {
    let first = clean(&folders[0].heading);
    let Some(prefix) = first.strip_suffix("year") else { return 0 };
    let number = |(folder, unit): (&FolderColumn, &str)| {
        folder.value.parse::<u32>().ok().filter(|_| clean(&folder.heading) == format!("{prefix}{unit}"))
    };
    let numbers: Vec<_> = folders.iter().zip(["year", "month", "day"]).map_while(number).collect();
    let fits = dates.is_empty() || dates.iter().any(|date| date.parts().starts_with(&numbers));
    if numbers.len() >= 2 && fits { numbers.len() } else { 0 }
}

fn unescape(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_owned(), Into::into)
}

pub(super) fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The columns of the first path.
    fn first(paths: &[&str], keys: &[String]) -> String {
        let paths: Vec<_> = paths.iter().map(|path| path.to_string()).collect();
        let shown = |folder: &FolderColumn| format!("{}:{}", folder.heading, folder.value);
        columns(&paths, keys)[0].iter().map(shown).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn values_are_unescaped() {
        let path = "20240101/Site=a%2Fb%3Dc+%C3%B1/x/n=__HIVE_DEFAULT_PARTITION__/p=100%/=1/a=b.csv";
        assert_eq!(first(&[path], &[]), "Site:a/b=c+ñ n: p:100%");
    }

    #[test]
    fn folders_that_only_date_a_snapshot_are_no_columns() {
        for path in [
            "dt=2024-01-02/site=n/p.csv",
            "site=n/snapshot_date=20240102/hour=03/p.csv",
            "20240102/load=2024-01-02 03%3A00%3A00/site=n/p.csv",
            "year=2024/month=01/day=02/site=n/p.csv",
            "p_year=2024/p_month=1/p_day=2/site=n/p.csv",
            "year=2024/month=1/site=n/a_20240102.csv",
            "month=2024-01/site=n/a_20240102.csv",
            "dt=2024-01-02/site=n/20240103_041500_00001",
        ] {
            assert_eq!(first(&[path], &[]), "site:n", "{path}");
        }
    }

    #[test]
    fn other_dates_are_columns() {
        assert_eq!(first(&["20240102/due=2024-06-30/p"], &[]), "due:2024-06-30");
        assert_eq!(first(&["20240102/year=2024/p"], &[]), "year:2024");
        assert_eq!(first(&["20240102/year=2019/month=1/p"], &[]), "year:2019 month:1");
        assert_eq!(first(&["20240102/due=20240102/p", "20240102/due=20240103/p"], &[]), "due:20240102");
        assert_eq!(first(&["dt=20240102/hour=1/p", "dt=20240102/hour=2/p"], &[]), "hour:1");
        assert_eq!(first(&["dt=20240102/p"], &["dt".into()]), "dt:20240102");
    }
}
