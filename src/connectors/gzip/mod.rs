//! Gzip in and out, as streams.
//!
//! The work is done by ISA-L, which picks its vector code at run time. Its own Rust wrapper
//! cannot tell a file that is cut short from a whole one, so the two files here call it directly.

mod deflate;
mod inflate;
#[cfg(test)]
mod tests;

use std::io::{self, Read};

pub(crate) use deflate::{Deflater, Level};
use inflate::Inflater;

pub(super) const MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Firehose packs what CloudWatch Logs has packed already. A third layer is left as it is.
const LAYERS: usize = 2;

/// The plain bytes of a file that may or may not be gzip; its first two bytes tell.
///
/// Every member is read. One that is cut short or damaged is an error, never an early end.
pub(crate) fn unpack<'a>(stored: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut reader: Box<dyn Read + 'a> = Box::new(stored);
    for _ in 0..LAYERS {
        let mut start = Vec::with_capacity(MAGIC.len());
        reader.by_ref().take(MAGIC.len() as u64).read_to_end(&mut start)?;
        let packed = start == MAGIC;
        reader = Box::new(io::Cursor::new(start).chain(reader));
        if !packed {
            break;
        }
        reader = Box::new(Inflater::new(reader));
    }
    Ok(reader)
}
