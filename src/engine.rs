//! Sources, keyed operators, sinks, the external sort and dead letters.
//!
//! A job is a [`Format`], which decodes records and gives each a key and a time, and an
//! [`Operator`], which keeps state and a timer for each key and writes to [`Sinks`].
//! [`Bounded`] runs it over [`Split`]s, within a [`Budget`].

pub use systole_core::{
    Batch, Budget, Clock, Collector, Context, Counter, DeadLetter, Error, ErrorKind, FileArrival, Flushed, Gauge, Item,
    Mark, Metrics, Origin, PartitionId, Place, Positions, Progress, Reading, Rejection, Result, Seal, Sink, SinkWriter,
    Split, Staged, Start, StreamCollector, StreamSource, SystemClock,
};
pub use systole_runtime::{Bounded, Decoded, Format, Hint, Input, LiveOperator, Operator, Parts, Record, Scope, Sinks};
