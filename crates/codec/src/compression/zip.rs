//! The one file of a ZIP archive. Folders and hidden files, such as those that macOS adds, are passed over.
//!
//! An archive's directory is at its end, and a writer that streams gives the sizes nowhere before the data. So the
//! archive is first copied to where it can be read in any order.

use std::io::{self, BufRead, Cursor, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use tempfile::SpooledTempFile;
use zip::ZipArchive;
use zip::result::ZipError;

use super::errors::{invalid, unsupported};

/// A larger archive is copied to a temporary file without a name.
const MAX_MEMORY_BYTES: usize = 1 << 20;

const CHUNK_BYTES: usize = 128 << 10;

/// Every Office or OpenDocument file has one of these.
const OFFICE_NAMES: [&str; 2] = ["[Content_Types].xml", "mimetype"];

type Archive = ZipArchive<SpooledTempFile>;

/// Plain bytes. An empty chunk is the end of the file.
type Chunk = io::Result<Vec<u8>>;

/// The crate's reader borrows its archive, so a thread owns both, and hands over chunks.
pub(super) struct ZipReader {
    /// None once the file has ended.
    chunks: Option<Receiver<Chunk>>,
    chunk: Cursor<Vec<u8>>,
}

impl ZipReader {
    pub(super) fn open(stored: impl Read) -> io::Result<Self> {
        let mut copy = tempfile::spooled_tempfile(MAX_MEMORY_BYTES);
        io::copy(&mut io::BufReader::with_capacity(CHUNK_BYTES, stored), &mut copy)?;
        let mut archive = ZipArchive::new(copy).map_err(|cause| match cause {
            // The directory at its end is not to be found.
            ZipError::InvalidArchive(_) => io::Error::from(io::ErrorKind::UnexpectedEof),
            other => other.into(),
        })?;
        let Some(name) = only_file(&archive)? else { return Ok(Self { chunks: None, chunk: Cursor::default() }) };
        let (sender, chunks) = sync_channel(1);
        std::thread::Builder::new().name("unzip".into()).spawn(move || {
            let last = send_file(&mut archive, &name, &sender).map(|()| Vec::new());
            sender.send(last).ok();
        })?;
        Ok(Self { chunks: Some(chunks), chunk: Cursor::default() })
    }
}

fn only_file(archive: &Archive) -> io::Result<Option<String>> {
    if archive.file_names().any(|name| OFFICE_NAMES.contains(&name)) {
        return Err(unsupported("it is an Excel workbook or another office document; save it as text"));
    }
    if archive.offset() > 0 {
        return Err(unsupported("it is several archives in one file; unpack them into a folder"));
    }
    let is_shown =
        |path: &&str| path.rsplit(['/', '\\']).next().is_some_and(|it| !it.is_empty() && !it.starts_with('.'));
    match archive.file_names().filter(is_shown).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [name] => Ok(Some(name.to_owned())),
        _ => Err(unsupported("it holds more than one file; unpack it into a folder")),
    }
}

/// Stops early if the reader is dropped.
fn send_file(archive: &mut Archive, name: &str, chunks: &SyncSender<Chunk>) -> io::Result<()> {
    let mut file = archive.by_name(name).map_err(|cause| match cause {
        ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED) => unsupported("it is encrypted"),
        other => other.into(),
    })?;
    loop {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let outcome = file.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk);
        if chunk.is_empty() || chunks.send(Ok(chunk)).is_err() {
            return outcome.map(drop);
        }
        outcome?;
    }
}

impl Read for ZipReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.chunk.fill_buf()?.is_empty()
            && let Some(chunks) = &self.chunks
        {
            let chunk = chunks.recv().map_err(|_| invalid("it is damaged"))??;
            if chunk.is_empty() {
                self.chunks = None;
            }
            self.chunk = Cursor::new(chunk);
        }
        self.chunk.read(into)
    }
}
