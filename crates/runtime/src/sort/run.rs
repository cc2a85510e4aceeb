//! Sorted runs on disk.
//!
//! A record is its length, its rank, a reference to its shared part, and its own part. Writer and
//! reader keep the same numbered dictionary of shared parts, so each is stored at its first use
//! only. When the dictionary is full, both start a new one.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use foldhash::HashMap;
use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result, spill};

use super::{Rank, SortPlan};
use crate::Record;

/// A shared part follows, and is the first of a new dictionary.
const RESTART: usize = 0;
/// A shared part follows, and joins the dictionary.
const DEFINE: usize = 1;
/// This and higher references name an entry of the dictionary.
const FIRST_ENTRY: usize = 2;

/// What each side spends on an entry, besides its bytes.
const ENTRY_OVERHEAD: usize = 32;

pub(super) struct SpillFile {
    plan: SortPlan,
    file: Arc<File>,
    length: u64,
    pending: Vec<u8>,
}

impl SpillFile {
    pub(super) fn create(plan: &SortPlan) -> Result<Self> {
        let file = Arc::new(spill::spool(&plan.spill_dir)?);
        Ok(Self { plan: plan.clone(), file, length: 0, pending: Vec::new() })
    }

    /// Starts a segment at the end of the file.
    pub(super) fn segment(&mut self) -> SegmentWriter<'_> {
        SegmentWriter {
            start: self.length,
            file: self,
            dictionary: HashMap::default(),
            dictionary_bytes: 0,
            last: None,
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.plan.context.check()?;
        (&*self.file).write_all(&self.pending).map_err(|cause| failure(&self.plan, &cause))?;
        self.plan.context.metrics().counter("spilled_bytes", "").add(self.pending.len() as u64);
        self.length += self.pending.len() as u64;
        self.pending.clear();
        Ok(())
    }
}

/// Segments are sent between machines in their stored form.
impl SpillFile {
    /// Appends a piece of a segment, and gives the segment so far. `before` is `None` for the first piece.
    pub(super) fn append(&mut self, before: Option<RunSegment>, piece: &[u8]) -> Result<RunSegment> {
        let start = before.map_or(self.length, |segment| segment.bytes.start);
        (&*self.file).write_all(piece).map_err(|cause| failure(&self.plan, &cause))?;
        self.length += piece.len() as u64;
        Ok(RunSegment { file: self.file.clone(), bytes: start..self.length })
    }
}

impl RunSegment {
    /// Its bytes, in pieces of up to `most`.
    pub(super) fn pieces(&self, plan: &SortPlan, most: usize) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.bytes.clone().step_by(most).map(move |start| {
            let mut piece = vec![0; (self.bytes.end - start).min(most as u64) as usize];
            self.file.read_exact_at(&mut piece, start).map(|()| piece).map_err(|cause| failure(plan, &cause))
        })
    }
}

fn failure(plan: &SortPlan, cause: &io::Error) -> Error {
    spill::cannot_spill(&plan.spill_dir, cause)
}

pub(super) struct SegmentWriter<'a> {
    file: &'a mut SpillFile,
    start: u64,
    dictionary: HashMap<u64, usize>,
    dictionary_bytes: usize,
    /// The identity and entry of the last record's shared part.
    last: Option<(u64, usize)>,
}

impl SegmentWriter<'_> {
    /// Appends a record. Records of one `identity` must have the same shared part.
    #[inline]
    pub(super) fn push(&mut self, rank: Rank, identity: u64, record: Record<'_>) -> Result<()> {
        let reference = self.refer(identity, record.shared.len());
        let out = &mut self.file.pending;
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&rank.major.to_le_bytes());
        out.extend_from_slice(&rank.minor.to_le_bytes());
        out.put_u64(reference as u64);
        if reference < FIRST_ENTRY {
            out.put_bytes(record.shared);
        }
        out.extend_from_slice(record.own);
        let length = (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
        if out.len() >= 2 * self.file.plan.io_bytes { self.file.flush() } else { Ok(()) }
    }

    #[inline]
    fn refer(&mut self, identity: u64, length: usize) -> usize {
        let known = match self.last {
            Some((last, entry)) if last == identity => Some(entry),
            _ => self.dictionary.get(&identity).copied(),
        };
        if let Some(entry) = known {
            self.last = Some((identity, entry));
            return FIRST_ENTRY + entry;
        }
        let restart = self.dictionary_bytes + length + ENTRY_OVERHEAD > self.file.plan.dictionary_bytes;
        if restart {
            self.dictionary.clear();
            self.dictionary_bytes = 0;
        }
        self.dictionary_bytes += length + ENTRY_OVERHEAD;
        self.last = Some((identity, self.dictionary.len()));
        self.dictionary.insert(identity, self.dictionary.len());
        if restart { RESTART } else { DEFINE }
    }

    pub(super) fn finish(self) -> Result<RunSegment> {
        self.file.flush()?;
        Ok(RunSegment { file: self.file.file.clone(), bytes: self.start..self.file.length })
    }
}

