//! One source file: what it is, and its rows.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::sync::{Arc, Once};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use encoding_rs::UTF_8;
use systole_codec::{compression, text};
use systole_connectors::formats;
use systole_core::{Counter, Error, Result};

use super::avro::{self, Container};
use super::decoder::DAMAGED;
use super::folders::FolderColumn;
use super::header::{self, Header};
use super::parquet::{self, Parquet};
use super::quoting::{EscapeEvidence, LONGEST_RANGE, QuoteScanner};
use super::summary::{FileContent, FileSummary, RecordEnd};
use super::{csv, values};
use crate::table_load::columns::{FILEDATE, SourceField, clean};
use crate::table_load::kind::ColumnType;
use crate::table_load::row;
use crate::table_load::row::{BREAK, Splitter};
use crate::table_load::settings::{CsvDialect, Escape};
use crate::table_load::tasks::TaskRunner;

/// A header must lie within this many bytes.
const HEAD: u64 = 1 << 20;

/// How files begin that people mistake for CSV.
const OTHER_FORMATS: [(&[u8], &str); 2] = [
    (b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save it as CSV"),
    (b"PARE\x15", "it is encrypted Parquet; deliver it without encryption"),
];

enum FileFormat {
    Csv(Header, Escape),
    Avro(Container),
    Parquet(Parquet),
    /// The file does not even have a header.
    Blank,
}

/// How files are to be read.
#[derive(Clone, Copy)]
pub(crate) struct ReadOptions<'a> {
    pub(crate) runner: &'a TaskRunner,
    pub(crate) dialect: CsvDialect,
    /// Columns by which a header can be told from a title.
    pub keys: &'a [String],
    /// Columns whose Avro values the table holds without some of their logical types.
    pub(crate) untyped: &'a [String],
}

pub(crate) struct SourceFile {
    /// Its path or URL.
    pub place: String,
    /// The digest of its stored bytes.
    pub(crate) digest: u128,
    /// One for each cell of a row. Those of a spreadsheet's empty columns have no name.
    pub fields: Vec<SourceField>,
    /// The names of the fields as they are written.
    pub(crate) headings: Vec<String>,
    /// Whether its encoding is a guess.
    pub(crate) is_guessed: bool,
    /// Whether a space follows each separator of its header, and no setting says that such spaces are meant.
    pub(crate) is_padded: bool,
    /// Ranges of whole records. They count rows in Parquet, and bytes in the other formats.
    pub(super) ranges: Vec<Range<u64>>,
    pub(super) evidence: EscapeEvidence,
    /// The columns that only its path has. They are the last of its fields.
    pub(super) folder_columns: Vec<FolderColumn>,
    /// The columns that are both in the file and in its path. The file's value wins.
    repeated_columns: Vec<(usize, FolderColumn)>,
    /// A file is warned of once, however often its rows are read.
    warned_of_folder: Once,
    warned_of_nanoseconds: Once,
    content: FileContent,
    format: FileFormat,
}

impl SourceFile {
    /// Reads all of it once, in chunks of `chunk` bytes. `folders` are the columns in its path.
    pub(super) fn open(
        options: ReadOptions<'_>,
        place: String,
        folders: &[FolderColumn],
        content: FileContent,
        chunk: u64,
        done: &Counter,
    ) -> Result<Self> {
        let mut file = Self {
            place,
            digest: 0,
            is_guessed: false,
            is_padded: false,
            fields: Vec::new(),
            headings: Vec::new(),
            ranges: Vec::new(),
            evidence: EscapeEvidence::None,
            folder_columns: Vec::new(),
            repeated_columns: Vec::new(),
            warned_of_folder: Once::new(),
            warned_of_nanoseconds: Once::new(),
            content,
            format: FileFormat::Blank,
        };
        let mut keys = options.keys.to_vec();
        keys.retain(|key| folders.iter().all(|folder| clean(&folder.heading) != *key));
        let options = ReadOptions { keys: &keys, ..options };
        let head = file.content.read(0..HEAD)?;
        file.digest = if compression::is_compressed(&head) {
            let stored = FileSummary::of(options.runner, &file.content, chunk, RecordEnd::Unknown, done)?;
            file.spool(options.runner, "", |from, to| io::copy(&mut compression::decompress(from)?, to).map(drop))?;
            file.open_decompressed(options, file.content.read(0..HEAD)?, chunk, &Counter::default())?;
            stored.digest()
        } else {
            file.open_decompressed(options, head, chunk, done)?
        };
        if !matches!(file.format, FileFormat::Blank) {
            file.add_folder_columns(folders);
        }
        Ok(file)
    }

