//! The sorter's output: `1.gz` to `N.gz`, and a marker that says that all of them are of one run.

use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use systole_codec::gzip::{Deflater, Level};
use systole_core::{Batch, Context, DeadLetter, Error, Result, Seal, Sink, SinkWriter, Staged};

use super::{FOLDER_LOCK, Lock, MARKER, StagedFile, draft_removed, mark, write_failure};
use crate::store::{DraftFile, Object, Store};

/// An empty file that is there while the files may be of two runs. Other programs' sorted files have no
/// `_SUCCESS`, so its absence tells nothing.
const REPLACING: &str = "_REPLACING";

/// Task `i` writes file `i + 1`, and is sealed once.
pub(crate) struct BucketFiles {
    context: Context,
    store: Arc<dyn Store>,
    buckets: usize,
    level: Level,
    lock: Mutex<Option<Lock>>,
}

fn number_of(file: &str) -> Option<usize> {
    file.strip_suffix(".gz")?.parse().ok().filter(|number| file == format!("{number}.gz"))
}

/// Fails if `files` are the sorter's, and may be of two runs.
pub(crate) fn refuse_half_replaced(store: &dyn Store, files: &[Object]) -> Result<()> {
    if files.iter().any(|file| number_of(&file.key).is_some()) && store.get(REPLACING)?.is_some() {
        return Err(Error::failed(format!(
            "cannot read {}: a `sort` has replaced only some of its files; wait for it, or run it again",
            store.locate("")
        )));
    }
    Ok(())
}

/// Fails if `file` is the sorter's, and has been replaced since it was listed. In S3, reads check the ETag instead.
pub(crate) fn refuse_replaced(store: &dyn Store, file: &Object) -> Result<()> {
    if file.etag.is_none() && number_of(&file.key).is_some() && !store.list(&file.key)?.contains(file) {
        return Err(Error::failed(format!(
            "cannot read {}: it was replaced after it was listed",
            store.locate(&file.key)
        )));
    }
    Ok(())
}

impl BucketFiles {
    pub(crate) fn new(context: &Context, store: Arc<dyn Store>, buckets: usize, level: Level) -> Self {
        Self { context: context.clone(), store, buckets, level, lock: Mutex::default() }
    }

    fn check_lock(&self) -> Result<()> {
        self.lock.lock().as_ref().map_or(Ok(()), Lock::check)
    }
}

impl Sink for BucketFiles {
    fn begin(&self) -> Result<()> {
        *self.lock.lock() = Some(Lock::acquire(&self.context, &self.store, FOLDER_LOCK)?);
        self.sweep()
    }

    fn writer(&self, task: usize) -> Result<Box<dyn SinkWriter>> {
        let mut draft = self.store.draft(&format!("{}.gz", task + 1))?;
        draft.skip_cache();
        Ok(Box::new(BucketWriter { deflater: Some(Deflater::new(draft, self.level)), records: 0 }))
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        self.check_lock()?;
        self.store.touch(REPLACING)?;
        self.store.delete(MARKER)?;
        self.store.sync()?;
        for staged in staged {
            let staged_file = StagedFile::read(staged)?;
            self.check_lock()?;
            if !staged_file.publish(&*self.store)? {
                return Err(draft_removed(&*self.store, &staged_file.file));
            }
        }
        Ok(())
    }

    fn sweep(&self) -> Result<()> {
        // Without the lock, the drafts are another run's.
        match &*self.lock.lock() {
            Some(lock) => {
                self.store.sweep(&|file| (number_of(file).is_some() || file == MARKER) && lock.check().is_ok())
            }
            None => Ok(()),
        }
    }

    fn complete(&self) -> Result<()> {
        self.check_lock()?;
        for file in self.store.list("")? {
            if number_of(&file.key).is_some_and(|number| number > self.buckets) {
                self.store.delete(&file.key)?;
            }
        }
        mark(&*self.store, self.buckets)?;
        self.store.delete(REPLACING)?;
        self.store.sync()
    }
}

struct BucketWriter {
    deflater: Option<Deflater<Box<dyn DraftFile>>>,
    records: u64,
}

fn closed() -> Error {
    Error::failed("a sorted file cannot be added to once it is sealed")
}

impl SinkWriter for BucketWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.deflater.as_mut().ok_or_else(closed)?.write_all(batch.lines()).map_err(write_failure)?;
        self.records += batch.len() as u64;
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        let draft = self.deflater.take().ok_or_else(closed)?.finish().map_err(write_failure)?;
        let records = self.records;
        Ok(Box::new(move || StagedFile::new(draft.finish()?, records).into_flushed()))
    }
}
