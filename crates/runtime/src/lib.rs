//! The dataflow graph, and its two executors.
//!
//! A job is a [`Graph`] of sources and keyed stages. A [`Decoder`] turns texts into records, each with a key and a
//! time. A stage's [`Operator`] keeps state and timers for each key, and writes to [`Sinks`] or to the next stage.
//! [`Bounded`] runs a graph over files, through the external sort, and [`live::Live`] runs it on streams.
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod bounded;
pub mod decoder;
mod edge;
pub mod exchange;
pub mod format;
mod graph;
pub mod live;
mod operator;
pub mod output;
mod slots;
pub mod sort;

pub use bounded::{Bounded, BoundedTask, Partitions, SortOrder, SplitSource};
pub use decoder::{Decoder, Records};
pub use format::{Decoded, Format, Hint, Keyed, Ordered, Parts, Record, text_of};
pub use graph::{Deployment, Graph, SourceTime, StageId, StageInput, Timing};
pub use operator::{Input, LiveOperator, Operator, Scope};
pub use output::{KNOWLEDGE_BITS, Sinks};
pub use sort::Rank;
