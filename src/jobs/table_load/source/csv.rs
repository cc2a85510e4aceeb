//! Turns CSV into rows. Unlike the usual readers it refuses all that RFC 4180 does not allow, since a
//! stray quote could swallow rows, and each lost row would become a delete.

use std::fmt;

use crate::jobs::table_load::row::BREAK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    QuoteInField,
    TextAfterQuote,
    Unclosed,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::QuoteInField => {
                "a field has a quote but does not begin with one; quote the field and double the quote"
            }
            Self::TextAfterQuote => {
                "text follows a closing quote; double the quotes within a field, or set `separator`"
            }
            Self::Unclosed => "a quote is never closed; the file may be cut short",
        })
    }
}

/// Makes `row` of the record at the start of `text`, and gives its length with one byte of its line
/// end. The LF of a CRLF is thus an empty record.
#[inline]
pub(super) fn record(text: &[u8], separator: u8, row: &mut Vec<u8>) -> Result<usize, Flaw> {
    row.clear();
    let mut at = 0;
    loop {
        let end = memchr::memchr3(b'\n', b'\r', b'"', &text[at..]).map_or(text.len(), |length| at + length);
        // Without a branch, many bytes are done at a time.
        row.extend(text[at..end].iter().map(|&byte| byte | (BREAK * u8::from(byte == separator))));
        if text.get(end) != Some(&b'"') {
            return Ok(text.len().min(end + 1));
        }
        if end > 0 && text[end - 1] != separator {
            return Err(Flaw::QuoteInField);
        }
        at = end + 1;
        loop {
            let quote = at + memchr::memchr(b'"', &text[at..]).ok_or(Flaw::Unclosed)?;
            let doubled = text.get(quote + 1) == Some(&b'"');
            row.extend_from_slice(&text[at..quote + usize::from(doubled)]);
            at = quote + 1 + usize::from(doubled);
            if !doubled {
                break;
            }
        }
        if text.get(at).is_some_and(|&next| next != separator && next != b'\n' && next != b'\r') {
            return Err(Flaw::TextAfterQuote);
        }
    }
}

/// How often a byte occurs.
#[inline]
pub(super) fn count(bytes: &[u8], wanted: u8) -> usize {
    // Sums that fit a byte are made many at a time.
    let sum = |some: &[u8]| some.iter().fold(0_u8, |sum, &byte| sum + u8::from(byte == wanted));
    bytes.chunks(224).map(|some| usize::from(sum(some))).sum()
}

/// Whether a row is what a spreadsheet saves of an empty one, or a line of only spaces or DOS's end mark.
#[inline]
pub(super) fn is_blank(row: &[u8], width: usize) -> bool {
    row.iter().all(|&byte| byte == BREAK)
        || row == b"\x1a"
        || (width > 1 && row.iter().all(|byte| matches!(byte, b' ' | b'\t')))
}
