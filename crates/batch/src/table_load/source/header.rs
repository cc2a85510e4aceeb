//! Finds a CSV file's separator and header in its first lines, or says which setting would.

use super::csv;
use crate::table_load::columns::clean;
use crate::table_load::row::BREAK;
use crate::table_load::settings::{CsvDialect, Escape};

const SEPARATORS: [u8; 4] = *b",;\t|";

/// The header is looked for in this many lines that are not blank.
const SAMPLE: usize = 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) separator: u8,
    /// The headings as they are written. A column that a spreadsheet has added at the side has none.
    pub(super) headings: Vec<String>,
    /// The header as a row.
    pub(super) row: Vec<u8>,
    /// Where the data begins.
    pub(super) end: usize,
    pub(super) line: usize,
    /// Whether there is text above it that no setting accounts for.
    pub(super) under_title: bool,
}

impl Header {
    fn filled(&self) -> usize {
        self.headings.iter().filter(|heading| !heading.trim().is_empty()).count()
    }

    fn has(&self, keys: &[String]) -> bool {
        let names: Vec<_> = self.headings.iter().map(|heading| clean(heading)).collect();
        keys.iter().all(|key| names.contains(key))
    }
}

/// The header in the `start` of a file, which must have all of `keys`. None if the text is blank.
pub(super) fn find(start: &[u8], dialect: CsvDialect, keys: &[String]) -> Result<Option<Header>, String> {
    let mut from = LineStart { offset: if start.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 }, number: 1 };
    let mut separator = dialect.separator;
    // Excel's own way to name the separator.
    if let [b's', b'e', b'p', b'=', named, b'\r' | b'\n', ..] = start[from.offset..] {
        separator = separator.or(Some(named));
        from = next_line(start, from);
    }
    while dialect.header_line.is_some_and(|line| from.number < line) {
        from = next_line(start, from);
    }
    let separators = separator.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
    let samples: Vec<_> = separators.iter().map(|separator| sample(start, from, *separator)).collect();
    if samples.iter().any(Vec::is_empty) {
        return match dialect.header_line {
            Some(line) => Err(format!("there is no header on line {line}; check `header_line`")),
            None => Ok(None),
        };
    }
    let is_fixed = dialect.header_line.is_some();
    let mut found = Vec::new();
    for sample in &samples {
        let has_keys = |line: &HeaderCandidate| line.as_ref().is_ok_and(|line| line.has(keys));
        let at = sample.iter().take(if is_fixed { 1 } else { SAMPLE }).position(has_keys);
        if let Some(at) = at
            && let Ok(header) = &sample[at]
        {
            found.push((&sample[..at], header, &sample[at + 1..]));
        }
    }
    // A title may be the name of a key, too.
    if found.iter().any(|(_, header, _)| header.headings.len() > 1) {
        found.retain(|(_, header, _)| header.headings.len() > 1);
    }
    // Split at the wrong separator, `a;"b,c"` has headings with quotes in them.
    let has_no_quote = |header: &Header| !header.row.contains(&b'"');
    if found.iter().any(|(_, header, _)| header.headings.len() > 1 && has_no_quote(header)) {
        found.retain(|(_, header, _)| has_no_quote(header));
    }
    let agrees = |header: &Header, below: &[HeaderCandidate]| {
        below
            .iter()
            .take(SAMPLE / 2)
            .all(|line| line.as_ref().is_ok_and(|it| it.headings.len() == header.headings.len()))
    };
    if found.iter().any(|(_, header, below)| agrees(header, below)) {
        found.retain(|(_, header, below)| agrees(header, below));
    }
    let (above, header) = match found[..] {
        [] => return Err(no_header(&samples, keys)),
        [(above, header, _)] => (above, header),
        // A single column is accepted only if every separator gives one. Otherwise the lines below are ambiguous.
        [(above, header, _), ..] if header.headings.len() == 1 && found.len() == separators.len() => (above, header),
        [(_, header, _), ..] if header.headings.len() == 1 => return Err(one_heading(header.line)),
        [(_, first, _), (_, second, _), ..] => {
            let [first, second] = [first, second].map(|header| shown(header.separator));
            return Err(format!("the separator may be {first} or {second}; set `separator`"));
        }
    };
    let key_cells = || (0..header.headings.len()).filter(|cell| keys.contains(&clean(&header.headings[*cell])));
    let has_key = |line: &Header| key_cells().any(|cell| line.headings.get(cell).is_some_and(|it| !it.is_empty()));
    let is_sparse = |line: &Header| 2 * line.filled() <= header.filled() && (line.filled() == 1 || !has_key(line));
    let is_title = |line: &HeaderCandidate| {
        line.as_ref().map_or(true, |it| it.headings.len() < header.headings.len() || is_sparse(it))
    };
    if !above.iter().all(is_title) {
        let line = header.line;
        return Err(format!(
            "the key columns are named on line {line}, and what is above it looks like data; if it is not, set \
             `header_line={line}`"
        ));
    }
    Ok(Some(Header { under_title: !above.is_empty(), ..header.clone() }))
}

