//! A row as one string of bytes, which is cheap to make from CSV and to fingerprint.
//!
//! Its cells are UTF-8 text with [`BREAK`] between them. A cell of no bytes is null, and [`EMPTY`] is
//! the empty string. Neither byte occurs in UTF-8, so different rows never have the same bytes.

use sha2::{Digest, Sha512};

pub(super) const BREAK: u8 = 0xff;
pub(super) const EMPTY: &[u8] = &[0xfe];
pub(super) const NULL: &[u8] = &[];

/// The cell of a text that is not null.
#[inline]
pub(super) fn cell(text: &[u8]) -> &[u8] {
    if text.is_empty() { EMPTY } else { text }
}

/// The text of a cell, unless it is null.
#[inline]
pub(super) fn text(cell: &[u8]) -> Option<&[u8]> {
    match cell {
        [] => None,
        [0xfe] => Some(&[]),
        text => Some(text),
    }
}

/// A cell for a message: short, and on one line.
pub(super) fn shown(cell: &[u8]) -> String {
    let Some(text) = text(cell) else { return "null".into() };
    let text = String::from_utf8_lossy(text);
    let start: String = text.chars().take(60).map(|it| if it.is_control() { ' ' } else { it }).collect();
    format!("`{start}{}`", if text.chars().count() > 60 { "..." } else { "" })
}

/// Like [`shown`], but with letters and digits masked, for a cell that may hold personal data.
pub(super) fn masked(cell: &[u8]) -> String {
    if text(cell).is_some() { shown(cell).replace(char::is_alphanumeric, "*") } else { shown(cell) }
}

/// Makes `row` of these cells.
#[inline]
pub(super) fn join<'a>(row: &mut Vec<u8>, cells: impl Iterator<Item = &'a [u8]>) {
    row.clear();
    for cell in cells {
        row.extend_from_slice(cell);
        row.push(BREAK);
    }
    row.pop();
}

/// Where the cells of a row end. It is kept from row to row.
#[derive(Default)]
pub(super) struct Splitter(Vec<usize>);

/// The first cells of a row.
#[derive(Clone, Copy)]
pub(super) struct Cells<'a> {
    row: &'a [u8],
    ends: &'a [usize],
}

impl Splitter {
    /// Finds at least the first `wanted` cells, or all. Cells are short, so it looks at eight bytes
    /// at a time and never starts a search anew.
    #[inline]
    pub(super) fn split<'a>(&'a mut self, row: &'a [u8], wanted: usize) -> Cells<'a> {
        const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let ends = &mut self.0;
        ends.clear();
        let (words, rest) = row.as_chunks::<8>();
        for (index, word) in words.iter().enumerate() {
            if ends.len() >= wanted {
                return Cells { row, ends };
            }
            let word = u64::from_le_bytes(*word);
            let mut breaks = ((word & LOW) + 0x0101_0101_0101_0101) & word & !LOW;
            while breaks != 0 {
                ends.push(8 * index + breaks.trailing_zeros() as usize / 8);
                breaks &= breaks - 1;
            }
        }
        ends.extend((row.len() - rest.len()..row.len()).filter(|&at| row[at] == BREAK));
        ends.push(row.len());
        Cells { row, ends }
    }
}

impl<'a> Cells<'a> {
    #[inline]
    pub(super) fn get(&self, index: usize) -> &'a [u8] {
        let start = if index == 0 { 0 } else { self.ends[index - 1] + 1 };
        &self.row[start..self.ends[index]]
    }

    /// Null for a cell that the row's file lacks.
    #[inline]
    pub(super) fn at(&self, index: Option<usize>) -> &'a [u8] {
        index.map_or(NULL, |index| self.get(index))
    }

    /// The row of the first `count` cells.
    #[inline]
    pub(super) fn first(&self, count: usize) -> &'a [u8] {
        &self.row[..count.checked_sub(1).map_or(0, |last| self.ends[last])]
    }
}

/// How `hash_id` is made of a key's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Recipe {
    /// Each value after its length, in the order of the key list.
    Framed,
    /// The values with nothing between them, in the order of the source.
    Legacy,
}

impl Recipe {
    /// `cells` must be in the recipe's order.
    pub(super) fn hash<'a>(self, cells: impl Iterator<Item = &'a [u8]>) -> [u8; 128] {
        let mut sha = Sha512::new();
        for value in cells.map(text) {
            match (self, value) {
                (Self::Framed, Some(value)) => {
                    sha.update(itoa::Buffer::new().format(value.len()));
                    sha.update(b":");
                    sha.update(value);
                }
                (Self::Framed, None) => sha.update(b"N"),
                (Self::Legacy, value) => sha.update(value.unwrap_or_default()),
            }
        }
        let mut digits = [0; 128];
        for (pair, byte) in digits.as_chunks_mut::<2>().0.iter_mut().zip(sha.finalize()) {
            *pair = hex(byte);
        }
        digits
    }
}

#[inline]
pub(super) fn hex(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[digit as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_splits_as_a_plain_search_splits_it() {
        let mut splitter = Splitter::default();
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let row: Vec<u8> =
                (0..rng.usize(..40)).map(|_| [BREAK, 0xfe, 0x7f, 0x80, 0, b'a'][rng.usize(..6)]).collect();
            let expected: Vec<_> = row.split(|byte| *byte == BREAK).collect();
            let wanted = rng.usize(..=expected.len());
            let cells = splitter.split(&row, wanted);
            assert!((0..wanted).all(|index| cells.get(index) == expected[index]), "seed {seed}");
            assert_eq!(cells.first(wanted), expected[..wanted].join(&BREAK));
        }
    }

    #[test]
    fn only_the_framed_recipe_tells_null_from_the_empty_string() {
        let hash = |recipe: Recipe, second| recipe.hash([&b"S2"[..], second].into_iter());
        assert!(hash(Recipe::Framed, NULL).starts_with(b"1b3e47e1f31f291d"));
        assert_ne!(hash(Recipe::Framed, NULL), hash(Recipe::Framed, EMPTY));
        assert_eq!(hash(Recipe::Legacy, NULL), hash(Recipe::Legacy, EMPTY));
    }
}
