//! Compares a heartbeat with its skeleton, which is done for nearly every byte of the input.

const BLOCK: usize = 32;

/// The number of bytes that `a` and `b` begin alike with.
#[inline(always)]
pub(super) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let length = a.len().min(b.len());
    let (a, b) = (&a[..length], &b[..length]);
    let (Some(end_of_a), Some(end_of_b)) = (a.last_chunk(), b.last_chunk()) else { return bytewise(a, b) };
    for (index, (a, b)) in a.as_chunks().0.iter().zip(b.as_chunks().0).enumerate() {
        if let same @ ..BLOCK = of_blocks(a, b) {
            return index * BLOCK + same;
        }
    }
    length - BLOCK + of_blocks(end_of_a, end_of_b)
}

#[inline(always)]
fn bytewise(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn of_blocks(a: &[u8; BLOCK], b: &[u8; BLOCK]) -> usize {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: every x86-64 has these instructions, and each load is of 16 bytes within its block.
    let equal = |at: usize| unsafe {
        let (a, b) = (_mm_loadu_si128(a[at..].as_ptr().cast()), _mm_loadu_si128(b[at..].as_ptr().cast()));
        _mm_movemask_epi8(_mm_cmpeq_epi8(a, b)) as u32
    };
    (equal(0) | equal(16) << 16).trailing_ones() as usize
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn of_blocks(a: &[u8; BLOCK], b: &[u8; BLOCK]) -> usize {
    let halves = a.as_chunks().0.iter().zip(b.as_chunks().0);
    let same = halves.map(|(a, b)| (u128::from_le_bytes(*a) ^ u128::from_le_bytes(*b)).trailing_zeros() as usize / 8);
    same.rfold(0, |later, same| if same < 16 { same } else { same + later })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_comparison_of_each_byte() {
        let text: Vec<u8> = (0..100).collect();
        for (length, changed) in (0..=100).flat_map(|length| (0..100).map(move |changed| (length, changed))) {
            let mut other = text.clone();
            other[changed] ^= 0x80;
            assert_eq!(common_prefix(&text[..length], &other), bytewise(&text[..length], &other));
            assert_eq!(common_prefix(&other, &text[..length]), length.min(changed));
        }
    }
}
