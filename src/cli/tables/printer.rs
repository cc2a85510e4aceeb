//! Prints rows as they come: as aligned columns, CSV or JSON lines.

use std::io::{self, Write};

use clap::ValueEnum;
use console::{Alignment, measure_text_width, pad_str};
use systole_batch::table_load::query::ResultSink;
use systole_batch::table_load::{ColumnType, TableColumn};
use systole_core::{Error, Result};

/// The widths of aligned columns are taken from this many lines.
const MEASURED: usize = 1000;

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum OutputFormat {
    Table,
    Csv,
    #[value(alias = "json")]
    Jsonl,
}

pub(super) struct Printer<W: Write> {
    out: RowWriter<W>,
    columns: Vec<TableColumn>,
    /// Whether the reader has gone away, as `head` does. That is no failure.
    is_pipe_closed: bool,
}

enum RowWriter<W: Write> {
    /// With the lines that wait for the widths, and the widths so far.
    Table(W, Option<Vec<Vec<String>>>, Vec<usize>),
    Csv(Box<csv::Writer<W>>),
    Jsonl(W),
}

impl<W: Write> Printer<W> {
    pub(super) fn new(format: OutputFormat, out: W) -> Self {
        let out = match format {
            OutputFormat::Table => RowWriter::Table(out, Some(Vec::new()), Vec::new()),
            OutputFormat::Csv => RowWriter::Csv(csv::Writer::from_writer(out).into()),
            OutputFormat::Jsonl => RowWriter::Jsonl(out),
        };
        Self { out, columns: Vec::new(), is_pipe_closed: false }
    }

    /// Prints what is left, given the `outcome` of filling it.
    pub(super) fn finish(mut self, outcome: Result<()>) -> Result<()> {
        let outcome = outcome.and_then(|()| {
            let flushed = match &mut self.out {
                RowWriter::Table(out, held, widths) => {
                    aligned(out, held.iter().flatten(), &self.columns, widths).and_then(|()| out.flush())
                }
                RowWriter::Csv(out) => out.flush(),
                RowWriter::Jsonl(out) => out.flush(),
            };
            flushed.map_err(|cause| self.failure(&cause))
        });
        if self.is_pipe_closed { Ok(()) } else { outcome }
    }

    fn write(&mut self, cells: &[Option<&str>]) -> io::Result<()> {
        match &mut self.out {
            RowWriter::Table(out, held, widths) => {
                let line: Vec<_> = cells.iter().map(|cell| printable(cell.unwrap_or_default())).collect();
                let Some(lines) = held else { return aligned(out, [&line], &self.columns, widths) };
                widths.resize(line.len(), 0);
                for (width, cell) in widths.iter_mut().zip(&line) {
                    *width = measure_text_width(cell).max(*width);
                }
                lines.push(line);
                aligned(out, held.take_if(|lines| lines.len() == MEASURED).iter().flatten(), &self.columns, widths)
            }
            RowWriter::Csv(out) => {
                out.write_record(cells.iter().map(|cell| cell.unwrap_or_default())).map_err(|it| match it.into_kind() {
                    csv::ErrorKind::Io(cause) => cause,
                    other => io::Error::other(format!("{other:?}")),
                })
            }
            RowWriter::Jsonl(out) => object(out, &self.columns, cells),
        }
    }

    fn failure(&mut self, cause: &io::Error) -> Error {
        self.is_pipe_closed = cause.kind() == io::ErrorKind::BrokenPipe;
        Error::caused("cannot write to standard output", cause)
    }
}

impl<W: Write> ResultSink for Printer<W> {
    fn begin(&mut self, columns: &[TableColumn]) -> Result<()> {
        self.columns = columns.to_vec();
        let names: Vec<_> = columns.iter().map(|column| Some(column.name.as_str())).collect();
        if names.is_empty() || matches!(self.out, RowWriter::Jsonl(_)) { Ok(()) } else { self.row(&names) }
    }

    fn row(&mut self, cells: &[Option<&str>]) -> Result<()> {
        self.write(cells).map_err(|cause| self.failure(&cause))
    }
}

/// Text on one line, with nothing in it that a terminal would obey.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

fn is_number(kind: ColumnType) -> bool {
    matches!(kind, ColumnType::Int | ColumnType::Long | ColumnType::Float | ColumnType::Double)
}

fn aligned<'a>(
    out: &mut impl Write,
    lines: impl IntoIterator<Item = &'a Vec<String>>,
    columns: &[TableColumn],
    widths: &[usize],
) -> io::Result<()> {
    for line in lines {
        let cells = line.iter().zip(columns).zip(widths).map(|((cell, column), width)| {
            pad_str(cell, *width, if is_number(column.kind) { Alignment::Right } else { Alignment::Left }, None)
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// A decimal is a string, since most readers would round it, and so is a float that JSON cannot spell.
fn object(out: &mut impl Write, columns: &[TableColumn], cells: &[Option<&str>]) -> io::Result<()> {
    out.write_all(b"{")?;
    for (index, (TableColumn { name, kind }, cell)) in columns.iter().zip(cells).enumerate() {
        out.write_all(if index == 0 { b"" } else { b"," })?;
        serde_json::to_writer(&mut *out, name)?;
        out.write_all(b":")?;
        let is_bare =
            |text: &&str| *kind == ColumnType::Boolean || (is_number(*kind) && text.ends_with(char::is_numeric));
        match cell.filter(is_bare) {
            Some(text) => out.write_all(text.as_bytes())?,
            None => serde_json::to_writer(&mut *out, cell)?,
        }
    }
    out.write_all(b"}\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(format: OutputFormat, rows: &[[Option<&str>; 2]]) -> String {
        let mut out = Vec::new();
        let mut printer = Printer::new(format, &mut out);
        let columns = [("n", ColumnType::Double), ("text", ColumnType::String)];
        printer.begin(&columns.map(|(name, kind)| TableColumn { name: name.into(), kind })).unwrap();
        let outcome = rows.iter().try_for_each(|row| printer.row(row));
        printer.finish(outcome).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn values_stay_text_in_each_format() {
        let rows = [[Some("1.5"), Some("a,\"b\"\n\x1b")], [Some("-inf"), Some("")], [None, Some("7")]];
        assert_eq!(printed(OutputFormat::Table, &rows), "   n  text\n 1.5  a,\"b\"\\n\\u{1b}\n-inf\n      7\n");
        assert_eq!(printed(OutputFormat::Csv, &rows), "n,text\n1.5,\"a,\"\"b\"\"\n\x1b\"\n-inf,\n,7\n");
        let lines = [r#"{"n":1.5,"text":"a,\"b\"\n\u001b"}"#, r#"{"n":"-inf","text":""}"#, r#"{"n":null,"text":"7"}"#];
        assert_eq!(printed(OutputFormat::Jsonl, &rows), lines.join("\n") + "\n");
    }

    #[test]
    fn a_long_table_loses_no_line() {
        for rows in [MEASURED - 1, 2 * MEASURED] {
            assert_eq!(printed(OutputFormat::Table, &vec![[Some("1"), None]; rows]).lines().count(), 1 + rows);
        }
    }
}
