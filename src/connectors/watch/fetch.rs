//! Reads and unpacks one object, on a thread of its own.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use crc32fast::Hasher;
use crossbeam_channel::Sender;

use super::ledger::Progress;
use crate::connectors::archive;
use crate::connectors::store::{Object, Store};
use crate::engine::{Error, Result};

const PIECE_BYTES: u64 = 256 << 10;

pub(super) enum Piece {
    /// Comes first, and says where the bytes that follow begin.
    From(Progress),
    /// Plain bytes, and the length and checksum of the object up to their end.
    Bytes {
        bytes: Vec<u8>,
        seen: u64,
        crc: u32,
    },
    End,
    /// The store gave its bytes, but they cannot be unpacked any further.
    Damaged(Error),
    /// The store failed, so another try may do better.
    Failed(Error),
}

/// Notes whether an error comes from the store, and not from what unpacks its bytes.
struct Watched {
    stored: Box<dyn Read + Send>,
    failed: Rc<Cell<bool>>,
}

impl Read for Watched {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stored.read(into).inspect_err(|_| self.failed.set(true))
    }
}

pub(super) struct Fetch<'a> {
    store: &'a dyn Store,
    object: &'a Object,
    store_failed: Rc<Cell<bool>>,
}

impl<'a> Fetch<'a> {
    pub(super) fn new(store: &'a dyn Store, object: &'a Object) -> Self {
        Self { store, object, store_failed: Rc::default() }
    }

    /// Sends what follows `progress`, or all if the object has `changed` other than by growing.
    /// It stops once nobody listens.
    pub(super) fn run(&self, progress: Progress, changed: bool, pieces: &Sender<Piece>) {
        let _ = pieces.send(match self.send(progress, changed, pieces) {
            Ok(()) => Piece::End,
            Err(error) if self.store_failed.get() => Piece::Failed(error),
            Err(error) => Piece::Damaged(error),
        });
    }

    fn send(&self, mut progress: Progress, changed: bool, pieces: &Sender<Piece>) -> Result<()> {
        if changed && progress.seen > 0 {
            match self.open_at(progress.seen) {
                Ok((_, seen, crc)) if (seen, crc.clone().finalize()) == (progress.seen, progress.crc) => {}
                Err(error) if self.store_failed.get() => return Err(error),
                _ => progress = Progress::default(),
            }
        }
        let _ = pieces.send(Piece::From(progress));
        let (mut plain, mut seen, mut crc) = self.open_at(progress.offset)?;
        loop {
            let mut bytes = Vec::new();
            let read = plain.by_ref().take(PIECE_BYTES).read_to_end(&mut bytes);
            let ended = (bytes.len() as u64) < PIECE_BYTES;
            seen += bytes.len() as u64;
            crc.update(&bytes);
            if pieces.send(Piece::Bytes { bytes, seen, crc: crc.clone().finalize() }).is_err() || ended {
                return read.map(drop).map_err(|cause| self.failure(&cause));
            }
        }
    }

    /// A packed file has no way in but its start, so this reads up to `offset`.
    /// Gives how far it came, and the checksum.
    fn open_at(&self, offset: u64) -> Result<(Box<dyn Read>, u64, Hasher)> {
        let stored = self.store.open(self.object).inspect_err(|_| self.store_failed.set(true))?;
        let mut plain =
            archive::unpack(Watched { stored, failed: self.store_failed.clone() }, self.store, self.object)?;
        let (mut seen, mut crc, mut bytes) = (0, Hasher::new(), Vec::new());
        loop {
            bytes.clear();
            let read = plain.by_ref().take(PIECE_BYTES.min(offset - seen)).read_to_end(&mut bytes);
            if read.map_err(|cause| self.failure(&cause))? == 0 {
                return Ok((plain, seen, crc));
            }
            seen += bytes.len() as u64;
            crc.update(&bytes);
        }
    }

    fn failure(&self, cause: &io::Error) -> Error {
        Error::caused(format_args!("cannot read {}", self.store.locate(&self.object.key)), cause)
    }
}
