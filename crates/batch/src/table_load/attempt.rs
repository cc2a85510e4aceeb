//! The files of one attempt to commit. Each has the attempt's tag in its name. So no two attempts write the same file,
//! and the leftovers of a killed attempt can be told from the table's files.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_connectors::store::{DraftFile, Store};
use systole_core::{Error, Result, ResultExt};
use systole_sql::{Storage, StoragePath};

/// The folder of the load history, the index and the receipt. Delta's `VACUUM` leaves it alone, as its name begins with
/// `_`.
pub(super) const OWN_FOLDER: &str = "_systole";

/// How the name of a receipt begins. The tag of its load follows.
pub(super) const RECEIPT_PREFIX: &str = "receipt-";

/// A folder, and the names of the files that were begun in it.
type FolderFiles = (Arc<dyn Store>, Vec<String>);

pub(super) struct CommitAttempt<'a> {
    storage: &'a Storage,
    root: StoragePath,
    /// The number of its first load, and 16 random hex digits.
    pub(super) tag: String,
    data_files: AtomicUsize,
    folders: Mutex<BTreeMap<String, FolderFiles>>,
}

impl<'a> CommitAttempt<'a> {
    pub(super) fn new(storage: &'a Storage, root: StoragePath, seq: u64) -> Self {
        let tag = format!("{seq:06}-{:016x}", fastrand::u64(..));
        Self { storage, root, tag, data_files: 0.into(), folders: Mutex::default() }
    }

    /// The names of `count` more data files, which sort in their order.
    pub(super) fn data_names(&self, count: usize) -> Vec<String> {
        let first = self.data_files.fetch_add(count, Relaxed);
        (first..first + count).map(|number| format!("part-{}-{number:05}.parquet", self.tag)).collect()
    }

    pub(super) fn begin(&self, folder: &str, name: &str) -> Result<NewFile> {
        let mut folders = self.folders.lock();
        let (store, mut names) = match folders.remove(folder) {
            Some(known) => known,
            None => (self.storage.store(&self.root.join(folder))?, Vec::new()),
        };
        names.push(name.to_owned());
        folders.insert(folder.to_owned(), (store.clone(), names));
        drop(folders);
        NewFile::begin(store, name)
    }

    /// Removes all that it has written, as far as that can be done.
    pub(super) fn abandon(self) {
        for (store, names) in self.folders.into_inner().into_values() {
            let swept = store.sweep(&|name| names.iter().any(|own| own == name));
            if let Err(error) = swept.and_then(|()| names.iter().try_for_each(|name| store.delete(name))) {
                tracing::warn!("{error}; it is no part of the table");
            }
        }
    }
}

/// The number of the load and the tag in the name of a file that an attempt wrote.
pub(super) fn tag_in(name: &str) -> Option<(u64, &str)> {
    let tagged =
        ["part-", "index-", "ledger-", RECEIPT_PREFIX].into_iter().find_map(|start| name.strip_prefix(start))?;
    let (seq, rest) = tagged.split_once('-')?;
    let (id, end) = rest.split_at_checked(16)?;
    let is_own = seq.len() >= 6 && id.bytes().all(|it| it.is_ascii_hexdigit()) && end.starts_with(['-', '.']);
    is_own.then_some((seq.parse().ok()?, &tagged[..seq.len() + 17]))
}

/// The number of the load that wrote a data file. None if another engine wrote it.
pub(super) fn load_of(path: &str) -> Option<u64> {
    tag_in(path.rsplit('/').next()?).map(|(seq, _)| seq)
}

/// A file that becomes visible only when it is finished. It replaces any file of the same name.
pub(super) struct NewFile {
    store: Arc<dyn Store>,
    draft: BufWriter<Box<dyn DraftFile>>,
    /// Its path or URL.
    pub(super) place: String,
    pub(super) size: u64,
}

impl NewFile {
    pub(super) fn begin(store: Arc<dyn Store>, name: &str) -> Result<Self> {
        let draft = BufWriter::with_capacity(1 << 18, store.draft(name)?);
        Ok(Self { place: store.locate(name), store, draft, size: 0 })
    }

    pub(super) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).context(format_args!("cannot write {}", self.place))
    }

    /// Writes the last bytes, and gives the size.
    pub(super) fn finish(mut self, last: &[u8]) -> Result<u64> {
        self.put(last)?;
        let action = format!("cannot write {}", self.place);
        let draft = self.draft.into_inner().map_err(|cause| Error::caused(&action, cause.error()))?;
        let is_published = self.store.publish(&draft.finish()?)?;
        if is_published { Ok(self.size) } else { Err(Error::failed(action + ": it was removed meanwhile")) }
    }
}

impl Write for NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft.write(bytes).inspect(|written| self.size += *written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.draft.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_file_of_another_writer_has_a_tag() {
        assert_eq!(tag_in("part-000012-00112233445566ff-00000.parquet"), Some((12, "000012-00112233445566ff")));
        assert_eq!(tag_in("ledger-1000000-00112233445566ff.json"), Some((1_000_000, "1000000-00112233445566ff")));
        for name in ["part-00000-3b2f6c1e-7a51-4d0c-9c55-0123456789ab-c000.snappy.parquet", "part-000001-x", "manifest"]
        {
            assert_eq!(tag_in(name), None, "{name}");
        }
    }
}
