//! The sorter's output: `1.gz` to `N.gz`, and a marker that says that all of them are of one run.

use std::io::Write;
use std::sync::Arc;

use super::{MARKER, Ticket, gone, mark, seal, write_failure};
use crate::connectors::gzip::{Deflater, Level};
use crate::connectors::store::{Draft, Store};
use crate::engine::{Batch, DeadLetter, Error, Result, Seal, Sink, SinkWriter, Staged};

/// Task `i` writes file `i + 1`, and is sealed once.
pub(crate) struct BucketFiles {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) buckets: usize,
    pub(crate) level: Level,
}

fn number_of(file: &str) -> Option<usize> {
    file.strip_suffix(".gz")?.parse().ok().filter(|number| file == format!("{number}.gz"))
}

impl Sink for BucketFiles {
    fn writer(&self, task: usize) -> Result<Box<dyn SinkWriter>> {
        let mut draft = self.store.draft(&format!("{}.gz", task + 1))?;
        draft.skip_cache();
        Ok(Box::new(Writer { deflater: Some(Deflater::new(draft, self.level)), records: 0 }))
    }

    fn publish(&self, staged: &[Staged]) -> Result<()> {
        self.store.delete(MARKER)?;
        staged.iter().try_for_each(|staged| {
            let ticket = Ticket::read(staged)?;
            if self.store.publish(&ticket.file)? { Ok(()) } else { Err(gone(&*self.store, &ticket.file)) }
        })
    }

    fn sweep(&self) -> Result<()> {
        self.store.sweep(&|file| number_of(file).is_some())
    }

    fn complete(&self) -> Result<()> {
        for file in self.store.list("")? {
            if number_of(&file.key).is_some_and(|number| number > self.buckets) {
                self.store.delete(&file.key)?;
            }
        }
        mark(&*self.store, self.buckets)
    }
}

struct Writer {
    deflater: Option<Deflater<Box<dyn Draft>>>,
    records: u64,
}

fn closed() -> Error {
    Error::failed("a sorted file cannot be added to once it is sealed")
}

impl SinkWriter for Writer {
    fn write(&mut self, batch: &Batch) -> Result<Vec<DeadLetter>> {
        self.deflater.as_mut().ok_or_else(closed)?.write_all(batch.lines()).map_err(write_failure)?;
        self.records += batch.len() as u64;
        Ok(Vec::new())
    }

    fn seal(&mut self) -> Result<Seal> {
        let draft = self.deflater.take().ok_or_else(closed)?.finish().map_err(write_failure)?;
        Ok(seal(draft, self.records))
    }
}
