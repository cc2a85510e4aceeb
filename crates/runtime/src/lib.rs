//! Sources, keyed operators, sinks, the external sort and dead letters.
//!
//! A job is a [`Format`], which decodes records and gives each a key and a time, and an
//! [`Operator`], which keeps state and a timer for each key and writes to [`Sinks`].
//! [`Bounded`] runs it over [`Split`]s, within a [`Budget`].
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod bounded;
pub mod exchange;
pub mod format;
pub mod live;
mod operator;
pub mod output;
pub mod sort;

pub use bounded::{Bounded, BoundedTask, Partitions, SortOrder};
pub use format::{Decoded, Format, Hint, Ordered, Parts, Pieces, Record, text_of};
pub use operator::{Input, LiveOperator, Operator, Scope, StoredAs};
pub use output::{KNOWLEDGE_BITS, Sinks};
pub use sort::Rank;
