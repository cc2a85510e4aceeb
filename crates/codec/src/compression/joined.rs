//! Files that are several zlib streams or LZ4 frames in a row. Their crates stop after the first.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::ZlibDecoder;
use lz4_flex::frame::FrameDecoder;

use super::errors::{InputError, MarkedInput, cut_short};

type BufferedInput<'a> = BufReader<MarkedInput<'a>>;

pub(super) fn zlib(stored: MarkedInput<'_>) -> impl Read {
    MultiMemberReader::new(stored, ZlibDecoder::new, ZlibDecoder::into_inner)
}

pub(super) fn lz4(stored: MarkedInput<'_>) -> impl Read {
    MultiMemberReader::new(stored, |input| FrameDecoder::new(WithinFrame(input)), |frame| frame.into_inner().0)
}

/// Makes the end of the file an error. `lz4_flex` would take it for the end of the frame.
struct WithinFrame<'a>(BufferedInput<'a>);

impl Read for WithinFrame<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.0.read(into)? {
            0 if !into.is_empty() => Err(io::Error::other(InputError(cut_short("LZ4")))),
            read => Ok(read),
        }
    }
}

/// Reads one member after another, with a decoder that reads nothing beyond its member.
struct MultiMemberReader<'a, M> {
    /// None once the file has ended.
    member: Option<M>,
    open: fn(BufferedInput<'a>) -> M,
    close: fn(M) -> BufferedInput<'a>,
}

impl<'a, M> MultiMemberReader<'a, M> {
    fn new(stored: MarkedInput<'a>, open: fn(BufferedInput<'a>) -> M, close: fn(M) -> BufferedInput<'a>) -> Self {
        Self { member: Some(open(BufReader::new(stored))), open, close }
    }
}

impl<M: Read> Read for MultiMemberReader<'_, M> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let read = member.read(into)?;
            if read > 0 || into.is_empty() {
                return Ok(read);
            }
            if let Some(mut input) = self.member.take().map(self.close)
                && !input.fill_buf()?.is_empty()
            {
                self.member = Some((self.open)(input));
            }
        }
        Ok(0)
    }
}
