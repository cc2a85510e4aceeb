//! Sources, keyed operators, sinks, the external sort and dead letters.
//!
//! A job is a [`Format`], which decodes records and gives each a key and a time, and an
//! [`Operator`], which keeps state and a timer for each key and writes to [`Sinks`].
//! [`Bounded`] runs it over [`Split`]s, within a [`Budget`].

mod bounded;
pub(crate) mod codec;
mod context;
mod dead_letter;
mod error;
#[cfg(feature = "sql")]
pub(crate) mod exchange;
mod format;
pub(crate) mod live;
mod metrics;
mod operator;
mod output;
mod processor;
mod sink;
pub(crate) mod sort;
mod source;
pub(crate) mod spill;
mod stream;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod thread;

pub use bounded::Bounded;
pub(crate) use bounded::Ordered;
#[cfg(feature = "sql")]
pub(crate) use bounded::{Assignment, Layout, Partitions};
pub use context::{Budget, Clock, Context, SystemClock};
pub(crate) use dead_letter::Address;
pub use dead_letter::DeadLetter;
pub use error::{Error, ErrorKind, Result};
pub use format::{Decoded, Format, Hint, Parts, Record, Rejection};
pub(crate) use format::{Pieces, text_of};
pub use metrics::{Counter, Gauge, Metrics, Progress, Reading};
pub(crate) use operator::Stored;
pub use operator::{Input, LiveOperator, Operator, Scope};
pub(crate) use output::KNOWLEDGE_BITS;
pub use output::Sinks;
pub use sink::{Batch, Flushed, Item, Seal, Sink, SinkWriter, Staged};
#[cfg(feature = "sql")]
pub(crate) use sort::Rank;
pub use source::{Collector, Origin, Place, Split};
pub(crate) use stream::Share;
pub use stream::{FileArrival, Mark, PartitionId, Positions, Start, StreamCollector, StreamSource};
