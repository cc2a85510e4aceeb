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
use systole_codec::text;
use systole_config::sheet::{self, SEPARATORS};
use systole_connectors::{archive, formats};
use systole_core::{Context, Counter, Error, Result};
use systole_sql::{Storage, StoragePath};

use super::fields::{PipeFields, whole_number};
use super::tables::texts;
use crate::delimited::{DelimitedRow, is_heading};

const COLUMNS: [&str; 7] = ["tac_code", "id", "manufacturer", "model", "status", "valid_to", "load_date"];

/// Where the published form has them, from 0.
const POSITIONS: [usize; 7] = [1, 2, 3, 4, 7, 36, 38];
const PUBLISHED_COLUMNS: usize = 39;

/// A header must begin within this many bytes.
const HEAD_BYTES: u64 = 64 << 10;

/// What a row takes in memory: here, in a query, and in the lookups of terminals.
const ROW_BYTES: usize = 512;

/// The order of its fields is the order in which the rows of one code outrank each other.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TacRow {
    loaded: Option<DateTime>,
    valid_to: Date,
    id: i32,
    /// Manufacturer, model and status.
    texts: [Option<String>; 3],
}

/// The current row of each `tac_code`.
#[derive(Default)]
pub(super) struct Catalogue(HashMap<Box<str>, TacRow>);

