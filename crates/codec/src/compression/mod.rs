//! Compressed files, known by their first bytes and unpacked as streams.
//!
//! Data that is cut short or damaged is an error, never an early end. Memory does not grow with the file.
//! A file that is sound, but of a kind that is not read, gives [`ErrorKind::Unsupported`].

mod blocks;
mod joined;
#[cfg(test)]
mod tests;
mod zip;

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

use joined::Joined;

use super::gzip::Inflater;

/// The bytes that tell how a file is packed. The mark of tar is the last.
pub const SIGNATURE_BYTES: u64 = 265;

/// Firehose packs what CloudWatch Logs has packed already.
const MAX_LAYERS: usize = 2;

/// A file may unpack to this many bytes, and to [`MAX_RATIO`] more for each stored one.
const ALLOWANCE: u64 = 256 << 20;
const MAX_RATIO: u64 = 250;

/// The most that a file may unpack to if it is held in memory.
const MAX_WHOLE_BYTES: u64 = 256 << 20;

/// `xz -9` needs 65 MiB.
const MAX_XZ_MEMORY_BYTES: u64 = 128 << 20;

type Stream<'a> = Box<dyn Read + 'a>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Packing {
    Gzip,
    Zip,
    Zstd,
    Bzip2,
    Xz,
    Zlib,
    FramedLz4,
    FramedSnappy,
    Blocks(blocks::Layout),
    /// One that is not read, and would otherwise turn into nothing but dead letters.
    Other(&'static str),
}

impl Packing {
    fn of(file: &[u8]) -> Option<Self> {
        let start = &file[..file.len().min(SIGNATURE_BYTES as usize)];
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            // The second is a frame to skip, which parallel compressors begin with.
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
            _ => Self::Blocks(blocks::Layout::of(start)?),
        })
    }

    fn open<'a>(self, packed: Stream<'a>) -> io::Result<Stream<'a>> {
        Ok(match self {
            Self::Gzip => Box::new(Inflater::new(packed)),
            Self::Zip => {
                let file = zip::Reader::open(Below(packed)).map_err(|cause| name_error("ZIP", cause))?;
                Box::new(Named("ZIP", file))
            }
            Self::Zstd => Box::new(Named("zstd", zstd::Decoder::new(Below(packed))?)),
            Self::Bzip2 => Box::new(Named("bzip2", bzip2::read::MultiBzDecoder::new(Below(packed)))),
            Self::Xz => {
                let state =
                    liblzma::stream::Stream::new_stream_decoder(MAX_XZ_MEMORY_BYTES, liblzma::stream::CONCATENATED)?;
                Box::new(Named("xz", liblzma::read::XzDecoder::new_stream(Below(packed), state)))
            }
            Self::Zlib => Box::new(Named("zlib", Joined::<joined::Zlib<'a>>::new(Below(packed)))),
            Self::FramedLz4 => Box::new(Named("LZ4", Joined::<joined::Lz4<'a>>::new(Below(packed)))),
            Self::FramedSnappy => Box::new(Named("Snappy", snap::read::FrameDecoder::new(Below(packed)))),
            Self::Blocks(layout) => Box::new(Named(layout.name(), blocks::Reader::new(layout, Below(packed)))),
            Self::Other(name) => return Err(unsupported(format!("it is packed with {name}; unpack it, or use gzip"))),
        })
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

/// Whether a file that begins with these [`SIGNATURE_BYTES`] is packed, in a way that can be read or not.
pub fn is_compressed(start: &[u8]) -> bool {
    Packing::of(start).is_some()
}

/// The plain bytes of a file that may or may not be packed.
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
    let taken = Rc::new(Cell::new(0));
    let (mut stream, mut layers): (Stream<'a>, _) = (Box::new(Tallied { stored, taken: taken.clone() }), 0);
    loop {
        let mut start = Vec::new();
        stream.by_ref().take(SIGNATURE_BYTES).read_to_end(&mut start)?;
        let packing = Packing::of(&start);
        stream = Box::new(io::Cursor::new(start).chain(stream));
        let Some(packing) = packing else { return Ok(stream) };
        let plain = packing.open(stream)?;
        if layers == MAX_LAYERS {
            return Err(invalid(format!("it is packed in more than {MAX_LAYERS} layers, which is the limit")));
        }
        (stream, layers) = (Box::new(Capped { plain, made: 0, taken: taken.clone(), allowance }), layers + 1);
    }
}

fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

fn unsupported(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, cause.into())
}

fn cut_short(format: &str) -> io::Error {
    invalid(format!("the {format} data is cut short"))
}

/// Counts the stored bytes.
struct Tallied<R> {
    stored: R,
    taken: Rc<Cell<u64>>,
}

impl<R: Read> Read for Tallied<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stored.read(into).inspect(|read| self.taken.set(self.taken.get() + *read as u64))
    }
}

/// Fails once a layer has given more than the stored bytes so far allow.
struct Capped<'a> {
    plain: Stream<'a>,
    made: u64,
    taken: Rc<Cell<u64>>,
    allowance: u64,
}

impl Read for Capped<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = self.plain.read(into)?;
        self.made += read as u64;
        if self.made.saturating_sub(self.allowance) / MAX_RATIO > self.taken.get() {
            return Err(invalid(format!(
                "it unpacks to over {} MiB plus {MAX_RATIO} times its size, which is the limit; if it is sound, \
                 unpack it first",
                self.allowance >> 20
            )));
        }
        Ok(read)
    }
}

/// What a decoder reads from. Its errors are marked, so that they are not taken for the decoder's.
struct Below<'a>(Stream<'a>);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct FromBelow(io::Error);

impl Read for Below<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).map_err(|cause| match cause.kind() {
            // A decoder might take this for the end of the file.
            ErrorKind::UnexpectedEof => io::Error::other(FromBelow(cause)),
            kind => io::Error::new(kind, FromBelow(cause)),
        })
    }
}

/// A decoder whose errors name its format.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Self(name, decoder) = self;
        if into.is_empty() {
            return Ok(0);
        }
        decoder.read(into).map_err(|cause| name_error(name, cause))
    }
}

fn name_error(format: &str, cause: io::Error) -> io::Error {
    match cause.downcast::<FromBelow>() {
        Ok(FromBelow(cause)) => cause,
        Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => cut_short(format),
        Err(cause) if cause.kind() == ErrorKind::Unsupported => {
            unsupported(format!("the {format} data cannot be read: {cause}"))
        }
        Err(cause) => invalid(format!("the {format} data cannot be unpacked: {cause}")),
    }
}
