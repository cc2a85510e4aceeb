//! The two-column CSV that both maps are kept in.

/// Hands `row` the first two cells, trimmed, of each row below the header.
///
/// Cells are split at commas, or at the semicolons or tabs that a spreadsheet put in the header
/// instead. Rows of empty cells are passed over. Any error is given the row's line number.
pub(super) fn read_pairs(
    text: &str,
    columns: [&str; 2],
    mut row: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(delimiter(text))
        .from_reader(text.as_bytes());
    let mut below_header = false;
    for record in reader.records() {
        let record = record.map_err(|cause| cause.to_string())?;
        if record.iter().all(str::is_empty) || !std::mem::replace(&mut below_header, true) {
            continue;
        }
        let cell = |column: usize| match record.get(column) {
            None | Some("") => Err(format!("the {} (column {}) is empty", columns[column], column + 1)),
            Some(cell) if cell.contains(['\n', '\r']) => {
                Err(format!("the {} runs over several lines; is a closing quote missing?", columns[column]))
            }
            Some(cell) => Ok(cell),
        };
        let start = record.position().map_or(0, csv::Position::byte) as usize;
        cell(0)
            .and_then(|key| row(key, cell(1)?))
            .map_err(|cause| format!("line {}: {cause}", line_number(text, start)))?;
    }
    if below_header {
        Ok(())
    } else {
        Err(format!("the file is empty; it needs a header row, then rows of {} and {}", columns[0], columns[1]))
    }
}

fn delimiter(text: &str) -> u8 {
    let header = text.split(['\n', '\r']).find(|line| !line.trim().is_empty()).unwrap_or_default();
    let unquoted: String = header.split('"').step_by(2).collect();
    [b',', b';', b'\t'].into_iter().find(|mark| unquoted.as_bytes().contains(mark)).unwrap_or(b',')
}

/// The line of the record at `start`. The reader's own count is of where the record before it
/// ended, which is too low after CRLF or a blank line.
fn line_number(text: &str, start: usize) -> usize {
    let rest = text.get(start..).unwrap_or_default().trim_start_matches(['\n', '\r']);
    let before = &text[..text.len() - rest.len()];
    1 + before.replace("\r\n", "\n").matches(['\n', '\r']).count()
}
