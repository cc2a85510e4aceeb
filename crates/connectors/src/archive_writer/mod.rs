//! Adds records to an archive, each in the folder of its time, and makes them durable at once.
//!
//! A file is named `<sink>-<time>-<random number>`, and is made only if that name is free. So any
//! number of writers can share an archive without knowing of each other.

mod disk;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use disk::AppendFile;
use jiff::Timestamp;
use systole_codec::gzip::{Deflater, Level};
use systole_config::endpoint::Location;
use systole_core::{Batch, Counter, Error, Result};

use super::store::Store;
use super::{Connectors, SinkOptions};

/// A file has the records of at most this many ms. Every time zone's hours begin at a multiple of it.
const FILE_SPAN: i64 = 5 * 60_000;

/// A replay gives each worker whole files, so none should be much larger than the others.
const ROLL_BYTES: u64 = 256 << 20;

/// Each object in S3 costs money to write and time to read, so a busy writer makes one in this time.
const INTERVAL: Duration = Duration::from_secs(1);

/// A writer that has been quiet may make this many objects without a pause.
const BURST: u32 = 300;

/// Gives the start of the names of the files for a time, such as `year=2020/month=02/day=24/`.
pub(crate) type Prefixes = Box<dyn Fn(i64) -> String + Send>;

enum OpenFile {
    Disk(AppendFile),
    /// An object cannot be appended to, so each commit is a new one, in gzip.
    S3(String, Box<Deflater<Vec<u8>>>),
}

/// After a failure, what was not committed is gone, and the next write begins a new file.
pub(crate) struct ArchiveWriter {
    name: String,
    prefixes: Prefixes,
    store: Arc<dyn Store>,
    /// The root, if it is on a disk.
    folder: Option<PathBuf>,
    file: Option<OpenFile>,
    /// When the objects so far would all have been written, at one in each [`INTERVAL`].
    due: Instant,
    /// The time of the present file, in units of [`FILE_SPAN`].
    period: Option<i64>,
    uncommitted: u64,
    delivered: Counter,
}

impl ArchiveWriter {
    pub(crate) fn open(
        connectors: &Connectors,
        root: &Location,
        options: &SinkOptions,
        prefixes: Prefixes,
    ) -> Result<Self> {
        Ok(Self {
            name: options.name.clone(),
            prefixes,
            store: connectors.sink_store(root, &options.name, options.retry, true)?,
            folder: if let Location::Local(folder) = root { Some(folder.clone()) } else { None },
            file: None,
            due: Instant::now(),
            period: None,
            uncommitted: 0,
            delivered: connectors.context().metrics().counter("delivered", &options.name),
        })
    }

    pub(crate) fn write(&mut self, batch: &Batch) -> Result<()> {
        let items: Vec<_> = batch.items().collect();
        let mut rest = batch.lines();
        for run in items.chunk_by(|one, next| one.time / FILE_SPAN == next.time / FILE_SPAN) {
            let time = run[0].time;
            if self.period != Some(time / FILE_SPAN) {
                self.commit()?;
                self.file = None;
                self.period = Some(time / FILE_SPAN);
            }
            let (lines, after) = rest.split_at(run.iter().map(|item| item.line.len()).sum());
            rest = after;
            self.append(lines, time).inspect_err(|_| self.uncommitted = 0)?;
            self.uncommitted += run.len() as u64;
        }
        Ok(())
    }

    fn append(&mut self, lines: &[u8], time: i64) -> Result<()> {
        let name = || format!("{}{}", (self.prefixes)(time), file_name(&self.name, time));
        let mut file = match (self.file.take(), &self.folder) {
            (Some(file), _) => file,
            (None, Some(folder)) => OpenFile::Disk(AppendFile::create(folder.join(name() + ".jsonl"))?),
            (None, None) => OpenFile::S3(name() + ".jsonl.gz", Box::new(Deflater::new(Vec::new(), Level::Fast))),
        };
        match &mut file {
            OpenFile::Disk(file) => file.write(lines)?,
            OpenFile::S3(_, deflater) => deflater.write_all(lines).map_err(cannot_compress)?,
        }
        self.file = Some(file);
        Ok(())
    }

    /// Once this has succeeded, a reader finds all that has been written since the last failure.
    pub(crate) fn commit(&mut self) -> Result<()> {
        let records = std::mem::take(&mut self.uncommitted);
        match self.file.take_if(|_| records > 0) {
            None => {}
            Some(OpenFile::Disk(mut file)) => {
                let length = file.commit()?;
                self.file = (length < ROLL_BYTES).then_some(OpenFile::Disk(file));
            }
            Some(OpenFile::S3(key, deflater)) => {
                let bytes = deflater.finish().map_err(cannot_compress)?;
                self.due = self.due.max(Instant::now()) + INTERVAL;
                if !self.store.create(&key, &bytes)? {
                    return Err(Error::failed(format!("cannot write {}: it exists already", self.store.locate(&key))));
                }
            }
        }
        self.delivered.add(records);
        Ok(())
    }

    /// How long to gather records before the next commit.
    pub(crate) fn pause(&self) -> Duration {
        self.due.saturating_duration_since(Instant::now()).saturating_sub(INTERVAL * BURST)
    }
}

fn cannot_compress(cause: io::Error) -> Error {
    Error::caused("cannot compress", &cause)
}

fn file_name(sink: &str, time: i64) -> String {
    let time = Timestamp::from_millisecond(time).unwrap_or_default().strftime("%Y%m%dT%H%M%S%.3fZ");
    // The operating system seeds `RandomState`, so processes that start alike still get different names.
    format!("{sink}-{time}-{:016x}", RandomState::new().hash_one(()))
}
