//! A folder in HDFS. A draft is a hidden file, and publishing renames it.

#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use hdfs_native::client::FileStatus;
use hdfs_native::file::FileWriter;
use hdfs_native::{Client, HdfsError, WriteOptions};
use systole_core::{Context, Error, Result};

use super::{
    DRAFT_SUFFIX, DraftFile, GRACE, Object, PendingFile, Root, Store, drafted_file, is_listed, new_draft, split_prefix,
};
use crate::chunk_reader::chunk_reader;

/// The client has no time limits of its own, and would wait for ever on a node that hangs.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

/// What `hdfs dfs -put` adds to a file's name until the file is whole.
const COPYING_SUFFIX: &str = "._COPYING_";

#[derive(Clone)]
pub struct HdfsStore {
    context: Context,
    client: Client,
    /// Of the cluster, for people.
    url: String,
    /// Without a slash at either end.
    root: String,
}

impl HdfsStore {
    pub fn new(context: &Context, client: Client, url: &str, root: &str) -> Self {
        Self { context: context.clone(), client, url: url.into(), root: root.into() }
    }

    fn path(&self, key: &str) -> String {
        format!("/{}", [self.root.as_str(), key].join("/").trim_matches('/'))
    }

    /// The id keeps a run from publishing the half-written file of another that writes the same name.
    fn draft_path(&self, draft: &PendingFile) -> String {
        let (folder, name) = split_prefix(&draft.key);
        self.path(&format!("{folder}.{name}.{}{DRAFT_SUFFIX}", draft.upload))
    }

    /// Waits for a call, unless the job is cancelled first.
    fn call<T>(&self, verb: &str, key: &str, call: impl Future<Output = hdfs_native::Result<T>>) -> Result<T> {
        self.context.wait(self.within(CALL_TIMEOUT, verb, key, call))
    }

    /// Waits for a call that cleans up, or that would leave files behind if it were cut off.
    fn wait_past_cancellation<T>(
        &self,
        verb: &str,
        key: &str,
        call: impl Future<Output = hdfs_native::Result<T>>,
    ) -> Result<T> {
        let limit = if self.context.check().is_ok() { CALL_TIMEOUT } else { GRACE };
        self.context.runtime().block_on(self.within(limit, verb, key, call))
    }

    async fn within<T>(
        &self,
        limit: Duration,
        verb: &str,
        key: &str,
        call: impl Future<Output = hdfs_native::Result<T>>,
    ) -> Result<T> {
        let cause = match tokio::time::timeout(limit, call).await {
            Ok(Ok(value)) => return Ok(value),
            // The lines after the first are a Java stack trace.
            Ok(Err(cause)) => cause.to_string().lines().next().unwrap_or_default().to_owned(),
            Err(_) => format!("no answer within {} s", limit.as_secs()),
        };
        Err(Error::failed(format!("cannot {verb} {}: {cause}", self.locate(key))))
    }

    fn status(&self, key: &str) -> Result<Option<FileStatus>> {
        self.call("read", key, self.client.get_file_info(&self.path(key)).map(if_found))
    }

    /// What a folder holds, by name. A file or a missing folder holds nothing.
    async fn entries(&self, folder: &str) -> hdfs_native::Result<Vec<(String, FileStatus)>> {
        let path = self.path(folder);
        let listed = if_found(self.client.list_status(&path, false).await)?.unwrap_or_default();
        let named = |entry: FileStatus| (split_prefix(&entry.path).1.to_owned(), entry);
        Ok(listed.into_iter().filter(|entry| entry.path != path).map(named).collect())
    }

    /// Adds the files in `folder` whose names begin with `start`, and all below them.
    fn walk(&self, folder: &str, start: &str, found: &mut Vec<Object>) -> Result<()> {
        for (name, entry) in self.call("list", folder, self.entries(folder))? {
            if !is_listed(&name, start) || name.ends_with(COPYING_SUFFIX) {
                continue;
            }
            if entry.isdir {
                self.walk(&format!("{folder}{name}/"), "", found)?;
            } else {
                found.push(object(format!("{folder}{name}"), &entry));
            }
        }
        Ok(())
    }

    fn begin(&self, key: &str) -> Result<HdfsUpload> {
        self.context.check()?;
        let pending = new_draft(key);
        let path = self.draft_path(&pending);
        let file = self.wait_past_cancellation("write", key, self.client.create(&path, WriteOptions::default()))?;
        Ok(HdfsUpload { store: self.clone(), file, pending })
    }
}

impl Store for HdfsStore {
    fn locate(&self, key: &str) -> String {
        format!("{}{}", self.url, self.path(key))
    }

