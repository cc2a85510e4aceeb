//! Prefetching and huge pages, which shorten waits for memory. Neither changes a result.

use std::sync::Arc;

const CACHE_LINE: usize = 64;

/// The most that is fetched ahead of a shared part.
pub const SHARED_BYTES: usize = 2048;

/// How many messages ahead of the one in hand a collector is shown one. Its text is fetched twice as far ahead.
pub const MESSAGES_AHEAD: usize = 4;

/// Fetches the start of a shared part.
#[inline]
pub fn prefetch_shared(shared: &[u8]) {
    prefetch(&shared[..shared.len().min(SHARED_BYTES)]);
}

/// Fetches the reference counts of `shared`, which lie just before its bytes.
#[inline]
pub fn prefetch_counts(shared: &Arc<[u8]>) {
    prefetch_line(shared.as_ptr().wrapping_sub(2 * size_of::<usize>()));
}

/// Asks the processor to fetch `values` into its cache.
#[inline]
pub fn prefetch<T>(values: &[T]) {
    let size = size_of_val(values);
    for offset in (0..size).step_by(CACHE_LINE).chain(size.checked_sub(1)) {
        prefetch_line(values.as_ptr().wrapping_byte_add(offset).cast());
    }
}

/// Fetches the cache line of an address, which need not be valid.
#[inline(always)]
pub fn prefetch_line(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing that a program can see, and every x86-64 has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}

/// Asks the kernel for huge pages for a vector's spare room: reading at random then misses the
/// TLB far less. The first 4 MB are left out, so that a small sort stays small.
pub fn prefer_huge_pages<T>(vector: &mut Vec<T>) {
    const HUGE_PAGE: usize = 2 << 20;
    let room = vector.spare_capacity_mut();
    let start = (room.as_ptr().addr() + 2 * HUGE_PAGE).next_multiple_of(HUGE_PAGE);
    let length = (room.as_ptr().addr() + size_of_val(room)).saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
    if length > 0 {
        #[cfg(target_os = "linux")]
        // SAFETY: the range lies within the vector's allocation, and the advice keeps its contents.
        unsafe {
            libc::madvise(room.as_mut_ptr().with_addr(start).cast(), length, libc::MADV_HUGEPAGE);
        }
    }
}
