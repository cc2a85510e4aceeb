//! Compressed files, known by their first bytes and decompressed as streams.
//!
//! Data that is cut short or damaged is an error, never an early end. Memory does not grow with the file.
//! A file that is sound, but of a kind that is not read, gives [`ErrorKind::Unsupported`].

mod blocks;
mod errors;
mod joined;
#[cfg(test)]
mod tests;
mod zip;

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

use errors::{MarkedInput, NamedDecoder, invalid, name_error, unsupported};
use liblzma::stream as xz;

use super::gzip::Inflater;

/// How many leading bytes it takes to tell a file's compression. The signature of tar lies furthest in.
pub const SIGNATURE_BYTES: u64 = 265;

/// Firehose compresses what CloudWatch Logs has compressed already.
const MAX_LAYERS: usize = 2;

/// A file may decompress to this many bytes, and to [`MAX_RATIO`] more for each stored one.
const ALLOWANCE: u64 = 256 << 20;
const MAX_RATIO: u64 = 250;

/// The most that a file may decompress to if it is held in memory.
const MAX_WHOLE_BYTES: u64 = 256 << 20;

/// `xz -9` needs 65 MiB.
const MAX_XZ_MEMORY_BYTES: u64 = 128 << 20;

type Stream<'a> = Box<dyn Read + 'a>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CompressionFormat {
    Gzip,
    Zip,
    Zstd,
    Bzip2,
    Xz,
    Zlib,
    FramedLz4,
    FramedSnappy,
    Blocks(blocks::BlockLayout),
    /// An unsupported format. It is refused by name, or the file would turn into nothing but dead letters.
    Other(&'static str),
}

impl CompressionFormat {
    fn of(file: &[u8]) -> Option<Self> {
        let start = &file[..file.len().min(SIGNATURE_BYTES as usize)];
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            // The second signature is that of a skippable frame, which parallel compressors begin with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            // The mark of a block follows, or that of the end if the file is empty.
            [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
                if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8") =>
            {
                Self::Bzip2
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] if is_zlib(start) => Self::Zlib,
            [0x04, 0x22, 0x4d, 0x18, ..] => Self::FramedLz4,
            [b'7', b'z', 0xbc, 0xaf, ..] => Self::Other("7-Zip"),
            [b'R', b'a', b'r', b'!', 0x1a, 7, ..] => Self::Other("RAR"),
            [0x89, b'L', b'Z', b'O', 0, ..] => Self::Other("LZO"),
            [0x1f, 0x9d, ..] => Self::Other("Unix compress"),
            _ if start.starts_with(b"\xff\x06\0\0sNaPpY") => Self::FramedSnappy,
            _ if matches!(start.get(257..265), Some(b"ustar\x0000" | b"ustar  \0")) => Self::Other("tar"),
            _ => Self::Blocks(blocks::BlockLayout::of(start)?),
        })
    }

    fn open<'a>(self, compressed: Stream<'a>) -> io::Result<Stream<'a>> {
        let input = MarkedInput(compressed);
        let (name, decoder): (_, Stream<'a>) = match self {
            // Our own decoder names its errors itself.
            Self::Gzip => return Ok(Box::new(Inflater::new(input.0))),
            Self::Zip => ("ZIP", Box::new(zip::ZipReader::open(input).map_err(|cause| name_error("ZIP", cause))?)),
            Self::Zstd => ("zstd", Box::new(zstd::Decoder::new(input)?)),
            Self::Bzip2 => ("bzip2", Box::new(bzip2::read::MultiBzDecoder::new(input))),
            Self::Xz => {
                let state = xz::Stream::new_stream_decoder(MAX_XZ_MEMORY_BYTES, xz::CONCATENATED)?;
                ("xz", Box::new(liblzma::read::XzDecoder::new_stream(input, state)))
            }
            Self::Zlib => ("zlib", Box::new(joined::zlib(input))),
            Self::FramedLz4 => ("LZ4", Box::new(joined::lz4(input))),
            Self::FramedSnappy => ("Snappy", Box::new(snap::read::FrameDecoder::new(input))),
            Self::Blocks(layout) => (layout.name(), Box::new(blocks::BlockReader::new(layout, input))),
            Self::Other(name) => return Err(unsupported(format!("it is packed with {name}; unpack it, or use gzip"))),
        };
        Ok(Box::new(NamedDecoder(name, decoder)))
    }
}

