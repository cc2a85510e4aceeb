//! Bounded sources: splits that are each read from start to end by one task.

use std::fmt;

use super::codec::{Put, Reader};
use super::{Counter, DeadLetter, Result};

/// Where in its source a record stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place<'a> {
    /// Bytes from the start of a file, once unpacked.
    Byte(u64),
    /// The offset in a log's partition.
    Offset(u64),
    /// Whatever else the source knows the record by, such as a sequence number.
    Id(&'a str),
}

impl<'a> Place<'a> {
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Byte(byte) => out.put_u64(byte << 2),
            Self::Offset(offset) => out.put_u64(offset << 2 | 1),
            Self::Id(id) => {
                out.put_u64(2);
                out.put_bytes(id.as_bytes());
            }
        }
    }

    #[inline]
    pub(crate) fn decode(reader: &mut Reader<'a>) -> Self {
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

impl fmt::Display for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Place::Byte(byte) => write!(f, "{} byte {byte}", self.source),
            Place::Offset(offset) => write!(f, "{} offset {offset}", self.source),
            Place::Id(id) => write!(f, "{} id {id}", self.source),
        }
    }
}

/// A piece of bounded input, such as one file. Reading it again gives the same records.
pub trait Split: Send + Sync {
    /// The name that errors and dead letters use.
    fn name(&self) -> &str;

    /// Its stored size in bytes.
    fn size(&self) -> u64;

    /// Hands every record to `collector`, in order, and adds the stored bytes to `progress`.
    fn read(&self, collector: &mut dyn Collector, progress: &Counter) -> Result<()>;

    /// Text from which its connector can make the same split on another machine.
    #[doc(hidden)]
    fn ticket(&self) -> Option<String> {
        None
    }
}

/// Receives what a source reads.
pub trait Collector {
    /// Takes one whole record.
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()>;

    /// Takes text that could not be framed as a record.
    fn broken(&mut self, letter: DeadLetter) -> Result<()>;

    /// Counts a record that the source itself passes over.
    fn filtered(&mut self);

    /// A short cut past framing. If `text` begins with a record that the collector can tell
    /// from the records before it, takes that record and gives its length.
    fn recognise(&mut self, _text: &[u8], _origin: Origin<'_>) -> Result<Option<usize>> {
        Ok(None)
    }
}
