//! A small table as a spreadsheet saves it: with any usual separator, and with empty rows.

use csv::StringRecord;

/// The separators that are recognised. In a tie, the one that is later in this list wins.
pub const SEPARATORS: [u8; 4] = *b"|\t;,";

#[derive(Clone, Copy)]
pub struct Spreadsheet<'a>(pub &'a str);

impl Spreadsheet<'_> {
    /// The rows that are not blank, titles and header included. Their lengths may differ.
    pub fn rows_separated_by(self, separator: u8) -> impl Iterator<Item = Result<StringRecord, String>> {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.has_headers(false).flexible(true).delimiter(separator);
        let rows = reader.from_reader(self.0.as_bytes()).into_records().map(|row| row.map_err(|it| it.to_string()));
        rows.filter(|row| !row.as_ref().is_ok_and(|row| row.as_slice().trim().is_empty()))
    }

    /// The line that a row begins on. It takes a pass over the text, so it is for messages.
    ///
    /// The CSV reader reports the line where the previous row ended, which is too low after CRLF or a blank line.
    pub fn line(self, row: &StringRecord) -> usize {
        let start = row.position().map_or(0, csv::Position::byte) as usize;
        let rest = self.0.get(start..).unwrap_or_default().trim_start_matches(['\n', '\r']);
        1 + self.0[..self.0.len() - rest.len()].replace("\r\n", "\n").matches(['\n', '\r']).count()
    }

    /// The separator that occurs outside quotes in the most lines.
    pub fn separator(self) -> u8 {
        let unquoted: String = self.0.split('"').step_by(2).collect();
        let lines_with = |mark: &u8| unquoted.split(['\n', '\r']).filter(|line| line.as_bytes().contains(mark)).count();
        SEPARATORS.into_iter().max_by_key(lines_with).unwrap_or(b',')
    }
}

/// A date and any time after it, if its spelling leaves no doubt of day, month and century.
pub fn date_time(cell: &str) -> Option<jiff::civil::DateTime> {
    const YEAR_LAST: [&str; 6] = ["%d.%m.%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"];
    let cell = cell.trim().trim_end_matches('Z');
    // Spreadsheets write the hour without its zero.
    let iso = |text: &str| text.parse().or_else(|_| text.replacen(' ', " 0", 1).parse()).ok();
    let spelled = |form| {
        let (parts, length) = jiff::fmt::strtime::BrokenDownTime::parse_prefix(form, cell).ok()?;
        let date = parts.to_date().ok().filter(|date| date.year() >= 1000)?;
        let time = cell.get(length..)?;
        iso(&format!("{date}{time}"))
    };
    iso(&cell.replace('/', "-")).or_else(|| YEAR_LAST.into_iter().find_map(spelled))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_read_in_any_spelling_that_leaves_no_doubt() {
        let day = jiff::civil::date(2020, 10, 1);
        for cell in
            ["2020-10-01", "2020/10/01", "01.10.2020", "1.10.2020", "01-OCT-2020", "1 Oct 2020", "October 1, 2020"]
        {
            assert_eq!(date_time(cell), Some(day.into()), "{cell}");
            assert_eq!(date_time(&format!("{cell} 08:15:30")), Some(day.at(8, 15, 30, 0)), "{cell}");
            assert_eq!(date_time(&format!("{cell} 8:15")), Some(day.at(8, 15, 0, 0)), "{cell}");
        }
        for cell in ["01/10/2020", "01-10-2020", "01.10.20", "01-OCT-20", "44105", "31.09.2020", "01.10.20201"] {
            assert_eq!(date_time(cell), None, "{cell}");
        }
    }
}
