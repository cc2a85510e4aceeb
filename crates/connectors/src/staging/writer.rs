//! Gathers one task's records, and stores them as chunks.

use systole_core::{Item, Reservation, Result, Staged};

use super::{StagedChunk, StagingFolder};
use crate::live_output::LiveOutput;

/// The bounds of the size at which a chunk is stored. Between them, four chunks fit in what a sink has in flight.
const SMALLEST_FULL_CHUNK: usize = 256 << 10;
const LARGEST_FULL_CHUNK: usize = 4 << 20;

pub(crate) struct ChunkWriter {
    folder: StagingFolder,
    live: LiveOutput,
    owner: String,
    transactional_id: String,
    /// The chunk that is being filled.
    bytes: Vec<u8>,
    records: u64,
    reservation: Reservation,
    stored: Vec<Staged>,
}

impl ChunkWriter {
    pub(crate) fn new(folder: &StagingFolder, live: &LiveOutput, owner: &str, transactional_id: &str) -> Self {
        Self {
            folder: folder.clone(),
            live: live.clone(),
            owner: owner.to_owned(),
            transactional_id: transactional_id.to_owned(),
            bytes: Vec::new(),
            records: 0,
            reservation: live.memory.pending.reserve(),
            stored: Vec::new(),
        }
    }

    /// Adds records. It waits for the store if the chunk is full or memory is short.
    pub(crate) fn write<'a>(&mut self, items: impl Iterator<Item = Item<'a>>) -> Result<()> {
        for item in items {
            StagedChunk::encode(&item, &mut self.bytes);
            self.records += 1;
        }
        self.reservation.resize(self.bytes.capacity());
        let full = (self.live.memory.in_flight / 4).clamp(SMALLEST_FULL_CHUNK, LARGEST_FULL_CHUNK);
        if self.bytes.len() >= full || self.reservation.is_exceeded() { self.store() } else { Ok(()) }
    }

    /// Stores the rest, and gives all the chunks in order.
    pub(crate) fn finish(mut self) -> Result<Vec<Staged>> {
        self.store()?;
        Ok(self.stored)
    }

    fn store(&mut self) -> Result<()> {
        if self.records == 0 {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.bytes);
        let chunk = StagedChunk::new(&self.owner, &self.transactional_id, std::mem::take(&mut self.records), &bytes);
        self.live.hold.while_failing(|| self.folder.put(&chunk, &bytes))?;
        self.reservation.resize(0);
        self.stored.push(chunk.to_staged()?);
        Ok(())
    }
}
