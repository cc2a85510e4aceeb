//! The two-column CSV that both maps are kept in.

use crate::config::sheet::Sheet;

/// What a map's rows hold.
pub(super) struct Columns {
    /// The key and the value, in words.
    pub(super) names: [&'static str; 2],
    /// Whether a cell has the form of a key.
    pub(super) is_key: fn(&str) -> bool,
}

/// Hands `row` the key and the value, trimmed, of each row below the header.
///
/// The file may be as a spreadsheet saved it. The header is the first row with two cells that are
/// not empty, and those two mark the columns; titles above it and empty rows are passed over.
/// Any error is given the row's line number.
pub(super) fn read_pairs(
    text: &str,
    Columns { names, is_key }: &Columns,
    mut row: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    let (sheet, mut header, mut rows) = (Sheet(text), None::<[usize; 2]>, 0);
    for record in sheet.rows() {
        let mut record = record?;
        record.trim();
        let line = || sheet.line(&record);
        let mut filled = (0..record.len()).filter(|&column| !record[column].is_empty());
        let Some(first) = filled.next() else { continue };
        let Some(columns) = header else {
            header = filled.next().map(|second| [first, second]);
            if header.is_some() && is_key(&record[first]) {
                let (name, key) = (names[0], &record[first]);
                tracing::warn!("the {name} `{key}` is not mapped: its row, line {}, is taken for the header", line());
            }
            continue;
        };
        let cell = |which: usize| match record.get(columns[which]) {
            None | Some("") => Err(format!("the {} (column {}) is empty", names[which], columns[which] + 1)),
            Some(cell) if cell.contains(['\n', '\r']) => {
                Err(format!("the {} runs over several lines; is a closing quote missing?", names[which]))
            }
            Some(cell) => Ok(cell),
        };
        let pair = cell(0).and_then(|key| match cell(1)? {
            value if !is_key(key) && is_key(value) => {
                Err(format!("the {} `{value}` must come before the {}; swap the columns", names[0], names[1]))
            }
            value => row(key, value),
        });
        pair.map_err(|cause| format!("line {}: {cause}", line()))?;
        rows += 1;
    }
    let [key, value] = names;
    if header.is_none() {
        return Err(format!("no row has two cells; it needs a header row, then rows of {key} and {value}"));
    }
    if rows == 0 {
        tracing::warn!("the map of {key} and {value} has no rows below its header");
    }
    Ok(())
}
