//! One source file: what it is, and its rows.

use std::io::{self, BufWriter, Write};
use std::ops::Range;

use encoding_rs::UTF_8;

use super::avro::{self, Container};
use super::csv;
use super::header::{self, Header};
use super::survey::{Content, Survey};
use crate::config::text;
use crate::connectors::packing;
use crate::engine::codec::Reader;
use crate::engine::{Counter, Error, Result};
use crate::jobs::table_load::columns::{Field, clean};
use crate::jobs::table_load::kind::Kind;
use crate::jobs::table_load::row::{self, BREAK, Splitter};
use crate::jobs::table_load::settings::Dialect;
use crate::jobs::table_load::tasks::Crew;

/// A header must lie within this many bytes.
const HEAD: u64 = 1 << 20;

/// What is read of a range of CSV at most. Only a stray quote or a huge row makes one longer.
const LONGEST_RANGE: u64 = 20 << 20;

/// How files begin that people mistake for CSV.
const OTHER_FORMATS: [(&[u8], &str); 2] = [(b"\xd0\xcf\x11\xe0", "an Excel workbook"), (b"PAR1\x15", "Parquet")];

enum Format {
    Csv(Header),
    Avro(Container),
    /// Not even a header.
    Blank,
}

/// How files are to be read.
#[derive(Clone, Copy)]
pub(crate) struct Reading<'a> {
    pub(crate) crew: &'a Crew,
    pub(crate) dialect: Dialect,
    /// Columns by which a header can be told from a title.
    pub(crate) keys: &'a [String],
}

pub(crate) struct File {
    /// Its path or URL.
    pub(crate) place: String,
    /// Of its stored bytes.
    pub(crate) digest: u128,
    /// One for each cell of a row. Those of a spreadsheet's empty columns have no name.
    pub(crate) fields: Vec<Field>,
    /// The names of the fields as they are written.
    pub(crate) headings: Vec<String>,
    /// Whether its encoding is a guess.
    pub(crate) is_guessed: bool,
    /// Whether a space follows each separator of its header, and no setting says that such spaces are meant.
    pub(crate) is_padded: bool,
    /// Of whole records.
    pub(super) ranges: Vec<Range<u64>>,
    content: Content,
    format: Format,
}

