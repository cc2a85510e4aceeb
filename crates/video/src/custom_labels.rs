//! The names in `labels.custom`: the labels of a user's own that documents and reports keep.

use std::str::FromStr;
use std::sync::Arc;

use super::wire::is_measurement;

/// Each is a field of an index, and an index takes a limited number of those.
const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 64;

/// In the order that they were given in. Clones share them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CustomLabels(Arc<[String]>);

impl CustomLabels {
    pub(crate) fn names(&self) -> &[String] {
        &self.0
    }

    /// The label that a field of a heartbeat or a query parameter gives.
    #[inline]
    pub(crate) fn named(&self, name: &[u8]) -> Option<&str> {
        self.0.iter().map(String::as_str).find(|known| known.as_bytes() == name)
    }

    /// The labels that a custom key of CMCD gives: by its whole name, or by what follows its prefix.
    /// Letter case plays no part, since some players send keys only in lower case.
    pub(crate) fn of_key<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let without_prefix = key.split_once('-').map_or(key, |(_, name)| name);
        let matches = move |name: &&str| name.eq_ignore_ascii_case(key) || name.eq_ignore_ascii_case(without_prefix);
        self.0.iter().map(String::as_str).filter(matches)
    }
}

impl FromStr for CustomLabels {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut names: Vec<String> = Vec::new();
        for name in list.split(',').map(str::trim).filter(|name| !name.is_empty()) {
            check_name(name)?;
            if let Some(other) = names.iter().find(|other| nests(other, name) || nests(name, other)) {
                return Err(format!("an index cannot hold both `{other}` and `{name}`, since a dot makes an object"));
            }
            if !names.iter().any(|other| other == name) {
                names.push(name.to_owned());
            }
        }
        if names.len() > MAX_NAMES {
            return Err(format!("expected at most {MAX_NAMES} names"));
        }
        Ok(Self(names.into()))
    }
}

fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-';
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(is_plain);
    if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_word) {
        return Err(format!("`{name}` is no name; expected up to {MAX_NAME_BYTES} letters, digits and - _ ."));
    }
    if is_measurement(name.as_bytes()) {
        return Err(format!("`{name}` changes with each heartbeat, so it cannot be a label"));
    }
    Ok(())
}

fn nests(outer: &str, inner: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_an_index_could_not_hold_is_refused() {
        for (list, cause) in [("a b", "no name"), ("a..b", "no name"), ("a,a.b", "both"), ("hbseq", "each heartbeat")] {
            assert!(list.parse::<CustomLabels>().unwrap_err().contains(cause), "{list}");
        }
        assert_eq!(" a , b.c-D,a,".parse::<CustomLabels>().unwrap().names(), ["a", "b.c-D"]);
    }

    #[test]
    fn a_custom_key_is_named_with_or_without_its_prefix() {
        let labels: CustomLabels = "appVersion,com.example-appVersion,version".parse().unwrap();
        assert!(labels.of_key("com.example-appversion").eq(["appVersion", "com.example-appVersion"]));
    }
}
