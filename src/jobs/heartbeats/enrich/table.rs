//! The two-column CSV that both maps are kept in.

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
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(delimiter(text))
        .from_reader(text.as_bytes());
    let (mut header, mut rows) = (None::<[usize; 2]>, 0);
    for record in reader.records() {
        let record = record.map_err(|cause| cause.to_string())?;
        let line = || line_number(text, record.position().map_or(0, csv::Position::byte) as usize);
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

/// Of comma, semicolon and tab, the first that stands outside quotes in the most lines.
fn delimiter(text: &str) -> u8 {
    let unquoted: String = text.split('"').step_by(2).collect();
    let lines_with = |mark: &u8| unquoted.split(['\n', '\r']).filter(|line| line.as_bytes().contains(mark)).count();
    // Of equals, `max_by_key` gives the last.
    [b'\t', b';', b','].into_iter().max_by_key(lines_with).unwrap_or(b',')
}

/// The line of the record at `start`. The reader's own count is of where the record before it
/// ended, which is too low after CRLF or a blank line.
fn line_number(text: &str, start: usize) -> usize {
    let rest = text.get(start..).unwrap_or_default().trim_start_matches(['\n', '\r']);
    let before = &text[..text.len() - rest.len()];
    1 + before.replace("\r\n", "\n").matches(['\n', '\r']).count()
}
