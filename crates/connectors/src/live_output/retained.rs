//! A live job's file on a disk, which outlasts that disk being full.
//!
//! A quota or a network file system may report the lack of room only at `fsync`. The kernel may then have dropped the
//! data, and a second `fsync` succeeds without it. So bytes stay in memory until an `fsync` after their write succeeds.
//!
//! The file is open only while it is written to, since a job may have one for each sink in hundreds of partitions.

use std::io::{self, Write};

use systole_core::store::{DraftFile, PendingFile};
use systole_core::{Reservation, Result};

use super::{LiveOutput, OutputHold};

/// The most bytes that wait for one `fsync`, however much memory there is.
const MOST_RETAINED: usize = 4 << 20;

pub(crate) struct RetainedDraft {
    draft: Box<dyn DraftFile>,
    hold: OutputHold,
    retained: Vec<u8>,
    reservation: Reservation,
}

impl RetainedDraft {
    pub(crate) fn new(mut draft: Box<dyn DraftFile>, live: &LiveOutput) -> Self {
        draft.close();
        Self { draft, hold: live.hold.clone(), retained: Vec::new(), reservation: live.memory.pending.reserve() }
    }

    fn append_retained(&mut self) -> Result<()> {
        self.hold.while_full(|| self.draft.append_durably(&self.retained))?;
        self.draft.close();
        self.retained.clear();
        if self.reservation.is_exceeded() {
            self.retained = Vec::new();
            self.reservation.resize(0);
        }
        Ok(())
    }
}

impl Write for RetainedDraft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retained.extend_from_slice(bytes);
        self.reservation.resize(self.retained.capacity());
        if self.retained.len() >= MOST_RETAINED || self.reservation.is_exceeded() {
            self.append_retained()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.append_retained()?)
    }
}

impl DraftFile for RetainedDraft {
    fn skip_cache(&mut self) {
        self.draft.skip_cache();
    }

    fn keep_open(&self) -> Option<std::fs::File> {
        self.draft.keep_open()
    }

    fn is_on_disk(&self) -> bool {
        true
    }

    fn finish(mut self: Box<Self>) -> Result<PendingFile> {
        self.append_retained()?;
        self.draft.finish()
    }
}
