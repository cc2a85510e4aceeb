//! Shares memory out among the operators of a query.
//!
//! In DataFusion's own pools, one sort can take the memory that another needs to merge its runs,
//! and the query then fails, however much could have been spilled. Here no operator is refused for
//! what the others hold.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

/// Operators that can spill have equal shares of `limit`. What the others hold comes on top. It is bounded by
/// the size of batches and the number of runs merged at once, and each of them is refused only beyond `limit`.
#[derive(Debug)]
pub(super) struct SharedPool {
    limit: usize,
    spillers: AtomicUsize,
    reserved: AtomicUsize,
}

impl SharedPool {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, spillers: 0.into(), reserved: 0.into() }
    }
}

impl MemoryPool for SharedPool {
    fn name(&self) -> &str {
        "shares"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        if consumer.can_spill() {
            self.spillers.fetch_add(1, Relaxed);
        }
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        if consumer.can_spill() {
            self.spillers.fetch_sub(1, Relaxed);
        }
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.reserved.fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.reserved.fetch_sub(bytes, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        // An operator that holds nothing has nothing to spill, so it is not held to its share.
        let shares = reservation.consumer().can_spill() && reservation.size() > 0;
        let allowed = if shares { self.limit / self.spillers.load(Relaxed).max(1) } else { self.limit };
        if reservation.size() + bytes > allowed {
            let name = reservation.consumer().name();
            return Err(DataFusionError::ResourcesExhausted(format!("{name} needs more than {allowed} bytes")));
        }
        self.grow(reservation, bytes);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Display for SharedPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shares of {} bytes", self.limit)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_merge_gets_its_memory_when_the_sorts_have_taken_all() {
        let pool: Arc<dyn MemoryPool> = Arc::new(SharedPool::new(100));
        let [a, b, merge] = [true, true, false].map(|it| MemoryConsumer::new("").with_can_spill(it).register(&pool));
        assert!(a.try_grow(50).is_ok() && a.try_grow(1).is_err(), "a sort spills at its share");
        assert!(b.try_grow(60).is_ok(), "one batch is always let in");
        assert!(merge.try_grow(100).is_ok() && merge.try_grow(1).is_err());
        drop((b, merge));
        assert!(a.try_grow(50).is_ok());
        assert_eq!(pool.reserved(), 100);
    }
}
