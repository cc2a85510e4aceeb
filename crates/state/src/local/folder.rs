//! The folder in `spill.dir` that has one run's local stores.
//!
//! A run holds a lock on its folder. So a folder that can be locked is that of a killed process, and is removed.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

const PREFIX: &str = "systole-state-";

pub(super) struct LocalFolder {
    pub(super) spill_dir: PathBuf,
    /// Its path and its lock, once it is needed.
    created: Mutex<Option<(PathBuf, File)>>,
}

impl LocalFolder {
    pub(super) fn new(spill_dir: &Path) -> Self {
        remove_abandoned(spill_dir);
        Self { spill_dir: spill_dir.into(), created: Mutex::default() }
    }

    /// Creates the folder if need be.
    pub(super) fn path(&self) -> io::Result<PathBuf> {
        let mut created = self.created.lock();
        let (path, _) = match &mut *created {
            Some(created) => created,
            None => created.insert(self.create()?),
        };
        Ok(path.clone())
    }

    /// It gets its name only once it is locked. State is personal data, so only this user may enter it.
    fn create(&self) -> io::Result<(PathBuf, File)> {
        fs::create_dir_all(&self.spill_dir)?;
        let mut builder = tempfile::Builder::new();
        let folder = builder.prefix(".").permissions(Permissions::from_mode(0o700)).tempdir_in(&self.spill_dir)?;
        let lock = File::open(folder.path())?;
        lock.lock()?;
        let random = folder.path().file_name().unwrap_or_default().to_string_lossy().replace('.', "");
        let path = self.spill_dir.join(format!("{PREFIX}{}-{random}", std::process::id()));
        fs::rename(folder.path(), &path)?;
        Ok((path, lock))
    }
}

impl Drop for LocalFolder {
    fn drop(&mut self) {
        if let Some((path, _lock)) = self.created.get_mut() {
            remove(path);
        }
    }
}

/// The folders of other users cannot be opened, and stay.
fn remove_abandoned(spill_dir: &Path) {
    for entry in fs::read_dir(spill_dir).into_iter().flatten().flatten() {
        let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_folder
            && entry.file_name().to_string_lossy().starts_with(PREFIX)
            && let Ok(lock) = File::open(entry.path())
            && lock.try_lock().is_ok()
        {
            remove(&entry.path());
        }
    }
}

fn remove(folder: &Path) {
    if let Err(cause) = fs::remove_dir_all(folder)
        && cause.kind() != io::ErrorKind::NotFound
    {
        tracing::warn!("cannot remove {}: {cause}; no job needs it", folder.display());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_stays_for_as_long_as_its_run_does() {
        let spill_dir = tempfile::tempdir().unwrap();
        let (abandoned, foreign) = (spill_dir.path().join("systole-state-1-a"), spill_dir.path().join("other"));
        [&abandoned, &foreign].iter().for_each(|path| fs::create_dir_all(path.join("keys-0")).unwrap());
        let running = LocalFolder::new(spill_dir.path());
        let path = running.path().unwrap();
        drop(LocalFolder::new(spill_dir.path()));
        assert_eq!([&abandoned, &foreign, &path].map(|path| path.exists()), [false, true, true]);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        drop(running);
        assert_eq!(fs::read_dir(spill_dir.path()).unwrap().count(), 1);
    }
}
