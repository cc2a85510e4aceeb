//! A small table as a spreadsheet saves it: with any usual separator, and with empty rows.

use csv::StringRecord;

/// Of equally likely ones, the last is taken.
pub(crate) const SEPARATORS: [u8; 4] = *b"|\t;,";

#[derive(Clone, Copy)]
pub(crate) struct Sheet<'a>(pub &'a str);

impl Sheet<'_> {
    /// The rows that are not blank, titles and header included. Their lengths may differ.
    pub fn rows(self) -> impl Iterator<Item = Result<StringRecord, String>> {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.has_headers(false).flexible(true).delimiter(self.separator());
        let rows = reader.from_reader(self.0.as_bytes()).into_records().map(|row| row.map_err(|it| it.to_string()));
        rows.filter(|row| !row.as_ref().is_ok_and(|row| row.as_slice().trim().is_empty()))
    }

    /// The line that a row begins on. It takes a pass over the text, so it is for messages.
    ///
    /// The reader's own count is of where the row before ended, which is too low after CRLF or a blank line.
    pub fn line(self, row: &StringRecord) -> usize {
        let start = row.position().map_or(0, csv::Position::byte) as usize;
        let rest = self.0.get(start..).unwrap_or_default().trim_start_matches(['\n', '\r']);
        1 + self.0[..self.0.len() - rest.len()].replace("\r\n", "\n").matches(['\n', '\r']).count()
    }

    /// The one that stands outside quotes in the most lines.
    fn separator(self) -> u8 {
        let unquoted: String = self.0.split('"').step_by(2).collect();
        let lines_with = |mark: &u8| unquoted.split(['\n', '\r']).filter(|line| line.as_bytes().contains(mark)).count();
        SEPARATORS.into_iter().max_by_key(lines_with).unwrap_or(b',')
    }
}