/// One partition of one run.
#[derive(Clone)]
pub(super) struct RunSegment {
    file: Arc<File>,
    bytes: Range<u64>,
}

impl RunSegment {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn open(self, plan: &SortPlan, partition: usize) -> SegmentReader<'_> {
        SegmentReader {
            plan,
            unread: self,
            window: Vec::new(),
            rank: Rank { partition: partition as u32, ..Rank::default() },
            own: 0..0,
            dictionary: Vec::new(),
            entries: Vec::new(),
            entry: 0,
            forgotten: 0,
        }
    }
}

/// A cursor over a segment. It starts before the first record.
pub(super) struct SegmentReader<'a> {
    plan: &'a SortPlan,
    unread: RunSegment,
    window: Vec<u8>,
    rank: Rank,
    /// Where the window has the current record's own part. The next record follows it.
    own: Range<usize>,
    dictionary: Vec<u8>,
    entries: Vec<Range<usize>>,
    entry: usize,
    /// The number of entries in earlier dictionaries.
    forgotten: usize,
}

impl SegmentReader<'_> {
    #[inline]
    pub(super) fn advance(&mut self) -> Result<bool> {
        let (start, length) = loop {
            let rest = &self.window[self.own.end..];
            let length = rest.first_chunk().map_or(4, |bytes| u32::from_le_bytes(*bytes).max(4) as usize);
            if length <= rest.len() {
                break (self.own.end, length);
            }
            if rest.is_empty() && self.unread.is_empty() {
                // Free the buffers now, since the merge may go on for long.
                self.window = Vec::new();
                self.dictionary = Vec::new();
                self.own = 0..0;
                return Ok(false);
            }
            self.refill(length)?;
        };
        let mut reader = Reader::new(&self.window[start + 4..start + length]);
        self.rank.major = reader.word();
        self.rank.minor = reader.word() as i64;
        let reference = reader.usize();
        if reference == RESTART {
            self.forgotten += self.entries.len();
            self.dictionary.clear();
            self.entries.clear();
        }
        self.entry = reference.checked_sub(FIRST_ENTRY).unwrap_or_else(|| {
            let start = self.dictionary.len();
            self.dictionary.extend_from_slice(reader.bytes());
            self.entries.push(start..self.dictionary.len());
            self.entries.len() - 1
        });
        self.own = start + length - reader.rest().len()..start + length;
        if reader.overran() || self.entry >= self.entries.len() { Err(self.damaged()) } else { Ok(true) }
    }

    #[inline]
    pub(super) fn rank(&self) -> Rank {
        self.rank
    }

    /// A number that only records with the same shared part have in common.
    #[inline]
    pub(super) fn identity(&self) -> u64 {
        (self.forgotten + self.entry) as u64
    }

    #[inline]
    pub(super) fn record(&self) -> Record<'_> {
        Record { shared: &self.dictionary[self.entries[self.entry].clone()], own: &self.window[self.own.clone()] }
    }

    /// Moves what is left to the front of the window, and reads until it holds `wanted` bytes or more.
    fn refill(&mut self, wanted: usize) -> Result<()> {
        let kept = self.window.len() - self.own.end;
        let RunSegment { file, bytes } = &self.unread;
        let amount = (bytes.end - bytes.start).min((wanted.max(self.plan.io_bytes) - kept) as u64);
        if amount == 0 {
            return Err(self.damaged());
        }
        self.window.copy_within(self.own.end.., 0);
        self.window.resize(kept + amount as usize, 0);
        file.read_exact_at(&mut self.window[kept..], bytes.start).map_err(|cause| failure(self.plan, &cause))?;
        self.unread.bytes.start += amount;
        self.own = 0..0;
        Ok(())
    }

    fn damaged(&self) -> Error {
        Error::failed(format!("a spill file in {} does not hold what was written", self.plan.spill_dir.display()))
    }
}
