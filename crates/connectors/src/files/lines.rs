//! A folder of JSON lines.
//!
//! The time in a file's name is made to rise from each file to the next, so a record's last version is the last
//! in order of name. A run over files publishes through its [`Dataset`]. A live job publishes with each checkpoint,
//! and takes no lock for that; [`super::background`] compacts its files later.

use std::collections::HashMap;
use std::fs::File;
use std::io::Seek;
use std::sync::Arc;

use parking_lot::Mutex;
use systole_core::{Batch, BufferPool, Context, DeadLetter, Error, Flushed, Result, Seal, Sink, SinkWriter, Staged};

use super::dataset::{Dataset, Datasets};
use super::identity::{RecordKind, index_name, write_index_entries, write_index_header};
use super::names::{FileName, Span, scope_hash};
use super::{StagedFile, background, write_failure};
use crate::SinkOptions;
use crate::live_output::{LiveOutput, RetainedDraft};
use crate::store::{DraftFile, Store};

pub(crate) struct LineFiles(Arc<LineFolder>);

struct LineFolder {
    context: Context,
    store: Arc<dyn Store>,
    dataset: Arc<Dataset>,
    name: String,
    scope: u64,
    stamp: Option<i64>,
    live: bool,
    /// It is set if the job takes checkpoints.
    live_output: Option<LiveOutput>,
    /// The time in the newest file's name; unknown until the first write.
    newest: Mutex<Option<i64>>,
    /// The files that a live job has sealed in this process and not yet published. Those on a disk are held open,
    /// so that their records outlast the removal of a draft which a checkpoint already covers.
    sealed: Mutex<HashMap<String, Option<File>>>,
}

impl LineFiles {
    pub(crate) fn new(
        context: &Context,
        store: Arc<dyn Store>,
        options: &SinkOptions,
        datasets: &Datasets,
        live_output: Option<LiveOutput>,
    ) -> Self {
        Self(Arc::new(LineFolder {
            context: context.clone(),
            dataset: datasets.open(context, &store, options),
            store,
            live: options.live,
            live_output,
            name: options.name.clone(),
            scope: scope_hash(&options.scope),
            stamp: options.stamp,
            newest: Mutex::default(),
            sealed: Mutex::default(),
        }))
    }
}

impl LineFolder {
    /// Runs a step that may be repeated. A live job waits for room if it finds the disk full.
    fn with_room<T>(&self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        match &self.live_output {
            Some(live) => live.hold.while_full(step),
            None => step(),
        }
    }

    fn draft(&self, name: &str) -> Result<Box<dyn DraftFile>> {
        let draft = self.with_room(|| self.store.draft(name))?;
        Ok(match &self.live_output {
            Some(live) if draft.is_on_disk() => Box::new(RetainedDraft::new(draft, live)),
            _ => draft,
        })
    }

    fn begin(&self) -> Result<OpenLineFile> {
        let name = FileName { sink: &self.name, time: self.next_time()?, scope: self.scope }.format()?;
        let mut draft = self.draft(&name)?;
        // A stream's files are long enough for this to matter only while it catches up.
        draft.skip_cache();
        let mut index = None;
        if let RecordKind::Results { definition } = self.dataset.records {
            let index = index.insert(self.draft(&index_name(&name, None))?);
            write_index_header(index, definition).map_err(write_failure)?;
        }
        Ok(OpenLineFile { name, draft, index, records: 0, span: Span::EMPTY })
    }

    fn next_time(&self) -> Result<i64> {
        if let Some(stamp) = self.stamp {
            return Ok(stamp);
        }
        let mut newest = self.newest.lock();
        // An earlier run's clock may have been ahead of this one's.
        let before = match *newest {
            Some(time) => time,
            None => {
                let files = self.store.list(&self.name)?;
                let names = files.iter().filter_map(|file| FileName::parse(&file.key));
                let own = names.filter(|name| name.sink == self.name && name.scope == self.scope);
                own.map(|name| name.time).max().unwrap_or(-1)
            }
        };
        Ok(*newest.insert(self.context.now().max(before + 1)))
    }

