//! Finds the separators and quotes of a line, 64 bytes at a time. Fields are too short for `memchr` to pay.

pub(super) const BLOCK: usize = 64;

/// What a block holds, with a bit for each of its bytes.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Masks {
    pub(super) separators: u64,
    /// The other bytes that are controls, spaces or not ASCII.
    pub(super) odd: u64,
    pub(super) has_quote: bool,
}

/// The [`masks`] of the 64 bytes from `start`, or of as many as are left.
#[inline]
pub(super) fn masks_at(line: &[u8], start: usize, separator: u8) -> Masks {
    let rest = &line[start..];
    if let Some(block) = rest.first_chunk() {
        return masks(block, separator);
    }
    let Some(last) = line.last_chunk() else {
        let mut padded = [b'_'; BLOCK];
        padded[..rest.len()].copy_from_slice(rest);
        return masks(&padded, separator);
    };
    let Masks { separators, odd, has_quote } = masks(last, separator);
    let seen = BLOCK - rest.len();
    Masks { separators: separators >> seen, odd: odd >> seen, has_quote }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn masks(block: &[u8; BLOCK], separator: u8) -> Masks {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_cmplt_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8,
    };
    let mut separators = 0;
    let mut odd = 0;
    // SAFETY: every x86-64 has SSE2.
    let mut quotes = unsafe { _mm_set1_epi8(0) };
    for (index, lane) in block.as_chunks::<16>().0.iter().enumerate() {
        // SAFETY: every x86-64 has SSE2, and the load is of the lane's 16 bytes, at any alignment.
        unsafe {
            let bytes = _mm_loadu_si128(lane.as_ptr().cast());
            let bits = |matches| u64::from(_mm_movemask_epi8(matches) as u16) << (16 * index);
            separators |= bits(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(separator as i8)));
            odd |= bits(_mm_cmplt_epi8(bytes, _mm_set1_epi8(b'!' as i8)));
            quotes = _mm_or_si128(quotes, _mm_cmpeq_epi8(bytes, _mm_set1_epi8(b'"' as i8)));
        }
    }
    // SAFETY: as above.
    let has_quote = unsafe { _mm_movemask_epi8(quotes) } != 0;
    Masks { separators, odd: odd & !separators, has_quote }
}

#[cfg(not(target_arch = "x86_64"))]
use portable_masks as masks;

/// The same on any processor, eight bytes at a time.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
fn portable_masks(block: &[u8; BLOCK], separator: u8) -> Masks {
    let bits = |test: &dyn Fn(u8) -> bool| {
        let flags = block.map(|byte| u8::from(test(byte)));
        // The product gathers the lowest bit of each byte in the highest byte.
        let gather = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        flags.as_chunks().0.iter().rev().fold(0, |bits, eight| bits << 8 | gather(eight))
    };
    let separators = bits(&|byte| byte == separator);
    let odd = bits(&|byte| (byte as i8) < b'!' as i8) & !separators;
    Masks { separators, odd, has_quote: block.contains(&b'"') }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_processor_finds_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let block =
                std::array::from_fn(|_| if random.bool() { random.u8(..) } else { b"|\t !a"[random.usize(..5)] });
            for separator in *b"|\t" {
                assert_eq!(portable_masks(&block, separator), masks(&block, separator));
            }
        }
    }
}
