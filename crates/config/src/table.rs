//! Where a property is defined, once, for typed access, warnings and help.

/// A key that users may set.
#[derive(Clone, Copy, Debug)]
pub struct Property {
    /// The key. One that ends in `*` stands for every key with that start.
    pub name: &'static str,
    /// Other keys for it. Within one group the name outranks them.
    pub aliases: &'static [&'static str],
    /// The value when none is given, as a user would write it.
    pub default: Option<&'static str>,
    /// What it is for, as a phrase.
    pub help: &'static str,
    /// Whether its value must stay out of every message.
    pub secret: bool,
    /// Whether the first of several groups decides it, and not the last.
    pub from_first_group: bool,
}

impl Property {
    pub const fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, aliases: &[], default: None, help, secret: false, from_first_group: false }
    }

    pub const fn default(self, value: &'static str) -> Self {
        Self { default: Some(value), ..self }
    }

    pub const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub const fn first_group_wins(self) -> Self {
        Self { from_first_group: true, ..self }
    }

    /// The name, then the aliases.
    pub fn keys(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }
}

/// Properties that belong together, under a heading of the help.
#[derive(Clone, Copy, Debug)]
pub struct Section {
    pub title: &'static str,
    pub properties: &'static [Property],
}

impl Section {
    fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.properties.iter().flat_map(Property::keys)
    }
}

/// Defines a constant for each property, and a [`Section`] that lists them all.
#[macro_export]
macro_rules! section {
    ($section:ident, $title:literal, { $($name:ident = $property:expr;)* }) => {
        $(pub const $name: $crate::Property = $property;)*
        pub const $section: $crate::Section =
            $crate::Section { title: $title, properties: &[$($name),*] };
    };
}

/// All that one command makes of keys.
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
    /// What is wrong with setting `key`, if anything.
    pub(super) fn objection(&self, key: &str) -> Option<String> {
        let sections = || self.sections.iter().chain(self.silent).chain([&super::common::HOSTING]);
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

/// The candidate that `word` is most likely a slip for, if any is close.
fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.map(|candidate| {
        let lower = candidate.to_lowercase();
        let abbreviates = word.len() >= 4 && lower.contains(&word);
        (strsim::normalized_damerau_levenshtein(&word, &lower) + if abbreviates { 0.5 } else { 0.0 }, candidate)
    });
    scored.filter(|(score, _)| *score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}
