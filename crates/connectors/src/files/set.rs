//! Files of fixed names that are replaced together.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use systole_core::{Batch, DeadLetter, Error, Flushed, Result, Seal, Sink, SinkWriter};

use super::{MARKER, draft_removed, mark, write_failure};
use crate::store::{DraftFile, PendingFile, Store};

/// Files in one folder that no reader sees before [`FileSet::commit`]. Each is then replaced in one
/// step, and `_SUCCESS` is there only while all of them are of one run.
///
/// If the set is dropped instead, the earlier files stay as they were and the new ones are removed.
/// Its user holds a [`super::Lock`] that keeps other runs out of the folder.
pub struct FileSet(Arc<FileSetState>);

struct FileSetState {
    store: Arc<dyn Store>,
    names: Vec<String>,
    ready: Mutex<Vec<PendingFile>>,
    exclusive: AtomicBool,
}

impl FileSet {
    /// Fails if the folder cannot be written to. Removes what a run that died has left of `names`.
    pub fn new(store: Arc<dyn Store>, names: &[&str]) -> Result<Self> {
        store.check_writable()?;
        let names = names.iter().map(ToString::to_string).collect();
        let folder = FileSetState { store, names, ready: Mutex::default(), exclusive: false.into() };
        folder.sweep()?;
        Ok(Self(Arc::new(folder)))
    }

    /// Makes one file ready, with the bytes that `fill` writes. Its writer is not buffered.
    pub fn write(&self, name: &str, fill: impl FnOnce(&mut (dyn Write + Send)) -> io::Result<()>) -> Result<()> {
        let mut draft = self.0.draft(name)?;
        fill(&mut draft).map_err(write_failure)?;
        self.0.finish(draft)
    }

    /// A sink that makes one file ready. It takes a single writer, which is sealed once.
    pub fn sink(&self, name: &str) -> Arc<dyn Sink> {
        Arc::new(MemberSink { folder: self.0.clone(), name: name.to_owned() })
    }

    /// Shows all the files, and then the marker. One that was not written is empty.
    pub fn commit(self) -> Result<()> {
        Self::commit_all(vec![self])
    }

    /// The same for sets in several folders. No folder has its marker while another is of an earlier run.
    pub fn commit_all(sets: Vec<Self>) -> Result<()> {
        for set in &sets {
            for name in &set.0.names {
                if !set.0.ready.lock().iter().any(|file| file.key == *name) {
                    set.write(name, |_| Ok(()))?;
                }
            }
        }
        for set in &sets {
            set.0.store.delete(MARKER)?;
            set.0.store.sync()?;
        }
        for set in &sets {
            set.0.publish()?;
        }
        for set in &sets {
            mark(&*set.0.store, set.0.names.len())?;
        }
        Ok(())
    }

    /// Makes the commit remove the other files that readers of the folder would see.
    pub fn exclusive(self) -> Self {
        self.0.exclusive.store(true, Relaxed);
        self
    }

    /// Whether the last commit to a folder came to its end.
    pub fn is_complete(folder: &dyn Store) -> Result<bool> {
        Ok(folder.get(MARKER)?.is_some())
    }
}

impl Drop for FileSet {
    fn drop(&mut self) {
        if let Err(failure) = self.0.sweep() {
            tracing::warn!("unfinished output may be left behind: {failure}");
        }
    }
}

impl FileSetState {
    fn owns(&self, name: &str) -> bool {
        self.names.iter().any(|own| own == name)
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        debug_assert!(self.owns(name), "{name} is not in the set");
        self.store.draft(name)
    }

    fn finish(&self, draft: Box<dyn DraftFile>) -> Result<()> {
        let file = draft.finish()?;
        self.ready.lock().push(file);
        Ok(())
    }

    fn publish(&self) -> Result<()> {
        for file in self.ready.lock().iter() {
            if !self.store.publish(file)? {
                return Err(draft_removed(&*self.store, file));
            }
        }
        if self.exclusive.load(Relaxed) {
            for file in self.store.list("")? {
                if !self.owns(&file.key) {
                    self.store.delete(&file.key)?;
                }
            }
        }
        Ok(())
    }

    fn sweep(&self) -> Result<()> {
        self.store.sweep(&|name| self.owns(name) || name == MARKER)
    }
}

struct MemberSink {
    folder: Arc<FileSetState>,
    name: String,
}

impl Sink for MemberSink {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(MemberWriter { draft: Some(self.folder.draft(&self.name)?), folder: self.folder.clone() }))
    }
}

struct MemberWriter {
    folder: Arc<FileSetState>,
    draft: Option<Box<dyn DraftFile>>,
}

impl SinkWriter for MemberWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        let draft = self.draft.as_mut().ok_or_else(|| Error::failed("a file cannot be added to once it is sealed"))?;
        draft.write_all(batch.lines()).map_err(write_failure)?;
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        let folder = self.folder.clone();
        let draft = self.draft.take();
        Ok(Box::new(move || {
            if let Some(draft) = draft {
                folder.finish(draft)?;
            }
            Ok(Flushed::default())
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::LocalStore;

    #[test]
    fn nothing_changes_before_the_commit() {
        let folder = tempfile::tempdir().unwrap();
        let ready = |text: &str| {
            let set = FileSet::new(Arc::new(LocalStore::new(folder.path())), &["a", "b", "c"]).unwrap();
            set.write("a", |file| file.write_all(text.as_bytes())).unwrap();
            let (mut writer, mut batch) = (set.sink("b").writer(0).unwrap(), Batch::new(0));
            batch.push("", "", 0, |line| line.extend(text.as_bytes()));
            writer.write(&batch).unwrap();
            writer.seal().unwrap()().unwrap();
            set
        };
        let read = || ["a", "b", "c", MARKER].map(|name| std::fs::read_to_string(folder.path().join(name)).unwrap());
        let marker = "{\"version\":1,\"files\":3}\n";

        ready("old").commit().unwrap();
        drop(ready("failed"));
        assert_eq!(folder.path().read_dir().unwrap().count(), 4);
        std::mem::forget(ready("killed"));
        let new = ready("new");
        assert_eq!(read(), ["old", "old\n", "", marker]);
        new.commit().unwrap();
        assert_eq!(read(), ["new", "new\n", "", marker]);
        assert_eq!(folder.path().read_dir().unwrap().count(), 4);
    }
}
