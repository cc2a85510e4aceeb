//! What the stored forms of a key's state share.

use systole_core::binary::{Put, Reader};
use systole_core::{Error, Result};
use systole_state::{BlockId, Blocks};

/// The bytes that an allocation takes besides its content, on average.
pub(crate) const ALLOCATION: usize = 16;

/// Stores times as their distance from this one, which takes fewer bytes.
#[derive(Clone, Copy)]
pub(crate) struct TimeBase(pub(crate) i64);

impl TimeBase {
    #[inline]
    pub(crate) fn put(self, time: i64, out: &mut Vec<u8>) {
        out.put_i64(time.wrapping_sub(self.0));
    }

    #[inline]
    pub(crate) fn put_optional(self, time: Option<i64>, out: &mut Vec<u8>) {
        out.put_optional(time.map(|time| time.wrapping_sub(self.0)));
    }

    #[inline]
    pub(crate) fn read(self, reader: &mut Reader<'_>) -> i64 {
        self.0.wrapping_add(reader.i64())
    }

    #[inline]
    pub(crate) fn read_optional(self, reader: &mut Reader<'_>) -> Option<i64> {
        reader.optional().map(|distance| self.0.wrapping_add(distance))
    }
}

/// Packs up to eight flags into a byte.
#[inline]
pub(crate) fn pack_flags<const N: usize>(flags: [bool; N]) -> u8 {
    flags.into_iter().rfold(0, |byte, flag| byte << 1 | u8::from(flag))
}

#[inline]
pub(crate) fn unpack_flags<const N: usize>(byte: u8) -> [bool; N] {
    std::array::from_fn(|index| byte >> index & 1 != 0)
}

/// `blocks` is `None` in a replay, whose state refers to no block.
pub(crate) fn read_block(blocks: Option<&dyn Blocks>, id: BlockId) -> Result<Vec<u8>> {
    blocks.ok_or_else(|| damaged("it refers to a block, and there are none"))?.read(id)
}

pub(crate) fn damaged(cause: &str) -> Error {
    Error::failed(format!("a stored session is damaged: {cause}"))
}

/// Fails unless `reader` has read its bytes exactly.
pub(crate) fn check_length(reader: &Reader<'_>) -> Result<()> {
    if reader.overran() || !reader.is_empty() {
        return Err(damaged("its length does not fit its content"));
    }
    Ok(())
}
