//! The two ways in which Java libraries cut Snappy into blocks. Neither has a checksum.
//!
//! Both put a big-endian length before each block. snappy-java begins with a header. Hadoop has
//! none, and puts the plain length of each run of blocks before the run.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::invalid;

/// The two versions that follow it say nothing of the blocks.
const JAVA_MARK: &[u8; 8] = b"\x82SNAPPY\0";
const JAVA_HEADER_BYTES: usize = 16;

/// Writers make blocks of 32 or 256 KiB.
const MAX_BLOCK_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blocks {
    Java,
    Hadoop,
}

impl Blocks {
    /// Hadoop's form has no mark, so it is known by three lengths that agree. No text has those.
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        if start.starts_with(JAVA_MARK) {
            return Some(Self::Java);
        }
        let (run, rest) = start.split_first_chunk()?;
        let Some((packed, block)) = rest.split_first_chunk() else {
            return (start == [0; 4]).then_some(Self::Hadoop);
        };
        let [run, packed] = [run, packed].map(|length| u32::from_be_bytes(*length) as usize);
        let plain = snap::raw::decompress_len(block).ok()?;
        let agree = (1..=run.min(MAX_BLOCK_BYTES)).contains(&plain)
            && (2..=snap::raw::max_compress_len(plain).min(MAX_BLOCK_BYTES)).contains(&packed);
        agree.then_some(Self::Hadoop)
    }
}

pub(super) struct Reader<R> {
    blocks: Blocks,
    input: BufReader<R>,
    /// The plain bytes that Hadoop's run has yet to give.
    owed: usize,
    packed: Vec<u8>,
    plain: io::Cursor<Vec<u8>>,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(blocks: Blocks, stored: R) -> Self {
        Self { blocks, input: BufReader::new(stored), owed: 0, packed: Vec::new(), plain: io::Cursor::default() }
    }

    fn word(&mut self) -> io::Result<[u8; 4]> {
        let mut word = [0; 4];
        self.input.read_exact(&mut word).map(|()| word)
    }

    /// The stored length of the next block, unless the file ends where it may.
    fn next_length(&mut self) -> io::Result<Option<usize>> {
        while self.owed > 0 || !self.input.fill_buf()?.is_empty() {
            let word = self.word()?;
            match self.blocks {
                // Files that were joined have a header each.
                Blocks::Java if JAVA_MARK.starts_with(&word) => {
                    self.input.read_exact(&mut [0; JAVA_HEADER_BYTES - 4])?
                }
                Blocks::Hadoop if self.owed == 0 => self.owed = u32::from_be_bytes(word) as usize,
                _ => return Ok(Some(u32::from_be_bytes(word) as usize)),
            }
        }
        Ok(None)
    }

    fn unpack_block(&mut self, length: usize) -> io::Result<()> {
        let limited = |length: usize| match length {
            ..=MAX_BLOCK_BYTES => Ok(length),
            _ => Err(invalid(format!("a block has over {} MiB, which is the limit", MAX_BLOCK_BYTES >> 20))),
        };
        self.packed.clear();
        if self.input.by_ref().take(limited(length)? as u64).read_to_end(&mut self.packed)? < length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let size = limited(snap::raw::decompress_len(&self.packed)?)?;
        if self.blocks == Blocks::Hadoop {
            self.owed =
                self.owed.checked_sub(size).ok_or_else(|| invalid("a block is longer than it is said to be"))?;
        }
        let mut plain = std::mem::take(&mut self.plain).into_inner();
        plain.resize(size, 0);
        snap::raw::Decoder::new().decompress(&self.packed, &mut plain)?;
        self.plain = io::Cursor::new(plain);
        Ok(())
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.plain.fill_buf()?.is_empty() {
            let Some(length) = self.next_length()? else { break };
            self.unpack_block(length)?;
        }
        self.plain.read(into)
    }
}
