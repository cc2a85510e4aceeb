//! The catalogue of terminals by the start of their IMEIs, in any of its three forms: Parquet, the 39
//! published columns without a header, or text with a header.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use foldhash::HashMap;
use jiff::civil::{Date, DateTime};
use percent_encoding::percent_decode_str;

use super::dimensions::texts;
use super::fields::Fields;
use crate::config::sheet::{self, Sheet};
use crate::config::text;
use crate::connectors::archive;
use crate::engine::{Context, Counter, Error, Result};
use crate::sql::{self, Place, Storage};

const COLUMNS: [&str; 7] = ["tac_code", "id", "manufacturer", "model", "status", "valid_to", "load_date"];

/// Where the published form has them, from 0.
const POSITIONS: [usize; 7] = [1, 2, 3, 4, 7, 36, 38];
const PUBLISHED_COLUMNS: usize = 39;

/// A header must begin within this many bytes.
const HEAD_BYTES: u64 = 64 << 10;

/// What a row takes in memory: here, in a query, and in the lookups of terminals.
const ROW_BYTES: usize = 512;

/// The values of [`COLUMNS`].
type Values<'a> = [Option<&'a str>; 7];

/// The order of its fields is the order in which the rows of one code outrank each other.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    loaded: Option<DateTime>,
    valid_to: Date,
    id: i32,
    /// Manufacturer, model and status.
    texts: [Option<String>; 3],
}

/// The current row of each `tac_code`.
#[derive(Default)]
pub(super) struct Catalogue(HashMap<Box<str>, Row>);

impl Catalogue {
    /// Reads a file, or all the files in a folder. A code counts if its newest row is valid on `max_date`.
    pub fn read(context: &Context, storage: &Storage, table: &Place, max_date: Date) -> Result<Self> {
        let store = storage.store(table)?;
        let files = archive::find(&*store, &[]).map_err(|cause| Error::failed(format!("the TAC table: {cause}")))?;
        if files.is_empty() {
            return Err(Error::failed(format!("the TAC table: {table} holds no file")));
        }
        let mut catalogue = Self::default();
        for file in files {
            context.check()?;
            let plain = archive::open(&*store, &file, &Counter::default())?;
            catalogue.add_file(&store.locate(&file.key), plain)?;
        }
        catalogue.0.retain(|_, row| row.valid_to >= max_date);
        if catalogue.0.is_empty() {
            tracing::warn!("the TAC table {table} has no row that is valid on {max_date}; check `config.maxDate`");
        }
        Ok(catalogue)
    }

    pub fn codes(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * ROW_BYTES
    }

    /// The catalogue's number for a code.
    pub fn number(&self, tac_code: &str) -> Option<i32> {
        self.0.get(tac_code).map(|row| row.id)
    }

    pub fn numbers(&self) -> impl Iterator<Item = (&str, i32)> {
        self.0.iter().map(|(code, row)| (&**code, row.id))
    }

    /// The manufacturer and model of each of these numbers, from its row with the greatest code.
    pub fn descriptions(&self, ids: &BTreeSet<i32>) -> impl Iterator<Item = (i32, (Option<String>, Option<String>))> {
        let mut rows: Vec<_> = self.0.iter().filter(|(_, row)| ids.contains(&row.id)).collect();
        rows.sort_unstable_by_key(|(code, _)| *code);
        let described = rows.into_iter().map(|(_, row)| (row.id, (row.texts[0].clone(), row.texts[1].clone())));
        described.collect::<BTreeMap<_, _>>().into_iter()
    }

    /// The first five of [`COLUMNS`].
    pub fn batch(&self) -> Result<RecordBatch> {
        let field = |name: &&str| Field::new(*name, if *name == "id" { DataType::Int32 } else { DataType::Utf8 }, true);
        let schema = Arc::new(Schema::new(COLUMNS[..5].iter().map(field).collect::<Vec<_>>()));
        let ids: Vec<_> = self.0.values().map(|row| row.id.to_string()).collect();
        let rows = self.0.iter().zip(&ids).map(|((code, row), id)| {
            let [manufacturer, model, status] = texts(&row.texts);
            [Some(&**code), Some(id.as_str()), manufacturer, model, status]
        });
        sql::batch_of(&schema, rows).map_err(|cause| sql::failure("cannot use the TAC table", cause))
    }

