//! Opens a source file: finds its compression, format, encoding and columns, and cuts it into ranges.

use std::io::{self, BufWriter, Write};
use std::sync::{Arc, Once};

use datafusion::arrow::datatypes::Schema;
use encoding_rs::UTF_8;
use systole_codec::{compression, text};
use systole_connectors::formats;
use systole_core::{Counter, Error, Result, ResultExt, spill};

use super::avro::{self, Container};
use super::decoder::DAMAGED;
use super::file::{FileFormat, SourceFile};
use super::folders::FolderColumn;
use super::parquet::{self, Parquet};
use super::quoting::{EscapeEvidence, QuoteScanner};
use super::summary::{FileContent, FileSummary, RecordEnd};
use super::{csv, header, values};
use crate::table_load::columns::{FILEDATE, SourceField, clean};
use crate::table_load::kind::ColumnType;
use crate::table_load::row;
use crate::table_load::settings::{CsvDialect, Escape};
use crate::table_load::tasks::TaskRunner;

/// A header must lie within this many bytes.
const HEAD: u64 = 1 << 20;

/// How files begin that people mistake for CSV.
const OTHER_FORMATS: [(&[u8], &str); 2] = [
    (b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save it as CSV"),
    (b"PARE\x15", "it is encrypted Parquet; deliver it without encryption"),
];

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
        let declared = text::declared(&head);
        let marked = declared.filter(|(_, mark)| *mark > 0).map(|(encoding, _)| encoding);
        // Text in a code page is hardly ever valid UTF-8, while a source may well move on from one to the other.
        let named = dialect.encoding.filter(|named| !(named.is_single_byte() && summary.is_utf8()));
        let encoding = marked.or(named).or(declared.map(|(encoding, _)| encoding));
        let is_binary = encoding.is_none() && summary.has_zero();
        if !is_binary && (encoding.is_some_and(|it| it != UTF_8) || !summary.is_utf8()) {
            let used = encoding.map_or_else(|| text::detect(self.content.stream(runner)), Ok);
            let used = used.context(format_args!("cannot read {}", self.place))?;
            self.spool(runner, "; set `encoding`, or save it as UTF-8", |from, to| text::transcode(from, used, to))?;
            head = self.content.read(0..HEAD)?;
            summary = FileSummary::of(runner, &self.content, chunk, RecordEnd::Line, &Counter::default())?;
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
        let file = spill::spool(&runner.budget.spill_dir)?;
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
}
