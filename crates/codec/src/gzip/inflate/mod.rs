//! A reader that inflates a run of gzip members (RFC 1952 and 1951).
//!
//! Inflating is the largest cost of a replay, and this is faster on heartbeats than the libraries: [`symbols`] says
//! why, and `benches/floor.rs` measures it. Seeded tests and a fuzz target hold it to zlib.

mod blocks;
mod codes;
mod entry;
mod errors;
mod heap;
mod input;
mod symbols;

use std::io::{self, Read};

use blocks::Blocks;
use crc32fast::Hasher;
use errors::{damaged, invalid, wrong_checksum};
use input::BitReader;

const MAGIC: [u8; 2] = [0x1f, 0x8b];
const DEFLATE: u8 = 8;

const HAS_CHECKSUM: u8 = 2;
const HAS_EXTRA: u8 = 4;
const HAS_NAME: u8 = 8;
const HAS_COMMENT: u8 = 16;
const RESERVED: u8 = 0xe0;

/// Every member is read. One that is cut short or damaged is an error, never an early end.
pub struct Inflater<R> {
    input: BitReader<R>,
    blocks: Blocks,
    /// The CRC and the length of the member's plain bytes so far. It is `None` between members.
    sums: Option<(Hasher, u32)>,
    has_failed: bool,
}

impl<R: Read> Inflater<R> {
    pub fn new(stored: R) -> Self {
        Self { input: BitReader::new(stored), blocks: Blocks::new(), sums: None, has_failed: false }
    }

    /// Skips the zeros that some writers pad with, and says whether another member follows.
    fn begin_member(&mut self) -> io::Result<bool> {
        let first = loop {
            if self.input.has_ended()? {
                return Ok(false);
            }
            if let byte @ 1.. = self.input.byte()? {
                break byte;
            }
        };
        if first != MAGIC[0] || self.input.byte()? != MAGIC[1] {
            return Err(invalid("the gzip data is followed by something that is not gzip"));
        }
        self.pass_header()?;
        self.blocks.restart();
        self.sums = Some(Default::default());
        Ok(true)
    }

    /// Passes what follows the magic bytes.
    fn pass_header(&mut self) -> io::Result<()> {
        let mut sum = Hasher::new();
        sum.update(&MAGIC);
        let mut byte = || self.input.byte().inspect(|byte| sum.update(&[*byte]));
        let method = byte()?;
        let flags = byte()?;
        if method != DEFLATE || flags & RESERVED != 0 {
            return Err(damaged());
        }
        // Skip the modification time, the extra flags and the operating system.
        for _ in 0..6 {
            byte()?;
        }
        if flags & HAS_EXTRA != 0 {
            let length = u16::from_le_bytes([byte()?, byte()?]);
            for _ in 0..length {
                byte()?;
            }
        }
        for text in [HAS_NAME, HAS_COMMENT] {
            while flags & text != 0 && byte()? != 0 {}
        }
        if flags & HAS_CHECKSUM != 0 && self.input.take(16)? != sum.finalize() & 0xffff {
            return Err(wrong_checksum());
        }
        Ok(())
    }

    fn end_member(&mut self, checksum: u32, length: u32) -> io::Result<()> {
        self.input.align();
        if (self.input.take(32)?, self.input.take(32)?) != (checksum, length) {
            return Err(wrong_checksum());
        }
        self.sums = None;
        Ok(())
    }

    fn fill(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < out.len() && (self.sums.is_some() || self.begin_member()?) {
            let plain = self.blocks.read(&mut self.input, out.len() - filled)?;
            let (checksum, length) = self.sums.get_or_insert_default();
            if plain.is_empty() {
                let checksum = checksum.clone().finalize();
                let length = *length;
                self.end_member(checksum, length)?;
                continue;
            }
            checksum.update(plain);
            *length = length.wrapping_add(plain.len() as u32);
            out[filled..][..plain.len()].copy_from_slice(plain);
            filled += plain.len();
        }
        Ok(filled)
    }
}

impl<R: Read> Read for Inflater<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.has_failed {
            return Err(invalid("the gzip data cannot be read past an error"));
        }
        self.fill(out).inspect_err(|_| self.has_failed = true)
    }
}
