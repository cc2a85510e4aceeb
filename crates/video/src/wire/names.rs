//! Tells what a member is by its name. A heartbeat that is parsed in full has about fifty.

use foldhash::HashMap;

use super::fields::{Label, Volatile};
use crate::custom_labels::CustomLabels;

/// Players use a few dozen names, but a faulty one may make up any number.
const MOST_NAMES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Member {
    Volatile(Volatile),
    Label(Label),
    Custom,
    Unknown,
}

/// Remembers each name of up to 16 bytes as one number, which spares comparing it with all the known ones.
#[derive(Clone, Default)]
pub(super) struct MemberNames {
    custom: CustomLabels,
    seen: HashMap<u128, Member>,
}

impl MemberNames {
    pub(super) fn new(custom: &CustomLabels) -> Self {
        Self { custom: custom.clone(), seen: HashMap::default() }
    }

    /// `name` is a part of `text`, unless it had escapes.
    #[inline(always)]
    pub(super) fn of_part(&mut self, text: &[u8], name: &[u8]) -> Member {
        let Some(number) = as_number(text, name) else { return self.of(name) };
        self.seen.get(&number).copied().unwrap_or_else(|| self.remember(number, name))
    }

    #[cold]
    fn remember(&mut self, number: u128, name: &[u8]) -> Member {
        if self.seen.len() == MOST_NAMES {
            self.seen.clear();
        }
        let member = self.of(name);
        self.seen.insert(number, member);
        member
    }

    pub(super) fn of(&self, name: &[u8]) -> Member {
        let known = Volatile::named(name).map(Member::Volatile).or_else(|| Label::named(name).map(Member::Label));
        known.unwrap_or_else(|| if self.custom.named(name).is_some() { Member::Custom } else { Member::Unknown })
    }
}

/// The name's bytes in the high end of a number. A name without escapes has no zero byte, so each has its own.
#[inline(always)]
fn as_number(text: &[u8], name: &[u8]) -> Option<u128> {
    let start = name.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
    let bytes = text.get(start..)?.first_chunk()?;
    (1..=16).contains(&name.len()).then(|| u128::from_le_bytes(*bytes) << (128 - 8 * name.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_plain_look_up() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut names = MemberNames::new(&"plan,sidx".parse().unwrap());
        let usual: Vec<_> = Label::ALL.iter().map(|it| it.name()).chain(["st", "sevs", "plan", "sidx", ""]).collect();
        for _ in 0..20_000 {
            let mut text = rng.choice(&usual).unwrap().as_bytes().to_vec();
            let length = if rng.bool() { text.len() } else { rng.usize(..text.len() + 3) };
            text.extend((0..rng.usize(2..20)).map(|_| rng.alphabetic() as u8));
            let name = &text[..length];
            assert_eq!(names.of_part(&text, name), names.of(name));
            assert_eq!(names.of_part(&text, &Vec::from(name)), names.of(name));
            assert!(names.seen.len() <= MOST_NAMES);
        }
    }
}
