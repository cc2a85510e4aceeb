//! Snappy and LZ4 in blocks that each follow their length. None of these layouts has a checksum.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::ops::Range;

use super::errors::invalid;

/// Two version numbers follow it. They do not affect the blocks.
const JAVA_MARK: &[u8; 8] = b"\x82SNAPPY\0";
const JAVA_HEADER_BYTES: usize = 16;

const LEGACY_MARK: [u8; 4] = [0x02, 0x21, 0x4c, 0x18];
const LEGACY_BLOCK_BYTES: usize = 8 << 20;

/// Writers make blocks of 32 or 256 KiB.
const MAX_BLOCK_BYTES: usize = 16 << 20;

/// Two characters of UTF-16 text, misread as a length, give at least this much: the lowest character is a tab.
const LEAST_TEXT_LENGTH: usize = 0x09_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockLayout {
    /// snappy-java's: a header, and then blocks with big-endian lengths.
    SnappyJava,
    /// Hadoop's `BlockCompressorStream`: runs of such blocks, each after its plain length. It has no header,
    /// so only the first block tells whether it is Snappy or LZ4.
    Hadoop,
    /// That of `lz4 -l`: a mark, and then blocks with little-endian lengths.
    LegacyLz4,
}

#[derive(Clone, Copy)]
enum BlockCodec {
    Snappy,
    Lz4,
}

impl BlockLayout {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        if start.starts_with(JAVA_MARK) {
            Some(Self::SnappyJava)
        } else if start.starts_with(&LEGACY_MARK) {
            Some(Self::LegacyLz4)
        } else {
            is_hadoop(start).then_some(Self::Hadoop)
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::SnappyJava => "Snappy",
            Self::Hadoop => "Hadoop Snappy or LZ4",
            Self::LegacyLz4 => "LZ4",
        }
    }
}

/// The first run of a Hadoop file is shorter than this.
const MAX_RUN_BYTES: usize = 512 << 20;

/// Whether the file is an empty run, or begins with lengths that agree. No text has those.
fn is_hadoop(start: &[u8]) -> bool {
    let [a, b, c, d, e, f, g, h, ref block @ ..] = *start else { return start == [0; 4] };
    let run = u32::from_be_bytes([a, b, c, d]) as usize;
    let compressed = u32::from_be_bytes([e, f, g, h]) as usize;
    let may_hold = |plain: usize| (2..=snap::raw::max_compress_len(plain).min(MAX_BLOCK_BYTES)).contains(&compressed);
    // A block of Snappy begins with its plain length. One of LZ4 does not.
    let is_snappy = snap::raw::decompress_len(block)
        .is_ok_and(|plain| (1..=run.min(MAX_BLOCK_BYTES)).contains(&plain) && may_hold(plain));
    let is_lz4 = run > 0 && compressed < LEAST_TEXT_LENGTH && may_hold(run);
    // A file that begins with a word, as ORC does, would have a longer run.
    run < MAX_RUN_BYTES && (is_snappy || is_lz4)
}

pub(super) struct BlockReader<R> {
    layout: BlockLayout,
    /// None until Hadoop's first block has been seen.
    codec: Option<BlockCodec>,
    input: BufReader<R>,
    /// The plain bytes that are still to come in the current run of Hadoop's blocks.
    remaining_in_run: usize,
    compressed: Vec<u8>,
    plain: Vec<u8>,
    unread: Range<usize>,
}

impl<R: Read> BlockReader<R> {
    pub(super) fn new(layout: BlockLayout, stored: R) -> Self {
        let codec = match layout {
            BlockLayout::SnappyJava => Some(BlockCodec::Snappy),
            BlockLayout::Hadoop => None,
            BlockLayout::LegacyLz4 => Some(BlockCodec::Lz4),
        };
        let input = BufReader::new(stored);
        Self { layout, codec, input, remaining_in_run: 0, compressed: Vec::new(), plain: Vec::new(), unread: 0..0 }
    }

    /// The stored length of the next block, unless the file ends where it may.
    fn next_length(&mut self) -> io::Result<Option<usize>> {
        while self.remaining_in_run > 0 || !self.input.fill_buf()?.is_empty() {
            let mut word = [0; 4];
            self.input.read_exact(&mut word)?;
            // Files that were joined have a header each.
            match self.layout {
                BlockLayout::SnappyJava if JAVA_MARK.starts_with(&word) => {
                    self.input.read_exact(&mut [0; JAVA_HEADER_BYTES - 4])?
                }
                BlockLayout::LegacyLz4 if word == LEGACY_MARK => {}
                BlockLayout::LegacyLz4 => return Ok(Some(u32::from_le_bytes(word) as usize)),
                BlockLayout::Hadoop if self.remaining_in_run == 0 => {
                    self.remaining_in_run = u32::from_be_bytes(word) as usize
                }
                BlockLayout::SnappyJava | BlockLayout::Hadoop => return Ok(Some(u32::from_be_bytes(word) as usize)),
            }
        }
        Ok(None)
    }

    fn read_block(&mut self, length: usize) -> io::Result<()> {
        self.compressed.clear();
        if self.input.by_ref().take(within_limit(length)? as u64).read_to_end(&mut self.compressed)? < length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let size = match self.codec {
            Some(codec) => self.decompress(codec)?,
            // Snappy states its plain length and must meet it exactly, so LZ4 does not pass for it.
            None => self.decompress(BlockCodec::Snappy).or_else(|_| self.decompress(BlockCodec::Lz4))?,
        };
        if self.layout == BlockLayout::Hadoop {
            let remaining = self.remaining_in_run.checked_sub(size);
            self.remaining_in_run = remaining.ok_or_else(|| invalid("a block is longer than it is said to be"))?;
        }
        self.unread = 0..size;
        Ok(())
    }

    /// Fills the start of `plain` from `compressed`, and gives that length.
    fn decompress(&mut self, codec: BlockCodec) -> io::Result<usize> {
        let room = match codec {
            BlockCodec::Snappy => within_limit(snap::raw::decompress_len(&self.compressed)?)?,
            BlockCodec::Lz4 if self.layout == BlockLayout::Hadoop => self.remaining_in_run.min(MAX_BLOCK_BYTES),
            BlockCodec::Lz4 => LEGACY_BLOCK_BYTES,
        };
        if self.plain.len() < room {
            self.plain = vec![0; room];
        }
        let plain = &mut self.plain[..room];
        let size = match codec {
            BlockCodec::Snappy => snap::raw::Decoder::new().decompress(&self.compressed, plain)?,
            BlockCodec::Lz4 => lz4_flex::block::decompress_into(&self.compressed, plain).map_err(io::Error::other)?,
        };
        self.codec = Some(codec);
        Ok(size)
    }
}

fn within_limit(length: usize) -> io::Result<usize> {
    if length > MAX_BLOCK_BYTES {
        return Err(invalid(format!("a block has over {} MiB, which is the limit", MAX_BLOCK_BYTES >> 20)));
    }
    Ok(length)
}

impl<R: Read> Read for BlockReader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let Some(length) = self.next_length()? else { break };
            self.read_block(length)?;
        }
        let read = (&self.plain[self.unread.clone()]).read(into)?;
        self.unread.start += read;
        Ok(read)
    }
}