    /// Gives the digest of the content, whose `head` has been read.
    fn open_decompressed(
        &mut self,
        options: ReadOptions<'_>,
        head: Vec<u8>,
        chunk: u64,
        done: &Counter,
    ) -> Result<u128> {
        if let Some((_, cause)) = OTHER_FORMATS.iter().find(|(mark, _)| head.starts_with(mark)) {
            return Err(self.unreadable(cause));
        }
        if let Some(format) = formats::binary_format(&head).filter(|format| !["Avro", "Parquet"].contains(format)) {
            return Err(self.unreadable(format_args!("it is {format}; deliver it as CSV, Avro or Parquet")));
        }
        if !head.is_empty() && [avro::MAGIC, parquet::MAGIC].iter().any(|magic| magic.starts_with(&head)) {
            return Err(self.unreadable(DAMAGED));
        }
        let content = self.content.clone();
        let summary = |end: RecordEnd<'_>| FileSummary::of(options.runner, &content, chunk, end, done);
        if head.starts_with(avro::MAGIC) {
            let container = Container::open(&head, options.untyped).map_err(|cause| self.unreadable(cause))?;
            let summary = summary(RecordEnd::Marker(&container.sync_marker))?;
            self.name_typed_fields(&container.schema)?;
            self.ranges = summary.ranges(container.start..content.size(), false);
            self.format = FileFormat::Avro(container);
            Ok(summary.digest())
        } else if head.starts_with(parquet::MAGIC) {
            let (parquet, ranges) = Parquet::open(&content, chunk).map_err(|cause| self.unreadable(cause))?;
            self.name_typed_fields(&parquet.schema)?;
            self.ranges = ranges;
            self.format = FileFormat::Parquet(parquet);
            Ok(summary(RecordEnd::Unknown)?.digest())
        } else {
            let summary = summary(RecordEnd::Line)?;
            let digest = summary.digest();
            self.open_csv(options, head, summary, chunk)?;
            Ok(digest)
        }
    }

