//! How keys are spread over workers and partitions.

/// The hash that routes a key. It is the same on every machine and in every release.
#[inline]
pub fn hash_key(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

/// Which of `parts` equal ranges a hash falls in.
#[inline]
pub fn part_of(hash: u64, parts: usize) -> usize {
    ((u128::from(hash) * parts as u128) >> 64) as usize
}
