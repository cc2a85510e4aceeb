//! The errors of gzip data that cannot be inflated.

use std::io;

pub(super) fn invalid(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

pub(super) fn damaged() -> io::Error {
    invalid("the gzip data is damaged")
}

pub(super) fn wrong_checksum() -> io::Error {
    invalid("the gzip data is damaged: its checksum is wrong")
}
