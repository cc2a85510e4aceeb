//! How the memory of a live job's sinks is divided. No share depends on the number of scopes or workers.

use systole_core::BufferPool;

/// Two interval lengths, reports and dead letters.
const MOST_SINKS: usize = 4;

/// Clones share the pools.
#[derive(Clone)]
pub(crate) struct SinkMemory {
    /// For the batches that workers are filling.
    pub(crate) batches: BufferPool,
    /// For what writers have taken, and have yet to store or send.
    pub(crate) pending: BufferPool,
    /// The bytes that each sink may have on their way to its service.
    pub(crate) in_flight: usize,
}

impl SinkMemory {
    /// Divides `total` bytes.
    pub(crate) fn new(total: usize) -> Self {
        let fifth = total / 5;
        Self { batches: BufferPool::new(fifth), pending: BufferPool::new(2 * fifth), in_flight: 2 * fifth / MOST_SINKS }
    }
}
