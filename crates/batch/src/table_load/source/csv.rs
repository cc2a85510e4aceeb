//! Turns CSV into rows. Unlike the usual readers it refuses a quoted field that is not properly closed, since
//! that could swallow rows, and each lost row would become a delete.

use crate::table_load::row::BREAK;
use crate::table_load::settings::Escape;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum CsvError {
    #[error("a field has a quote after spaces; remove them, or quote the field and escape the quote")]
    SpaceBeforeQuote,
    #[error("text follows a closing quote; escape the quotes within a field, or set `escape` or `separator`")]
    TextAfterQuote,
    #[error("a quote is never closed; the file may be cut short, or need another `escape`")]
    Unclosed,
}

#[derive(Clone, Copy)]
pub(super) struct CsvRecord {
    /// The record's length, with one byte of its line end. The LF of a CRLF is thus an empty record.
    pub(super) length: usize,
    /// Whether the escape is the backslash, and one within quotes escapes nothing.
    pub(super) has_lone_backslash: bool,
}

/// Makes `row` of the record at the start of `text`. In a field that does not begin with a quote, quotes and
/// backslashes are ordinary characters.
#[inline]
pub(super) fn record(text: &[u8], separator: u8, escape: Escape, row: &mut Vec<u8>) -> Result<CsvRecord, CsvError> {
    row.clear();
    let mut at = 0;
    let mut has_lone_backslash = false;
    loop {
        let end = memchr::memchr3(b'\n', b'\r', b'"', &text[at..]).map_or(text.len(), |length| at + length);
        // This has no branch, so that the compiler vectorises it.
        row.extend(text[at..end].iter().map(|&byte| byte | (BREAK * u8::from(byte == separator))));
        if text.get(end) != Some(&b'"') {
            return Ok(CsvRecord { length: text.len().min(end + 1), has_lone_backslash });
        }
        at = end + 1;
        if end > 0 && text[end - 1] != separator {
            // In `a, "b"` the quotes may or may not be part of the value.
            if row.iter().rfind(|&&byte| byte != b' ').is_none_or(|&byte| byte == BREAK) {
                return Err(CsvError::SpaceBeforeQuote);
            }
            row.push(b'"');
            continue;
        }
        at = match escape {
            Escape::Quote => field_with_doubled_quotes(text, at, row)?,
            Escape::Backslash => field_with_backslashes(text, at, row, &mut has_lone_backslash)?,
        };
        if text.get(at).is_some_and(|&next| next != separator && next != b'\n' && next != b'\r') {
            return Err(CsvError::TextAfterQuote);
        }
    }
}

/// Appends the value that begins `at` this place, after an opening quote. Gives the place after the closing one.
#[inline]
fn field_with_doubled_quotes(text: &[u8], mut at: usize, row: &mut Vec<u8>) -> Result<usize, CsvError> {
    loop {
        let quote = at + memchr::memchr(b'"', &text[at..]).ok_or(CsvError::Unclosed)?;
        if text.get(quote + 1) != Some(&b'"') {
            row.extend_from_slice(&text[at..quote]);
            return Ok(quote + 1);
        }
        // Of a doubled quote, the first is part of the value.
        row.extend_from_slice(&text[at..quote + 1]);
        at = quote + 2;
    }
}

/// Like [`field_with_doubled_quotes`], where `\"` and `\\` stand for a quote and a backslash.
fn field_with_backslashes(
    text: &[u8],
    mut at: usize,
    row: &mut Vec<u8>,
    has_lone: &mut bool,
) -> Result<usize, CsvError> {
    loop {
        let mark = at + memchr::memchr2(b'"', b'\\', &text[at..]).ok_or(CsvError::Unclosed)?;
        row.extend_from_slice(&text[at..mark]);
        at = mark + 1;
        match (text[mark], text.get(at)) {
            (b'"', _) => return Ok(at),
            (_, Some(&escaped @ (b'"' | b'\\'))) => {
                row.push(escaped);
                at += 1;
            }
            _ => {
                row.push(b'\\');
                *has_lone = true;
            }
        }
    }
}

/// How often a byte occurs.
#[inline]
pub(super) fn count(bytes: &[u8], wanted: u8) -> usize {
    // Each chunk's sum fits in a byte, so that the compiler vectorises the loop.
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