/// The header of zlib has only two bytes, and `x^` may as well begin a text. So what follows must inflate.
fn is_zlib(start: &[u8]) -> bool {
    match io::copy(&mut flate2::bufread::ZlibDecoder::new(start), &mut io::sink()) {
        Ok(_) => true,
        Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
            let has_control = start.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
            let is_utf8 = str::from_utf8(start).err().is_none_or(|fault| fault.error_len().is_none());
            has_control || !is_utf8
        }
        Err(_) => false,
    }
}

/// Whether a file that begins with these [`SIGNATURE_BYTES`] is compressed, in a supported format or not.
pub fn is_compressed(start: &[u8]) -> bool {
    CompressionFormat::of(start).is_some()
}

/// The plain bytes of a file that may or may not be compressed.
pub fn decompress<'a>(stored: impl Read + 'a) -> io::Result<Stream<'a>> {
    decompress_within(stored, ALLOWANCE)
}

/// The same for a small file that has been read whole.
pub fn decompress_whole(stored: Vec<u8>) -> io::Result<Vec<u8>> {
    if !is_compressed(&stored) {
        return Ok(stored);
    }
    let mut plain = Vec::new();
    if decompress(stored.as_slice())?.take(MAX_WHOLE_BYTES + 1).read_to_end(&mut plain)? as u64 > MAX_WHOLE_BYTES {
        return Err(invalid(format!("it unpacks to over {} MiB, which is the limit", MAX_WHOLE_BYTES >> 20)));
    }
    Ok(plain)
}

fn decompress_within<'a>(stored: impl Read + 'a, allowance: u64) -> io::Result<Stream<'a>> {
    let stored_bytes = Rc::new(Cell::new(0));
    let mut stream: Stream<'a> = Box::new(CountingReader { stored, stored_bytes: stored_bytes.clone() });
    let mut layers = 0;
    loop {
        let mut start = Vec::new();
        stream.by_ref().take(SIGNATURE_BYTES).read_to_end(&mut start)?;
        let format = CompressionFormat::of(&start);
        stream = Box::new(io::Cursor::new(start).chain(stream));
        let Some(format) = format else { return Ok(stream) };
        let plain = format.open(stream)?;
        if layers == MAX_LAYERS {
            return Err(invalid(format!("it is packed in more than {MAX_LAYERS} layers, which is the limit")));
        }
        stream = Box::new(RatioLimit { plain, plain_bytes: 0, stored_bytes: stored_bytes.clone(), allowance });
        layers += 1;
    }
}

/// Counts the stored bytes.
struct CountingReader<R> {
    stored: R,
    stored_bytes: Rc<Cell<u64>>,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.stored.read(into)?;
        self.stored_bytes.set(self.stored_bytes.get() + read as u64);
        Ok(read)
    }
}

/// Fails once a layer's output is too large for the stored bytes that have been read so far.
struct RatioLimit<'a> {
    plain: Stream<'a>,
    plain_bytes: u64,
    stored_bytes: Rc<Cell<u64>>,
    allowance: u64,
}

impl Read for RatioLimit<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.plain.read(into)?;
        self.plain_bytes += read as u64;
        if self.plain_bytes.saturating_sub(self.allowance) / MAX_RATIO > self.stored_bytes.get() {
            return Err(invalid(format!(
                "it unpacks to over {} MiB plus {MAX_RATIO} times its size, which is the limit; if it is sound, \
                 unpack it first",
                self.allowance >> 20
            )));
        }
        Ok(read)
    }
}
