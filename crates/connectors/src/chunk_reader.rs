//! Reads a download that arrives in chunks.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use systole_core::Result;

/// `next_chunk` waits for more bytes, and gives `None` at the end.
pub(crate) fn chunk_reader(next_chunk: impl FnMut() -> Result<Option<Bytes>> + Send + 'static) -> Box<dyn Read + Send> {
    Box::new(ChunkReader { next_chunk, chunk: Bytes::new() })
}

struct ChunkReader<F> {
    next_chunk: F,
    chunk: Bytes,
}

impl<F: FnMut() -> Result<Option<Bytes>>> Read for ChunkReader<F> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = (self.next_chunk)()? else { return Ok(0) };
            self.chunk = chunk;
        }
        let length = into.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut into[..length]);
        Ok(length)
    }
}
