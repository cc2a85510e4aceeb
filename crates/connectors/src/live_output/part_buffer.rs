//! The part of an S3 upload that is being filled.
//!
//! A part must have 5 MB, and a live job may have a thousand uploads open. So its parts overflow into `spill.dir`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use systole_core::{Reservation, Result, ResultExt};

use super::{LiveOutput, OutputHold};

/// The default is held in memory, whatever its size.
#[derive(Default)]
pub(crate) struct PartBuffer {
    /// They follow those in the overflow.
    bytes: Vec<u8>,
    overflow: Option<Overflow>,
}

struct Overflow {
    hold: OutputHold,
    reservation: Reservation,
    spill_dir: PathBuf,
    /// It has no name, and is made at the first use.
    file: Option<File>,
    len: usize,
}

impl PartBuffer {
    pub(crate) fn overflowing(live: &LiveOutput, spill_dir: &Path) -> Self {
        let overflow = Overflow {
            hold: live.hold.clone(),
            reservation: live.memory.pending.reserve(),
            spill_dir: spill_dir.to_owned(),
            file: None,
            len: 0,
        };
        Self { bytes: Vec::new(), overflow: Some(overflow) }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len() + self.overflow.as_ref().map_or(0, |overflow| overflow.len)
    }

    /// Says that a part of this size is likely to follow.
    pub(crate) fn prepare_for(&mut self, size: usize) {
        if self.overflow.is_none() {
            self.bytes.reserve_exact(size);
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes.extend_from_slice(bytes);
        let Some(overflow) = &mut self.overflow else { return Ok(()) };
        overflow.reservation.resize(self.bytes.capacity());
        if overflow.reservation.is_exceeded() {
            overflow.hold.clone().while_full(|| overflow.append(&self.bytes))?;
            self.bytes = Vec::new();
            overflow.reservation.resize(0);
        }
        Ok(())
    }

    /// Gives the whole part, and leaves the buffer empty.
    pub(crate) fn take(&mut self) -> Result<Vec<u8>> {
        let mut last = std::mem::take(&mut self.bytes);
        let Some(overflow) = &mut self.overflow else { return Ok(last) };
        overflow.reservation.resize(0);
        let Some(file) = overflow.file.take() else {
            last.shrink_to_fit();
            return Ok(last);
        };
        let mut part = vec![0; overflow.len + last.len()];
        let (spilled, rest) = part.split_at_mut(std::mem::take(&mut overflow.len));
        let folder = overflow.spill_dir.display();
        file.read_exact_at(spilled, 0).context(format_args!("cannot read back what was spilled to {folder}"))?;
        rest.copy_from_slice(&last);
        Ok(part)
    }
}

impl Overflow {
    /// It may be repeated after a failure.
    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let folder = &self.spill_dir;
        let mut append = || {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder))?),
            };
            file.write_all_at(bytes, self.len as u64)?;
            // Otherwise a write that fails later would be read back as zeros, without an error.
            file.sync_data()
        };
        append().context(format_args!("cannot spill to {}", folder.display()))?;
        self.len += bytes.len();
        Ok(())
    }
}
