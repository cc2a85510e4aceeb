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
    pub(super) fn keys(&self) -> impl Iterator<Item = &'static str> {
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
