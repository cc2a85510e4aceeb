//! The properties of one command, and the warnings for keys that are not among them.

use super::hosting::HOSTING;
use super::property::Section;

/// The keys that one command uses, ignores or warns of.
#[derive(Clone, Copy, Debug)]
pub struct PropertyTable {
    pub command: &'static str,
    /// The groups to use, of those that the file has, when none is named.
    pub default_groups: &'static [&'static str],
    /// What the command uses.
    pub sections: &'static [Section],
    /// What the command has no use for, but expects to be given. These get no warning.
    pub silent: &'static [Section],
    /// What related commands use. These get a warning of their own, since they are no typos.
    pub unused: &'static [Section],
    /// Keys that are accepted in silence. One that ends in `*` stands for every key with that start.
    pub ignored: &'static [&'static str],
}

impl PropertyTable {
    /// The warning for setting `key`, if there is one.
    pub(super) fn warning_for(&self, key: &str) -> Option<String> {
        let sections = || self.sections.iter().chain(self.silent).chain([&HOSTING]);
        let known = || sections().flat_map(Section::keys).chain(self.ignored.iter().copied());
        if known().any(|pattern| matches(pattern, key)) {
            return None;
        }
        if self.unused.iter().flat_map(Section::keys).any(|pattern| matches(pattern, key)) {
            return Some(format!("`{key}` has no effect on `{}`", self.command));
        }
        Some(match nearest(key, known()) {
            Some(known) => format!("unknown property `{key}` is ignored; did you mean `{known}`?"),
            None => format!("unknown property `{key}` is ignored"),
        })
    }
}

fn matches(pattern: &str, key: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == key, |start| key.starts_with(start))
}

/// The candidate that `word` is most likely a typo of, if any is close.
fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.map(|candidate| {
        let lower = candidate.to_lowercase();
        let abbreviates = word.len() >= 4 && lower.contains(&word);
        (strsim::normalized_damerau_levenshtein(&word, &lower) + if abbreviates { 0.5 } else { 0.0 }, candidate)
    });
    scored.filter(|(score, _)| *score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}
