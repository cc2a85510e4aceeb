//! Where a record came from.

use std::fmt;

use crate::binary::{Put, Reader};

/// Where in its source a record stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place<'a> {
    /// Bytes from the start of a file, after decompression.
    Byte(u64),
    /// The offset in a log's partition.
    Offset(u64),
    /// Whatever else the source knows the record by, such as a sequence number.
    Id(&'a str),
}

impl<'a> Place<'a> {
    /// Appends the place in binary form.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Byte(byte) => out.put_u64(byte << 2),
            Self::Offset(offset) => out.put_u64(offset << 2 | 1),
            Self::Id(id) => {
                out.put_u64(2);
                out.put_bytes(id.as_bytes());
            }
        }
    }

    /// Reads what [`Place::encode`] wrote.
    #[inline]
    pub fn decode(reader: &mut Reader<'a>) -> Self {
        let tagged = reader.u64();
        match tagged & 3 {
            0 => Self::Byte(tagged >> 2),
            1 => Self::Offset(tagged >> 2),
            _ => Self::Id(std::str::from_utf8(reader.bytes()).unwrap_or_default()),
        }
    }
}

/// Where a record came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin<'a> {
    /// The file, object or partition.
    pub source: &'a str,
    /// The place in it.
    pub place: Place<'a>,
}

impl<'a> Origin<'a> {
    /// Appends the origin in binary form.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_bytes(self.source.as_bytes());
        self.place.encode(out);
    }

    /// Reads what [`Origin::encode`] wrote.
    pub fn decode(reader: &mut Reader<'a>) -> Self {
        let source = std::str::from_utf8(reader.bytes()).unwrap_or_default();
        Self { source, place: Place::decode(reader) }
    }
}

impl fmt::Display for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Place::Byte(byte) => write!(f, "{} byte {byte}", self.source),
            Place::Offset(offset) => write!(f, "{} offset {offset}", self.source),
            Place::Id(id) => write!(f, "{} id {id}", self.source),
        }
    }
}
