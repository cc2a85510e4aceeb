//! Reads the journal in order, as far as it is durable.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use systole_core::{Error, Result};

use super::format::{self, BLOCK_HEAD, HEADER, JournalEntry, MAGIC};
use super::{Journal, JournalPosition, failure, open_segment};

/// How much is read at a time, unless one block is larger.
const CHUNK: u64 = 512 << 10;

pub(crate) enum JournalItem<'a> {
    /// With its number.
    Entry(u64, &'a JournalEntry<'a>),
    /// Bytes that are not an intact block. `last` says that no intact block follows them in the file.
    Damage { file: &'a Path, byte: u64, bytes: &'a [u8], last: bool },
}

pub(crate) struct JournalReader {
    journal: Arc<Journal>,
    position: JournalPosition,
    /// The segment that `position` is in.
    file: File,
    buffer: Vec<u8>,
}

impl JournalReader {
    /// Begins with the oldest entry.
    pub(crate) fn new(journal: &Arc<Journal>) -> Result<Self> {
        let segment = journal.segments.lock().front().map_or(1, |(oldest, _)| *oldest);
        let position = JournalPosition { journal: journal.id, segment, byte: HEADER as u64, count: 0 };
        Ok(Self { file: open(journal, segment)?, journal: journal.clone(), position, buffer: Vec::new() })
    }

    /// Goes to `position`, and says whether the journal has it. If not, it goes to the first
    /// segment that is not known to have been read.
    pub(crate) fn seek(&mut self, position: JournalPosition) -> Result<bool> {
        let segments = self.journal.segments.lock().clone();
        let next = segments.iter().map(|(number, _)| *number).find(|number| *number >= position.segment);
        let Some(segment) = next.filter(|_| position.journal == self.journal.id) else { return Ok(false) };
        // The newest segment was begun after the checkpoint, whatever its number says.
        let found = segment == position.segment && segments.back().is_some_and(|(newest, _)| *newest > segment);
        self.file = open(&self.journal, segment)?;
        self.position = if found { position } else { JournalPosition { segment, byte: HEADER as u64, ..position } };
        Ok(found)
    }

    pub(crate) fn position(&self) -> JournalPosition {
        self.position
    }

    /// Gives `visit` about a chunk's worth, and says whether that was all that was durable at the call.
    pub(crate) fn read(&mut self, visit: &mut dyn FnMut(JournalItem<'_>) -> Result<()>) -> Result<bool> {
        let (end, next) = {
            let segments = self.journal.segments.lock();
            let mut rest = segments.iter().skip_while(|(number, _)| *number < self.position.segment);
            (rest.next().map_or(0, |(_, length)| *length), rest.next().map(|(number, _)| *number))
        };
        if self.position.byte < end {
            self.read_blocks(end, visit)?;
        }
        match next {
            Some(segment) if self.position.byte >= end => {
                if segment != self.position.segment + 1 {
                    let missing = self.journal.path(self.position.segment + 1);
                    return Err(Error::failed(format!(
                        "{} is missing from the journal; put it back, or else copy the first {HEADER} bytes of \
                         another segment to that name, to go on without its requests",
                        missing.display()
                    )));
                }
                self.file = open(&self.journal, segment)?;
                self.position = JournalPosition { segment, byte: HEADER as u64, ..self.position };
                Ok(false)
            }
            _ => Ok(self.position.byte >= end),
        }
    }

    fn read_blocks(&mut self, end: u64, visit: &mut dyn FnMut(JournalItem<'_>) -> Result<()>) -> Result<()> {
        let start = self.position.byte;
        self.fill((end - start).min(CHUNK))?;
        if let Some(size) = format::block_size(&self.buffer, start).filter(|size| (CHUNK..=end - start).contains(size))
        {
            self.fill(size)?;
        }
        let mut rest = &self.buffer[..];
        while let Some(block) = intact_block(rest, self.position.byte) {
            for entry in format::entries(block) {
                visit(JournalItem::Entry(self.position.count, &entry))?;
                self.position.count += 1;
            }
            self.position.byte += block.len() as u64;
            rest = &rest[block.len()..];
        }
        if self.position.byte == start { self.pass_damage(end, visit) } else { Ok(()) }
    }

    /// Moves on to the next intact block of the segment, or to its end.
    fn pass_damage(&mut self, end: u64, visit: &mut dyn FnMut(JournalItem<'_>) -> Result<()>) -> Result<()> {
        let byte = self.position.byte;
        self.fill(end - byte)?;
        let is_intact = |at: &usize| intact_block(&self.buffer[*at..], byte + *at as u64).is_some();
        let next = memchr::memmem::find_iter(&self.buffer, MAGIC).find(is_intact);
        let length = next.unwrap_or_else(|| self.buffer.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
        if length > 0 {
            let file = &self.journal.path(self.position.segment);
            visit(JournalItem::Damage { file, byte, bytes: &self.buffer[..length], last: next.is_none() })?;
        }
        self.position.byte = next.map_or(end, |at| byte + at as u64);
        Ok(())
    }

    /// Reads this many bytes from the position on.
    fn fill(&mut self, length: u64) -> Result<()> {
        self.buffer.resize(length as usize, 0);
        self.buffer.shrink_to(2 * CHUNK as usize);
        let unreadable = |cause: io::Error| failure("read", &self.journal.path(self.position.segment))(cause);
        self.file.read_exact_at(&mut self.buffer, self.position.byte).map_err(unreadable)
    }
}

/// The block that `bytes` begin with, if it is whole and its checksum is right.
fn intact_block(bytes: &[u8], offset: u64) -> Option<&[u8]> {
    let size = usize::try_from(format::block_size(bytes, offset)?).ok()?;
    bytes.get(..size).filter(|block| size >= BLOCK_HEAD && format::is_intact(block))
}

fn open(journal: &Journal, segment: u64) -> Result<File> {
    let path = journal.path(segment);
    match open_segment(&path)? {
        (file, id) if id == journal.id => Ok(file),
        _ => Err(Error::failed(format!("{} is of another journal than the newest file beside it", path.display()))),
    }
}