impl Catalogue {
    /// Reads a file, or all the files in a folder. A code counts if its newest row is valid on `max_date`.
    pub(crate) fn read(context: &Context, storage: &Storage, table: &StoragePath, max_date: Date) -> Result<Self> {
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

    pub(crate) fn codes(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.len() * ROW_BYTES
    }

    /// The catalogue's number for a code.
    pub(crate) fn number(&self, tac_code: &str) -> Option<i32> {
        self.0.get(tac_code).map(|row| row.id)
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = (&str, i32)> {
        self.0.iter().map(|(code, row)| (&**code, row.id))
    }

    /// The manufacturer and model of each of these numbers, from its row with the greatest code.
    pub(crate) fn descriptions(
        &self,
        ids: &BTreeSet<i32>,
    ) -> impl Iterator<Item = (i32, (Option<String>, Option<String>))> {
        let mut rows: Vec<_> = self.0.iter().filter(|(_, row)| ids.contains(&row.id)).collect();
        rows.sort_unstable_by_key(|(code, _)| *code);
        let described = rows.into_iter().map(|(_, row)| (row.id, (row.texts[0].clone(), row.texts[1].clone())));
        described.collect::<BTreeMap<_, _>>().into_iter()
    }

    /// The first five of [`COLUMNS`].
    pub(crate) fn batch(&self) -> Result<RecordBatch> {
        let field = |name: &&str| Field::new(*name, if *name == "id" { DataType::Int32 } else { DataType::Utf8 }, true);
        let schema = Arc::new(Schema::new(COLUMNS[..5].iter().map(field).collect::<Vec<_>>()));
        let ids: Vec<_> = self.0.values().map(|row| row.id.to_string()).collect();
        let rows = self.0.iter().zip(&ids).map(|((code, row), id)| {
            let [manufacturer, model, status] = texts(&row.texts);
            [Some(&**code), Some(id.as_str()), manufacturer, model, status]
        });
        systole_sql::batch_of(&schema, rows).map_err(|cause| systole_sql::failure("cannot use the TAC table", cause))
    }

    fn add_file(&mut self, name: &str, plain: impl Read) -> Result<()> {
        let unreadable = |cause: io::Error| Error::caused(format_args!("cannot read {name}"), &cause);
        let mut file = BufReader::new(plain);
        let mut bytes = Vec::new();
        file.by_ref().take(HEAD_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
        let is_parquet = bytes.starts_with(b"PAR1");
        if !is_parquet {
            formats::expect_lines(bytes.as_slice()).map_err(unreadable)?;
        }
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
        for batch in systole_sql::parquet::read(name, bytes.into(), &COLUMNS)? {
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
            let rows = systole_sql::rows_of::<7>(&COLUMNS.iter().map(column).collect::<Result<Vec<_>>>()?);
            for row in rows.map_err(|cause| systole_sql::failure(format_args!("cannot read {name}"), cause))? {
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
            let line = line.trim_start_matches('\u{feff}');
            if line.trim().is_empty() {
                continue;
            }
            let fields = PipeFields::<PUBLISHED_COLUMNS>::split(line, &mut scratch).map_err(|count| {
                at(format!("expected {PUBLISHED_COLUMNS} fields between `|`, or a header with tac_code; found {count}"))
            })?;
            let heads = |position: usize| fields.get(position).is_some_and(|it| is_heading(it.as_bytes(), position));
            if !POSITIONS.into_iter().all(heads) {
                self.add(POSITIONS.map(|position| fields.get(position))).map_err(at)?;
            }
        }
        Ok(())
    }

    /// What stands above the header is a title.
    fn add_headed(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let unreadable = |cause: String| Error::failed(format!("cannot read {name}: {cause}"));
        let text = text::decode(bytes).map_err(unreadable)?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let (start, separator) = find_header(&text).ok_or_else(|| no_column(name, COLUMNS[0]))?;
        let mut rest = &text.as_bytes()[start..];
        // Spaces around the names show that those around the values are no part of them either.
        let is_padded = cells(&mut DelimitedRow::new(rest, separator)).iter().any(|it| it != it.trim());
        let new_row = if is_padded { DelimitedRow::padded } else { DelimitedRow::new };
        let mut row = new_row(rest, separator);
        let header = cells(&mut row);
        let position = |column: &&str| header.iter().position(|heading| as_name(heading) == *column);
        let positions = COLUMNS.iter().map(|column| position(column).ok_or_else(|| no_column(name, column)));
        let positions = positions.collect::<Result<Vec<_>>>()?;
        while !row.rest.is_empty() {
            rest = row.rest;
            row = new_row(rest, separator);
            let values = cells(&mut row);
            // Parts that were joined into one file repeat the header.
            if values == header || values.iter().all(|value| value.trim().is_empty()) {
                continue;
            }
            let line = || 1 + text[..text.len() - rest.len()].matches('\n').count();
            let at = |fault| Error::failed(format!("{name}:{}: {fault}", line()));
            if values.len() != header.len() {
                return Err(at(format!("it has {} fields, and the header has {}", values.len(), header.len())));
            }
            let cell =
                |index: usize| if is_padded { values[positions[index]].trim() } else { &values[positions[index]] };
            self.add(std::array::from_fn(|index| Some(cell(index)).filter(|value| !value.is_empty()))).map_err(at)?;
        }
        Ok(())
    }

    /// Takes the values of [`COLUMNS`].
    fn add(&mut self, values: [Option<&str>; 7]) -> Result<(), String> {
        let [Some(code), Some(id), manufacturer, model, status, Some(valid_to), loaded] = values else { return Ok(()) };
        let code = whole_number(code).map_err(|cause| format!("tac_code `{code}` {cause}"))?;
        let number = whole_number(id.trim()).map_err(|cause| format!("id `{id}` {cause}"))?.parse().ok();
        let row = TacRow {
            loaded: loaded.map(|text| time("load_date", text)).transpose()?,
            valid_to: time("valid_to", valid_to)?.date(),
            id: number.ok_or_else(|| format!("id is `{}`; expected a whole number", id.escape_debug()))?,
            texts: [manufacturer, model, status].map(|text| text.map(Into::into)),
        };
        if self.0.get(&*code).is_none_or(|known| *known < row) {
            self.0.insert(code.into(), row);
        }
        Ok(())
    }
}

/// Where the first line with the heading `tac_code` begins, and the separator that it has.
fn find_header(text: &str) -> Option<(usize, u8)> {
    let mut start = 0;
    for line in text.split_inclusive('\n') {
        let fits = |separator: &u8| {
            let headings = cells(&mut DelimitedRow::padded(line.as_bytes(), *separator));
            headings.len() > 1 && headings.iter().any(|heading| as_name(heading) == COLUMNS[0])
        };
        if let Some(separator) = SEPARATORS.into_iter().find(fits) {
            return Some((start, separator));
        }
        start += line.len();
    }
    None
}

fn cells(row: &mut DelimitedRow<'_>) -> Vec<String> {
    row.map(|cell| String::from_utf8_lossy(&cell).into_owned()).collect()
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
    fn quotes_may_be_escaped_as_spark_does_or_be_stray() {
        let rows = [r#""1","1","A, Inc","15\" pad""#, r#"3,3,"Big" A,"15"" pad""#, "4,4,\"A,M"];
        let rows = rows.map(|row| format!("{row},ACTIVE,4712-12-31,\r\n")).concat();
        let mut catalogue = Catalogue::default();
        catalogue.add_file("f", format!("{}\r\n{rows}", COLUMNS.join(",")).as_bytes()).unwrap();
        let ids = BTreeSet::from([1, 3, 4]);
        let described = catalogue.descriptions(&ids);
        let described = described.map(|(_, (maker, model))| format!("{}/{}", maker.unwrap(), model.unwrap()));
        assert_eq!(Vec::from_iter(described), ["A, Inc/15\" pad", "\"Big\" A/15\" pad", "\"A/M"]);
    }

    #[test]
    fn a_code_that_a_spreadsheet_has_rounded_is_named() {
        let text = format!("{}\n\n3.5E+07,7,A,B,ACTIVE,4712-12-31,", COLUMNS.join(","));
        let error = Catalogue::default().add_file("f", text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("f:3: tac_code `3.5E+07` is in scientific notation"), "{error}");
    }

    #[test]
    fn fuzz_tac_tables() {
        let mut published = [""; PUBLISHED_COLUMNS];
        for (position, value) in
            POSITIONS.into_iter().zip(["35000111", "1", "\"A|B\"", "M", "S", "4712-12-31", "2020-10-01"])
        {
            published[position] = value;
        }
        let headed = systole_testkit::fuzz::lines("tests/cases/rcse/tac.csv")[..4].join(&b'\n');
        systole_testkit::fuzz::run([headed, published.join("|").into()], |bytes| {
            let mut catalogue = Catalogue::default();
            // The reader of Parquet is not ours.
            if !bytes.starts_with(b"PAR1") && catalogue.add_file("f", bytes).is_ok() {
                assert_eq!(catalogue.batch().unwrap().num_rows(), catalogue.codes());
            }
        });
    }
}
