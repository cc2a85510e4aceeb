//! Fields of delimited text as Spark, pandas and spreadsheets write them: in quotes, and with whole numbers as decimals.

use std::borrow::Cow;

/// The fields of the row that a text begins with, without their quotes.
///
/// A field is quoted if it begins with `"`, and the closing `"` is followed by the separator or the end of the row.
/// Inside, `""` and Spark's `\"` are a quote, and `\\` is a backslash. Any other quote is an ordinary character, so
/// a stray one never swallows a separator.
pub(super) struct DelimitedRow<'a> {
    /// What is left of the text.
    pub rest: &'a [u8],
    separator: u8,
    is_padded: bool,
    has_ended: bool,
}

impl<'a> DelimitedRow<'a> {
    pub(crate) fn new(text: &'a [u8], separator: u8) -> Self {
        Self { rest: text, separator, is_padded: false, has_ended: false }
    }

    /// Like [`Self::new`], but skips the spaces that stand before each field.
    pub(crate) fn padded(text: &'a [u8], separator: u8) -> Self {
        Self { is_padded: true, ..Self::new(text, separator) }
    }

    fn ends_field(&self, byte: u8) -> bool {
        byte == self.separator || byte == b'\n' || byte == b'\r'
    }

    /// The value of the quoted field that `text` begins with, and the text after it.
    fn quoted(&self, text: &'a [u8], has_backslash_escapes: bool) -> Option<(Cow<'a, [u8]>, &'a [u8])> {
        let mut rest = text.strip_prefix(b"\"")?;
        let mut unescaped = Vec::new();
        loop {
            let (plain, special) = rest.split_at(rest.iter().position(|byte| matches!(byte, b'"' | b'\\'))?);
            let (character, length) = match special {
                [b'"', b'"', ..] => (b'"', 2),
                [b'\\', escaped @ (b'"' | b'\\'), ..] if has_backslash_escapes => (*escaped, 2),
                [b'\\', ..] => (b'\\', 1),
                _ => {
                    let after = without_leading_spaces(&special[1..]);
                    let value = if unescaped.is_empty() { plain.into() } else { [&unescaped, plain].concat().into() };
                    return after.first().is_none_or(|byte| self.ends_field(*byte)).then_some((value, after));
                }
            };
            unescaped.extend_from_slice(plain);
            unescaped.push(character);
            rest = &special[length..];
        }
    }
}

impl<'a> Iterator for DelimitedRow<'a> {
    type Item = Cow<'a, [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let text = if self.is_padded { without_leading_spaces(self.rest) } else { self.rest };
        // The second attempt is for a value that ends in a backslash, from a writer that does not escape it.
        let quoted = self.quoted(text, true).or_else(|| self.quoted(text, false));
        let (value, after) = quoted.unwrap_or_else(|| {
            let end = text.iter().position(|byte| self.ends_field(*byte)).unwrap_or(text.len());
            (text[..end].into(), &text[end..])
        });
        self.has_ended = after.first() != Some(&self.separator);
        self.rest = after.get(1..).unwrap_or_default();
        Some(value)
    }
}

fn without_leading_spaces(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| **byte == b' ').count()..]
}

/// Whether a field could head the column at `position`: it is a name, or the position itself, as pandas writes it.
pub(super) fn is_heading(field: &[u8], position: usize) -> bool {
    let text = String::from_utf8_lossy(field);
    let text = text.trim();
    text.starts_with(|first: char| first.is_alphabetic() || first == '_') || text == position.to_string()
}

/// A number such as `7.9E+10`, whose last digits are gone. The message continues the name of its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("is in scientific notation, as in 7.9E+10: a spreadsheet has rounded it; export the column again as text")]
pub(super) struct Rounded;

/// The most significant digits that a spreadsheet shows in scientific notation, unless it is asked for more.
const SPREADSHEET_DIGITS: usize = 6;

/// The digits that a double always keeps.
const DOUBLE_DIGITS: usize = 15;

/// The plain digits of a whole number that is written as `101.0`, `1.01E+02` or `1,000,001`. Any other text gives `None`.
#[inline]
pub(super) fn plain_digits(field: &[u8]) -> Result<Option<String>, Rounded> {
    if field.iter().all(u8::is_ascii_digit) { Ok(None) } else { decimal_digits(field).transpose() }
}

/// Fails as [`plain_digits`] does, but looks at only one byte of most fields.
#[cfg(feature = "sql")]
#[inline]
pub(super) fn refuse_rounded(field: &[u8]) -> Result<(), Rounded> {
    if field.get(1).is_none_or(u8::is_ascii_digit) { Ok(()) } else { plain_digits(field).map(drop) }
}

