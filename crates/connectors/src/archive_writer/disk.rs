//! An archive on a disk. A file is appended to under its own name, and a commit is one sync.
//!
//! Files are plain JSON lines. A write that a crash has cut short then costs one dead letter, where
//! a compressed file would be damaged.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use systole_core::{Error, Result};

use super::files::ArchiveFiles;
use crate::store::{create_folder, sync_folder};

/// A replay gives each worker whole files, so none should be much larger than the others.
const ROLL_BYTES: u64 = 256 << 20;

pub(super) struct DiskFiles {
    root: PathBuf,
    open: Option<AppendFile>,
}

struct AppendFile {
    file: File,
    path: PathBuf,
    /// Its length at the last commit.
    committed: u64,
}

impl DiskFiles {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), open: None }
    }
}

impl ArchiveFiles for DiskFiles {
    fn write(&mut self, lines: &[u8], name: &dyn Fn() -> String) -> Result<()> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => AppendFile::create(self.root.join(name() + ".jsonl"))?,
        };
        open.file.write_all(lines).map_err(|cause| open.abandon(&cause))?;
        self.open = Some(open);
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let Some(mut open) = self.open.take() else { return Ok(()) };
        open.committed = open.sync().map_err(|cause| open.abandon(&cause))?;
        if open.committed < ROLL_BYTES {
            self.open = Some(open);
        }
        Ok(())
    }

    fn roll(&mut self) {
        self.open = None;
    }
}

impl AppendFile {
    fn create(path: PathBuf) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let create = || {
            create_folder(folder)?;
            let file = File::create_new(&path)?;
            sync_folder(folder).map(|()| file)
        };
        let file = create().map_err(|cause| cannot_write(&path, &cause))?;
        Ok(Self { file, path, committed: 0 })
    }

    /// Gives the length that is now durable.
    fn sync(&self) -> io::Result<u64> {
        self.file.sync_data()?;
        let metadata = self.file.metadata()?;
        if metadata.nlink() == 0 {
            return Err(io::Error::other("it was removed while it was being written"));
        }
        Ok(metadata.len())
    }

    /// Takes back what was not committed, which may end in half a line.
    fn abandon(&self, cause: &io::Error) -> Error {
        // A full disk would otherwise get an empty file for each try.
        let _ = if self.committed == 0 { std::fs::remove_file(&self.path) } else { self.file.set_len(self.committed) };
        cannot_write(&self.path, cause)
    }
}

fn cannot_write(path: &Path, cause: &io::Error) -> Error {
    Error::caused(format_args!("cannot write {}", path.display()), cause)
}
