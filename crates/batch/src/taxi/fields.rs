//! Finds the fields of a line, 64 bytes at a time.

use crate::delimited::DelimitedRow;
use crate::masks::{BLOCK, Masks, masks_at};

/// The most fields that can be asked for.
const MAX_FIELDS: usize = 40;

/// Where the first fields of a line end.
#[derive(Clone)]
pub(super) struct FieldSplitter {
    /// Field `i` lies from `bounds[i]` to just before `bounds[i + 1] - 1`. A block may add up to 64.
    bounds: [u32; 1 + MAX_FIELDS + BLOCK],
    /// Fields from here on are printable ASCII without spaces, and need no closer look.
    plain_from: usize,
    /// The unquoted fields of a line that has a quote. `bounds` then refer to this buffer.
    unquoted: Vec<u8>,
}

impl FieldSplitter {
    pub(super) fn new() -> Self {
        Self { bounds: [0; 1 + MAX_FIELDS + BLOCK], plain_from: 0, unquoted: Vec::new() }
    }

    /// Finds the first `wanted` fields, or fails with the number that there are.
    #[inline]
    pub(super) fn find<'a>(
        &'a mut self,
        line: &'a [u8],
        separator: u8,
        wanted: usize,
    ) -> Result<LineFields<'a>, usize> {
        let (found, text) = match self.find_plain(line, separator, wanted) {
            Some(found) => (found, line),
            None => (self.find_quoted(line, separator, wanted), self.unquoted.as_slice()),
        };
        if found < wanted {
            Err(found)
        } else {
            Ok(LineFields { text, bounds: &self.bounds, plain_from: self.plain_from })
        }
    }

    /// The number of fields found, or `None` if there is a quote in or near them.
    #[inline]
    fn find_plain(&mut self, line: &[u8], separator: u8, wanted: usize) -> Option<usize> {
        let mut found = 0;
        self.plain_from = 0;
        for start in (0..line.len()).step_by(BLOCK) {
            let Masks { mut separators, mut odd, has_quote } = masks_at(line, start, separator);
            if has_quote {
                return None;
            }
            let bounds = &mut self.bounds[found + 1..][..BLOCK];
            found += separators.count_ones() as usize;
            // Eight at a time, needed or not, which spares a mispredicted branch.
            for eight in bounds.as_chunks_mut::<8>().0 {
                for bound in eight {
                    *bound = start as u32 + separators.trailing_zeros() + 1;
                    separators &= separators.wrapping_sub(1);
                }
                if separators == 0 {
                    break;
                }
            }
            if found >= wanted {
                odd &= u64::MAX >> (BLOCK - (self.bounds[wanted] as usize - start));
            }
            if odd != 0 {
                self.plain_from = start + BLOCK - odd.leading_zeros() as usize;
            }
            if found >= wanted {
                return Some(found);
            }
        }
        self.bounds[found + 1] = line.len() as u32 + 1;
        Some(found + 1)
    }

    #[inline(never)]
    fn find_quoted(&mut self, line: &[u8], separator: u8, wanted: usize) -> usize {
        self.unquoted.clear();
        self.plain_from = usize::MAX;
        let mut found = 0;
        for field in DelimitedRow::padded(line, separator).take(wanted) {
            self.unquoted.extend_from_slice(&field);
            self.unquoted.push(separator);
            found += 1;
            self.bounds[found] = self.unquoted.len() as u32;
        }
        found
    }
}

/// The fields that were found in a line.
pub(super) struct LineFields<'a> {
    text: &'a [u8],
    bounds: &'a [u32; 1 + MAX_FIELDS + BLOCK],
    plain_from: usize,
}

impl<'a> LineFields<'a> {
    /// One field, as [`clean`] gives it.
    #[inline(always)]
    pub(super) fn get(&self, position: usize) -> Option<&'a [u8]> {
        let start = self.bounds[position] as usize;
        let field = &self.text[start..self.bounds[position + 1] as usize - 1];
        if start >= self.plain_from { Some(field) } else { clean(field) }
    }
}

/// A field without spaces and no-break spaces at its ends; nothing if it has a tab or is not UTF-8.
pub(super) fn clean(field: &[u8]) -> Option<&[u8]> {
    let text = std::str::from_utf8(field).ok().filter(|_| !field.contains(&b'\t'))?;
    Some(text.trim_matches([' ', '\u{a0}']).as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_those_of_a_plain_split() {
        let pieces: [&[u8]; 10] =
            [b"\"", b"|", b"\t", b" ", b"\xc2\xa0", b"\xff", "ж".as_bytes(), b"\0", b"!", b"12345678"];
        let (mut rng, mut fields, mut complete) = (fastrand::Rng::with_seed(1), FieldSplitter::new(), 0);
        for _ in 0..10_000 {
            let (separator, oddness) = (*rng.choice(b"|\t").unwrap(), rng.u8(..4).pow(3));
            let mut line = Vec::new();
            for _ in 0..rng.usize(..160) {
                match rng.u8(..100) {
                    dice if dice < oddness => line.extend(*rng.choice(&pieces).unwrap()),
                    dice if dice < 60 => line.push(separator),
                    _ => line.extend(&b"abc7"[rng.usize(..4)..]),
                }
            }
            let row: Vec<_> = DelimitedRow::padded(&line, separator).collect();
            let plain: Vec<_> = row.iter().map(|field| clean(field)).collect();
            let wanted = rng.usize(1..=MAX_FIELDS);
            let found = fields.find(&line, separator, wanted);
            let fast = found.map(|found| (0..wanted).map(|position| found.get(position)).collect::<Vec<_>>());
            assert_eq!(fast, plain.get(..wanted).map(<[_]>::to_vec).ok_or(plain.len()), "{}", line.escape_ascii());
            complete += usize::from(fast.is_ok());
        }
        assert!((5000..9500).contains(&complete), "{complete}");
    }
}