#[inline(never)]
fn decimal_digits(field: &[u8]) -> Option<Result<String, Rounded>> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let text = std::str::from_utf8(field).ok()?;
    if let Some(digits) = ungrouped(text) {
        return Some(Ok(digits));
    }
    let Some((mantissa, exponent)) = text.split_once(['E', 'e']) else {
        let (whole, fraction) = text.split_once(['.', ','])?;
        let is_whole = is_digits(whole.strip_prefix(['+', '-']).unwrap_or(whole))
            && is_digits(fraction)
            && fraction.bytes().all(|byte| byte == b'0');
        let may_be_thousands = fraction.len() == 3 && whole.len() <= 3;
        return (is_whole && !may_be_thousands).then(|| Ok(whole.to_owned()));
    };
    let (first, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let digits = format!("{first}{fraction}");
    let has_plus = exponent.starts_with('+');
    // Without a point or a sign it may be hexadecimal, as the LAC `1E10` is.
    if first.len() != 1 || !is_digits(&digits) || (fraction.is_empty() && !has_plus) {
        return None;
    }
    let length = 1 + usize::from(exponent.parse::<u8>().ok()?);
    if let Some((whole, rest)) = digits.split_at_checked(length) {
        return rest.bytes().all(|byte| byte == b'0').then(|| Ok(whole.to_owned()));
    }
    // Spark writes a double without `+`, and leaves out nothing but zeros.
    let is_exact = !has_plus && digits.len() > SPREADSHEET_DIGITS && length <= DOUBLE_DIGITS;
    Some(if is_exact { Ok(format!("{digits:0<length$}")) } else { Err(Rounded) })
}

/// The digits of a number in groups of three. A single point or comma may be a decimal mark, and is not taken.
fn ungrouped(text: &str) -> Option<String> {
    let mark = text.chars().find(|character| !character.is_ascii_digit())?;
    let least_groups = match mark {
        '.' | ',' => 3,
        ' ' | '\u{a0}' | '\u{202f}' => 2,
        _ => return None,
    };
    let groups: Vec<&str> = text.split(mark).collect();
    let digits = groups.concat();
    let is_grouped = groups.len() >= least_groups
        && (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3)
        && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_grouped.then_some(digits)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(row: &mut DelimitedRow<'_>) -> Vec<String> {
        row.map(|field| String::from_utf8(field.into()).unwrap()).collect()
    }

    #[test]
    fn a_quote_that_does_not_enclose_a_field_is_part_of_it() {
        for (line, fields) in [
            (r#""a|b"|""|"c" "#, &["a|b", "", "c"][..]),
            (r#""15\" a"|"15"" a"|15" a"#, &["15\" a"; 3]),
            (r#""a\\b\c"|"C:\"|"d"|e\|"#, &[r"a\b\c", r"C:\", "d", r"e\", ""]),
            (r#""open|"Galaxy" S5|"b"|""#, &["\"open", "\"Galaxy\" S5", "b", "\""]),
            (r#" "a"|"#, &[" \"a\"", ""]),
        ] {
            assert_eq!(texts(&mut DelimitedRow::new(line.as_bytes(), b'|')), fields, "{line}");
        }
        let mut row = DelimitedRow::padded(b" a, \"b,\nc\"\nnext", b',');
        assert_eq!(texts(&mut row), ["a", "b,\nc"]);
        assert_eq!(row.rest, b"next");
    }

    #[test]
    fn any_values_come_back_from_either_way_of_quoting_them() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let value = |_| (0..random.usize(..6)).map(|_| ['a', '|', '"', '\\', ' '][random.usize(..5)]).collect();
            let values: Vec<String> = (0..4).map(value).collect();
            for quote in ["\\\"", "\"\""] {
                let quoted = |value: &String| format!("\"{}\"", value.replace('\\', r"\\").replace('"', quote));
                let line = values.iter().map(quoted).collect::<Vec<_>>().join("|");
                assert_eq!(texts(&mut DelimitedRow::new(line.as_bytes(), b'|')), values, "{line}");
            }
        }
    }

    #[test]
    fn a_whole_number_is_read_if_all_its_digits_are_known() {
        for (text, digits) in [
            ("1.0", "1"),
            ("-1,00", "-1"),
            ("0707.0", "0707"),
            ("70001110001.000", "70001110001"),
            ("70,001,110,001", "70001110001"),
            ("1.000.000", "1000000"),
            ("12\u{a0}345", "12345"),
            ("1.01E+02", "101"),
            ("1.000000e+00", "1"),
            ("7,0001110001E+10", "70001110001"),
            ("2.020100608E13", "20201006080000"),
        ] {
            assert_eq!(plain_digits(text.as_bytes()), Ok(Some(digits.into())), "{text}");
        }
        for text in ["7.9E+10", "7,00011E+10", "8E+10", "7.9E10", "7.000111000e+10", "1.2345678901234567E18"] {
            assert_eq!(plain_digits(text.as_bytes()), Err(Rounded), "{text}");
        }
        for text in ["", "0707", "+7900", "1.5", "1,000", "1.", ".0", "1E10", "1.25E+01", "192.0.2.0", "Version 2.0"] {
            assert_eq!(plain_digits(text.as_bytes()), Ok(None), "{text}");
        }
    }
}