    fn open_csv(
        &mut self,
        options: ReadOptions<'_>,
        mut head: Vec<u8>,
        mut summary: FileSummary,
        chunk: u64,
    ) -> Result<()> {
        let ReadOptions { runner, dialect, keys, .. } = options;
        let look = |content: &FileContent| {
            Ok::<_, Error>((
                content.read(0..HEAD)?,
                FileSummary::of(runner, content, chunk, RecordEnd::Line, &Counter::default())?,
            ))
        };
        let declared = text::declared(&head);
        let marked = declared.filter(|(_, mark)| *mark > 0).map(|(encoding, _)| encoding);
        // Text in a code page is hardly ever valid UTF-8, while a source may well move on from one to the other.
        let named = dialect.encoding.filter(|named| !(named.is_single_byte() && summary.is_utf8()));
        let encoding = marked.or(named).or(declared.map(|(encoding, _)| encoding));
        let is_binary = encoding.is_none() && summary.has_zero();
        if !is_binary && (encoding.is_some_and(|it| it != UTF_8) || !summary.is_utf8()) {
            let used = encoding.map_or_else(|| text::detect(self.content.stream(runner)), Ok);
            let used = used.map_err(|cause| Error::caused(format_args!("cannot read {}", self.place), &cause))?;
            self.spool(runner, "; set `encoding`, or save it as UTF-8", |from, to| text::transcode(from, used, to))?;
            (head, summary) = look(&self.content)?;
            self.is_guessed = encoding.is_none();
            if self.is_guessed {
                tracing::warn!(
                    "{} is not UTF-8, and is read as {}; set `encoding` to say what it is",
                    self.place,
                    used.name()
                );
            }
        }
        if summary.has_zero() {
            return Err(
                self.unreadable("it has zero bytes, so it is not CSV, Avro or Parquet; if it is text, set `encoding`")
            );
        }
        let header = header::find(&head, dialect, keys).map_err(|cause| self.unreadable(cause))?;
        let is_cut = |end: usize| end == head.len() && self.content.size() > HEAD;
        if is_cut(header.as_ref().map_or(head.len(), |header| header.end)) {
            return Err(self.unreadable("there is no header in its first megabyte"));
        }
        let Some(header) = header else { return Ok(()) };
        if header.under_title {
            tracing::warn!(
                "{}: the header is on line {}; what is above it is taken for a title",
                self.place,
                header.line
            );
        }
        let later = &header.headings[1..];
        self.is_padded = dialect.separator.is_none() && !later.is_empty() && later.iter().all(|it| it.starts_with(' '));
        if self.is_padded {
            tracing::warn!(
                "{}: spaces after separators are kept in the values; set `separator` if that is meant",
                self.place
            );
        }
        let odd_quotes = csv::count(&head[..header.end], b'"') % 2 == 1;
        let scanner = QuoteScanner { runner, content: &self.content, header: &header, chunk };
        let mut escape = dialect.escape.unwrap_or(Escape::Quote);
        if self.content.size() <= HEAD && head[header.end..].iter().all(|byte| matches!(byte, b'\r' | b'\n')) {
            // It has only a header.
        } else if dialect.escape.is_none() && summary.has_escapes() {
            (escape, self.evidence, self.ranges) = scanner.detect()?;
        } else if summary.has_escapes() || summary.has_stray_quote(header.separator, odd_quotes) {
            self.ranges = scanner.scan(escape)?.ranges;
        } else {
            self.ranges = summary.ranges(header.end as u64..self.content.size(), odd_quotes);
        }
        self.name_fields(header.headings.iter().map(|heading| (heading, Some(ColumnType::String))))?;
        self.format = FileFormat::Csv(header, escape);
        Ok(())
    }

