//! A folder on a local or mounted disk. A draft is a hidden file, and publishing renames it.

use std::ffi::CString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use systole_core::store::folder_of;
use systole_core::{Error, Result};

use super::write_behind::WriteBehind;
use super::{
    DRAFT_SUFFIX, DraftFile, Object, PendingFile, Root, Store, drafted_file, is_listed, new_draft, split_prefix,
};

const RETRIES: usize = 3;

pub(crate) struct LocalStore {
    root: PathBuf,
    /// The folders that `touch` has made, innermost first. A lock alone must not leave an empty folder behind.
    made: Mutex<Vec<PathBuf>>,
}

impl LocalStore {
    pub(crate) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), made: Mutex::default() }
    }

    fn path(&self, key: &str) -> PathBuf {
        if key.is_empty() { self.root.clone() } else { self.root.join(key.trim_start_matches('/')) }
    }

    /// The id keeps a run from publishing the half-written file of another that writes the same name.
    fn draft_path(&self, draft: &PendingFile) -> PathBuf {
        self.root.join(format!(".{}.{}{DRAFT_SUFFIX}", draft.key, draft.upload))
    }

    /// Adds the files in `folder` whose names begin with `start`, and all below them.
    /// `unlistable` handles an entry that cannot be listed, such as a broken link. A fault of the disk ends the walk.
    fn walk(
        &self,
        folder: &str,
        start: &str,
        found: &mut Vec<Object>,
        unlistable: &mut dyn FnMut(String, Error) -> Result<()>,
    ) -> Result<()> {
        for path in entries(&self.path(folder))? {
            let name = path.file_name().unwrap_or_default();
            let shown = name.to_string_lossy();
            if !is_listed(&shown, start) {
                continue;
            }
            let key = format!("{folder}{shown}");
            if name.to_str().is_none() {
                unlistable(key, Error::failed(format!("cannot read {}: its name is not UTF-8", path.display())))?;
                continue;
            }
            match fs::metadata(&path) {
                Ok(metadata) if metadata.is_dir() => match self.walk(&format!("{key}/"), "", found, unlistable) {
                    Err(error) if error.is_denied() => unlistable(key, error)?,
                    outcome => outcome?,
                },
                Ok(metadata) if metadata.is_file() => found.push(object(key, &metadata)),
                Ok(_) => {}
                Err(cause) if cause.kind() == ErrorKind::NotFound && !path.is_symlink() => {}
                Err(cause) if path.is_symlink() || cause.kind() == ErrorKind::PermissionDenied => {
                    unlistable(key, failure("read", &path)(cause))?;
                }
                Err(cause) => return Err(failure("read", &path)(cause)),
            }
        }
        Ok(())
    }
}

impl Drop for LocalStore {
    fn drop(&mut self) {
        // This fails for a folder that is not empty.
        let _ = self.made.get_mut().iter().try_for_each(fs::remove_dir);
    }
}

impl Store for LocalStore {
    fn locate(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }

    fn root(&self) -> Result<Root> {
        Ok(match if_found(fs::metadata(&self.root)).map_err(failure("read", &self.root))? {
            None => Root::Missing,
            Some(metadata) if metadata.is_dir() => Root::Folder,
            Some(metadata) => Root::File(object(String::new(), &metadata)),
        })
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let (folder, start) = split_prefix(prefix);
        let mut found = Vec::new();
        self.walk(folder, start, &mut found, &mut |_, error| Err(error))?;
        found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(found)
    }

    fn list_skipping(&self, skip: &mut dyn FnMut(String, Error)) -> Result<Vec<Object>> {
        let mut found = Vec::new();
        self.walk("", "", &mut found, &mut |key, error| {
            skip(key, error);
            Ok(())
        })?;
        Ok(found)
    }

    fn device(&self) -> Option<u64> {
        fs::metadata(&self.root).ok().map(|metadata| metadata.dev())
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        let path = self.path(&object.key);
        Ok(Box::new(File::open(&path).map_err(failure("read", &path))?))
    }