impl File {
    /// Reads all of it once, in chunks of `chunk` bytes.
    pub(super) fn open(
        reading: Reading<'_>,
        place: String,
        content: Content,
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
            content,
            format: Format::Blank,
        };
        let head = file.content.read(0..HEAD)?;
        if let Some((_, what)) = OTHER_FORMATS.iter().find(|(mark, _)| head.starts_with(mark)) {
            return Err(file.unreadable(format_args!("it is {what}; save it as CSV")));
        }
        let container = head.starts_with(avro::MAGIC).then(|| Container::read(&head));
        let container = container.transpose().map_err(|cause| file.unreadable(cause))?;
        let survey = Survey::of(reading.crew, &file.content, chunk, container.as_ref().map(|it| &it.mark[..]), done)?;
        file.digest = survey.digest();
        match container {
            Some(container) => {
                file.ranges = survey.ranges(container.start as u64..file.content.size(), false);
                file.name_fields(container.fields.iter().map(|(name, of)| (name, of.kind())))?;
                file.format = Format::Avro(container);
            }
            None => file.open_csv(reading, head, survey, chunk)?,
        }
        Ok(file)
    }

    fn open_csv(&mut self, reading: Reading<'_>, mut head: Vec<u8>, mut survey: Survey, chunk: u64) -> Result<()> {
        let Reading { crew, dialect, keys } = reading;
        let look = |content: &Content| {
            Ok::<_, Error>((content.read(0..HEAD)?, Survey::of(crew, content, chunk, None, &Counter::default())?))
        };
        if packing::is_packed(&head) {
            self.spool(crew, "", |from, to| io::copy(&mut packing::unpack(from)?, to).map(drop))?;
            (head, survey) = look(&self.content)?;
        }
        let declared = text::declared(&head);
        let marked = declared.filter(|(_, mark)| *mark > 0).map(|(encoding, _)| encoding);
        // Text in a code page is hardly ever valid UTF-8, while a source may well move on from one to the other.
        let named = dialect.encoding.filter(|named| !(named.is_single_byte() && survey.is_utf8()));
        let encoding = marked.or(named).or(declared.map(|(encoding, _)| encoding));
        let is_binary = encoding.is_none() && survey.has_zero();
        if !is_binary && (encoding.is_some_and(|it| it != UTF_8) || !survey.is_utf8()) {
            self.spool(crew, "; set `encoding`, or save it as UTF-8", |from, to| text::transcode(from, encoding, to))?;
            (head, survey) = look(&self.content)?;
            self.is_guessed = encoding.is_none();
            if self.is_guessed {
                tracing::warn!(
                    "{} is not UTF-8, and is read as Windows-1252; set `encoding` to say what it is",
                    self.place
                );
            }
        }
        if survey.has_zero() {
            return Err(
                self.unreadable("it has zero bytes, so it is neither CSV nor Avro; if it is text, set `encoding`")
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
        self.ranges = survey.ranges(header.end as u64..self.content.size(), odd_quotes);
        self.name_fields(header.headings.iter().map(|heading| (heading, Some(Kind::String))))?;
        self.format = Format::Csv(header);
        Ok(())
    }

    /// Replaces the content with what `convert` makes of it. `advice` is for content that it cannot convert.
    fn spool(
        &mut self,
        crew: &Crew,
        advice: &str,
        convert: impl FnOnce(&mut dyn io::Read, &mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let file = crew.spill_file()?;
        let mut out = BufWriter::with_capacity(1 << 18, &file);
        let size =
            convert(&mut self.content.stream(crew), &mut out).and_then(|()| out.flush()).and_then(|()| file.metadata());
        let size = size.map(|it| it.len()).map_err(|cause| match cause.kind() {
            io::ErrorKind::InvalidData => self.unreadable(format_args!("{cause}{advice}")),
            _ => Error::caused(format_args!("cannot read {}", self.place), &cause),
        })?;
        drop(out);
        crew.context.metrics().counter("spilled_bytes", "").add(size);
        self.content = Content::Spooled(file, size);
        Ok(())
    }

    fn name_fields<'a>(&mut self, written: impl Iterator<Item = (&'a String, Option<Kind>)>) -> Result<()> {
        for (heading, kind) in written {
            let name = clean(heading);
            if let Some(first) = self.position(&name).filter(|_| !name.is_empty()) {
                let [first, second] = [&self.headings[first], heading].map(|it| row::shown(it.as_bytes()));
                return Err(self.unreadable(format_args!("the columns {first} and {second} are both named `{name}`")));
            }
            self.fields.push(Field { name, kind });
            self.headings.push(heading.clone());
        }
        Ok(())
    }

    /// Whether its rows are read from the bytes as they are stored.
    pub(super) fn is_plain(&self) -> bool {
        !matches!(self.content, Content::Spooled(..))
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
        match &self.format {
            Format::Csv(header) => self.csv_rows(header, range, wanted, visit),
            Format::Avro(container) => self.avro_rows(container, range, wanted, wide, visit),
            Format::Blank => Ok(()),
        }
    }

    fn csv_rows(
        &self,
        header: &Header,
        range: &Range<u64>,
        wanted: Option<&[u64]>,
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let text = self.content.read(range.start..range.end.min(range.start + LONGEST_RANGE))?;
        let (width, is_whole) = (self.fields.len(), range.end - range.start <= LONGEST_RANGE);
        let unnamed: Vec<_> = (0..width).filter(|cell| self.fields[*cell].name.is_empty()).collect();
        let (mut row, mut splitter) = (Vec::new(), Splitter::default());
        let mut take = |at: usize| {
            let flawed = |cause: &dyn std::fmt::Display| self.flaw(range, at as u64, cause);
            let end = at + csv::record(&text[at..], header.separator, &mut row).map_err(|flaw| flawed(&flaw))?;
            if end == text.len() && !is_whole {
                return Err(flawed(&"a row is longer than 16 MB"));
            }
            if csv::is_blank(&row, width) {
                return Ok(end);
            }
            let cells = 1 + csv::count(&row, BREAK);
            if cells != width {
                let (separator, line) = (header::shown(header.separator), header.line);
                return Err(flawed(&format_args!(
                    "it has {cells} fields, and the header on line {line} has {width}, with {separator} between them. \
                     Mend the row, or set `separator` or `header_line`"
                )));
            }
            if row.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&row) == header.row {
                return Err(flawed(&"it repeats the header; keep each export in a file of its own"));
            }
            if !unnamed.is_empty() {
                let cells = splitter.split(&row, width);
                if let Some(cell) = unnamed.iter().find(|cell| !cells.get(**cell).is_empty()) {
                    return Err(flawed(&format_args!(
                        "field {} has a value, but no name on line {}; name the column, or set `header_line`",
                        cell + 1,
                        header.line
                    )));
                }
            }
            visit(at as u64, &row).map(|()| end)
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

    fn avro_rows(
        &self,
        container: &Container,
        range: &Range<u64>,
        mut wanted: Option<&[u64]>,
        wide: &[bool],
        visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if range.end - range.start > avro::MAX_BLOCK as u64 {
            return Err(self.flaw(range, 0, &"no block ends within 128 MB; it is damaged, or several files joined"));
        }
        let bytes = self.content.read(range.clone())?;
        let (mut blocks, mut row, mut first) = (Reader::new(&bytes), Vec::new(), 0_u64);
        while !blocks.is_empty() {
            let (records, stored) = container.next_block(&mut blocks).map_err(|it| self.flaw(range, first, &it))?;
            let end = first.saturating_add(records);
            if wanted.is_none_or(|wanted| wanted.first().is_some_and(|next| *next < end)) {
                let plain = container.unpack(stored).map_err(|it| self.flaw(range, first, &it))?;
                if (records == 0 && !plain.is_empty()) || !avro::may_hold(&plain, records) {
                    return Err(self.flaw(range, first, &avro::DAMAGED));
                }
                let mut block = Reader::new(&plain);
                for at in first..end {
                    container
                        .record(&mut block, at + 1 == end, wide, &mut row)
                        .map_err(|it| self.flaw(range, at, &it))?;
                    match &mut wanted {
                        Some(wanted) if wanted.first() != Some(&at) => continue,
                        Some(wanted) => *wanted = &wanted[1..],
                        None => {}
                    }
                    visit(at, &row)?;
                }
            }
            first = end;
        }
        Ok(())
    }

    /// Where a row is, for people. It may take a pass over the file.
    pub(super) fn locate(&self, range: &Range<u64>, position: u64) -> String {
        match &self.format {
            Format::Avro(container) if range.start == container.start as u64 => {
                format!("{} record {}", self.place, position + 1)
            }
            Format::Avro(_) => format!("{} record {} after byte {}", self.place, position + 1, range.start),
            _ => match self.content.line_at(range.start + position) {
                Ok(line) => format!("{} line {line}", self.place),
                Err(_) => format!("{} byte {}", self.place, range.start + position),
            },
        }
    }

    fn flaw(&self, range: &Range<u64>, position: u64, cause: &dyn std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.locate(range, position)))
    }

    pub(crate) fn unreadable(&self, cause: impl std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.place))
    }
}
