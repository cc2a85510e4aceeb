//! One limit for the memory of any number of buffers.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A buffer may always have this many bytes, so that records are not passed on one by one.
const FLOOR: usize = 8 << 10;

/// Counts the bytes of its buffers, and tells each when to empty itself. It never blocks. Clones share the count.
///
/// Half of the limit goes to whoever asks first. The other half is for buffers that have less than an equal share of
/// it, so that idle buffers do not starve a busy one.
#[derive(Clone, Debug)]
pub struct BufferPool(Arc<PoolUsage>);

#[derive(Debug)]
struct PoolUsage {
    limit: usize,
    bytes: AtomicUsize,
    buffers: AtomicUsize,
}

impl BufferPool {
    /// A pool of `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self(Arc::new(PoolUsage { limit, bytes: AtomicUsize::new(0), buffers: AtomicUsize::new(0) }))
    }

    /// Adds an empty buffer.
    pub fn reserve(&self) -> Reservation {
        self.0.buffers.fetch_add(1, Relaxed);
        Reservation { pool: self.0.clone(), bytes: 0 }
    }

    /// The bytes of all its buffers.
    pub fn used(&self) -> usize {
        self.0.bytes.load(Relaxed)
    }
}

/// One buffer's part of a [`BufferPool`]. It is given back when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    pool: Arc<PoolUsage>,
    bytes: usize,
}

impl Reservation {
    /// Notes the size of the buffer, and says whether that has changed.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> bool {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes != before {
            self.pool.bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
        bytes != before
    }

    /// Whether the buffer must pass its content on, and free its memory.
    pub fn is_exceeded(&self) -> bool {
        let used = self.pool.bytes.load(Relaxed);
        let half = self.pool.limit / 2;
        let equal_share = half / self.pool.buffers.load(Relaxed).max(1);
        self.bytes > FLOOR && (used > self.pool.limit || (used > half && self.bytes > equal_share))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
        self.pool.buffers.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 16 << 20;

    #[test]
    fn buffers_that_come_one_by_one_and_stay_idle_keep_to_the_limit() {
        let pool = BufferPool::new(LIMIT);
        let mut idle = Vec::new();
        for count in 1..=256 {
            let mut buffer = pool.reserve();
            while !buffer.is_exceeded() {
                buffer.resize(buffer.bytes + 1024);
            }
            buffer.resize(buffer.bytes - 1024);
            idle.push(buffer);
            assert!(pool.used() <= LIMIT + count * FLOOR);
        }
        drop(idle);
        assert_eq!(pool.used(), 0);
    }

    #[test]
    fn a_large_buffer_gives_way_before_a_small_one() {
        let pool = BufferPool::new(LIMIT);
        let [mut large, mut small] = [pool.reserve(), pool.reserve()];
        large.resize(LIMIT / 2);
        assert!(!large.is_exceeded());
        small.resize(LIMIT / 8);
        assert_eq!((large.is_exceeded(), small.is_exceeded()), (true, false));
    }
}
