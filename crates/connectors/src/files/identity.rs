//! Which data each line of a file is about.
//!
//! Documents, reports and dead letters say so themselves. The results of `sql` and of users' jobs need not, so each
//! file of those has a hidden *index*: the line `systole-index 1`, the hash of the job's definition, and then for
//! each result the hash of its key and its time. Numbers have eight bytes, and are little-endian.

use std::io::{self, BufRead, BufReader, Read, Write};

use systole_core::{Batch, DeadLetter, Error, Result};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::names::EXTENSION;
use crate::archive::unreadable;
use crate::store::{Object, Store};

const INDEX_V1: &[u8; 16] = b"systole-index 1\n";
const INDEX_EXTENSION: &str = ".index";
const INDEX_HEADER_BYTES: usize = INDEX_V1.len() + 8;
pub(super) const INDEX_ENTRY_BYTES: usize = 16;

/// What a sink's records are.
#[derive(Clone, Copy, Default)]
pub enum RecordKind {
    #[default]
    DeadLetters,
    /// Records of sessions. The function reads a line, and gives nothing if it is not such a record.
    Sessions(fn(&[u8]) -> Option<RecordIdentity>),
    /// Results of the job whose definition has this hash.
    Results { definition: u64 },
}

/// What a record is about. Names are given as hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecordIdentity {
    /// Records that share an id or a session share this too.
    pub key: u64,
    pub id: u64,
    pub session: u64,
    /// When the session started.
    pub start: i64,
    /// The time that the record was written under, or up to a second less.
    pub time: i64,
    /// The end of the time that it is about.
    pub end: i64,
    /// The more its writer knew of the session, the higher this is in one of the session's records.
    pub progress: i64,
    /// Whether it shows that its writer saw the session begin.
    pub has_beginning: bool,
    /// Whether it is of a partial view, which counts as a session that starts at its first message.
    pub is_partial: bool,
    /// Whether `start` tells which dates cover it. A partial view, or one that goes by arrival, may belong to others.
    pub is_dated_by_start: bool,
}

impl RecordIdentity {
    /// The identity of a record that is no part of a longer session.
    fn single(id: u64, time: i64) -> Self {
        Self { key: id, id, session: id, start: time, time, end: time, has_beginning: true, ..Self::default() }
    }

    /// Two dead letters are the same if they hold the same bytes from the same place.
    pub(super) fn of_dead_letter(line: &[u8]) -> Option<Self> {
        let dead_letter = DeadLetter::decode(line).ok()?;
        Some(Self::single(xxh3_64_with_seed(&dead_letter.bytes, xxh3_64(dead_letter.origin.as_bytes())), 0))
    }

    /// All the results for one key and time count as one record.
    pub(super) fn of_index_entry(entry: [u8; INDEX_ENTRY_BYTES]) -> Self {
        let time = (u128::from_le_bytes(entry) >> 64) as i64;
        Self::single(xxh3_64(&entry), time)
    }
}

/// The name of a file's index. A file that has lost lines gets a new index, which is named by the file's new size.
/// That one is written first, so the right one is known wherever a crash falls.
pub(super) fn index_name(file: &str, new_size: Option<u64>) -> String {
    let stem = file.trim_end_matches(EXTENSION);
    match new_size {
        None => format!(".{stem}{INDEX_EXTENSION}"),
        Some(size) => format!(".{stem}{INDEX_EXTENSION}{size}"),
    }
}

/// The name of the file that an index belongs to.
pub(super) fn indexed_file(index: &str) -> Option<String> {
    let name = index.strip_prefix('.')?.trim_end_matches(|last: char| last.is_ascii_digit());
    Some(format!("{}{EXTENSION}", name.strip_suffix(INDEX_EXTENSION)?))
}

pub(super) fn write_index_header(index: &mut dyn Write, definition: u64) -> io::Result<()> {
    index.write_all(&[INDEX_V1.as_slice(), &definition.to_le_bytes()].concat())
}

pub(super) fn write_index_entries(index: &mut dyn Write, batch: &Batch) -> io::Result<()> {
    let mut entries = Vec::with_capacity(batch.len() * INDEX_ENTRY_BYTES);
    for item in batch.items() {
        entries.extend(xxh3_64(item.key.as_bytes()).to_le_bytes());
        entries.extend(item.time.to_le_bytes());
    }
    index.write_all(&entries)
}

/// Gives each entry of an index to `visit`, and returns the hash of the job's definition.
pub(super) fn read_index(
    store: &dyn Store,
    index: &Object,
    mut visit: impl FnMut([u8; INDEX_ENTRY_BYTES]) -> Result<()>,
) -> Result<u64> {
    let place = store.locate(&index.key);
    let mut reader = BufReader::new(store.open(index)?);
    let mut version = [0; INDEX_V1.len()];
    let mut definition = [0; 8];
    let header = reader.read_exact(&mut version).and_then(|()| reader.read_exact(&mut definition));
    header.map_err(unreadable(&place))?;
    if version != *INDEX_V1 {
        return Err(Error::failed(format!("{place} is damaged, or of a later release")));
    }
    for _ in 0..index.size.saturating_sub(INDEX_HEADER_BYTES as u64) / INDEX_ENTRY_BYTES as u64 {
        let mut entry = [0; INDEX_ENTRY_BYTES];
        reader.read_exact(&mut entry).map_err(unreadable(&place))?;
        visit(entry)?;
    }
    Ok(u64::from_le_bytes(definition))
}

/// Gives each line of a file to `visit`, with its line feed.
pub(super) fn read_lines(store: &dyn Store, file: &Object, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let place = store.locate(&file.key);
    let mut reader = BufReader::with_capacity(256 << 10, store.open(file)?);
    let mut line = Vec::new();
    while reader.read_until(b'\n', &mut line).map_err(unreadable(&place))? > 0 {
        visit(&line)?;
        line.clear();
    }
    Ok(())
}