    fn open_range(&self, object: &Object, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        let path = self.path(&object.key);
        let mut file = File::open(&path).map_err(failure("read", &path))?;
        file.seek(SeekFrom::Start(range.start)).map_err(failure("read", &path))?;
        Ok(Box::new(file.take(range.end - range.start)))
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path(key);
        if_found(fs::read(&path)).map_err(failure("read", &path))
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let path = self.path(key);
        let create = || {
            let folder = folder_of(&path);
            create_folder(folder)?;
            // It is named as a draft is, so that the same sweep removes it.
            let start = format!(".{}.", path.file_name().unwrap_or_default().to_string_lossy());
            let mut builder = tempfile::Builder::new();
            let mut file = builder.prefix(&start).suffix(DRAFT_SUFFIX).make_in(folder, |it| File::create_new(it))?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            match file.persist_noclobber(&path) {
                Ok(_) => sync_folder(folder).map(|()| true),
                Err(refused) if refused.error.kind() == ErrorKind::AlreadyExists => Ok(false),
                Err(refused) => Err(refused.error),
            }
        };
        retry_if_removed(create).map_err(failure("write", &path))
    }

    fn delete(&self, key: &str) -> Result<()> {
        remove(&self.path(key))
    }

    fn touch(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        let touch = || {
            self.made.lock().extend(missing_folders(&self.root).into_iter().map(Path::to_owned));
            create_folder(&self.root)?;
            File::create(&path).map(drop)
        };
        retry_if_removed(touch).map_err(failure("write to", &self.root))
    }

    fn sync(&self) -> Result<()> {
        sync_folder(&self.root).map_err(failure("write to", &self.root))
    }

    fn remove_temporary_files(&self, folder: &str) -> Result<()> {
        let is_temporary = |path: &&PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str()?.strip_prefix('.'));
            // Release 7887262 named them with six letters and digits.
            let is_of_first_release = |name: &str| name.len() == 6 && name.bytes().all(|it| it.is_ascii_alphanumeric());
            name.is_some_and(|name| name.ends_with(DRAFT_SUFFIX) || is_of_first_release(name)) && path.is_file()
        };
        for path in entries(&self.path(folder))?.iter().filter(is_temporary) {
            remove(path)?;
        }
        Ok(())
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        let pending = new_draft(name);
        let path = self.draft_path(&pending);
        let file = retry_if_removed(|| create_folder(&self.root).and_then(|()| File::create_new(&path)));
        let file = file.map_err(failure("write", &path))?;
        Ok(Box::new(LocalDraft { file: Some(file), path, pending, behind: None, is_durable: false }))
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        let path = self.path(&pending.key);
        let publish = || {
            let renamed = if_found(fs::rename(self.draft_path(pending), &path))?.is_some();
            let there = renamed || if_found(fs::metadata(&path))?.is_some_and(|file| file.len() == pending.size);
            if there {
                sync_folder(&self.root)?;
            }
            Ok(there)
        };
        publish().map_err(failure("write", &path))
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        let is_own = |path: &&PathBuf| path.file_name().and_then(|name| drafted_file(name.to_str()?)).is_some_and(owns);
        for path in entries(&self.root)?.iter().filter(is_own) {
            remove(path)?;
        }
        Ok(())
    }

    fn check_writable(&self) -> Result<()> {
        let check = || {
            let nearest = self.root.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
            if !nearest.is_dir() {
                return Err(io::Error::other(format!("{} is not a folder", nearest.display())));
            }
            let nearest = CString::new(nearest.as_os_str().as_bytes())?;
            // SAFETY: the pointer is to a string that ends in NUL and outlives the call.
            let allowed = unsafe { libc::access(nearest.as_ptr(), libc::W_OK | libc::X_OK) } == 0;
            if allowed { Ok(()) } else { Err(io::Error::last_os_error()) }
        };
        check().map_err(failure("write to", &self.root))
    }
}

