//! Files of JSON records as a bounded source, one split to a file.

use std::io::{self, Read};
use std::sync::Arc;

use super::store::{Object, Root, Store};
use super::{framing, packing};
use crate::config::text;
use crate::engine::{Collector, Counter, Error, Result, Split};

/// Folders in which Firehose puts what it could not deliver, in a wrapping of its own.
const FIREHOSE_ERROR_FOLDERS: [&str; 7] = [
    "processing-failed",
    "format-conversion-failed",
    "decompression-failed",
    "elasticsearch-failed",
    "AmazonOpenSearchService-failed",
    "http-endpoint-failed",
    "splunk-failed",
];

/// The files of records under `prefixes`, or under the root if there are none, each once and in
/// order of key. A prefix that is missing is empty, but a root that is missing is an error.
pub(crate) fn find(store: &dyn Store, prefixes: &[String]) -> Result<Vec<Object>> {
    match store.root()? {
        Root::Missing => Err(Error::failed(format!("cannot read {}: no such file or folder", store.locate("")))),
        Root::File(object) => Ok(vec![object]),
        Root::Folder if prefixes.is_empty() => Ok(delivered(store, store.list("")?)),
        Root::Folder => {
            let mut found = Vec::new();
            for prefix in prefixes {
                found.extend(store.list(prefix.trim_start_matches('/'))?);
            }
            found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            found.dedup_by(|a, b| a.key == b.key);
            Ok(delivered(store, found))
        }
    }
}

/// Whether a file is in one of Firehose's error folders. A prefix may stand before the folder's name.
pub(super) fn is_undelivered(file: &Object) -> bool {
    file.key.split('/').rev().skip(1).any(|folder| FIREHOSE_ERROR_FOLDERS.iter().any(|name| folder.ends_with(name)))
}

/// Leaves out Firehose's error folders, with a note if there are any.
pub(super) fn delivered(store: &dyn Store, files: Vec<Object>) -> Vec<Object> {
    let (skipped, kept): (Vec<_>, Vec<_>) = files.into_iter().partition(is_undelivered);
    if let Some(first) = skipped.first() {
        let (count, first) = (skipped.len(), store.locate(&first.key));
        tracing::info!("files in Firehose's error folders are skipped: {count}, the first is {first}");
    }
    kept
}

/// The split that reads one listed file.
pub(crate) fn split(store: &Arc<dyn Store>, object: Object) -> Arc<dyn Split> {
    Arc::new(FileSplit { name: store.locate(&object.key), store: store.clone(), object })
}

/// The split that has given this [`Split::ticket`].
#[cfg(feature = "sql")]
pub(crate) fn redeem(store: &Arc<dyn Store>, ticket: &str) -> Result<Arc<dyn Split>> {
    let (name, object) = crate::engine::exchange::decode(ticket.as_bytes())?;
    Ok(Arc::new(FileSplit { name, store: store.clone(), object }))
}

/// A listed file's plain bytes: unpacked, and in UTF-8 if they were UTF-16.
/// The stored bytes are added to `progress` as they are read.
pub(crate) fn open(store: &dyn Store, object: &Object, progress: &Counter) -> Result<Box<dyn Read>> {
    unpack(Counted { inner: store.open(object)?, progress: progress.clone() }, store, object)
}

/// The plain bytes of a listed file, given its `stored` ones.
pub(super) fn unpack(stored: impl Read + 'static, store: &dyn Store, object: &Object) -> Result<Box<dyn Read>> {
    let plain = packing::unpack(stored).and_then(text::without_utf16);
    plain.map_err(|cause| Error::caused(format_args!("cannot read {}", store.locate(&object.key)), &cause))
}

struct FileSplit {
    store: Arc<dyn Store>,
    object: Object,
    name: String,
}

impl Split for FileSplit {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.object.size
    }

    fn read(&self, collector: &mut dyn Collector, progress: &Counter) -> Result<()> {
        framing::read_json(&mut open(&*self.store, &self.object, progress)?, &self.name, collector)?;
        super::files::refuse_replaced(&*self.store, &self.object)
    }

    fn ticket(&self) -> Option<String> {
        serde_json::to_string(&(&self.name, &self.object)).ok()
    }
}

struct Counted<R> {
    inner: R,
    progress: Counter,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.inner.read(into).inspect(|read| self.progress.add(*read as u64))
    }
}