    /// Replaces the content with what `convert` makes of it. `advice` is for content that it cannot convert.
    fn spool(
        &mut self,
        runner: &TaskRunner,
        advice: &str,
        convert: impl FnOnce(&mut dyn io::Read, &mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let file = runner.spill_file()?;
        let mut out = BufWriter::with_capacity(1 << 18, &file);
        let size = convert(&mut self.content.stream(runner), &mut out)
            .and_then(|()| out.flush())
            .and_then(|()| file.metadata());
        let size = size.map(|it| it.len()).map_err(|cause| match cause.kind() {
            io::ErrorKind::InvalidData => self.unreadable(format_args!("{cause}{advice}")),
            _ => Error::caused(format_args!("cannot read {}", self.place), &cause),
        })?;
        drop(out);
        runner.context.metrics().counter("spilled_bytes", "").add(size);
        self.content = FileContent::Spooled(Arc::new(file), size);
        Ok(())
    }

    fn name_fields<'a>(&mut self, written: impl Iterator<Item = (&'a String, Option<ColumnType>)>) -> Result<()> {
        for (heading, kind) in written {
            let name = clean(heading);
            if let Some(first) = self.position(&name).filter(|_| !name.is_empty()) {
                let [first, second] = [&self.headings[first], heading].map(|it| row::shown(it.as_bytes()));
                return Err(self.unreadable(format_args!("the columns {first} and {second} are both named `{name}`")));
            }
            self.fields.push(SourceField { name, kind });
            self.headings.push(heading.clone());
        }
        Ok(())
    }

    fn name_typed_fields(&mut self, schema: &Schema) -> Result<()> {
        self.name_fields(schema.fields().iter().map(|field| (field.name(), values::kind_of(field.data_type()))))
    }

    /// Of two folders with one heading, the inner one wins.
    fn add_folder_columns(&mut self, folders: &[FolderColumn]) {
        let has_own_dates = self.position(FILEDATE).is_some();
        for (index, folder) in folders.iter().enumerate() {
            let name = clean(&folder.heading);
            if (folder.is_date && has_own_dates) || folders[index + 1..].iter().any(|it| clean(&it.heading) == name) {
                continue;
            }
            if let Some(cell) = self.position(&name) {
                self.repeated_columns.push((cell, folder.clone()));
            } else {
                self.fields.push(SourceField { name, kind: Some(ColumnType::String) });
                self.headings.push(folder.heading.clone());
                self.folder_columns.push(folder.clone());
            }
        }
    }

    /// Whether it is no more than a header, as the empty parts that Spark writes are.
    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The escape that it is read with, if it is CSV.
    pub(super) fn escape(&self) -> Option<Escape> {
        if let FileFormat::Csv(_, escape) = self.format { Some(escape) } else { None }
    }

    /// The bytes that must be read for the rows of a range.
    pub(super) fn size_of(&self, range: &Range<u64>) -> u64 {
        let unit = if let FileFormat::Parquet(parquet) = &self.format { parquet.row_bytes } else { 1 };
        (range.end - range.start) * unit
    }

    /// Whether its rows are read from the bytes as they are stored.
    pub(super) fn is_plain(&self) -> bool {
        !matches!(self.content, FileContent::Spooled(..))
    }

    /// The cell of a column.
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    /// Gives the rows of a range in order, each with a position that tells it from the others there:
    /// all of them, or those at the `wanted` positions. The floats of `wide` cells become doubles.
    pub(super) fn rows(
        &self,
        range: &Range<u64>,
        wanted: Option<&[u64]>,
        wide: &[bool],
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.folder_columns.is_empty() && self.repeated_columns.is_empty() {
            return self.own_rows(range, wanted, wide, visit);
        }
        let mut whole = Vec::new();
        let mut is_first = true;
        self.own_rows(range, wanted, wide, &mut |position, row| {
            if std::mem::take(&mut is_first) {
                self.compare_with_folders(row);
            }
            whole.clear();
            whole.extend_from_slice(row);
            for folder in &self.folder_columns {
                whole.push(BREAK);
                whole.extend_from_slice(folder.value.as_bytes());
            }
            visit(position, &whole)
        })
    }

    fn compare_with_folders(&self, row: &[u8]) {
        for (cell, FolderColumn { heading, value, .. }) in &self.repeated_columns {
            let own = row.split(|byte| *byte == BREAK).nth(*cell).and_then(row::text).unwrap_or_default();
            if own != value.as_bytes() {
                self.warned_of_folder.call_once(|| {
                    tracing::warn!("{}: its column `{heading}` differs from its folder, and is taken", self.place);
                });
            }
        }
    }

    /// The rows without the columns of its folders.
    fn own_rows(
        &self,
        range: &Range<u64>,
        wanted: Option<&[u64]>,
        wide: &[bool],
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        match &self.format {
            FileFormat::Csv(header, escape) => self.csv_rows(header, *escape, range, wanted, visit),
            FileFormat::Avro(_) if range.end - range.start > avro::MAX_BLOCK as u64 => {
                Err(self.error_at(range, 0, &"no block ends within 128 MB; it is damaged, or several files joined"))
            }
            FileFormat::Avro(container) => {
                let blocks = self.content.read(range.clone())?;
                self.typed_rows(&container.schema, container.batches(&blocks), range, wanted, wide, visit)
            }
            FileFormat::Parquet(parquet) => {
                let batches = parquet.batches(&self.content, range.clone()).map_err(|cause| self.unreadable(cause))?;
                self.typed_rows(&parquet.schema, batches, range, wanted, wide, visit)
            }
            FileFormat::Blank => Ok(()),
        }
    }

    fn csv_rows(
        &self,
        header: &Header,
        escape: Escape,
        range: &Range<u64>,
        wanted: Option<&[u64]>,
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let text = self.content.read(range.start..range.end.min(range.start + LONGEST_RANGE))?;
        let width = header.headings.len();
        let is_whole = range.end - range.start <= LONGEST_RANGE;
        let unnamed: Vec<_> = (0..width).filter(|cell| self.fields[*cell].name.is_empty()).collect();
        let mut row = Vec::new();
        let mut splitter = Splitter::default();
        let mut take = |at: usize| {
            let invalid = |cause: &dyn std::fmt::Display| self.error_at(range, at as u64, cause);
            let record =
                csv::record(&text[at..], header.separator, escape, &mut row).map_err(|cause| invalid(&cause))?;
            let end = at + record.length;
            if end == text.len() && !is_whole {
                return Err(invalid(&"a row is longer than 16 MB"));
            }
            if csv::is_blank(&row, width) {
                return Ok(end);
            }
            let cells = 1 + csv::count(&row, BREAK);
            if cells != width {
                let separator = header::shown(header.separator);
                let line = header.line;
                return Err(invalid(&format_args!(
                    "it has {cells} fields, and the header on line {line} has {width}, with {separator} between them. \
                     Mend the row, or set `separator`, `escape` or `header_line`"
                )));
            }
            if row.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&row) == header.row {
                return Err(invalid(&"it repeats the header; keep each export in a file of its own"));
            }
            if !unnamed.is_empty() {
                let cells = splitter.split(&row, width);
                if let Some(cell) = unnamed.iter().find(|cell| !cells.get(**cell).is_empty()) {
                    return Err(invalid(&format_args!(
                        "field {} has a value, but no name on line {}; name the column, or set `header_line`",
                        cell + 1,
                        header.line
                    )));
                }
            }
            visit(at as u64, &row)?;
            Ok(end)
        };
        if let Some(wanted) = wanted {
            return wanted.iter().try_for_each(|at| take(*at as usize).map(drop));
        }
        let mut at = 0;
        while at < text.len() {
            at = if text[at] == b'\n' { at + 1 } else { take(at)? };
        }
        Ok(())
    }

    /// The rows of the `batches` that a range is decoded to. A row's position is its number there.
    fn typed_rows(
        &self,
        schema: &Schema,
        mut batches: impl Iterator<Item = Result<RecordBatch, String>>,
        range: &Range<u64>,
        wanted: Option<&[u64]>,
        wide: &[bool],
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let kind = |(cell, field): (usize, &SourceField)| match wide.get(cell) {
            Some(true) => ColumnType::Double,
            _ => field.kind.unwrap_or(ColumnType::String),
        };
        let kinds: Vec<_> = self.fields.iter().enumerate().map(kind).collect();
        let mut wanted = wanted.map(|wanted| wanted.iter().copied().peekable());
        let mut row = Vec::new();
        let mut position = 0;
        while wanted.as_mut().is_none_or(|wanted| wanted.peek().is_some())
            && let Some(batch) = batches.next()
        {
            let batch = batch.map_err(|cause| self.error_at(range, position, &cause))?;
            if let Some(name) = values::column_with_nanoseconds(&batch) {
                self.warned_of_nanoseconds.call_once(|| {
                    tracing::warn!("{}: the timestamps of `{name}` are cut to whole microseconds", self.place);
                });
            }
            for index in 0..batch.num_rows() {
                if wanted.as_mut().is_none_or(|wanted| wanted.next_if_eq(&position).is_some()) {
                    let made = values::make_row(schema, &batch, index, &kinds, &mut row);
                    made.map_err(|cause| self.error_at(range, position, &cause))?;
                    visit(position, &row)?;
                }
                position += 1;
            }
        }
        Ok(())
    }

    /// Where a row is, for people. It may take a pass over the file.
    pub(super) fn locate(&self, range: &Range<u64>, position: u64) -> String {
        match &self.format {
            FileFormat::Avro(container) if range.start == container.start => {
                format!("{} record {}", self.place, position + 1)
            }
            FileFormat::Avro(_) => format!("{} record {} after byte {}", self.place, position + 1, range.start),
            FileFormat::Parquet(_) => format!("{} row {}", self.place, range.start + position + 1),
            _ => match self.content.line_at(range.start + position) {
                Ok(line) => format!("{} line {line}", self.place),
                Err(_) => format!("{} byte {}", self.place, range.start + position),
            },
        }
    }

    pub(super) fn error_at(&self, range: &Range<u64>, position: u64, cause: &dyn std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.locate(range, position)))
    }

    pub(crate) fn unreadable(&self, cause: impl std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.place))
    }
}
