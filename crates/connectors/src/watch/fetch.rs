//! Reads and decompresses one file, on a thread of its own.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use crc32fast::Hasher;
use crossbeam_channel::{Receiver, Sender};
use systole_codec::framing::PushFramer;
use systole_core::{Collector, DeadLetter, Error, Origin, Result};

use super::fingerprint::{Consumed, HEAD_BYTES, Head, ReadProgress};
use super::known::Candidate;
use crate::store::{Object, Store};
use crate::{archive, formats};

const CHUNK_BYTES: usize = 256 << 10;

/// The stored bytes that are fetched when only a file's head is wanted.
const STORED_HEAD_BYTES: u64 = 64 << 10;

/// What a fetch reports, in this order. It may fail at any point.
pub(super) enum FetchEvent {
    /// The file's first plain bytes. The fetch then waits for the known files that it may continue.
    Head(Vec<u8>),
    /// The file is this known one, and has nothing new. No event follows.
    Unchanged(Candidate),
    /// The known file that it continues, if any, and where the bytes that follow begin.
    From(Option<Candidate>, ReadProgress),
    /// Plain bytes, and the length and checksum of the file up to their end.
    Chunk(Vec<u8>, ReadProgress),
    End,
    /// The store gave its bytes, but they cannot be decompressed any further.
    Damaged(Error),
    /// The file is in another format than JSON, or compressed in a way that is not read.
    Unsupported(Error),
    /// The store failed, so another try may do better.
    Failed(Error),
}

/// Notes whether an error comes from the store, and not from what decompresses its bytes.
struct StoreReader {
    stored: Box<dyn Read + Send>,
    failed: Rc<Cell<bool>>,
}

impl Read for StoreReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stored.read(into).inspect_err(|_| self.failed.set(true))
    }
}

/// A file's plain bytes, with the length and checksum of those that have been read.
struct PlainReader {
    plain: Box<dyn Read>,
    name: String,
    seen: u64,
    crc: Hasher,
}

impl PlainReader {
    /// Appends up to `limit` bytes. Those before a fault are appended too.
    fn read(&mut self, limit: usize, bytes: &mut Vec<u8>) -> Result<()> {
        let before = bytes.len();
        let outcome = self.plain.by_ref().take(limit as u64).read_to_end(bytes);
        self.seen += (bytes.len() - before) as u64;
        self.crc.update(&bytes[before..]);
        outcome.map(drop).map_err(archive::unreadable(&self.name))
    }

    /// Reads on to `offset`, or to the end if that comes first. A compressed file has no other way in.
    fn skip_to(mut self, offset: u64) -> Result<Self> {
        let mut bytes = Vec::new();
        loop {
            bytes.clear();
            self.read((offset - self.seen).min(CHUNK_BYTES as u64) as usize, &mut bytes)?;
            if bytes.is_empty() {
                return Ok(self);
            }
        }
    }

    fn progress(&self) -> ReadProgress {
        ReadProgress { offset: self.seen, seen: self.seen, crc: self.crc.clone().finalize() }
    }
}

pub(super) struct Fetch<'a> {
    store: &'a dyn Store,
    object: &'a Object,
    store_failed: Rc<Cell<bool>>,
    is_unsupported: Cell<bool>,
}

impl<'a> Fetch<'a> {
    pub(super) fn new(store: &'a dyn Store, object: &'a Object) -> Self {
        Self { store, object, store_failed: Rc::default(), is_unsupported: Cell::new(false) }
    }

    /// The head of the file as it was listed, unless none of it can be read.
    pub(super) fn head(&self) -> Option<Head> {
        let head_within = |stored_bytes: u64| {
            let mut start = Vec::new();
            // A compressed file that is cut short fails here, after the bytes that it has.
            self.open_first(stored_bytes).ok()?.read(HEAD_BYTES, &mut start).ok();
            Head::of(&start)
        };
        let size = self.object.size;
        match head_within(size.min(STORED_HEAD_BYTES)) {
            // A ZIP archive gives nothing before its end, nor a codec of large blocks before the end of the first.
            None if size > STORED_HEAD_BYTES && !self.is_unsupported.get() => head_within(size),
            head => head,
        }
    }

    /// Sends the part of the file that none of the `candidates` covers. It stops once nobody listens.
    pub(super) fn run(&self, candidates: &Receiver<Vec<Candidate>>, events: &Sender<FetchEvent>) {
        let last = match self.send_new_part(candidates, events) {
            Ok(last) => last,
            Err(error) if self.store_failed.get() => FetchEvent::Failed(error),
            Err(error) if self.is_unsupported.get() => FetchEvent::Unsupported(error),
            Err(error) => FetchEvent::Damaged(error),
        };
        events.send(last).ok();
    }

