//! What is known of one source file once it is open.

use std::ops::Range;
use std::sync::Once;

use systole_core::Error;

use super::avro::Container;
use super::folders::FolderColumn;
use super::header::Header;
use super::parquet::Parquet;
use super::quoting::EscapeEvidence;
use super::summary::FileContent;
use crate::table_load::columns::SourceField;
use crate::table_load::settings::Escape;

pub(super) enum FileFormat {
    Csv(Header, Escape),
    Avro(Container),
    Parquet(Parquet),
    /// The file does not even have a header.
    Blank,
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
    pub(super) repeated_columns: Vec<(usize, FolderColumn)>,
    /// A file is warned of once, however often its rows are read.
    pub(super) warned_of_folder: Once,
    pub(super) warned_of_nanoseconds: Once,
    pub(super) content: FileContent,
    pub(super) format: FileFormat,
}

impl SourceFile {
    /// Whether it is no more than a header, as the empty parts that Spark writes are.
    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The bytes that must be read for the rows of a range.
    pub(super) fn size_of(&self, range: &Range<u64>) -> u64 {
        let unit = if let FileFormat::Parquet(parquet) = &self.format { parquet.row_bytes } else { 1 };
        (range.end - range.start) * unit
    }

    /// The cell of a column.
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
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

    pub(crate) fn error_at(&self, range: &Range<u64>, position: u64, cause: &dyn std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.locate(range, position)))
    }

    pub(crate) fn unreadable(&self, cause: impl std::fmt::Display) -> Error {
        Error::failed(format!("cannot read {}: {cause}", self.place))
    }
}
