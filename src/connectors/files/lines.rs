//! A folder of JSON lines.
//!
//! A file is named `<sink>-<time>-<scope>.jsonl`. The time, in UTC and to the millisecond, is made
//! to rise from each file to the next, so a record's last version is the last in order of name.

use std::collections::HashSet;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use parking_lot::Mutex;

use super::{Ticket, gone, seal, write_failure};
use crate::connectors::SinkOptions;
use crate::connectors::store::{Draft, Object, Store};
use crate::engine::{Batch, Context, DeadLetter, Error, Flushed, Result, Seal, Sink, SinkWriter, Staged};

const EXTENSION: &str = ".jsonl";
const TIME: &str = "%Y%m%dT%H%M%S%.3fZ";

/// The names of the files of this kind that a job reads. It must not remove them as an earlier
/// run's output, which they are when dead letters are replayed from the folder that they go to.
#[derive(Clone, Default)]
pub(crate) struct Inputs(Arc<Mutex<HashSet<String>>>);

impl Inputs {
    pub(crate) fn note(&self, path: &str) {
        self.0.lock().extend(path.rsplit('/').next().filter(|name| name.ends_with(EXTENSION)).map(str::to_owned));
    }
}

#[derive(Clone)]
pub(crate) struct LineFiles(Arc<Folder>);

struct Folder {
    context: Context,
    store: Arc<dyn Store>,
    name: String,
    /// What follows the time in a file's name.
    ending: String,
    live: bool,
    stamp: Option<i64>,
    inputs: Inputs,
    /// The time in the newest file's name; unknown until the first write.
    newest: Mutex<Option<i64>>,
    /// Files that this process has begun and not yet published. Only their records count as delivered,
    /// unless executors write for it.
    begun: Mutex<HashSet<String>>,
    /// The files that a bounded run has published.
    published: Mutex<HashSet<String>>,
}

impl LineFiles {
    pub(crate) fn new(context: &Context, store: Arc<dyn Store>, options: &SinkOptions, inputs: &Inputs) -> Self {
        Self(Arc::new(Folder {
            context: context.clone(),
            store,
            name: options.name.clone(),
            ending: format!("-{:012x}{EXTENSION}", xxhash_rust::xxh3::xxh3_64(options.scope.as_bytes()) >> 16),
            live: options.live,
            stamp: options.stamp,
            inputs: inputs.clone(),
            newest: Mutex::default(),
            begun: Mutex::default(),
            published: Mutex::default(),
        }))
    }
}

impl Folder {
    /// The time in a file's name, if it is a file of this sink and scope.
    fn time_of(&self, file: &str) -> Option<i64> {
        let time = file.strip_prefix(&self.name)?.strip_prefix('-')?.strip_suffix(&self.ending)?;
        Some(Offset::UTC.to_timestamp(DateTime::strptime(TIME, time).ok()?).ok()?.as_millisecond())
    }

    fn own_files(&self) -> Result<impl Iterator<Item = Object>> {
        Ok(self.store.list(&self.name)?.into_iter().filter(|file| self.time_of(&file.key).is_some()))
    }

    fn begin(&self) -> Result<Box<dyn Draft>> {
        let mut draft = self.store.draft(&self.next_name()?)?;
        // A stream's files are long enough for this to matter only while it catches up.
        draft.skip_cache();
        Ok(draft)
    }

    fn next_name(&self) -> Result<String> {
        let mut newest = self.newest.lock();
        // An earlier run's clock may have been ahead of this one's.
        let before = match self.stamp.or(*newest) {
            Some(time) => time,
            None => self.own_files()?.filter_map(|file| self.time_of(&file.key)).max().unwrap_or(-1),
        };
        let time =
            Timestamp::from_millisecond(*newest.insert(self.stamp.unwrap_or(self.context.now().max(before + 1))));
        let time = time.map_err(|cause| Error::caused("the clock is out of range", &cause))?;
        let name = format!("{}-{}{}", self.name, time.strftime(TIME), self.ending);
        self.begun.lock().insert(name.clone());
        Ok(name)
    }
}

impl Sink for LineFiles {
    fn writer(&self, _task: usize) -> Result<Box<dyn SinkWriter>> {
        Ok(Box::new(Writer { folder: self.0.clone(), draft: None, records: 0 }))
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        let folder = &self.0;
        for staged in staged {
            let ticket = Ticket::read(staged)?;
            match (folder.store.publish(&ticket.file)?, folder.live) {
                (true, _) if folder.begun.lock().remove(&ticket.file.key) || folder.stamp.is_some() => {
                    folder.context.metrics().counter("delivered", &folder.name).add(ticket.records);
                }
                (true, _) => {}
                // A restart publishes its checkpoint's files again, and a reader may have taken them since.
                (false, true) => tracing::warn!(
                    "{} is gone; unless a reader took it, its {} records are lost",
                    folder.store.locate(&ticket.file.key),
                    ticket.records
                ),
                (false, false) => return Err(gone(&*folder.store, &ticket.file)),
            }
            if !folder.live {
                folder.published.lock().insert(ticket.file.key);
            }
        }
        Ok(())
    }

    fn sweep(&self) -> Result<()> {
        self.sweep_while(&|| true)
    }

    fn sweep_while(&self, is_owner: &dyn Fn() -> bool) -> Result<()> {
        self.0.store.sweep(&|file| self.0.time_of(file).is_some() && is_owner())
    }

    fn complete(&self) -> Result<()> {
        let folder = &self.0;
        if folder.live {
            return Ok(());
        }
        let stays = |file: &String| folder.published.lock().contains(file) || folder.inputs.0.lock().contains(file);
        folder.own_files()?.filter(|file| !stays(&file.key)).try_for_each(|file| folder.store.delete(&file.key))
    }
}

/// Writes one file between each seal and the next, if there is anything to write.
struct Writer {
    folder: Arc<Folder>,
    draft: Option<Box<dyn Draft>>,
    records: u64,
}

impl SinkWriter for Writer {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        if !batch.is_empty() {
            let draft = match &mut self.draft {
                Some(draft) => draft,
                None => self.draft.insert(self.folder.begin()?),
            };
            draft.write_all(batch.lines()).map_err(write_failure)?;
            self.records += batch.len() as u64;
        }
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        Ok(match self.draft.take() {
            Some(draft) => seal(draft, std::mem::take(&mut self.records)),
            None => Box::new(|| Ok(Flushed::default())),
        })
    }
}
