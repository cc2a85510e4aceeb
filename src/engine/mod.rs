//! Sources, keyed operators, sinks, the external sort and dead letters.

mod context;
mod dead_letter;
mod error;
mod metrics;
mod sink;
mod source;

pub use context::{Budget, Clock, Context, SystemClock};
pub use dead_letter::DeadLetter;
pub use error::{Error, ErrorKind, Result};
pub use metrics::{Counter, Gauge, Metrics, Progress, Reading};
pub use sink::{Batch, Flushed, Item, Seal, Sink, SinkWriter, Staged};
pub use source::{Collector, Origin, Place, Split};
