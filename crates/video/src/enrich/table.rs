//! The two-column CSV that both maps are kept in.

use csv::StringRecord;
use systole_config::sheet::{SEPARATORS, Spreadsheet};

/// What a map's rows hold.
pub(super) struct MapColumns {
    /// The key and the value, in words.
    pub(super) names: [&'static str; 2],
    /// Whether a cell has the form of a key.
    pub(super) is_key: fn(&str) -> bool,
}

/// Hands `row` the key and the value, trimmed, of each row of data.
///
/// The file may be as a spreadsheet saved it. The first row with two cells that are not empty marks the columns.
/// It is the header, unless it begins with a key. Titles above it and empty rows are passed over.
/// Any error is given the row's line number.
pub(super) fn read_pairs(
    text: &str,
    columns: &MapColumns,
    mut row: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    let sheet = Spreadsheet(text);
    let mut records = sheet.rows_separated_by(columns.separator(sheet)).collect::<Result<Vec<_>, _>>()?;
    for record in &mut records {
        record.trim();
    }
    let [key, value] = columns.names;
    let first_pair = records.iter().enumerate().find_map(|(index, record)| Some((index, first_two_cells(record)?)));
    let Some((first, positions)) = first_pair else {
        return Err(format!("no row has two cells; it needs rows of {key} and {value}"));
    };
    let has_key = |record: &StringRecord| record.get(positions[0]).is_some_and(columns.is_key);
    // Without a header, a key that stands alone above the first pair is a row that lacks its value, and no title.
    let start = if has_key(&records[first]) { records.iter().position(has_key).unwrap_or(first) } else { first + 1 };
    let heading = &records[first][positions[0]];
    if start > first && heading.contains(|letter: char| letter.is_numeric() || letter == '.') {
        tracing::warn!("`{heading}` is no {key}, so line {} is taken for the header", sheet.line(&records[first]));
    }
    for record in &records[start..] {
        let taken = columns.pair(record, positions).and_then(|(key, value)| row(key, value));
        taken.map_err(|cause| format!("line {}: {cause}", sheet.line(record)))?;
    }
    if start == records.len() {
        tracing::warn!("the map of {key} and {value} has no rows below its header");
    }
    Ok(())
}

/// The positions of the first two cells that are not empty.
fn first_two_cells(record: &StringRecord) -> Option<[usize; 2]> {
    let mut filled = (0..record.len()).filter(|&position| !record[position].is_empty());
    Some([filled.next()?, filled.next()?])
}

impl MapColumns {
    /// The separator that sets a key apart in the most rows. Counting separators is not enough without a header,
    /// since every row may be like `501;New York, NY`.
    fn separator(&self, sheet: Spreadsheet<'_>) -> u8 {
        let has_key = |record: &StringRecord| record.len() > 1 && record.iter().any(|cell| (self.is_key)(cell.trim()));
        let rows_with_key = |separator: u8| sheet.rows_separated_by(separator).flatten().filter(has_key).count();
        let commonest = sheet.separator();
        let best = SEPARATORS.into_iter().max_by_key(|&separator| (rows_with_key(separator), separator == commonest));
        best.unwrap_or(commonest)
    }

    /// The key and the value of a row, which are at `positions`.
    fn pair<'a>(&self, record: &'a StringRecord, positions: [usize; 2]) -> Result<(&'a str, &'a str), String> {
        let Self { names, is_key } = self;
        let cell = |which: usize| match record.get(positions[which]) {
            None | Some("") => Err(format!("the {} (column {}) is empty", names[which], positions[which] + 1)),
            Some(cell) if cell.contains(['\n', '\r']) => {
                Err(format!("the {} runs over several lines; is a closing quote missing?", names[which]))
            }
            // CSV takes a quote that follows a space for text, as in `example.com, "Northern"`.
            Some(cell) if cell.rfind('"') == Some(0) => {
                Err(format!("the {} is cut short; remove the space before its opening quote", names[which]))
            }
            Some(cell) => Ok(cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell)),
        };
        let key = cell(0)?;
        let value = cell(1)?;
        if !is_key(key) && is_key(value) {
            return Err(format!("the {} `{value}` must come before the {}; swap the columns", names[0], names[1]));
        }
        Ok((key, value))
    }
}