struct LocalDraft {
    /// There is none between [`DraftFile::close`] and the next write.
    file: Option<File>,
    path: PathBuf,
    pending: PendingFile,
    behind: Option<WriteBehind>,
    /// Whether its name and all its bytes have been synced.
    is_durable: bool,
}

impl LocalDraft {
    /// The file, which is opened again at its end if it was closed.
    fn file(&mut self) -> io::Result<&mut File> {
        if let Some(file) = self.file.take() {
            return Ok(self.file.insert(file));
        }
        let mut file = File::options().write(true).open(&self.path)?;
        file.seek(SeekFrom::Start(self.pending.size))?;
        Ok(self.file.insert(file))
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file()?.sync_all()?;
        if self.is_durable { Ok(()) } else { sync_folder(folder_of(&self.path)) }
    }

    fn removed(&self) -> Error {
        Error::failed(format!("cannot write {}: it was removed meanwhile", self.path.display()))
    }
}

impl Write for LocalDraft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().and_then(|file| file.write_all(bytes)).map_err(failure("write", &self.path))?;
        self.is_durable = false;
        self.pending.size += bytes.len() as u64;
        if let Some(behind) = &mut self.behind {
            behind.follow(&self.path, self.pending.size);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DraftFile for LocalDraft {
    fn skip_cache(&mut self) {
        self.behind.get_or_insert_default();
    }

    fn keep_open(&self) -> Option<File> {
        File::options().read(true).append(true).open(&self.path).ok()
    }

    fn close(&mut self) {
        self.file = None;
    }

    fn is_on_disk(&self) -> bool {
        true
    }

    fn append_durably(&mut self, bytes: &[u8]) -> Result<()> {
        // What a failed call has written is written again, since a failed `fsync` may have dropped it.
        let size = self.pending.size;
        let written = self.file().and_then(|file| file.seek(SeekFrom::Start(size)).and_then(|_| file.write_all(bytes)));
        if let Err(cause) = written.and_then(|()| self.sync()) {
            if cause.kind() == ErrorKind::NotFound {
                return Err(self.removed());
            }
            // This gives the room back, so that the disk does not fill with halves of several writes.
            let _ = self.file().and_then(|file| file.set_len(size));
            return Err(failure("write", &self.path)(cause));
        }
        self.is_durable = true;
        self.pending.size += bytes.len() as u64;
        if let (Some(behind), Some(file)) = (&mut self.behind, &self.file) {
            behind.follow_synced(file, self.pending.size);
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<PendingFile> {
        if !self.path.try_exists().map_err(failure("write", &self.path))? {
            return Err(self.removed());
        }
        if !self.is_durable {
            self.sync().map_err(failure("write", &self.path))?;
        }
        Ok(self.pending)
    }
}

fn object(key: String, metadata: &Metadata) -> Object {
    let modified = metadata.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Object { key, size: metadata.len(), modified: modified.unwrap_or_default().as_millis() as i64, etag: None }
}

/// What a folder holds; nothing if it is missing.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = if_found(fs::read_dir(folder)).map_err(failure("list", folder))?;
    entries.into_iter().flatten().map(|entry| Ok(entry.map_err(failure("list", folder))?.path())).collect()
}

fn remove(path: &Path) -> Result<()> {
    if_found(fs::remove_file(path)).map(drop).map_err(failure("remove", path))
}

/// Makes a folder and those above it, so that they outlast a power cut.
pub(crate) fn create_folder(folder: &Path) -> io::Result<()> {
    let missing = missing_folders(folder);
    fs::create_dir_all(folder)?;
    for made in missing {
        sync_folder(folder_of(made))?;
    }
    Ok(())
}

/// `folder` and those above it that do not exist, innermost first.
fn missing_folders(folder: &Path) -> Vec<&Path> {
    folder.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.is_dir()).collect()
}

/// Repeats a write whose empty folder or temporary file another process has just cleaned up.
fn retry_if_removed<T>(write: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..RETRIES {
        if let Some(written) = if_found(write())? {
            return Ok(written);
        }
    }
    write()
}

pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn failure(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::caused(format_args!("cannot {verb} {}", path.display()), &cause)
}
