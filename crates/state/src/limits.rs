//! How state divides the engine's memory. A fifth of that is left for the input.
//!
//! Only the keys gain much from more memory. So the other shares are capped, and a job with a
//! generous limit takes little beyond its keys.

const MB: usize = 1 << 20;

/// Only tests have less memory than this. They get many ranges from few keys.
const LEAST_KEY_RANGE: usize = 4 * MB;

/// In a debug build, this variable gives the memory in bytes. With it, the few keys of the crash test go to disk.
#[cfg(debug_assertions)]
const TEST_MEMORY: &str = "SYSTOLE_TEST_STATE_MEMORY";

/// All are in bytes, except `store_pairs`.
#[derive(Clone, Copy, Debug)]
pub struct StateLimits {
    /// The keys that are in memory, with their timers.
    pub keys: usize,
    /// The local stores come in pairs, one for keys and one for blocks. Each has a thread once it is written to.
    pub store_pairs: usize,
    /// Each store fills one such buffer while it writes another.
    pub write_buffer: usize,
    /// What the stores have read, and the filters of their newest tables.
    pub read_cache: usize,
    /// The changes that wait for a checkpoint.
    pub changelogs: usize,
    /// About the most that a key range has in a checkpoint.
    pub key_range: u64,
    /// The key ranges that are being compacted or restored.
    pub range_work: u64,
    /// The state that a run restores before it takes a record.
    pub restored_at_start: u64,
}

impl StateLimits {
    pub fn new(memory: usize, workers: usize) -> Self {
        #[cfg(debug_assertions)]
        if let Some(bytes) = std::env::var(TEST_MEMORY).ok().and_then(|bytes| bytes.parse().ok()) {
            return Self { write_buffer: bytes, ..Self::dividing(bytes, workers) };
        }
        Self::dividing(memory, workers)
    }

    fn dividing(memory: usize, workers: usize) -> Self {
        let write_buffers = memory / 10;
        let store_pairs = workers.div_ceil(2).min(write_buffers / (16 * MB)).max(1);
        // Small ranges make many files, and a large one keeps a record waiting while it is restored.
        let least_key_range = if memory >= LEAST_KEY_RANGE { LEAST_KEY_RANGE } else { 64 };
        let key_range = (memory / 32).clamp(least_key_range, 16 * MB);
        Self {
            keys: memory / 2,
            store_pairs,
            write_buffer: (write_buffers / (4 * store_pairs)).clamp(2 * MB, 8 * MB),
            read_cache: (memory / 16).clamp(2 * MB, 16 * MB * store_pairs),
            changelogs: (memory / 32).min(8 * MB),
            key_range: key_range as u64,
            range_work: (memory / 10).min(16 * MB * workers.max(2)) as u64,
            restored_at_start: (memory / 16).clamp(2 * key_range, 64 * MB) as u64,
        }
    }
}
