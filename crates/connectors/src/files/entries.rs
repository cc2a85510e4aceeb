//! The identities of any number of records, kept on disk and given back a few keys at a time.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use systole_core::Result;
use systole_core::spill::{cannot_spill, spool};

use super::identity::RecordIdentity;
use super::precedence::RecordEntry;

/// A partition of this many entries takes about 20 MB of memory.
const PARTITION_ENTRIES: u64 = 250_000;

/// Each partition is an open file.
const MAX_PARTITIONS: u64 = 256;

const WORDS: usize = 9;

pub(super) struct SpilledEntries<'a> {
    spill_dir: &'a Path,
    /// Each with its number of entries.
    partitions: Vec<(BufWriter<File>, usize)>,
}

impl<'a> SpilledEntries<'a> {
    /// Makes room for about this many entries.
    pub(super) fn new(spill_dir: &'a Path, expected: u64) -> Result<Self> {
        let count = expected.div_ceil(PARTITION_ENTRIES).clamp(1, MAX_PARTITIONS);
        let partitions = (0..count).map(|_| Ok((BufWriter::new(spool(spill_dir)?), 0))).collect::<Result<_>>()?;
        Ok(Self { spill_dir, partitions })
    }

    pub(super) fn push(&mut self, RecordEntry { file, line, identity }: RecordEntry) -> Result<()> {
        let RecordIdentity {
            key, id, session, start, end, progress, has_beginning, is_partial, is_dated_by_start, ..
        } = identity;
        let flags = u64::from(has_beginning) | (u64::from(is_partial) << 1) | (u64::from(is_dated_by_start) << 2);
        let words: [u64; WORDS] =
            [file as u64, line, key, id, session, start as u64, end as u64, progress as u64, flags];
        let number = key % self.partitions.len() as u64;
        let (partition, count) = &mut self.partitions[number as usize];
        *count += 1;
        let written = partition.write_all(words.map(u64::to_le_bytes).as_flattened());
        written.map_err(|cause| cannot_spill(self.spill_dir, &cause))
    }

    /// Gives `visit` each partition. An entry comes back without its time.
    pub(super) fn for_each_partition(&mut self, mut visit: impl FnMut(Vec<RecordEntry>)) -> Result<()> {
        for (partition, count) in &mut self.partitions {
            visit(read_back(partition, *count).map_err(|cause| cannot_spill(self.spill_dir, &cause))?);
        }
        Ok(())
    }
}

fn read_back(partition: &mut BufWriter<File>, count: usize) -> std::io::Result<Vec<RecordEntry>> {
    partition.rewind()?;
    let mut reader = BufReader::new(partition.get_ref());
    let mut entries = Vec::with_capacity(count);
    for _ in 0..count {
        let mut words = [[0; 8]; WORDS];
        reader.read_exact(words.as_flattened_mut())?;
        let [file, line, key, id, session, start, end, progress, flags] = words.map(u64::from_le_bytes);
        let identity = RecordIdentity {
            key,
            id,
            session,
            start: start as i64,
            time: 0,
            end: end as i64,
            progress: progress as i64,
            has_beginning: flags & 1 != 0,
            is_partial: flags & 2 != 0,
            is_dated_by_start: flags & 4 != 0,
        };
        entries.push(RecordEntry { file: file as usize, line, identity });
    }
    Ok(entries)
}
