//! The one interface to storage: a folder on a disk, a prefix in S3, or a folder in HDFS.
//!
//! Keys are relative to the store's root, with `/` between their parts. The empty key is the root
//! itself. Every call blocks, so none may be made on the I/O runtime.

use std::io::{Read, Write};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// A file, as a listing found it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    /// Its path below the root.
    pub key: String,
    /// In bytes.
    pub size: u64,
    /// In ms since the epoch. S3 counts whole seconds.
    pub modified: i64,
    /// S3's tag of the content. A read fails rather than mix in bytes of another.
    pub etag: Option<String>,
}

/// What stands at a store's root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Root {
    /// Nothing. In S3 that includes a prefix under which no object lies.
    Missing,
    /// A single file.
    File(Object),
    /// A folder, or a prefix with objects under it.
    Folder,
}

/// A file that is written in full, and waits for [`Store::publish`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingFile {
    /// Its path below the root.
    pub key: String,
    /// In bytes.
    pub size: u64,
    /// What tells it from other drafts of the same name. In S3, the id of the multipart upload.
    pub upload: String,
    /// The tags of its parts, in S3.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<String>,
}

/// A file being written where no reader sees it. If dropped, it is left to [`Store::sweep`].
pub trait DraftFile: Write + Send {
    /// Says that this run will not read it back, so it need not be cached.
    fn skip_cache(&mut self) {}

    /// A handle by which it can be read even after it has been removed, if the store has such a thing.
    fn keep_open(&self) -> Option<std::fs::File> {
        None
    }

    /// Whether it is written to a mounted file system, which may be full.
    fn is_on_disk(&self) -> bool {
        false
    }

    /// Gives up its file descriptor until the next write. All that it holds must be durable.
    fn close(&mut self) {}

    /// Appends `bytes`. On a disk it waits until the draft is durable, and may be repeated after a failure.
    fn append_durably(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(|cause| Error::caused("cannot write a file", &cause))
    }

    /// Waits until the store holds all of it. Fails if the draft has been removed.
    fn finish(self: Box<Self>) -> Result<PendingFile>;
}

/// The files under one root. Every call sees the effect of all calls that have returned, in any process.
pub trait Store: Send + Sync {
    /// The path or URL of `key`, for people.
    fn locate(&self, key: &str) -> String;

    /// A missing bucket is an error.
    fn root(&self) -> Result<Root>;

    /// The files whose keys begin with `prefix`, at any depth, in order of key; none if the root
    /// is missing. Past the prefix's last `/`, names that begin with `.` or `_` are left out,
    /// unless the prefix spells that beginning out.
    fn list(&self, prefix: &str) -> Result<Vec<Object>>;

    /// Lists everything, and goes on past the entries that cannot be listed, such as a link to nowhere.
    /// It gives each of those to `skip`, with its key.
    fn list_skipping(&self, _skip: &mut dyn FnMut(String, Error)) -> Result<Vec<Object>> {
        self.list("")
    }

    /// The file system that the root is on, if it is on one.
    fn device(&self) -> Option<u64> {
        None
    }

    /// Reads a listed file from its start.
    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>>;

    /// Reads these bytes of a listed file. A store that cannot seek passes over those before them.
    fn open_range(&self, object: &Object, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        let mut file = self.open(object)?;
        std::io::copy(&mut file.by_ref().take(range.start), &mut std::io::sink())
            .map_err(|cause| Error::caused(format_args!("cannot read {}", self.locate(&object.key)), &cause))?;
        Ok(Box::new(file.take(range.end - range.start)))
    }

    /// All of these bytes of a listed file.
    fn read_range(&self, object: &Object, range: Range<u64>) -> Result<Vec<u8>> {
        let action = || format!("cannot read {}", self.locate(&object.key));
        let length = range.end - range.start;
        let mut bytes = Vec::with_capacity(length.min(object.size) as usize);
        self.open_range(object, range)?.read_to_end(&mut bytes).map_err(|cause| Error::caused(action(), &cause))?;
        if bytes.len() as u64 == length { Ok(bytes) } else { Err(Error::failed(action() + ": it has become shorter")) }
    }

    /// A whole file, if it exists.
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// Makes a file unless it exists, and says whether it did. The file appears whole or not at
    /// all, it is durable on return, and of any number of racing callers exactly one succeeds.
    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool>;

    /// Removes a file, if it exists.
    fn delete(&self, key: &str) -> Result<()>;

    /// Makes an empty file directly under the root, unless it exists. It need not be durable.
    fn touch(&self, name: &str) -> Result<()> {
        self.create(name, b"").map(drop)
    }

    /// Makes durable what [`Store::touch`] and [`Store::delete`] have done directly under the root.
    fn sync(&self) -> Result<()> {
        Ok(())
    }

    /// Removes what a killed [`Store::create`] has left in `folder`, which must hold nothing but Systole's files.
    /// A `create` that is under way is not harmed.
    fn remove_temporary_files(&self, _folder: &str) -> Result<()> {
        Ok(())
    }

    /// Begins a file directly under the root.
    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>>;

    /// Shows a file under its key in one step, in place of any that was there. It may be repeated,
    /// by any process. Gives `false` if the file is neither pending nor in its place.
    fn publish(&self, pending: &PendingFile) -> Result<bool>;

    /// Removes the unpublished files whose names `owns` accepts, even after cancellation.
    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()>;

    /// Fails if it can tell, without writing, that files cannot be made here.
    fn check_writable(&self) -> Result<()>;
}

/// The folder that a local file is in, which is `.` for a bare name.
pub fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
