//! A folder in HDFS, reached as an object store. A draft is a hidden file, and publishing renames it.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{Error as Fault, GetOptions, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::io::AsyncWriteExt;

use super::{DRAFT_SUFFIX, Draft, GRACE, Object, Pending, Root, Store, is_listed, split_prefix};
use crate::engine::{Context, Error, Result};

const PART_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub(crate) struct HdfsStore {
    context: Context,
    objects: Arc<dyn ObjectStore>,
    /// Of the cluster, for people.
    url: String,
    /// Without a slash at either end.
    root: String,
}

impl HdfsStore {
    /// `objects` must rename in one step.
    pub(crate) fn new(context: &Context, objects: Arc<dyn ObjectStore>, url: &str, root: &str) -> Self {
        Self { context: context.clone(), objects, url: url.into(), root: root.into() }
    }

    fn full(&self, key: &str) -> String {
        [self.root.as_str(), key].join("/").trim_matches('/').to_owned()
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(self.full(key)).map_err(|cause| self.failure("use", key, &cause))
    }

    fn failure(&self, verb: &str, key: &str, cause: &(dyn std::error::Error + 'static)) -> Error {
        Error::caused(format_args!("cannot {verb} {}", self.locate(key)), cause)
    }

    /// Waits for a call. It gives `None` if the file is missing.
    fn call<T>(&self, verb: &str, key: &str, call: impl Future<Output = Result<T, Fault>>) -> Result<Option<T>> {
        self.context.wait(async { if_found(call.await).map_err(|cause| self.failure(verb, key, &cause)) })
    }

    fn head(&self, key: &str) -> Result<Option<ObjectMeta>> {
        self.call("read", key, self.objects.head(&self.path(key)?))
    }

    fn download(&self, object: &Object, options: GetOptions) -> Result<Box<dyn Read + Send>> {
        let key = object.key.clone();
        let file = self.call("read", &key, self.objects.get_opts(&self.path(&key)?, options))?;
        let file = file.ok_or_else(|| Error::failed(format!("cannot read {}: it is gone", self.locate(&key))))?;
        Ok(Box::new(Download { store: self.clone(), key, chunks: file.into_stream(), chunk: Bytes::new() }))
    }

    fn entries(&self, folder: &str) -> Result<ListResult> {
        let listed = self.call("list", folder, self.objects.list_with_delimiter(Some(&self.path(folder)?)))?;
        Ok(listed.unwrap_or(ListResult { common_prefixes: Vec::new(), objects: Vec::new() }))
    }

    /// Adds the files in `folder` whose names begin with `start`, and all below them.
    fn walk(&self, folder: &str, start: &str, found: &mut Vec<Object>) -> Result<()> {
        let key = |path: &Path| {
            let name = path.filename().filter(|name| is_listed(name, start));
            name.map(|name| format!("{folder}{name}"))
        };
        let entries = self.entries(folder)?;
        found.extend(entries.objects.iter().filter_map(|file| Some(object(key(&file.location)?, file))));
        entries.common_prefixes.iter().filter_map(key).try_for_each(|below| self.walk(&format!("{below}/"), "", found))
    }
}

impl Store for HdfsStore {
    fn locate(&self, key: &str) -> String {
        format!("{}/{}", self.url, self.full(key))
    }

    fn root(&self) -> Result<Root> {
        if let Some(file) = self.head("")? {
            return Ok(Root::File(object(String::new(), &file)));
        }
        let entries = self.entries("")?;
        Ok(if entries.objects.is_empty() && entries.common_prefixes.is_empty() { Root::Missing } else { Root::Folder })
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let ((folder, start), mut found) = (split_prefix(prefix), Vec::new());
        self.walk(folder, start, &mut found)?;
        found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(found)
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        self.download(object, GetOptions::default())
    }

    fn open_range(&self, object: &Object, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        if range.is_empty() {
            return Ok(Box::new(io::empty()));
        }
        self.download(object, GetOptions { range: Some(range.into()), ..GetOptions::default() })
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.call("read", key, self.objects.get(&self.path(key)?).and_then(|file| file.bytes()))?.map(Vec::from))
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let path = self.path(key)?;
        self.context.wait(async {
            match self.objects.put_opts(&path, bytes.to_vec().into(), PutMode::Create.into()).await {
                Ok(_) => Ok(true),
                Err(Fault::AlreadyExists { .. }) => Ok(false),
                Err(cause) => Err(self.failure("write", key, &cause)),
            }
        })
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.call("remove", key, self.objects.delete(&self.path(key)?)).map(drop)
    }

    fn draft(&self, name: &str) -> Result<Box<dyn Draft>> {
        let file = BufWriter::with_capacity(self.objects.clone(), self.path(&draft_name(name))?, PART_BYTES);
        Ok(Box::new(Upload { store: self.clone(), file: file.with_max_concurrency(1), key: name.into(), size: 0 }))
    }