    fn publish_live(&self, staged_file: &StagedFile) -> Result<()> {
        let name = &staged_file.file.key;
        let is_published = self.with_room(|| staged_file.publish(&*self.store))?;
        let mut sealed = self.sealed.lock();
        let Some(open) = sealed.get_mut(name) else {
            // A restart publishes its checkpoint's files again.
            if !is_published {
                let file = self.store.locate(name);
                let records = staged_file.records;
                tracing::warn!("{file} is gone; unless it was taken or replaced, its {records} records are lost");
            }
            return Ok(());
        };
        if !is_published {
            self.write_again(name, open.as_mut())?;
        }
        sealed.remove(name);
        self.context.metrics().counter("delivered", &self.name).add(staged_file.records);
        Ok(())
    }

    /// Publishes a file whose draft was removed after it had been staged.
    fn write_again(&self, name: &str, open: Option<&mut File>) -> Result<()> {
        if let Some(open) = open {
            let mut draft = self.draft(name)?;
            open.rewind().and_then(|()| std::io::copy(open, &mut draft)).map_err(write_failure)?;
            if self.store.publish(&draft.finish()?)? {
                return Ok(());
            }
        }
        Err(Error::failed(format!("cannot publish {}: its draft was removed", self.store.locate(name))))
    }
}

impl Sink for LineFiles {
    fn begin(&self) -> Result<()> {
        self.0.dataset.begin()
    }

    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(LineFileWriter { folder: self.0.clone(), file: None }))
    }

    fn batch_pool(&self) -> Option<&BufferPool> {
        self.0.live_output.as_ref().map(|live| &live.memory.batches)
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        let folder = &self.0;
        let staged_files = staged.iter().map(StagedFile::read).collect::<Result<Vec<_>>>()?;
        if folder.live {
            for staged_file in &staged_files {
                folder.publish_live(staged_file)?;
            }
            background::request(&folder.dataset);
            return Ok(());
        }
        folder.dataset.stage(staged_files);
        // Dead letters are kept even if the run fails. Results wait for the other sinks of their dataset.
        if matches!(folder.dataset.records, RecordKind::DeadLetters) { folder.dataset.commit(false) } else { Ok(()) }
    }

    fn sweep(&self) -> Result<()> {
        if self.0.live { self.sweep_while(&|| true) } else { self.0.dataset.sweep() }
    }

    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        self.0.store.sweep(&|file| self.0.dataset.scope_of(file) == Some(self.0.scope) && is_owner())
    }

    fn complete(&self) -> Result<()> {
        if self.0.live { background::round(&self.0.dataset) } else { self.0.dataset.commit(true) }
    }
}

/// Writes one file between each seal and the next, if there is anything to write.
struct LineFileWriter {
    folder: Arc<LineFolder>,
    file: Option<OpenLineFile>,
}

struct OpenLineFile {
    name: String,
    draft: Box<dyn DraftFile>,
    index: Option<Box<dyn DraftFile>>,
    records: u64,
    span: Span,
}

impl SinkWriter for LineFileWriter {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        if batch.is_empty() {
            return Ok(Vec::new());
        }
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(self.folder.begin()?),
        };
        file.draft.write_all(batch.lines()).map_err(write_failure)?;
        if let Some(index) = &mut file.index {
            write_index_entries(index, batch).map_err(write_failure)?;
        }
        file.records += batch.len() as u64;
        file.span = batch.times().fold(file.span, Span::including);
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        let Some(OpenLineFile { name, draft, index, records, span }) = self.file.take() else {
            return Ok(Box::new(|| Ok(Flushed::default())));
        };
        // A dead letter's time is only when it was written.
        let span = (!matches!(self.folder.dataset.records, RecordKind::DeadLetters)).then_some(span);
        let folder = self.folder.clone();
        Ok(Box::new(move || {
            if folder.live {
                folder.sealed.lock().insert(name, draft.keep_open());
            }
            let index = index.map(|index| index.finish()).transpose()?;
            StagedFile { span, index, ..StagedFile::new(draft.finish()?, records) }.into_flushed()
        }))
    }
}
