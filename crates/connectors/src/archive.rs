//! Files of JSON records as a bounded source, one split to a file.

use std::io::{self, Read};
use std::sync::Arc;

use systole_codec::{compression, framing, text};
use systole_core::{Collector, Counter, Error, Result, Split};

use super::formats;
use super::store::{Object, Root, Store};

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

/// How the names of other tools' markers end: EMR's stand-in for a folder, Hadoop's checksums, and a file that
/// `hdfs dfs -put` is still copying.
const MARKER_SUFFIXES: [&str; 3] = ["_$folder$", ".crc", "._COPYING_"];

/// The files of records under `prefixes`, or under the root if there are none, each once and in
/// order of key. A prefix that is missing is empty, but a root that is missing is an error.
pub fn find(store: &dyn Store, prefixes: &[String]) -> Result<Vec<Object>> {
    match store.root()? {
        Root::Missing => Err(Error::failed(format!("cannot read {}: no such file or folder", store.locate("")))),
        Root::File(object) => Ok(vec![object]),
        Root::Folder if prefixes.is_empty() => Ok(without_undelivered(store, without_markers(store.list("")?))),
        Root::Folder => {
            let mut found = Vec::new();
            for prefix in prefixes {
                found.extend(store.list(prefix.trim_start_matches('/'))?);
            }
            found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            found.dedup_by(|a, b| a.key == b.key);
            Ok(without_undelivered(store, without_markers(found)))
        }
    }
}

/// Leaves the markers of Spark, Hadoop and EMR out of a listing that is in order of key.
///
/// [`Store::list`] has already left out names that begin with `.` or `_`, such as `_SUCCESS` and `_temporary/`.
/// Empty parts stay, since a watched one may grow. Compressed or not, they are read as files without a record.
pub fn without_markers(files: Vec<Object>) -> Vec<Object> {
    // Some tools mark a folder in S3 with an empty object of the folder's own name.
    let is_folder = |file: &Object| {
        let folder = format!("{}/", file.key);
        let next = files.partition_point(|other| other.key < folder);
        files.get(next).is_some_and(|other| other.key.starts_with(&folder))
    };
    let is_marker = |file: &Object| {
        MARKER_SUFFIXES.iter().any(|suffix| file.key.ends_with(suffix)) || (file.size == 0 && is_folder(file))
    };
    let markers: Vec<bool> = files.iter().map(is_marker).collect();
    files.into_iter().zip(markers).filter_map(|(file, is_marker)| (!is_marker).then_some(file)).collect()
}

/// Whether a file is in one of Firehose's error folders. A prefix may stand before the folder's name.
pub(super) fn is_undelivered(file: &Object) -> bool {
    file.key.split('/').rev().skip(1).any(|folder| FIREHOSE_ERROR_FOLDERS.iter().any(|name| folder.ends_with(name)))
}

/// Leaves out Firehose's error folders, with a note if there are any.
pub(super) fn without_undelivered(store: &dyn Store, files: Vec<Object>) -> Vec<Object> {
    let (skipped, kept): (Vec<_>, Vec<_>) = files.into_iter().partition(is_undelivered);
    if let Some(first) = skipped.first() {
        let count = skipped.len();
        let first = store.locate(&first.key);
        tracing::info!("files in Firehose's error folders are skipped: {count}, the first is {first}");
    }
    kept
}

/// The split that reads one listed file.
pub fn split(store: &Arc<dyn Store>, object: Object) -> Arc<dyn Split> {
    Arc::new(FileSplit { name: store.locate(&object.key), store: store.clone(), object })
}

/// Rebuilds a split from its [`Split::descriptor`].
pub fn decode_split(store: &Arc<dyn Store>, descriptor: &str) -> Result<Arc<dyn Split>> {
    let (name, object) = systole_runtime::exchange::decode(descriptor.as_bytes())?;
    Ok(Arc::new(FileSplit { name, store: store.clone(), object }))
}

/// A listed file's plain bytes: decompressed, and in UTF-8 if they were UTF-16.
/// The stored bytes are added to `progress` as they are read.
pub fn open(store: &dyn Store, object: &Object, progress: &Counter) -> Result<Box<dyn Read>> {
    let stored = CountingReader { inner: store.open(object)?, progress: progress.clone() };
    decode_bytes(stored).map_err(unreadable(&store.locate(&object.key)))
}

/// Makes the failure to read the file at `place`.
pub(super) fn unreadable(place: &str) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::caused(format_args!("cannot read {place}"), &cause)
}

/// The plain bytes of a file, given its `stored` ones.
pub(super) fn decode_bytes(stored: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    compression::decompress(stored).and_then(text::without_utf16)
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
        let plain = open(&*self.store, &self.object, progress)?;
        let mut json = formats::expect_json(plain).map_err(unreadable(&self.name))?;
        framing::read_json(&mut json, &self.name, collector)?;
        super::files::refuse_replaced(&*self.store, &self.object)
    }

    fn descriptor(&self) -> Option<String> {
        serde_json::to_string(&(&self.name, &self.object)).ok()
    }
}

struct CountingReader<R> {
    inner: R,
    progress: Counter,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.inner.read(into).inspect(|read| self.progress.add(*read as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_object_is_a_marker_only_if_others_lie_below_it() {
        let file = |(key, size): (&str, u64)| Object { key: key.into(), size, modified: 0, etag: None };
        let listed = [("a", 0), ("a-1", 0), ("a/part-0", 0), ("a_$folder$", 0), ("b", 1), ("b/part-0", 1)].map(file);
        let kept: Vec<_> = without_markers(listed.into()).into_iter().map(|file| file.key).collect();
        assert_eq!(kept, ["a-1", "a/part-0", "b", "b/part-0"]);
    }
}