    fn publish(&self, pending: &Pending) -> Result<bool> {
        let (key, draft) = (&pending.key, draft_name(&pending.key));
        if self.head(&draft)?.is_some() {
            self.call("write", key, self.objects.rename(&self.path(&draft)?, &self.path(key)?))?;
        }
        Ok(self.head(key)?.is_some_and(|file| file.size == pending.size))
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        let is_own = |name: &str| name.strip_prefix('.').and_then(|it| it.strip_suffix(DRAFT_SUFFIX)).is_some_and(owns);
        let root = self.path("")?;
        let sweep = async {
            for file in self.objects.list_with_delimiter(Some(&root)).await?.objects {
                if file.location.filename().is_some_and(is_own) {
                    self.objects.delete(&file.location).await?;
                }
            }
            Ok(())
        };
        match self.context.runtime().block_on(async { tokio::time::timeout(GRACE, sweep).await }) {
            Ok(swept) => if_found(swept).map(drop).map_err(|cause| self.failure("clean up", "", &cause)),
            Err(cause) => Err(self.failure("clean up", "", &cause)),
        }
    }

    fn check_writable(&self) -> Result<()> {
        match self.root()? {
            Root::File(_) => Err(Error::failed(format!("cannot write to {}: it is not a folder", self.locate("")))),
            _ => Ok(()),
        }
    }
}

struct Download {
    store: HdfsStore,
    key: String,
    chunks: BoxStream<'static, Result<Bytes, Fault>>,
    chunk: Bytes,
}

impl Read for Download {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.store.context.wait(self.chunks.next().map(Ok))? {
                Some(chunk) => self.chunk = chunk.map_err(|cause| self.store.failure("read", &self.key, &cause))?,
                None => return Ok(0),
            }
        }
        let taken = self.chunk.split_to(into.len().min(self.chunk.len()));
        into[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}

struct Upload {
    store: HdfsStore,
    file: BufWriter,
    key: String,
    size: u64,
}

impl Write for Upload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self { store, file, key, size } = self;
        store.context.wait(file.write_all(bytes).map_err(|cause| store.failure("write", key, &cause)))?;
        *size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Draft for Upload {
    fn finish(self: Box<Self>) -> Result<Pending> {
        let Self { store, mut file, key, size } = *self;
        store.context.wait(file.shutdown().map_err(|cause| store.failure("write", &key, &cause)))?;
        Ok(Pending { key, size, upload: String::new(), parts: Vec::new() })
    }
}

fn draft_name(name: &str) -> String {
    format!(".{name}{DRAFT_SUFFIX}")
}

fn object(key: String, file: &ObjectMeta) -> Object {
    Object { key, size: file.size, modified: file.last_modified.timestamp_millis(), etag: None }
}

fn if_found<T>(outcome: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match outcome {
        Err(Fault::NotFound { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;

    use super::*;
    use crate::engine::SystemClock;

    /// No HDFS server takes part: this shows only that the store keeps its contract over an object store.
    #[test]
    fn files_are_drafted_published_listed_and_read() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
        let store = HdfsStore::new(&context, Arc::new(InMemory::new()), "hdfs://node", "data/t");
        let keys = |prefix| store.list(prefix).unwrap().into_iter().map(|file| file.key).collect::<Vec<_>>();
        let content: Vec<u8> = (0..PART_BYTES + 99).map(|index| index as u8).collect();
        let draft = |name| {
            let mut draft = store.draft(name).unwrap();
            draft.write_all(&content).unwrap();
            draft.finish().unwrap()
        };
        assert_eq!(store.root().unwrap(), Root::Missing);

        assert!(store.create("day=1/a", b"first").unwrap() && !store.create("day=1/a", b"second").unwrap());
        let (kept, swept) = (draft("kept"), draft("swept"));
        assert_eq!(keys(""), ["day=1/a"]);
        store.sweep(&|name| name == "swept").unwrap();
        assert_eq!([&kept, &kept, &swept].map(|file| store.publish(file).unwrap()), [true, true, false]);
        assert_eq!([keys(""), keys("da"), keys("day=2/")], [vec!["day=1/a", "kept"], vec!["day=1/a"], vec![]]);

        let mut read = Vec::new();
        store.open(&store.list("kept").unwrap()[0]).unwrap().read_to_end(&mut read).unwrap();
        assert!(read == content);
        read.clear();
        store.open_range(&store.list("kept").unwrap()[0], 5..9).unwrap().read_to_end(&mut read).unwrap();
        assert_eq!(read, [5, 6, 7, 8]);
        assert_eq!(store.get("day=1/a").unwrap().unwrap(), b"first");
        (0..2).for_each(|_| store.delete("day=1/a").unwrap());
        assert_eq!((store.get("day=1/a").unwrap(), store.root().unwrap()), (None, Root::Folder));
        assert_eq!(store.locate("kept"), "hdfs://node/data/t/kept");
    }
}
