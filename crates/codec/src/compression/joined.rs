//! Files that are several zlib streams or LZ4 frames in a row. Their crates stop after the first.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::ZlibDecoder;
use lz4_flex::frame::FrameDecoder;

use super::errors::{InputError, MarkedInput, cut_short};

type BufferedInput<'a> = BufReader<MarkedInput<'a>>;

/// A decoder of one stream, which reads nothing beyond it.
pub(super) trait MemberDecoder<'a>: Read {
    fn open(input: BufferedInput<'a>) -> Self;
    fn into_input(self) -> BufferedInput<'a>;
}

pub(super) type Zlib<'a> = ZlibDecoder<BufferedInput<'a>>;

impl<'a> MemberDecoder<'a> for Zlib<'a> {
    fn open(input: BufferedInput<'a>) -> Self {
        Self::new(input)
    }

    fn into_input(self) -> BufferedInput<'a> {
        self.into_inner()
    }
}

pub(super) type Lz4<'a> = FrameDecoder<WithinFrame<'a>>;

impl<'a> MemberDecoder<'a> for Lz4<'a> {
    fn open(input: BufferedInput<'a>) -> Self {
        Self::new(WithinFrame(input))
    }

    fn into_input(self) -> BufferedInput<'a> {
        self.into_inner().0
    }
}

/// Makes the end of the file an error. `lz4_flex` would take it for the end of the frame.
pub(super) struct WithinFrame<'a>(BufferedInput<'a>);

impl Read for WithinFrame<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.0.read(into)? {
            0 if !into.is_empty() => Err(io::Error::other(InputError(cut_short("LZ4")))),
            read => Ok(read),
        }
    }
}

/// Reads one member after another. It has none once the file has ended.
pub(super) struct MultiMemberReader<M>(Option<M>);

impl<'a, M: MemberDecoder<'a>> MultiMemberReader<M> {
    pub(super) fn new(stored: MarkedInput<'a>) -> Self {
        Self(Some(M::open(BufReader::new(stored))))
    }
}

impl<'a, M: MemberDecoder<'a>> Read for MultiMemberReader<M> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let read = member.read(into)?;
            if read > 0 || into.is_empty() {
                return Ok(read);
            }
            if let Some(mut input) = self.0.take().map(M::into_input)
                && !input.fill_buf()?.is_empty()
            {
                self.0 = Some(M::open(input));
            }
        }
        Ok(0)
    }
}
