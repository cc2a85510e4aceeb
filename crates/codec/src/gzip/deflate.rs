//! A writer that makes one gzip member. ISA-L, which is the default, picks its vector code at run time.

use std::io::{self, Write};
use std::str::FromStr;

use flate2::write::GzEncoder;
use isal_sys::igzip_lib as isal;

const OUTPUT_BYTES: usize = 256 << 10;

/// The compression level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Level {
    /// ISA-L: about the size of zlib's level 1, several times faster.
    #[default]
    Fast,
    /// zlib's levels, 1 to 9.
    Zlib(u32),
}

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(level @ 1..=9) => Ok(Self::Zlib(level)),
            _ if text.eq_ignore_ascii_case("fast") => Ok(Self::Fast),
            _ => Err("`fast`, or a number from 1 to 9".into()),
        }
    }
}

/// Compresses what is written to it. The member is whole only after [`Deflater::finish`].
pub struct Deflater<W: Write>(DeflateBackend<W>);

enum DeflateBackend<W: Write> {
    Isal(Isal<W>),
    Zlib(Box<GzEncoder<W>>),
}

impl<W: Write> Deflater<W> {
    pub fn new(stored: W, level: Level) -> Self {
        Self(match level {
            Level::Fast => DeflateBackend::Isal(Isal::new(stored)),
            Level::Zlib(level) => {
                DeflateBackend::Zlib(Box::new(GzEncoder::new(stored, flate2::Compression::new(level))))
            }
        })
    }

    /// Writes the end of the member and gives the inner writer back.
    pub fn finish(self) -> io::Result<W> {
        match self.0 {
            DeflateBackend::Isal(mut isal) => isal.deflate(&[], true).map(|()| isal.stored),
            DeflateBackend::Zlib(zlib) => zlib.finish(),
        }
    }
}

impl<W: Write> Write for Deflater<W> {
    fn write(&mut self, plain: &[u8]) -> io::Result<usize> {
        let plain = &plain[..plain.len().min(u32::MAX as usize)];
        match &mut self.0 {
            DeflateBackend::Isal(isal) => isal.deflate(plain, false).map(|()| plain.len()),
            DeflateBackend::Zlib(zlib) => zlib.write(plain),
        }
    }

    /// Does nothing, since part of a member is of no use to a reader.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Isal<W> {
    stored: W,
    stream: Box<isal::isal_zstream>,
    /// The stream points into this.
    _tables: Vec<u64>,
    output: Vec<u8>,
    filled: usize,
}

// SAFETY: between calls, the pointers that the stream follows lead only to `_tables`, which moves
// with it, and to constant data. The others are set afresh before each call.
unsafe impl<W: Send> Send for Isal<W> {}

impl<W: Write> Isal<W> {
    fn new(stored: W) -> Self {
        // SAFETY: a C struct of integers and raw pointers, for which zero is a valid value.
        let mut stream: Box<isal::isal_zstream> = unsafe { Box::new_zeroed().assume_init() };
        // SAFETY: the pointer is to a live struct of the right type.
        unsafe { isal::isal_deflate_init(&mut *stream) };
        let mut tables = vec![0_u64; isal::ISAL_DEF_LVL1_DEFAULT as usize / 8];
        stream.level = 1;
        stream.level_buf = tables.as_mut_ptr().cast();
        stream.level_buf_size = size_of_val(tables.as_slice()) as u32;
        stream.gzip_flag = isal::IGZIP_GZIP as u16;
        Self { stored, stream, _tables: tables, output: vec![0; OUTPUT_BYTES], filled: 0 }
    }

    fn deflate(&mut self, plain: &[u8], last: bool) -> io::Result<()> {
        let stream = &mut *self.stream;
        stream.next_in = plain.as_ptr().cast_mut();
        stream.avail_in = plain.len() as u32;
        stream.end_of_stream = last.into();
        loop {
            let room = &mut self.output[self.filled..];
            stream.next_out = room.as_mut_ptr();
            stream.avail_out = room.len() as u32;
            // SAFETY: the stream is initialised, and its buffers are valid for the lengths given.
            // ISA-L only reads the input, and keeps its own copy of the history that it needs.
            let code = unsafe { isal::isal_deflate(stream) };
            if code != 0 {
                return Err(io::Error::other(format!("gzip failed with code {code}")));
            }
            self.filled = OUTPUT_BYTES - stream.avail_out as usize;
            let ended = stream.internal_state.state == isal::isal_zstate_state_ZSTATE_END;
            if ended || self.filled == OUTPUT_BYTES {
                self.stored.write_all(&self.output[..self.filled])?;
                self.filled = 0;
            }
            if ended || !last && stream.avail_in == 0 {
                return Ok(());
            }
        }
    }
}