    fn add_file(&mut self, name: &str, plain: impl Read) -> Result<()> {
        let unreadable = |cause: io::Error| Error::caused(format_args!("cannot read {name}"), &cause);
        let (mut file, mut bytes) = (BufReader::new(plain), Vec::new());
        file.by_ref().take(HEAD_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
        let is_parquet = bytes.starts_with(b"PAR1");
        if !is_parquet && !as_name(&String::from_utf8_lossy(&bytes)).contains(COLUMNS[0]) {
            return self.add_published(name, bytes.as_slice().chain(file));
        }
        file.read_to_end(&mut bytes).map_err(unreadable)?;
        if is_parquet { self.add_parquet(name, bytes) } else { self.add_headed(name, &bytes) }
    }

    fn add_parquet(&mut self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let folder = name.rsplit('/').find_map(|part| part.strip_prefix("load_date="));
        let folder = folder.map(|date| percent_decode_str(date).decode_utf8_lossy());
        let mut number = 0;
        for batch in sql::parquet::read(name, bytes.into(), &COLUMNS)? {
            let batch = batch?;
            let column = |column: &&str| -> Result<ArrayRef> {
                match batch.schema().fields().iter().position(|field| field.name().eq_ignore_ascii_case(column)) {
                    Some(index) => Ok(batch.column(index).clone()),
                    None if *column == "load_date" && folder.is_some() => {
                        Ok(new_null_array(&DataType::Utf8, batch.num_rows()))
                    }
                    None => Err(no_column(name, column)),
                }
            };
            let rows = sql::rows_of::<7>(&COLUMNS.iter().map(column).collect::<Result<Vec<_>>>()?);
            for row in rows.map_err(|cause| sql::failure(format_args!("cannot read {name}"), cause))? {
                let mut values = texts(&row);
                values[6] = values[6].or(folder.as_deref().filter(|date| *date != "__HIVE_DEFAULT_PARTITION__"));
                number += 1;
                self.add(values).map_err(|fault| Error::failed(format!("{name}, row {number}: {fault}")))?;
            }
        }
        Ok(())
    }

    fn add_published(&mut self, name: &str, file: impl BufRead) -> Result<()> {
        let mut scratch = String::new();
        for (index, line) in file.lines().enumerate() {
            let at = |fault| Error::failed(format!("{name}:{}: {fault}", index + 1));
            let line = line.map_err(|cause| at(cause.to_string()))?;
            if line.trim().is_empty() {
                continue;
            }
            let fields = Fields::<PUBLISHED_COLUMNS>::split(&line, &mut scratch).map_err(|count| {
                at(format!("expected {PUBLISHED_COLUMNS} fields between `|`, or a header with tac_code; found {count}"))
            })?;
            self.add(POSITIONS.map(|position| fields.get(position))).map_err(at)?;
        }
        Ok(())
    }

    /// What stands above the header is a title.
    fn add_headed(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let unreadable = |cause: String| Error::failed(format!("cannot read {name}: {cause}"));
        let text = text::decode(bytes).map_err(unreadable)?;
        let sheet = Sheet(&text);
        let mut rows = sheet.rows();
        let position = |row: &csv::StringRecord, column: &str| row.iter().position(|it| as_name(it) == column);
        let header = rows.by_ref().flatten().find(|row| position(row, COLUMNS[0]).is_some());
        let header = header.ok_or_else(|| no_column(name, COLUMNS[0]))?;
        let positions = COLUMNS.iter().map(|column| position(&header, column).ok_or_else(|| no_column(name, column)));
        let positions = positions.collect::<Result<Vec<_>>>()?;
        // Spaces around the names show that those around the values are no part of them either.
        let is_padded = header.iter().any(|heading| heading != heading.trim());
        for row in rows {
            let row = row.map_err(unreadable)?;
            let at = |fault| Error::failed(format!("{name}:{}: {fault}", sheet.line(&row)));
            if row.len() != header.len() {
                return Err(at(format!("it has {} fields, and the header has {}", row.len(), header.len())));
            }
            let cell = |index: usize| if is_padded { row[positions[index]].trim() } else { &row[positions[index]] };
            self.add(std::array::from_fn(|index| Some(cell(index)).filter(|value| !value.is_empty()))).map_err(at)?;
        }
        Ok(())
    }

    fn add(&mut self, values: Values<'_>) -> Result<(), String> {
        let [Some(code), Some(id), manufacturer, model, status, Some(valid_to), loaded] = values else { return Ok(()) };
        let (code, number) = (whole(code), whole(id.trim()).parse().ok());
        let row = Row {
            loaded: loaded.map(|text| time("load_date", text)).transpose()?,
            valid_to: time("valid_to", valid_to)?.date(),
            id: number.ok_or_else(|| format!("id is `{}`; expected a whole number", id.escape_debug()))?,
            texts: [manufacturer, model, status].map(|text| text.map(Into::into)),
        };
        if self.0.get(code).is_none_or(|known| *known < row) {
            self.0.insert(code.into(), row);
        }
        Ok(())
    }
}

/// Data frames write `101` as `101.0` in a column that has gaps.
fn whole(number: &str) -> &str {
    number.strip_suffix(".0").unwrap_or(number)
}

fn time(column: &str, text: &str) -> Result<DateTime, String> {
    let fault = || format!("{column} is `{}`; expected yyyy-MM-dd, with or without a time", text.escape_debug());
    sheet::date_time(text).ok_or_else(fault)
}

/// A heading as the name of a column: `TAC code` is `tac_code`.
fn as_name(heading: &str) -> String {
    heading.trim().to_lowercase().replace(' ', "_")
}

fn no_column(file: &str, column: &str) -> Error {
    Error::failed(format!("{file} is no TAC table: it has no column {column}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_read_as_a_spreadsheet_spells_it() {
        let (mut catalogue, header) = (Catalogue::default(), COLUMNS.join(";"));
        let text =
            format!("{header}\n35.0;7.0;A;B;ACTIVE;31.12.4712;1 Oct 2020\n35;8;A;B;ACTIVE;4712-12-31;2020-09-30");
        catalogue.add_file("f", text.as_bytes()).unwrap();
        assert_eq!(catalogue.number("35"), Some(7));
    }

    #[test]
    fn fuzz_tac_tables() {
        let mut published = [""; PUBLISHED_COLUMNS];
        for (position, value) in
            POSITIONS.into_iter().zip(["35000111", "1", "\"A|B\"", "M", "S", "4712-12-31", "2020-10-01"])
        {
            published[position] = value;
        }
        let headed = crate::fuzz::lines("tests/cases/rcse/tac.csv")[..4].join(&b'\n');
        crate::fuzz::run([headed, published.join("|").into()], |bytes| {
            let mut catalogue = Catalogue::default();
            // The reader of Parquet is not ours.
            if !bytes.starts_with(b"PAR1") && catalogue.add_file("f", bytes).is_ok() {
                assert_eq!(catalogue.batch().unwrap().num_rows(), catalogue.codes());
            }
        });
    }
}
