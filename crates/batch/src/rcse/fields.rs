//! The fields of a line: separated by `|`, in `"` if they need it, and with `\` as the escape there.

use std::borrow::Cow;

use crate::delimited::{DelimitedRow, Rounded, plain_digits};
use crate::masks::{BLOCK, Masks, masks_at};

/// The fields of one line. An empty one is null.
pub(super) struct PipeFields<'a, const N: usize> {
    text: &'a str,
    /// Where each field ends in `text`. The next begins one byte later.
    ends: [u32; N],
}

impl<'a, const N: usize> PipeFields<'a, N> {
    /// Splits a line of `N` fields, or gives how many it has instead. `scratch` is for a line with quotes.
    #[inline]
    pub(crate) fn split(line: &'a str, scratch: &'a mut String) -> Result<Self, usize> {
        let mut ends = [0; N];
        let (text, count) = match find_bars(line.as_bytes(), &mut ends) {
            Some(count) => (line, count),
            None => {
                let count = unquote(line, scratch, &mut ends);
                (scratch.as_str(), count)
            }
        };
        ends[N - 1] = text.len() as u32;
        if count == N { Ok(Self { text, ends }) } else { Err(count) }
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&'a str> {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before] + 1);
        Some(&self.text[start as usize..self.ends[index] as usize]).filter(|field| !field.is_empty())
    }

    /// The same fields in upper case.
    #[inline]
    pub(crate) fn upper_case<'b>(&self, text: &'b mut String) -> PipeFields<'b, N> {
        text.clear();
        if self.text.is_ascii() {
            text.push_str(self.text);
            text.make_ascii_uppercase();
            return PipeFields { text, ends: self.ends };
        }
        let ends = std::array::from_fn(|index| {
            text.extend([self.get(index).unwrap_or_default().to_uppercase().as_str(), "|"]);
            text.len() as u32 - 1
        });
        PipeFields { text, ends }
    }
}

/// Notes the separators and counts the fields, unless the line has a quote.
#[inline]
fn find_bars(line: &[u8], ends: &mut [u32]) -> Option<usize> {
    let mut count = 0;
    for start in (0..line.len()).step_by(BLOCK) {
        let Masks { separators: mut bars, has_quote, .. } = masks_at(line, start, b'|');
        if has_quote {
            return None;
        }
        while bars != 0 {
            if let Some(end) = ends.get_mut(count) {
                *end = start as u32 + bars.trailing_zeros();
            }
            count += 1;
            bars &= bars - 1;
        }
    }
    Some(count + 1)
}

/// Copies the fields without their quotes, notes their ends and counts them.
fn unquote(line: &str, text: &mut String, ends: &mut [u32]) -> usize {
    text.clear();
    let mut count = 0;
    for field in DelimitedRow::new(line.as_bytes(), b'|') {
        text.push_str(&String::from_utf8_lossy(&field));
        if let Some(end) = ends.get_mut(count) {
            *end = text.len() as u32;
        }
        text.push('|');
        count += 1;
    }
    text.pop();
    count
}

/// A field that is usually a whole number, without the `.0` that a data frame gives it in a column with gaps.
#[inline]
pub(super) fn whole_number(field: &str) -> Result<Cow<'_, str>, Rounded> {
    Ok(plain_digits(field.as_bytes())?.map_or(field.into(), Cow::Owned))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split<const N: usize>(line: &str) -> Result<Vec<String>, usize> {
        let mut scratch = String::new();
        let fields = PipeFields::<N>::split(line, &mut scratch)?;
        Ok((0..N).map(|index| fields.get(index).unwrap_or_default().to_owned()).collect())
    }

    #[test]
    fn quotes_open_only_at_the_start_of_a_field() {
        let line = r#""a|b"|""|5" é|"a\"b\\c\d"|"a""b"|a\|"open|end"#;
        assert_eq!(split::<8>(line).unwrap(), ["a|b", "", "5\" é", r#"a"b\c\d"#, "a\"b", "a\\", "\"open", "end"]);
        assert_eq!(split::<6>(line), Err(8));
    }

    #[test]
    fn upper_case_may_change_the_length_of_a_field() {
        let (mut scratch, mut text) = (String::new(), String::new());
        let fields = PipeFields::<3>::split("ıß||é1", &mut scratch).unwrap().upper_case(&mut text);
        assert_eq!([0, 1, 2].map(|index| fields.get(index)), [Some("ISS"), None, Some("É1")]);
    }

    #[test]
    fn lines_without_quotes_split_as_the_standard_library_splits_them() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..5_000 {
            let field =
                |_| (0..random.usize(..40)).map(|_| ['a', '}', '{', 'ü', '\0', ' '][random.usize(..6)]).collect();
            let fields: Vec<String> = (0..5).map(field).collect();
            let line = fields.join("|");
            assert_eq!(split::<5>(&line).unwrap(), line.split('|').collect::<Vec<_>>());
            assert_eq!((split::<4>(&line), split::<6>(&line)), (Err(5), Err(5)));
        }
    }
}
