//! An archive on a disk. A file is appended to under its own name, and a commit is one sync.
//!
//! Files are plain JSON lines. A write that a crash has cut short then costs one dead letter, where
//! a compressed file would be damaged.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use systole_core::{Error, Result};

use crate::store::{create_folder, sync_folder};

pub(super) struct AppendFile {
    file: File,
    path: PathBuf,
    /// Its length at the last commit.
    committed: u64,
}

impl AppendFile {
    pub(super) fn create(path: PathBuf) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let create = || {
            create_folder(folder)?;
            let file = File::create_new(&path)?;
            sync_folder(folder).map(|()| file)
        };
        let file = create().map_err(|cause| cannot_write(&path, &cause))?;
        Ok(Self { file, path, committed: 0 })
    }

    /// After a failure of this or of a commit, the file must not be used again.
    pub(super) fn write(&mut self, lines: &[u8]) -> Result<()> {
        self.file.write_all(lines).map_err(|cause| self.abandon(&cause))
    }

    /// Gives the length that is now durable.
    pub(super) fn commit(&mut self) -> Result<u64> {
        self.committed = self.sync().map_err(|cause| self.abandon(&cause))?;
        Ok(self.committed)
    }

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