/// Where a line begins, and its number from 1.
#[derive(Clone, Copy)]
struct LineStart {
    offset: usize,
    number: usize,
}

/// A record, or why it cannot be read.
type HeaderCandidate = Result<Header, String>;

fn sample(text: &[u8], mut from: LineStart, separator: u8) -> Vec<HeaderCandidate> {
    let mut lines = Vec::new();
    let mut row = Vec::new();
    while from.offset < text.len() && lines.len() < SAMPLE {
        let LineStart { offset: start, number: line } = from;
        // The escape is not known until the separator is.
        let mut read = |escape| csv::record(&text[start..], separator, escape, &mut row).map(|record| record.length);
        let length = read(Escape::Quote).or_else(|error| read(Escape::Backslash).map_err(|_| error));
        let end = start + length.unwrap_or(1);
        if let Err(error) = length {
            lines.push(Err(format!("line {line}: {error}")));
        } else if !csv::is_blank(&row, 2) {
            let headings = row.split(|byte| *byte == BREAK).map(|it| String::from_utf8_lossy(it).into_owned());
            let headings = headings.collect();
            let row = row.clone();
            lines.push(Ok(Header { separator, headings, row, end, line, under_title: false }));
        }
        while from.offset < end {
            from = next_line(text, from);
        }
    }
    lines
}

fn next_line(text: &[u8], line: LineStart) -> LineStart {
    let rest = &text[line.offset..];
    let length = match memchr::memchr2(b'\n', b'\r', rest) {
        Some(end) if rest[end..].starts_with(b"\r\n") => end + 2,
        Some(end) => end + 1,
        None => rest.len(),
    };
    LineStart { offset: line.offset + length, number: line.number + 1 }
}

fn no_header(samples: &[Vec<HeaderCandidate>], keys: &[String]) -> String {
    let firsts = || samples.iter().filter_map(|sample| sample.first());
    let Some(widest) = firsts().flatten().max_by_key(|line| line.headings.len()) else {
        return firsts().find_map(|line| line.clone().err()).unwrap_or_default();
    };
    let absent = keys.iter().find(|key| !widest.has(std::slice::from_ref(key))).map_or("", String::as_str);
    // The line may be a record, so only what is nearly the key's name is repeated.
    let near = widest.headings.iter().map(|it| clean(it)).find(|it| strsim::normalized_levenshtein(it, absent) >= 0.6);
    let near = near.map(|name| format!(", and `{name}` is among them")).unwrap_or_default();
    let line = widest.line;
    let count = widest.headings.len();
    format!(
        "the key column `{absent}` is not in the header; line {line} has {count} field{}{near}. Check `keys`, or set \
         `separator` or `header_line`",
        if count == 1 { "" } else { "s" }
    )
}

fn one_heading(line: usize) -> String {
    format!(
        "line {line} has one field, and lines below it may have more; if it is a title, set `header_line`, and if \
         not, set `separator`"
    )
}

pub(super) fn shown(separator: u8) -> String {
    if separator == b'\t' { "tab".into() } else { format!("`{}`", separator.escape_ascii()) }
}
