//! Sources, keyed operators, sinks, the external sort and dead letters.
//!
//! The smallest job is a [`Format`], which decodes records and gives each a key and a time, and an
//! [`Operator`], which keeps state and timers for each key and writes to [`Sinks`].
//! [`Bounded`] runs it over [`Split`]s, within a [`Budget`].
//!
//! A [`Graph`] has several sources and stages. Each input of a stage has a [`Decoder`], and each stage an operator
//! whose state is a [`State`].

pub use systole_core::{
    Batch, Budget, BufferPool, Clock, Collector, Context, Counter, DeadLetter, Error, ErrorKind, FileArrival, Flushed,
    Gauge, Item, Mark, Metrics, Origin, PartitionId, Place, Positions, Progress, Reading, Rejection, Reservation,
    Result, Seal, Sink, SinkWriter, Split, Staged, Start, StreamCollector, StreamSource, SystemClock,
};
pub use systole_runtime::{
    Bounded, Decoded, Decoder, Format, Graph, Hint, Input, Keyed, LiveOperator, Operator, Parts, Record, Records,
    Scope, Sinks, SourceTime, SplitSource, StageId, StageInput, Timing,
};
pub use systole_state::{KeyedRecord, ListState, MapState, Saved, State, ValueState};
