//! What every other crate of Systole builds on: errors, metrics, the job's context, and the
//! contracts of sources and sinks. It knows no job and no outside service.
#![warn(missing_docs)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod binary;
mod buffer_pool;
mod context;
mod dead_letter;
mod error;
mod metrics;
mod origin;
pub mod prefetch;
mod retry;
pub mod routing;
mod sink;
mod source;
pub mod spill;
pub mod store;
mod stream;
pub mod task_pool;
pub mod thread;

pub use buffer_pool::{BufferPool, Reservation};
pub use context::{Budget, Clock, Context, SystemClock};
pub use dead_letter::{Address, DeadLetter, Rejection};
pub use error::{Error, ErrorKind, Result, ResultExt};
pub use metrics::{Counter, Gauge, Metrics, Progress, Reading};
pub use origin::{Origin, Place};
pub use retry::{Backoff, RetryPolicy};
pub use sink::{Batch, Flushed, Item, Seal, Sink, SinkWriter, Staged};
pub use source::{Collector, Split};
pub use stream::{
    FileArrival, MAX_CLOCK_SKEW, Mark, PartitionId, Positions, ReadMessage, Share, Start, StreamCollector, StreamSource,
};
