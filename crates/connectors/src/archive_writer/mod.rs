//! Adds records to an archive, each in the folder of its time, and makes them durable at once.
//!
//! A file is named `<sink>-<time>-<random number>`, and is made only if that name is free. So any
//! number of writers can share an archive without knowing of each other.

mod disk;
mod files;
mod objects;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use disk::DiskFiles;
use files::ArchiveFiles;
use jiff::Timestamp;
use objects::S3Objects;
use systole_config::endpoint::Location;
use systole_core::{Batch, Counter, Result};

use super::{Connectors, SinkOptions};

/// A file has the records of at most this many ms. Every time zone's hours begin at a multiple of it.
const FILE_SPAN: i64 = 5 * 60_000;

/// Gives the start of the names of the files for a time, such as `year=2020/month=02/day=24/`.
pub(crate) type Prefixes = Box<dyn Fn(i64) -> String + Send>;

pub(crate) struct ArchiveWriter {
    name: String,
    prefixes: Prefixes,
    files: Box<dyn ArchiveFiles>,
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
        let store = connectors.retrying_store(root, &options.name, options.retry, true)?;
        store.check_writable()?;
        Ok(Self {
            name: options.name.clone(),
            prefixes,
            files: match root {
                Location::Local(folder) => Box::new(DiskFiles::new(folder)),
                Location::S3 { .. } => Box::new(S3Objects::new(store)),
            },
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
                self.files.roll();
                self.period = Some(time / FILE_SPAN);
            }
            let (lines, after) = rest.split_at(run.iter().map(|item| item.line.len()).sum());
            rest = after;
            let name = || format!("{}{}", (self.prefixes)(time), file_name(&self.name, time));
            self.files.write(lines, &name).inspect_err(|_| self.uncommitted = 0)?;
            self.uncommitted += run.len() as u64;
        }
        Ok(())
    }

    /// Once this has succeeded, a reader finds all that has been written since the last failure.
    pub(crate) fn commit(&mut self) -> Result<()> {
        let records = std::mem::take(&mut self.uncommitted);
        if records > 0 {
            self.files.commit()?;
            self.delivered.add(records);
        }
        Ok(())
    }

    /// How long to gather records before the next commit.
    pub(crate) fn pause(&self) -> Duration {
        self.files.pause()
    }
}

fn file_name(sink: &str, time: i64) -> String {
    let time = Timestamp::from_millisecond(time).unwrap_or_default().strftime("%Y%m%dT%H%M%S%.3fZ");
    // The operating system seeds `RandomState`, so processes that start alike still get different names.
    format!("{sink}-{time}-{:016x}", RandomState::new().hash_one(()))
}
