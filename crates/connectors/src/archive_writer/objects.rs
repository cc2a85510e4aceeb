//! An archive in S3. An object cannot be appended to, so each commit is a new one, in gzip.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use systole_codec::gzip::{Deflater, Level};
use systole_core::{Error, Result};

use super::files::ArchiveFiles;
use crate::store::Store;

/// Each object costs money to write and time to read, so a busy writer makes one in this time.
const INTERVAL: Duration = Duration::from_secs(1);

/// A writer that has been quiet may make this many objects without a pause.
const BURST: u32 = 300;

pub(super) struct S3Objects {
    store: Arc<dyn Store>,
    /// The key and the bytes of the next object.
    next: Option<(String, Deflater<Vec<u8>>)>,
    /// When the objects so far would all have been written, at one in each [`INTERVAL`].
    due: Instant,
}

impl S3Objects {
    pub(super) fn new(store: Arc<dyn Store>) -> Self {
        Self { store, next: None, due: Instant::now() }
    }
}

impl ArchiveFiles for S3Objects {
    fn write(&mut self, lines: &[u8], name: &dyn Fn() -> String) -> Result<()> {
        let begin = || (name() + ".jsonl.gz", Deflater::new(Vec::new(), Level::Fast));
        let (key, mut deflater) = self.next.take().unwrap_or_else(begin);
        deflater.write_all(lines).map_err(|cause| Error::caused("cannot compress", &cause))?;
        self.next = Some((key, deflater));
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let Some((key, deflater)) = self.next.take() else { return Ok(()) };
        let bytes = deflater.finish().map_err(|cause| Error::caused("cannot compress", &cause))?;
        self.due = self.due.max(Instant::now()) + INTERVAL;
        if self.store.create(&key, &bytes)? {
            return Ok(());
        }
        Err(Error::failed(format!("cannot write {}: it exists already", self.store.locate(&key))))
    }

    fn pause(&self) -> Duration {
        self.due.saturating_duration_since(Instant::now()).saturating_sub(INTERVAL * BURST)
    }
}
