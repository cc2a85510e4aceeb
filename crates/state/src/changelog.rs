//! Entries on their way into a checkpoint. They wait in memory up to a limit, and beyond it in `spill.dir`.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use systole_core::{Error, Result, ResultExt, spill};
use xxhash_rust::xxh3::xxh3_64;

/// A changelog's entries are put away in pieces of at least this size.
const CHUNK_BYTES: usize = 32 << 10;

/// A temporary file takes no more chunks beyond this size, so that it goes soon after they do.
const FILE_BYTES: u64 = 64 << 20;

/// The memory and the temporary files that all changelogs of a process share.
pub struct Spool {
    folder: PathBuf,
    memory_limit: usize,
    in_memory: AtomicUsize,
    /// The file that takes the next chunk, and its length.
    file: Mutex<(Weak<File>, u64)>,
}

enum Chunk {
    InMemory(Vec<u8>),
    InFile { file: Arc<File>, offset: u64, length: usize, checksum: u64 },
}

impl Spool {
    pub(crate) fn new(folder: PathBuf, memory_limit: usize) -> Self {
        Self { folder, memory_limit, in_memory: AtomicUsize::new(0), file: Mutex::default() }
    }

    fn keep(&self, bytes: &[u8]) -> Result<Chunk> {
        let with_chunk = |used: usize| Some(used + bytes.len()).filter(|used| *used <= self.memory_limit);
        if self.in_memory.fetch_update(Relaxed, Relaxed, with_chunk).is_ok() {
            return Ok(Chunk::InMemory(bytes.to_vec()));
        }
        let (file, offset) = self.reserve(bytes.len() as u64)?;
        file.write_all_at(bytes, offset).map_err(|cause| spill::cannot_spill(&self.folder, &cause))?;
        Ok(Chunk::InFile { file, offset, length: bytes.len(), checksum: xxh3_64(bytes) })
    }

    fn reserve(&self, length: u64) -> Result<(Arc<File>, u64)> {
        let mut current = self.file.lock();
        let (file, offset) = match current.0.upgrade() {
            Some(file) if current.1 < FILE_BYTES => (file, current.1),
            _ => (Arc::new(spill::spool(&self.folder)?), 0),
        };
        *current = (Arc::downgrade(&file), offset + length);
        Ok((file, offset))
    }
}

/// A sequence of [entries](crate::checkpoint::part), of any length.
pub struct Changelog {
    spool: Arc<Spool>,
    chunks: VecDeque<Chunk>,
    /// The bytes in all the chunks.
    chunk_bytes: u64,
    /// The entries after those of the chunks.
    tail: Vec<u8>,
}

impl Changelog {
    pub fn new(spool: &Arc<Spool>) -> Self {
        Self { spool: spool.clone(), chunks: VecDeque::new(), chunk_bytes: 0, tail: Vec::new() }
    }

    /// Takes all its entries, and leaves it empty.
    pub fn take(&mut self) -> Self {
        let empty = Self::new(&self.spool);
        std::mem::replace(self, empty)
    }

    /// Where whole entries are appended. They stay in memory until [`Changelog::spill`].
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    pub fn size(&self) -> u64 {
        self.chunk_bytes + self.tail.len() as u64
    }

    #[inline]
    pub fn should_spill(&self) -> bool {
        self.tail.len() >= CHUNK_BYTES
    }

    /// Hands the latest entries to the spool, if there are enough of them. After a failure nothing has changed.
    #[inline]
    pub fn spill(&mut self) -> Result<()> {
        if self.should_spill() {
            self.chunks.push_back(self.spool.keep(&self.tail)?);
            self.chunk_bytes += self.tail.len() as u64;
            self.tail.clear();
            self.tail.shrink_to(2 * CHUNK_BYTES);
        }
        Ok(())
    }

    /// Takes out the first of its [pieces](Changelog::pieces).
    pub(crate) fn pop_piece(&mut self) -> Result<Vec<u8>> {
        let bytes = match self.chunks.pop_front() {
            None => return Ok(std::mem::take(&mut self.tail)),
            Some(Chunk::InMemory(bytes)) => {
                self.spool.in_memory.fetch_sub(bytes.len(), Relaxed);
                bytes
            }
            Some(in_file) => in_file.read()?.into_owned(),
        };
        self.chunk_bytes -= bytes.len() as u64;
        Ok(bytes)
    }

    /// Its bytes, in pieces of whole entries.
    pub fn pieces(&self) -> impl Iterator<Item = Result<Cow<'_, [u8]>>> {
        self.chunks.iter().map(Chunk::read).chain([Ok(self.tail.as_slice().into())])
    }
}

impl Chunk {
    fn read(&self) -> Result<Cow<'_, [u8]>> {
        match self {
            Self::InMemory(bytes) => Ok(bytes.into()),
            Self::InFile { file, offset, length, checksum } => {
                let mut bytes = vec![0; *length];
                file.read_exact_at(&mut bytes, *offset).context("cannot read a checkpoint's temporary file")?;
                if xxh3_64(&bytes) != *checksum {
                    return Err(Error::failed("a temporary file in spill.dir is damaged; a restart loses nothing"));
                }
                Ok(bytes.into())
            }
        }
    }
}

impl Drop for Changelog {
    fn drop(&mut self) {
        for chunk in &self.chunks {
            if let Chunk::InMemory(bytes) = chunk {
                self.spool.in_memory.fetch_sub(bytes.len(), Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changelogs_keep_their_bytes_and_share_one_limit_of_memory() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Arc::new(Spool::new(folder.path().into(), 3 * CHUNK_BYTES));
        let mut rng = fastrand::Rng::with_seed(1);
        let mut logs = [(); 2].map(|()| (Changelog::new(&spool), Vec::new()));
        for _ in 0..200 {
            let (log, expected) = &mut logs[rng.usize(..2)];
            let bytes = vec![rng.u8(..); rng.usize(..9000)];
            log.tail().extend(&bytes);
            expected.extend(bytes);
            log.spill().unwrap();
        }
        assert!((CHUNK_BYTES..=3 * CHUNK_BYTES).contains(&spool.in_memory.load(Relaxed)));
        let [(read, first), (mut popped, second)] = logs;
        assert_eq!(read.pieces().collect::<Result<Vec<_>>>().unwrap().concat(), first);
        let pieces: Vec<_> = std::iter::from_fn(|| (popped.size() > 0).then(|| popped.pop_piece().unwrap())).collect();
        assert_eq!(pieces.concat(), second);

        let file = spool.file.lock().0.upgrade().unwrap();
        file.write_all_at(&vec![0; file.metadata().unwrap().len() as usize], 0).unwrap();
        assert!(read.pieces().any(|piece| piece.is_err_and(|failure| failure.to_string().contains("is damaged"))));
        drop((read, popped, file));
        assert_eq!((spool.in_memory.load(Relaxed), spool.file.lock().0.strong_count()), (0, 0));
    }
}
