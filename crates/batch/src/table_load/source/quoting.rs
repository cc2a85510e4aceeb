//! Finds out how a CSV file escapes quotes, and where its records end, by reading it from start to end.
//!
//! Only files whose summary shows irregular quotes need this. The others are cut by counting quotes.

use std::ops::Range;

use systole_core::Result;

use super::csv::{self, CsvError};
use super::header::Header;
use super::summary::FileContent;
use crate::table_load::row::BREAK;
use crate::table_load::settings::Escape;
use crate::table_load::tasks::TaskRunner;

/// What is read of a range of CSV at most. Only an unclosed quote or a huge row makes one longer.
pub(super) const LONGEST_RANGE: u64 = 20 << 20;

/// What a file's own bytes say of its escape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EscapeEvidence {
    /// The file shows neither escape, and the choice does not matter.
    None,
    Shows(Escape),
    /// It is well-formed with either, and the record at this offset is the first that they read differently.
    Ambiguous(u64),
}

/// A file whose records are to be found.
#[derive(Clone, Copy)]
pub(super) struct QuoteScanner<'a> {
    pub(super) runner: &'a TaskRunner,
    pub(super) content: &'a FileContent,
    pub(super) header: &'a Header,
    /// The size of a range.
    pub(super) chunk: u64,
}

/// What a file is when it is read with one escape.
#[derive(Default)]
pub(super) struct QuoteScan {
    /// Ranges of whole records. After a malformed record the rest is one range, and reading that reports the error.
    pub(super) ranges: Vec<Range<u64>>,
    /// The offset of the first record that is malformed or has the wrong number of fields.
    first_error: Option<u64>,
    /// The offset of the first record that the other escape reads differently.
    first_difference: Option<u64>,
    has_lone_backslash: bool,
}

impl QuoteScanner<'_> {
    /// The escape that the file seems to have, the evidence for that, and its ranges.
    pub(super) fn detect(self) -> Result<(Escape, EscapeEvidence, Vec<Range<u64>>)> {
        let backslash = self.scan(Escape::Backslash)?;
        if backslash.first_error.is_none() && backslash.first_difference.is_none() {
            return Ok((Escape::Quote, EscapeEvidence::None, backslash.ranges));
        }
        let quote = self.scan(Escape::Quote)?;
        let (escape, evidence) = match (quote.first_error, backslash.first_error) {
            // A writer that escapes with backslashes doubles all those within quotes.
            (None, None) if !backslash.has_lone_backslash => {
                (Escape::Quote, EscapeEvidence::Ambiguous(backslash.first_difference.unwrap_or_default()))
            }
            (None, _) => (Escape::Quote, EscapeEvidence::Shows(Escape::Quote)),
            (Some(_), None) => (Escape::Backslash, EscapeEvidence::Shows(Escape::Backslash)),
            // The load will fail. The reading that gets further is the more likely to name the real error.
            (Some(early), Some(late)) if early < late => (Escape::Backslash, EscapeEvidence::None),
            (Some(_), Some(_)) => (Escape::Quote, EscapeEvidence::None),
        };
        Ok((escape, evidence, if escape == Escape::Quote { quote.ranges } else { backslash.ranges }))
    }

    pub(super) fn scan(self, escape: Escape) -> Result<QuoteScan> {
        let size = self.content.size();
        let mut scan = QuoteScan::default();
        let mut start = self.header.end as u64;
        let mut window = self.chunk;
        while start < size && scan.first_error.is_none() {
            self.runner.context.check()?;
            let length = self.scan_window(&self.content.read(start..start + window)?, start, escape, &mut scan);
            if length > 0 {
                scan.ranges.push(start..start + length);
                start += length;
                window = self.chunk;
            } else if window < LONGEST_RANGE {
                window = LONGEST_RANGE.min(2 * window);
            } else {
                scan.first_error = Some(start);
            }
        }
        if start < size {
            scan.ranges.push(start..size);
        }
        Ok(scan)
    }

    /// Gives the length of the whole and well-formed records that `text` begins with. It lies at `start` in the file.
    fn scan_window(self, text: &[u8], start: u64, escape: Escape, scan: &mut QuoteScan) -> u64 {
        let is_last = start + text.len() as u64 == self.content.size();
        let separator = self.header.separator;
        let width = self.header.headings.len();
        let mut at = 0;
        let mut row = Vec::new();
        let mut other_row = Vec::new();
        while at < text.len() {
            let rest = &text[at..];
            let record = match csv::record(rest, separator, escape, &mut row) {
                Ok(record) if record.length == rest.len() && !is_last => break,
                Err(CsvError::Unclosed) if !is_last => break,
                Ok(record) if csv::is_blank(&row, width) || 1 + csv::count(&row, BREAK) == width => record,
                _ => {
                    scan.first_error = Some(start + at as u64);
                    break;
                }
            };
            scan.has_lone_backslash |= record.has_lone_backslash;
            if escape == Escape::Backslash && scan.first_difference.is_none() {
                let other = csv::record(&rest[..record.length], separator, Escape::Quote, &mut other_row);
                if other.is_err() || other_row != row {
                    scan.first_difference = Some(start + at as u64);
                }
            }
            at += record.length;
        }
        at as u64
    }
}
