//! The requests that have been acknowledged and that no checkpoint covers yet, on disk.
//!
//! The journal is a folder of numbered segments. Only the newest is written to, and each start
//! begins a new one. So opening takes no time however much is there, and nothing that a crash has
//! left is ever changed: the reader finds it, and keeps it as a dead letter.

mod format;
mod options;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use format::{JournalBlock, JournalEntry};
pub(crate) use options::JournalOptions;
use parking_lot::Mutex;
pub(super) use reader::{JournalItem, JournalReader};
use serde::{Deserialize, Serialize};
use systole_core::{Error, Gauge, Result};
pub(super) use writer::JournalWriter;

use crate::store::create_folder;
use crate::streams::position;

const SUFFIX: &str = ".journal";

/// The file with the position of the last checkpoint, for a job that starts afresh on this journal.
const COVERED: &str = "covered";

/// A place between two blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalPosition {
    journal: u64,
    segment: u64,
    byte: u64,
    /// The entries before it.
    count: u64,
}

/// What the writer, the reader and checkpoints share. No other process can open it meanwhile.
pub(crate) struct Journal {
    pub(super) folder: PathBuf,
    /// Tells this journal from any that was in its place.
    id: u64,
    limit: u64,
    /// The number and the durable length of each segment, from the oldest. There is at least one.
    segments: Mutex<VecDeque<(u64, u64)>>,
    /// The sum of those lengths.
    size: Gauge,
    _lock: File,
}

impl Journal {
    /// Opens or creates the journal in `folder`, which is full at `limit` bytes. It keeps `size` up to date.
    /// Messages name the properties of `scheme`.
    pub(super) fn open(scheme: &str, folder: &Path, limit: u64, size: Gauge) -> Result<Arc<Self>> {
        create_folder(folder).map_err(failure("create", folder))?;
        let lock = lock(scheme, folder)?;
        let segments = list(folder).map_err(failure("read", folder))?;
        let id = match segments.back() {
            Some(&(newest, _)) => open_segment(&segment_path(folder, newest))?.1,
            None => std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()),
        };
        size.set(segments.iter().map(|(_, length)| *length as i64).sum());
        let journal = Self { folder: folder.to_owned(), id, limit, segments: Mutex::new(segments), size, _lock: lock };
        Ok(Arc::new(journal))
    }

    pub(super) fn is_full(&self) -> bool {
        self.size.get() as u64 >= self.limit
    }

    /// A checkpoint covers all before `position`.
    pub(super) fn cover(&self, position: &JournalPosition) -> Result<()> {
        self.trim(position)?;
        let path = self.folder.join(COVERED);
        let draft = self.folder.join(format!("{COVERED}.next"));
        let text = position::encode(position);
        if fs::read(&path).is_ok_and(|stored| stored == text.as_bytes()) {
            return Ok(());
        }
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        write().map_err(failure("write", &path))
    }

    /// What [`Journal::cover`] was last told, in any run.
    pub(super) fn covered(&self) -> Result<Option<JournalPosition>> {
        let path = self.folder.join(COVERED);
        match fs::read_to_string(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            text => position::decode(&path.to_string_lossy(), &text.map_err(failure("read", &path))?).map(Some),
        }
    }

    /// Removes the segments that lie wholly before `position`.
    fn trim(&self, position: &JournalPosition) -> Result<()> {
        let oldest = || self.segments.lock().front().copied().filter(|(number, _)| *number < position.segment);
        while let Some((number, length)) = oldest() {
            let path = self.path(number);
            if let Err(cause) = fs::remove_file(&path)
                && cause.kind() != io::ErrorKind::NotFound
            {
                return Err(failure("trim", &path)(cause));
            }
            self.segments.lock().pop_front();
            self.size.add(-(length as i64));
        }
        Ok(())
    }

    fn path(&self, segment: u64) -> PathBuf {
        segment_path(&self.folder, segment)
    }
}

/// The bytes in the journal at `folder`, if there is one. It changes nothing.
pub(super) fn size(folder: &Path) -> Result<Option<u64>> {
    match list(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        listed => Ok(Some(listed.map_err(failure("read", folder))?.iter().map(|(_, length)| length).sum())),
    }
}

fn lock(scheme: &str, folder: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(folder.join("lock")).map_err(failure("lock", folder))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(cause)) => Err(failure("lock", folder)(cause)),
        Err(TryLockError::WouldBlock) => Err(Error::failed(format!(
            "another job is using the journal in {}; stop it first, or give this one its own `checkpointEndpoint` \
             and `{scheme}.journal.dir`",
            folder.display()
        ))),
    }
}

fn list(folder: &Path) -> io::Result<VecDeque<(u64, u64)>> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if let Some(number) = entry.file_name().to_str().and_then(|name| name.strip_suffix(SUFFIX)?.parse().ok()) {
            segments.push((number, entry.metadata()?.len()));
        }
    }
    segments.sort_unstable();
    Ok(segments.into())
}

fn segment_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:012}{SUFFIX}"))
}

/// A segment, and the id of its journal.
fn open_segment(path: &Path) -> Result<(File, u64)> {
    let file = File::open(path).map_err(failure("read", path))?;
    let mut header = Vec::new();
    (&file).take(format::HEADER as u64).read_to_end(&mut header).map_err(failure("read", path))?;
    let unreadable = |cause| Error::failed(format!("cannot read the journal at {}: {cause}", path.display()));
    Ok((file, format::id(&header).map_err(unreadable)?))
}

fn failure(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::caused(format_args!("cannot {action} the journal at {}", path.display()), &cause)
}
