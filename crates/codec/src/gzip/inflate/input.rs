//! The compressed bytes, as a stream of bits with the lowest of each byte first.

use std::io::{self, ErrorKind, Read};

use super::heap::boxed_array;

const CAPACITY: usize = 128 << 10;

/// More is read when fewer bytes are left. It is also the room behind them, so a look ahead needs no check.
const MARGIN: usize = 32;

pub(super) type Buffer = [u8; CAPACITY + MARGIN];

/// At least the 57 bits from `bit` on. Those past the end of the input mean nothing.
#[inline(always)]
pub(super) fn peek(buffer: &Buffer, bit: usize) -> u64 {
    buffer[bit / 8..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes)) >> (bit % 8)
}

pub(super) struct BitReader<R> {
    stored: R,
    pub(super) buffer: Box<Buffer>,
    /// The next bit of the buffer.
    pub(super) bit: usize,
    filled: usize,
    is_last: bool,
}

impl<R: Read> BitReader<R> {
    pub(super) fn new(stored: R) -> Self {
        Self { stored, buffer: boxed_array(0), bit: 0, filled: 0, is_last: false }
    }

    /// Refills the buffer if little is left, and gives a limit in bits. From any position before the limit, a caller
    /// may consume [`MARGIN`] / 2 bytes, provided that it then calls [`BitReader::check`].
    #[inline]
    pub(super) fn supply(&mut self) -> io::Result<usize> {
        self.check()?;
        if !self.is_last && self.filled - self.bit / 8 <= MARGIN {
            self.refill()?;
        }
        // The last bytes are taken on their own, so that a file that is cut short loses only those.
        let short_of_end = 8 * self.filled.saturating_sub(MARGIN);
        Ok(if self.bit < short_of_end { short_of_end } else { 8 * self.filled + 1 })
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffer.copy_within(self.bit / 8..self.filled, 0);
        self.filled -= self.bit / 8;
        self.bit %= 8;
        while !self.is_last && self.filled < CAPACITY {
            match self.stored.read(&mut self.buffer[self.filled..CAPACITY]) {
                Ok(read) => {
                    self.filled += read;
                    self.is_last = read == 0;
                }
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        // Zero the margin, so that the output of a truncated file does not depend on earlier reads.
        self.buffer[self.filled..][..MARGIN].fill(0);
        Ok(())
    }

    /// Fails if more bits have been taken than there are.
    #[inline]
    pub(super) fn check(&self) -> io::Result<()> {
        if self.bit > 8 * self.filled {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "the gzip data is cut short"));
        }
        Ok(())
    }

    pub(super) fn has_ended(&mut self) -> io::Result<bool> {
        self.supply().map(|_| self.bit == 8 * self.filled)
    }

    #[inline]
    pub(super) fn peek(&mut self) -> io::Result<u64> {
        self.supply().map(|_| peek(&self.buffer, self.bit))
    }

    /// The next `count` bits, of at most 32.
    #[inline]
    pub(super) fn take(&mut self, count: u32) -> io::Result<u32> {
        let bits = self.peek()? & ((1 << count) - 1);
        self.bit += count as usize;
        self.check().map(|()| bits as u32)
    }

    pub(super) fn byte(&mut self) -> io::Result<u8> {
        self.take(8).map(|byte| byte as u8)
    }

    /// Passes the rest of a byte that has been begun.
    pub(super) fn align(&mut self) {
        self.bit = self.bit.next_multiple_of(8);
    }

    /// From one to `most` whole bytes.
    pub(super) fn bytes(&mut self, most: usize) -> io::Result<&[u8]> {
        self.supply()?;
        let start = self.bit / 8;
        self.bit += 8 * most.min(self.filled - start).max(1);
        self.check().map(|()| &self.buffer[start..self.bit / 8])
    }
}