    /// Gives the last event.
    fn send_new_part(&self, candidates: &Receiver<Vec<Candidate>>, events: &Sender<FetchEvent>) -> Result<FetchEvent> {
        let send = |event| events.send(event).map_err(|_| Error::cancelled());
        let mut start = Vec::new();
        let opened = match self.open().and_then(|mut plain| plain.read(HEAD_BYTES, &mut start).map(|()| plain)) {
            Err(error) if self.store_failed.get() => return Err(error),
            opened => opened,
        };
        send(FetchEvent::Head(start.clone()))?;

        for candidate in candidates.recv().map_err(|_| Error::cancelled())? {
            let resumed = match candidate.consumed {
                Consumed::Skipped(_) if candidate.is_complete => return Ok(FetchEvent::Unchanged(candidate)),
                Consumed::Skipped(size) => self.open_after_skipped(size).map(Some),
                Consumed::Read(progress) => self.open_after_read(progress),
            };
            match resumed {
                Ok(Some(_)) if candidate.is_complete => return Ok(FetchEvent::Unchanged(candidate)),
                Ok(Some(plain)) => {
                    send(FetchEvent::From(Some(candidate), plain.progress()))?;
                    return send_rest(plain, send);
                }
                Err(error) if self.store_failed.get() => return Err(error),
                Ok(None) | Err(_) => {}
            }
        }
        send(FetchEvent::From(None, ReadProgress::default()))?;
        let progress = ReadProgress { offset: 0, seen: start.len() as u64, crc: crc32fast::hash(&start) };
        send(FetchEvent::Chunk(start, progress))?;
        send_rest(opened?, send)
    }

    /// Opens the file at the next record, if it still begins with the bytes that were seen.
    fn open_after_read(&self, progress: ReadProgress) -> Result<Option<PlainReader>> {
        let plain = self.open()?.skip_to(progress.seen)?;
        if (ReadProgress { offset: progress.offset, ..plain.progress() }) != progress {
            return Ok(None);
        }
        if progress.offset == progress.seen { Ok(Some(plain)) } else { self.open()?.skip_to(progress.offset).map(Some) }
    }

    /// Opens the file at the first record that was not whole within its first `size` stored bytes.
    fn open_after_skipped(&self, size: u64) -> Result<PlainReader> {
        let mut skipped = self.open_first(size)?;
        let mut feed = PushFramer::new(0);
        loop {
            let mut bytes = Vec::new();
            let outcome = skipped.read(CHUNK_BYTES, &mut bytes);
            feed.push(&bytes, false, "", &mut Discard)?;
            match outcome {
                Err(error) if self.store_failed.get() => return Err(error),
                Ok(()) if bytes.len() == CHUNK_BYTES => {}
                // A compressed file may have been skipped in the middle of a block.
                Ok(()) | Err(_) => return self.open()?.skip_to(feed.resume_at()),
            }
        }
    }

    fn open(&self) -> Result<PlainReader> {
        self.decode_bytes(self.store.open(self.object))
    }

    fn open_first(&self, stored_bytes: u64) -> Result<PlainReader> {
        self.decode_bytes(self.store.open_range(self.object, 0..stored_bytes))
    }

    fn decode_bytes(&self, stored: Result<Box<dyn Read + Send>>) -> Result<PlainReader> {
        let stored = stored.inspect_err(|_| self.store_failed.set(true))?;
        let name = self.store.locate(&self.object.key);
        let plain = archive::decode_bytes(StoreReader { stored, failed: self.store_failed.clone() });
        let plain = plain.and_then(formats::expect_json).map_err(|cause| {
            self.is_unsupported.set(cause.kind() == io::ErrorKind::Unsupported);
            Error::caused(format_args!("cannot read {name}"), &cause)
        })?;
        Ok(PlainReader { plain, name, seen: 0, crc: Hasher::new() })
    }
}

fn send_rest(mut plain: PlainReader, send: impl Fn(FetchEvent) -> Result<()>) -> Result<FetchEvent> {
    loop {
        let mut bytes = Vec::new();
        let outcome = plain.read(CHUNK_BYTES, &mut bytes);
        let is_last = bytes.len() < CHUNK_BYTES;
        if !bytes.is_empty() {
            send(FetchEvent::Chunk(bytes, plain.progress()))?;
        }
        outcome?;
        if is_last {
            return Ok(FetchEvent::End);
        }
    }
}

/// Drops the records that the start position has passed over.
struct Discard;

impl Collector for Discard {
    fn record(&mut self, _bytes: &[u8], _origin: Origin<'_>) -> Result<()> {
        Ok(())
    }

    fn broken(&mut self, _dead_letter: DeadLetter) -> Result<()> {
        Ok(())
    }

    fn filtered(&mut self) {}
}
