//! Appends blocks to the journal, durably.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use systole_core::Result;

use super::format::{self, JournalBlock};
use super::{Journal, failure};
use crate::receiver::Destination;
use crate::store::sync_folder;

const LARGEST_SEGMENT: u64 = 32 << 20;

/// Zeros are written this far ahead. A sync that does not change a file's length need not wait for
/// the file system's own journal, which on ext4 saved 40% of its time.
const AHEAD: u64 = 1 << 20;

struct OpenSegment {
    file: File,
    number: u64,
    /// Where the next block goes.
    end: u64,
    /// Where the zeros end.
    length: u64,
}

pub(crate) struct JournalWriter {
    journal: Arc<Journal>,
    /// There is none after a failure, since it is then not known what the file holds.
    segment: Option<OpenSegment>,
}

impl JournalWriter {
    /// Begins a new segment. A journal has one writer, which is made before any reader.
    pub(crate) fn new(journal: Arc<Journal>) -> Result<Self> {
        Ok(Self { segment: Some(begin(&journal)?), journal })
    }
}

impl Destination for JournalWriter {
    /// The reader sees the block as soon as it is durable.
    fn append(&mut self, block: &mut JournalBlock) -> Result<()> {
        let journal = &*self.journal;
        let mut segment = self.segment.take().map_or_else(|| begin(journal), Ok)?;
        // Only whole segments are trimmed, so several must fit in the limit.
        let full = (journal.limit / 8).min(LARGEST_SEGMENT);
        let start = segment.end;
        if let Err(cause) = segment.write(block.seal(start), full) {
            // Refused requests should not be read after a restart. If this fails they are, which loses nothing.
            let _ = segment.file.set_len(start);
            return Err(failure("write", &journal.path(segment.number))(cause));
        }
        if let Some((_, length)) = journal.segments.lock().back_mut() {
            *length = segment.end;
        }
        journal.size.add((segment.end - start) as i64);
        // The next is begun at once, so that this one can be trimmed. A failure shows at the next block.
        self.segment = if segment.end < full { Some(segment) } else { begin(journal).ok() };
        Ok(())
    }
}

impl Drop for JournalWriter {
    fn drop(&mut self) {
        if let Some(segment) = &self.segment {
            // Zeros that stay do no harm.
            let _ = segment.file.set_len(segment.end);
        }
    }
}

impl OpenSegment {
    fn write(&mut self, bytes: &[u8], full: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end)?;
        self.end += bytes.len() as u64;
        if self.end > self.length {
            self.length = (self.end + AHEAD).min(full).max(self.end);
            // A disk that is too full for the zeros may still take some blocks.
            let _ = self.file.write_all_at(&vec![0; (self.length - self.end) as usize], self.end);
        }
        self.file.sync_data()
    }
}

/// Adds a segment. It gets its name only once it has its header.
fn begin(journal: &Journal) -> Result<OpenSegment> {
    let number = journal.segments.lock().back().map_or(1, |(newest, _)| newest + 1);
    let draft = journal.folder.join("next");
    let path = journal.path(number);
    let end = format::HEADER as u64;
    let create = || {
        let mut file = File::create(&draft)?;
        file.write_all(&format::header(journal.id))?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        sync_folder(&journal.folder).map(|()| file)
    };
    let file = create().map_err(failure("write", &path))?;
    journal.segments.lock().push_back((number, end));
    journal.size.add(end as i64);
    Ok(OpenSegment { file, number, end, length: end })
}
