//! A glob over the files of a disk, a bucket or a cluster.

use std::fmt;
use std::str::FromStr;

use globset::{GlobBuilder, GlobMatcher};
use systole_connectors::archive;
use systole_connectors::store::{Object, Store};
use systole_core::{Error, Result};
use systole_sql::StoragePath;

const SPECIAL: [char; 5] = ['*', '?', '[', '{', '\\'];

/// As in Hadoop, a folder that matches stands for the files in it.
pub(super) struct Pattern {
    text: String,
    /// The deepest folder whose path has no wildcard.
    pub folder: StoragePath,
    /// How every key below it that matches begins.
    start: String,
    glob: GlobMatcher,
}

impl Pattern {
    /// The files that match in the store of `folder`, in the order of their paths. There is at least one.
    pub(crate) fn find(&self, store: &dyn Store) -> Result<Vec<Object>> {
        let mut files = archive::without_markers(store.list(&self.start)?);
        files.retain(|file| self.matches(&file.key));
        if files.is_empty() { Err(Error::failed(format!("no event file matches {self}"))) } else { Ok(files) }
    }

    fn matches(&self, key: &str) -> bool {
        self.glob.is_match(key) || key.match_indices('/').any(|(slash, _)| self.glob.is_match(&key[..slash]))
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim_end_matches('/');
        let literal = text.find(SPECIAL).unwrap_or(text.len());
        let name = text[..literal].rfind('/').map_or(0, |slash| slash + 1);
        let glob = GlobBuilder::new(&text[name..]).literal_separator(true).build();
        Ok(Self {
            text: text.into(),
            folder: if name == 0 { "." } else { &text[..name] }.parse()?,
            start: text[name..literal].into(),
            glob: glob.map_err(|cause| cause.kind().to_string())?.compile_matcher(),
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_is_split_at_its_first_special_character() {
        for (text, folder, start, matching, other) in [
            ("TMD_*20201007*", ".", "TMD_", "TMD_a_20201007.csv", "TMD_a/20201007.csv"),
            ("s3://b/in/*/TMD_{a,b}?", "s3://b/in", "", "x/TMD_b1", "x/y/TMD_b1"),
            ("hdfs://n/in/day=7/", "hdfs://n/in", "day=7", "day=7/a.csv", "day=70/a.csv"),
        ] {
            let pattern: Pattern = text.parse().unwrap();
            assert_eq!((pattern.folder.to_string().as_str(), pattern.start.as_str()), (folder, start));
            assert!(pattern.matches(matching) && !pattern.matches(other), "{text}");
        }
        assert!("in/[a".parse::<Pattern>().is_err());
    }
}