    fn root(&self) -> Result<Root> {
        Ok(match self.status("")? {
            None => Root::Missing,
            Some(status) if status.isdir => Root::Folder,
            Some(status) => Root::File(object(String::new(), &status)),
        })
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let (folder, start) = split_prefix(prefix);
        let mut found = Vec::new();
        self.walk(folder, start, &mut found)?;
        found.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(found)
    }

    fn open(&self, object: &Object) -> Result<Box<dyn Read + Send>> {
        self.open_range(object, 0..object.size)
    }

    fn open_range(&self, listed: &Object, range: Range<u64>) -> Result<Box<dyn Read + Send>> {
        let key = &listed.key;
        let file = self.call("read", key, self.client.read(&self.path(key)))?;
        // The reader has the file's blocks by now, so a later replacement cannot mix in other bytes.
        let is_same = listed.etag.is_none() || self.status(key)?.map(|status| etag(&status)) == listed.etag;
        if !is_same || range.end > file.file_length() as u64 {
            return Err(Error::failed(format!(
                "cannot read {}: it was replaced after it was listed",
                self.locate(key)
            )));
        }
        if range.is_empty() {
            return Ok(Box::new(io::empty()));
        }
        let _entered = self.context.runtime().enter();
        let mut chunks = file.read_range_stream(range.start as usize, (range.end - range.start) as usize).boxed();
        let store = self.clone();
        let key = key.clone();
        Ok(chunk_reader(move || store.call("read", &key, chunks.next().map(Option::transpose))))
    }

    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.call("read", key, self.client.read(&self.path(key)).map(if_found))? else {
            return Ok(None);
        };
        self.call("read", key, file.read_range(0, file.file_length())).map(|bytes| Some(bytes.into()))
    }

    fn create(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let mut upload = self.begin(key)?;
        let draft = self.draft_path(&upload.pending);
        let created = self.call("write", key, async {
            upload.file.write(Bytes::copy_from_slice(bytes)).await?;
            upload.file.close().await?;
            match self.client.rename(&draft, &self.path(key), false).await {
                Err(HdfsError::AlreadyExists(_)) => Ok(false),
                renamed => renamed.map(|()| true),
            }
        });
        if matches!(created, Ok(true)) {
            return created;
        }
        let removed = self.wait_past_cancellation("write", key, self.client.delete(&draft, false));
        created.and(removed).map(|_| false)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.wait_past_cancellation("remove", key, self.client.delete(&self.path(key), false)).map(drop)
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        Ok(Box::new(self.begin(name)?))
    }

    fn publish(&self, pending: &PendingFile) -> Result<bool> {
        let path = self.path(&pending.key);
        self.wait_past_cancellation("write", &pending.key, async {
            if if_found(self.client.rename(&self.draft_path(pending), &path, true).await)?.is_some() {
                return Ok(true);
            }
            let published = if_found(self.client.get_file_info(&path).await)?;
            Ok(published.is_some_and(|file| file.length as u64 == pending.size))
        })
    }

    fn sweep(&self, owns: &dyn Fn(&str) -> bool) -> Result<()> {
        for (name, entry) in self.wait_past_cancellation("clean up", "", self.entries(""))? {
            if drafted_file(&name).is_some_and(owns) {
                self.wait_past_cancellation("remove", &name, self.client.delete(&entry.path, false))?;
            }
        }
        Ok(())
    }

    fn check_writable(&self) -> Result<()> {
        match self.root()? {
            Root::File(_) => Err(Error::failed(format!("cannot write to {}: it is not a folder", self.locate("")))),
            _ => Ok(()),
        }
    }
}

struct HdfsUpload {
    store: HdfsStore,
    file: FileWriter,
    pending: PendingFile,
}

impl Write for HdfsUpload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.store.call("write", &self.pending.key, self.file.write(Bytes::copy_from_slice(bytes)))?;
        self.pending.size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DraftFile for HdfsUpload {
    fn finish(mut self: Box<Self>) -> Result<PendingFile> {
        self.store.call("write", &self.pending.key, self.file.close())?;
        Ok(self.pending)
    }
}

fn object(key: String, file: &FileStatus) -> Object {
    Object { key, size: file.length as u64, modified: file.modification_time as i64, etag: Some(etag(file)) }
}

fn etag(file: &FileStatus) -> String {
    format!("{}-{}", file.modification_time, file.length)
}

fn if_found<T>(outcome: hdfs_native::Result<T>) -> hdfs_native::Result<Option<T>> {
    match outcome {
        Err(HdfsError::FileNotFound(_)) => Ok(None),
        Err(HdfsError::RPCError(class, _)) if class == "java.io.FileNotFoundException" => Ok(None),
        outcome => outcome.map(Some),
    }
}
