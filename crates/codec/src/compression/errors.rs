//! Tells the errors of a decoder from those of its input, and names the format in them.

use std::io::{self, ErrorKind, Read};

pub(super) fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

pub(super) fn unsupported(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, cause.into())
}

pub(super) fn cut_short(format: &str) -> io::Error {
    invalid(format!("the {format} data is cut short"))
}

/// What a decoder reads from. Its errors are marked, so that they are not taken for the decoder's.
pub(super) struct MarkedInput<'a>(pub(super) Box<dyn Read + 'a>);

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(super) struct InputError(pub(super) io::Error);

impl Read for MarkedInput<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).map_err(|cause| match cause.kind() {
            // A decoder might take this for the end of the file.
            ErrorKind::UnexpectedEof => io::Error::other(InputError(cause)),
            kind => io::Error::new(kind, InputError(cause)),
        })
    }
}

/// A decoder whose errors name its format.
pub(super) struct NamedDecoder<R>(pub(super) &'static str, pub(super) R);

impl<R: Read> Read for NamedDecoder<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Self(name, decoder) = self;
        if into.is_empty() {
            return Ok(0);
        }
        decoder.read(into).map_err(|cause| name_error(name, cause))
    }
}

pub(super) fn name_error(format: &str, cause: io::Error) -> io::Error {
    match cause.downcast::<InputError>() {
        Ok(InputError(cause)) => cause,
        Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => cut_short(format),
        Err(cause) if cause.kind() == ErrorKind::Unsupported => {
            unsupported(format!("the {format} data cannot be read: {cause}"))
        }
        Err(cause) => invalid(format!("the {format} data cannot be unpacked: {cause}")),
    }
}
