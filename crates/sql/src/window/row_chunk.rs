//! Some of a key's rows, in the order that they came in. On a stream, a full chunk is kept in a block.

use std::ops::Range;
use std::sync::Arc;

use systole_core::binary::{Put, Reader};
use systole_state::BlockId;

/// Begins a row that came after some of its windows had closed. Its watermark follows, and then its cells.
pub(super) const PARTLY_LATE: u8 = 0xff;

/// A stored row's cells, and the time that a window must end after to hold it.
pub(super) fn decode_row(time: i64, stored: &[u8]) -> (i64, &[u8]) {
    let [PARTLY_LATE, rest @ ..] = stored else { return (time, stored) };
    let mut reader = Reader::new(rest);
    (reader.i64(), reader.rest())
}

/// A chunk takes no more rows once it has this many bytes.
const CHUNK_BYTES: usize = 4 << 10;

pub(super) struct RowChunk {
    /// Each row's time and bytes. They are empty while only the block has them.
    pub(super) bytes: Arc<Vec<u8>>,
    pub(super) block: Option<BlockId>,
    pub(super) earliest: i64,
    pub(super) latest: i64,
    /// No window that ends at this time or before holds any of the rows.
    pub(super) ends_after: i64,
}

impl RowChunk {
    pub(super) fn new() -> Self {
        Self { bytes: Arc::default(), block: None, earliest: i64::MAX, latest: i64::MIN, ends_after: i64::MAX }
    }

    pub(super) fn is_full(&self) -> bool {
        self.block.is_some() || self.bytes.len() >= CHUNK_BYTES
    }

    pub(super) fn push(&mut self, time: i64, row: &[u8]) {
        let bytes = Arc::make_mut(&mut self.bytes);
        bytes.put_i64(time);
        bytes.put_bytes(row);
        if bytes.len() >= CHUNK_BYTES {
            bytes.shrink_to_fit();
        }
        self.earliest = self.earliest.min(time);
        self.latest = self.latest.max(time);
        self.ends_after = self.ends_after.min(decode_row(time, row).0);
    }

    /// Each row's time, and where its bytes are.
    pub(super) fn rows(&self) -> impl Iterator<Item = (i64, Range<usize>)> {
        let mut reader = Reader::new(&self.bytes);
        std::iter::from_fn(move || {
            if reader.is_empty() {
                return None;
            }
            let time = reader.i64();
            let length = reader.bytes().len();
            let end = self.bytes.len() - reader.rest().len();
            Some((time, end - length..end))
        })
    }

    /// Appends what stands for a chunk that is in `block`.
    pub(super) fn encode_reference(&self, block: BlockId, out: &mut Vec<u8>) {
        out.put_u64(block.into());
        out.put_i64(self.earliest);
        out.put_i64(self.latest.wrapping_sub(self.earliest));
        out.put_i64(self.ends_after.wrapping_sub(self.earliest));
    }

    pub(super) fn decode_reference(reader: &mut Reader<'_>) -> Self {
        let block = Some(reader.u64() as BlockId);
        let earliest = reader.i64();
        let latest = earliest.wrapping_add(reader.i64());
        let ends_after = earliest.wrapping_add(reader.i64());
        Self { bytes: Arc::default(), block, earliest, latest, ends_after }
    }
}
